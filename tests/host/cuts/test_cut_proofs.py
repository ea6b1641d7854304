"""No cut removes a feasible point, by enumeration in exact arithmetic."""

import itertools
from fractions import Fraction
from math import inf

import numpy as np
import pytest

from fabriqp import Problem, ProblemError, solve
from fabriqp.cuts import rounds
from fabriqp.cuts.covers import covers, lifted_cover
from fabriqp.cuts.rounding import Corner, rounded
from fabriqp.cuts.rows import Rows
from support import campaign, small_problems
from support.campaign import exact
from support.campaign.enumeration import best_points
from support.campaign.kinds import KINDS

HARD = [kind for kind in KINDS if kind != "updates"]


def dot(row, z):
    return sum(exact.terms(row, z).values())


def removed(cuts, points):
    """The points that miss a cut, however slightly."""
    z = np.array(points, float).reshape(len(points), cuts.A.shape[1])
    near = z @ cuts.A.T - cuts.l < 1e-12 * (1 + np.abs(z) @ np.abs(cuts.A.T))
    return [points[k] for k, i in np.argwhere(near) if dot(cuts.A[i], points[k]) < Fraction(cuts.l[i])]


def one_row(a, lo, hi, is_integer, forgiven=0.0):
    return Rows(
        np.array([a], float),
        np.array(lo, float),
        np.array(hi, float),
        np.array(is_integer),
        np.array([forgiven]),
    )


def test_rounding_gives_the_textbook_cut():
    """x + s >= 2.5 gives x + 2 s >= 3."""
    rows = one_row([1, 1], [0, 0, 2.5], [inf, inf, inf], [True, False])
    (cut,), (side,) = rounded(Corner(rows, np.array([2.5, 0])), np.ones((1, 1)))
    assert np.r_[cut, side] / cut[0] == pytest.approx([1, 2, 3])


def test_a_cover_is_lifted():
    assert lifted_cover([5, 5, 5, 11, 1], 12, [0.8, 0.8, 0.8, 0, 0]) == ([1, 1, 1, 2, 0], 2)


def test_a_cover_forgives_what_the_search_does():
    rows = one_row([0.1, 0.2, 0.25], [0, 0, 0, -inf], [1, 1, 1, 0.3], [True] * 3, forgiven=1e-8)
    cuts = covers(rows, np.array([1, 0.9, 0.08]))
    assert len(cuts.l) and not removed(cuts, [[1, 1, 0]])


def test_any_sum_of_rows_at_any_point_gives_true_cuts():
    """The last variable is continuous, so the ends of its range are the points to try."""
    counts = np.zeros(2, int)
    for seed in range(150):
        rng = np.random.default_rng(seed)
        lb = rng.integers(-2, 2, 5) + rng.choice([0, 10**6])
        ub = lb + rng.choice([1, 1, 1, 2], 5)
        A = rng.integers(-30, 31, (3, 5)) / rng.choice([1, 10, 3e-7], (3, 1))
        z = rng.uniform(lb, ub).clip(lb + (ub - lb) * (rng.random(5) < 0.3), ub)
        u = A @ (z if seed % 2 else np.rint(z))
        rows = Rows(A, np.r_[lb, [-inf] * 3], np.r_[ub, u], np.arange(5) < 4, np.zeros(3))
        points = []
        for whole in itertools.product(*map(range, lb[:4].tolist(), (ub[:4] + 1).tolist())):
            room = [Fraction(side) - dot(row[:4], whole) for row, side in zip(A, u, strict=True)]
            slopes = list(zip(room, exact.rationals(A[:, 4]), strict=True))
            ends = [int(lb[4]), int(ub[4]), *(left / a for left, a in slopes if a)]
            points += [
                [*whole, x] for x in ends if ends[0] <= x <= ends[1] and all(a * x <= r for r, a in slopes)
            ]
        sums = np.r_[np.eye(3), rng.normal(size=(5, 3)) / np.abs(A).max(axis=1)]
        with np.errstate(all="ignore"):
            found = [covers(rows, z), *(rounded(Corner(rows, z, way), sums) for way in (0, 1, -1))]
        assert not any(removed(cuts, points) for cuts in found), seed
        counts += len(found[0].l), sum(len(cuts.l) for cuts in found[1:])
    assert (counts > [50, 500]).all()


@pytest.mark.parametrize(("kinds", "count"), [(["schedules"], 60), (HARD, 240)])
def test_every_cut_of_every_round_is_true(eager, monkeypatch, kinds, count):
    found, separate, total = [], rounds.separate, 0
    monkeypatch.setattr(rounds, "separate", lambda *given: found.append(separate(*given)) or found[-1])
    for seed in range(count):
        (case,) = campaign.draw(seed, kinds)[1]
        found.clear()
        try:
            solve(case.problem, node_limit=10_000, **eager)
        except ProblemError:
            assert case.may_be_refused
        if any(len(cuts.l) for cuts in found):
            points = [case.pose(z) for z in best_points(case.plain)]
            for cuts in found:
                assert not any(exact.is_feasible(case.problem, z) for z in removed(cuts, points)), seed
                total += len(cuts.l)
    assert total > 100


@pytest.mark.parametrize(
    ("kinds", "count"),
    [
        (["schedules", "updates"], 100),
        (KINDS, 400),
        pytest.param(["schedules", "updates"], 5000, marks=pytest.mark.slow),
        pytest.param(KINDS, 20_000, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_the_campaign_finds_no_wrong_answer(eager, restarts, kinds, count):
    tally = campaign.run(range(count), kinds, **eager)
    assert not tally.wrong and len(tally.undecided) <= count / 2000
    assert len(restarts) > count / 20


def test_either_rows_equalities_and_maximising_survive_a_restart(eager, restarts):
    for seed in range(600):
        p = small_problems.draw(seed, all_integer=True, largest=6)
        same, parts = p.l == p.u, {"lb": p.lb, "ub": p.ub, "integer": p.integer, "either": p.either}
        rows = p.A[~same], p.l[~same], p.u[~same], p.A[same], p.l[same]
        result = solve(Problem(-p.Q, -p.c, -p.constant, *rows, **parts, maximize=True), **eager)
        least = small_problems.enumerated(p)
        assert result.status == ("optimal" if least < inf else "infeasible"), seed
        if least < inf:
            assert -result.objective == pytest.approx(least, rel=1e-4, abs=1e-6), seed
            assert -result.bound <= least + 1e-8 and p.violation(result.x) < 1e-6, seed
    assert len(restarts) > 20
