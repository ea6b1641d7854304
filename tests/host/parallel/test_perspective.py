"""The tighter relaxation for switched variables loses no point, and shrinks the tree."""

import numpy as np
import pytest

import fabriqp
from fabriqp.bench.families import best_subset, portfolio
from fabriqp.fabric.greedy.scaling.geometry import root_cost
from fabriqp.search import perspective


def switched(seed):
    """Variables of one sign each that meet a budget. Switches are written both ways, and one is shared."""
    rng = np.random.default_rng(seed)
    n, p = 7, 6
    sign, scale = rng.choice([-1, 1], n), rng.choice([-1, 1], n) * 10 ** rng.uniform(-2, 2, n)
    F, owner = rng.normal(size=(2, n)), np.eye(p)[np.r_[:p, rng.integers(p)]]
    A = np.vstack([np.c_[np.diag(sign), -2 * owner] * scale[:, None], np.r_[np.zeros(n), np.ones(p)]])
    return fabriqp.Problem(
        np.pad(F.T @ F + np.diag(rng.uniform(1, 4, n)), (0, p)),
        np.r_[0.2 * rng.normal(size=n), rng.uniform(0, 0.1, p)],
        A=A,
        l=np.r_[np.where(scale < 0, 0, -np.inf), 0],
        u=np.r_[np.where(scale > 0, 0, np.inf), rng.integers(2, 5)],
        G=[np.r_[sign, np.zeros(p)]],
        g=[1.5],
        lb=np.r_[np.where(sign > 0, 0, -np.inf), np.zeros(p)],
        ub=np.r_[np.where(sign < 0, 0, np.inf), np.ones(p)],
        integer=range(n, n + p),
    )


def relaxations(problem, **options):
    with fabriqp.Solver(problem, engine="nnls", **options) as solver:
        solver.solve()
        search = solver._search
        best = (search.tree.best_z - search.form.basis.origin)[search.form.basis.free_variable]
        return search.solved_relaxation(), perspective.tightest(search), best[: search.form.basis.free]


def test_it_raises_the_root_and_leaves_the_cost_of_a_feasible_point():
    raised = 0
    for seed in range(25):
        (plain, root), (lifted, new_root), z = relaxations(switched(seed))
        before, after = (r.constant + z @ (r.c + r.Q @ z / 2) for r in (plain, lifted))
        assert before - 1e-2 < after <= before + 1e-12 and root_cost(lifted, new_root) <= before
        raised += root_cost(lifted, new_root) > root_cost(plain, root)
    assert raised > 15


def test_solves_with_it_match_those_without(greedy_step):
    for seed in range(25):
        problem = switched(seed)
        result = fabriqp.solve(problem, engine="auto", offload="always", seed_with="dive", rel_gap=1e-7)
        expected = fabriqp.solve(problem, engine="nnls", rel_gap=0).objective
        assert result.status == "optimal" and result.objective == pytest.approx(expected, abs=2e-6)


def test_variables_of_either_sign_are_left_alone():
    (plain, _), (same, _), _ = relaxations(best_subset(np.random.default_rng(0), 8))
    assert same.Q is plain.Q


def test_a_portfolio_needs_far_fewer_nodes(monkeypatch, greedy_step):
    problem = portfolio(np.random.default_rng(0), assets=36, most_held=6)
    tight = fabriqp.solve(problem, engine="auto", offload="always")
    monkeypatch.setattr(perspective, "MOST_SWITCHED", 0)
    plain = fabriqp.solve(problem, engine="auto", offload="always")
    assert tight.objective == pytest.approx(plain.objective, rel=1e-4)
    assert 5 * tight.stats.nodes < plain.stats.nodes
