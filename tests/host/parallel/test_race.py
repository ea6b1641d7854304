"""Whatever a searcher claims and however it fares, each side keeps its share of the time."""

from math import inf

import numpy as np
import pytest

import fabriqp
from fabriqp.engines.workers.team import HostTeam
from fabriqp.search.lending import GROWTH, LEAD
from fabriqp.search.search import WORK_SECONDS
from fabriqp.search.subtrees import Forecast, Spell, Subtrees

SPELL = 1e-4


class Rival:
    """It finishes after so long, and until then makes the given claims. It never finds a point."""

    iterations = 0

    def __init__(self, search, needs, nodes, open_bound, seconds_left):
        self.tree, self.needs, self.nodes, self.claims, self.seconds = (
            search.tree,
            needs,
            nodes,
            (open_bound, seconds_left),
            0.0,
        )

    def forecast(self, rows):
        return Forecast(SPELL)

    def join(self, cutoff):
        pass

    def leave(self):
        pass

    def search(self, cutoff, most_nodes, most_seconds):
        self.seconds += SPELL
        return Spell(
            self.nodes, Subtrees.none(self.tree.p), cutoff, self.seconds >= self.needs, SPELL, *self.claims
        )


def race(monkeypatch, problem, *character):
    """The counted seconds of the host and of the rival."""
    rivals = []

    def make(team, search):
        real(team, search)
        rivals.append(Rival(search, *character))
        return rivals

    real = HostTeam.rivals
    with monkeypatch.context() as patch, fabriqp.Solver(problem, engine="auto") as solver:
        patch.setattr(HostTeam, "rivals", make)
        assert solver.solve().status == "optimal"
        return solver._search.tree.qp.work * WORK_SECONDS, rivals[0].seconds


def test_a_rival_that_boasts_and_never_finishes_costs_a_bounded_factor(deep, monkeypatch):
    for boast in ((10**6, -inf, inf), (1, deep[1] - 1, inf)):
        host, rival = race(monkeypatch, deep[0], inf, *boast)
        assert LEAD / 2 * host < rival < (1 + GROWTH) * LEAD * host


def test_a_rival_that_breaks_its_promise_gets_an_equal_share(deep, monkeypatch):
    host, rival = race(monkeypatch, deep[0], inf, 1, -1e9, 1e-9)
    assert host / 2 < rival < (1 + GROWTH) * host + 2 * SPELL


def test_where_rows_drive_the_tree_enumeration_gets_little_time():
    """A cheapest cover of random triples."""
    rng = np.random.default_rng(0)
    A = np.array([np.isin(range(45), rng.choice(45, 3, replace=False)) for _ in range(200)])
    problem = fabriqp.Problem(None, rng.integers(8, 12, 45), A=A, l=1, lb=0, ub=1, integer=range(45))
    ours, alone = (fabriqp.solve(problem, engine=name) for name in ("auto", "nnls"))
    assert (
        ours.objective == alone.objective
        and 0 < ours.stats.nodes - ours.stats.exact_nodes < 200 * alone.stats.nodes
    )


def test_a_rival_that_shows_nothing_costs_little(deep, monkeypatch):
    for modesty in ((1, -inf, inf), (10**6, -1e9, inf), (10**6, -1e9, 1e9)):
        host, rival = race(monkeypatch, deep[0], inf, *modesty)
        assert host / (2 * LEAD) < rival < (1 + GROWTH) * host / LEAD + 2 * SPELL


@pytest.mark.parametrize("needs", [1e-3, 2e-3])
def test_a_rival_that_shows_nothing_still_wins_if_it_is_much_faster(deep, monkeypatch, needs):
    host, rival = race(monkeypatch, deep[0], needs, 1, -1e9, inf)
    assert rival >= needs and host < (1 + GROWTH) * LEAD * (needs + 2 * SPELL)
