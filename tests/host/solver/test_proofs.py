"""The checks that stand between the node solver's proposals and a claim."""

from fractions import Fraction
from math import inf

import numpy as np
import pytest

from fabriqp import Options, Problem, Solver, solve
from fabriqp.presolve.form import Form
from fabriqp.proofs.check import check, take_proposal
from fabriqp.proofs.exact import Combination
from fabriqp.proofs.quick import check_quickly
from fabriqp.search.pool import Pool
from fabriqp.search.search import Search
from fabriqp.sparse import SparseProblem, SparseSolver
from support.campaign import kinds
from support.campaign.judge import optimum

rational = np.vectorize(Fraction, otypes=[object])


def solved_root(problem):
    form = Form(problem)
    if not form.feasible:
        return None
    search = Search(form, None)
    search.begin(Options(), 0.0, None)
    search.probe(0)
    return search.tree if search.tree.host_nodes == 1 and search.tree.root_bound > -inf else None


@pytest.mark.parametrize("kind", ["large_whole", "big_m", "nearly_parallel", "wide_bounds", "offsets"])
def test_no_proposal_however_wrong_proves_too_much(kind):
    rng, tight = np.random.default_rng(0), 0
    for seed in range(40):
        (case,) = kinds.draw(seed, [kind])[1]
        if not (tree := solved_root(case.problem)):
            continue
        (least, terms), proof, qp = optimum(case), tree.proof, tree.qp
        least, x, y = least + 1e-15 * terms, qp.x.copy(), qp.y.copy()
        for error in (0, 1e-9, 1e-4, 1):
            qp.x[:], qp.y[:] = (v * (1 + error * rng.normal(size=len(v))) for v in (x, y))
            with np.errstate(all="ignore"):
                quick = check_quickly(proof) if proof.firmness else -inf
                take_proposal(proof, False)
                bound = check(proof, False, False)
            assert max(quick, bound) <= least, (seed, error)
            tight += error == 0 and bound > least - 1e-6 * (1 + abs(least))
    assert tight


@pytest.mark.parametrize("equalities", [0, 3])
@pytest.mark.parametrize("decades", [0, 3])
def test_the_factors_are_as_near_to_the_data_as_is_claimed(equalities, decades):
    for seed in range(5):
        rng, n = np.random.default_rng(seed), 8
        F = np.logspace(0, -decades, n)[:, None] * np.linalg.qr(rng.normal(size=(n, n)))[0]
        A, G = rng.normal(size=(4, n)), rng.normal(size=(equalities, n))
        problem = Problem(F.T @ F, F.T @ rng.normal(size=n), A=A, u=9, G=G, g=np.zeros(equalities))
        tree = solved_root(problem)
        proof, M = tree.proof, rational(tree.qp.M[:, : n - equalities])
        hessian = (M[:n].T @ rational(problem.Q) @ M[:n]).astype(float)
        assert 0.99 < proof.firmness < np.linalg.eigvalsh(hessian)[0]
        errors = (rational(tree.model.A) @ M[:n] - M[n:]).astype(float)
        assert (np.linalg.norm(errors, axis=1) <= proof.distortion * np.abs(tree.model.A) @ proof.reach).all()


@pytest.mark.parametrize("seed", range(10))
def test_a_ray_is_made_to_cancel_exactly(seed):
    rng = np.random.default_rng(seed)
    rows, y = rng.integers(-9, 10, (7, 9)).astype(float), rng.integers(1, 9, 7).astype(float)
    rows[-1], y[-1] = -y[:-1] @ rows[:-1], 1
    near = y / 3 * (1 + 1e-12 * rng.normal(size=7))
    multiples, sums = Combination(rows, 0.0, inf).cancel(near, np.ones(9, bool))
    assert not sums.any() and not (multiples @ rational(rows)).any()
    assert (multiples / multiples[-1]).astype(float) == pytest.approx(y)


@pytest.mark.parametrize("whole", [True, False])
@pytest.mark.parametrize("curved", [0, 1])
def test_rows_that_contradict_each_other_on_free_variables_are_infeasible(whole, curved):
    for seed in range(8):
        rng, n, m = np.random.default_rng(seed), (12, 60)[seed // 6], (5, 70)[seed % 2]
        A, y, u = rng.normal(size=(m, n)) * 4, rng.random(m) * 4, rng.normal(size=m)
        A, y = (np.rint(A), np.ceil(y)) if whole else (A, y)
        A[-1], u[-1] = -y[:-1] @ A[:-1], -y[:-1] @ u[:-1] - 1
        assert solve(Problem(curved * np.eye(n), np.zeros(n), A=A, u=u), engine="nnls").status == "infeasible"


@pytest.mark.parametrize("k", [2.0**20, 2.0**44, 2.0**48])
@pytest.mark.parametrize("sides", [{"l": [1, -inf], "u": [inf, 0]}, {"l": [1, 0], "u": [1, 0]}], ids=str)
def test_a_point_that_is_merely_far_away_is_not_denied(k, sides):
    """(1, 0, -k) meets the first rows, and (k + 1, k, 0) the others."""
    for A, cost in (
        ([[1, -1, 0], [1, -1, 1 / k]], (1 + k * k) / 2),
        ([[1, -1, 0], [k, -k - 1, 0]], (k + 1) ** 2),
    ):
        result = solve(Problem(np.eye(3), [0, 0, 0], A=A, **sides), engine="nnls")
        assert result.status != "infeasible" and result.bound <= cost
        assert result.status == "optimal" or "nearly parallel" in result.message


def test_a_ray_that_a_nearly_parallel_row_stops_at_last_is_not_unbounded():
    k = 1e12  # x <= y and (k + 1) y <= k x + k end at x = y = k
    result = solve(Problem(None, [-1, 0], A=[[1, -1], [-k, k + 1]], u=[0, k], lb=0), engine="nnls")
    assert result.status != "unbounded" and result.bound <= -k


def test_an_infeasible_tree_on_free_variables_is_proven_leaf_by_leaf():
    """No whole b allows an x with 0.1 <= x0 + x1 - b0 - b1 <= 0.2 and 1 <= x0 + x1 <= 1.05."""
    A = [[0.3, 0.3, -0.3, -0.3], [0.7, 0.7, 0, 0]]
    bounds = {"lb": [-inf, -inf, 0, 0], "ub": [inf, inf, 1, 1], "integer": [2, 3]}
    result = solve(
        Problem(np.eye(4), np.zeros(4), A=A, l=[0.03, 0.7], u=[0.06, 0.735], **bounds), engine="nnls"
    )
    assert result.status == "infeasible" and result.stats.nodes > 2


def test_a_side_is_not_rounded_past_a_point_whose_large_terms_stray_from_the_lattice():
    x, y = 3 * 10**12 + 1, 10**12
    activity = Fraction(0.1) * x - Fraction(0.3) * y  # 0.10003, as neither coefficient is a tenth
    sides = {"l": float(activity) - 1e-6, "u": float(activity) + 1e-6}
    problem = Problem(None, [1, 1], A=[[0.1, -0.3]], **sides, lb=[x - 1, y], ub=[x, y + 1], integer=[0, 1])
    assert solve(problem, engine="nnls").objective == x + y


def test_rows_that_fade_geometrically_do_not_set_the_scale():
    n = 100
    fading = np.tril(0.14 ** np.abs(np.subtract.outer(range(n), range(n))))
    problem = Problem(np.eye(n) + fading.T @ fading, np.zeros(n), A=fading, l=-2, u=2)
    c = 5 * fading[:, 0]
    with Solver(problem, engine="nnls") as solver:
        solver.update(c=c)
        result = solver.solve()
    assert result.status == "optimal"
    assert result.objective == pytest.approx(solve(problem.replace(c=c), engine="nnls").objective)


def test_a_point_without_a_proof_is_kept_and_the_cause_is_named():
    """Rounding in F'F leaves slopes that the wide bounds turn into more than the gap."""
    statuses = set()
    for seed in range(12):
        rng = np.random.default_rng(seed)
        F = rng.normal(size=(4, 8)) * np.logspace(0, -5, 8) @ np.linalg.qr(rng.normal(size=(8, 8)))[0]
        b = F @ rng.normal(size=8) * 1e4
        result = solve(Problem(F.T @ F, -F.T @ b, b @ b / 2, lb=-1e7, ub=1e7), engine="nnls", abs_gap=1e-9)
        assert result.x is not None and result.bound <= result.objective
        assert result.status == "optimal" or "wide bounds" in result.message
        statuses.add(str(result.status))
    assert "feasible" in statuses


def test_an_engine_gets_no_problem_that_elimination_has_blurred():
    G = np.array([[1, -1, 1, 0, 0, 0], [1, -1, 1, 0, 0, 0]]) * 1e10 + [
        [1, 2, 0, 1, -1, 1],
        [0, 1, 2, -1, 1, 2],
    ]
    problem = Problem(
        np.eye(6), np.full(6, -0.4), G=G, g=G @ [1, 1, 0, 1, 0, 2], lb=0, ub=3, integer=range(5)
    )
    result = solve(problem, engine="model", seed_with="none")
    assert result.status == "optimal" and result.stats.fabric_nodes == 0 and "magnify" in result.reason


@pytest.mark.parametrize("horizon", [10, 20, 30])
@pytest.mark.parametrize("kind", [Problem, SparseProblem])
def test_duals_stay_accurate_along_an_unstable_chain(horizon, kind):
    """The cost is ``x0'P x0 / 2``, so the first state's multipliers are ``-P x0``."""
    A, B, start = (
        np.array([[1.3, 0.1, 0], [7.3, 1.3, 0], [0.1, 0, 1]]),
        np.array([[0.04], [0.7], [0.2]]),
        [0.1, 0, 0],
    )
    P = np.eye(3)
    for _ in range(horizon):
        P = np.eye(3) + A.T @ P @ (A - B @ np.linalg.solve(1 + B.T @ P @ B, B.T @ P @ A))
    later = np.eye(horizon + 1, k=-1)
    G = np.hstack([np.eye(3 * horizon + 3) - np.kron(later, A), -np.kron(later[:, :-1], B)])
    problem = kind(np.eye(G.shape[1]), np.zeros(G.shape[1]), G=G, g=np.pad(start, (0, 3 * horizon)))
    with (Solver if kind is Problem else SparseSolver)(problem, engine="nnls") as solver:
        assert solver.solve().duals.equalities[:3] == pytest.approx(-P @ start, rel=1e-6)


def test_a_search_without_memory_for_more_nodes_keeps_what_it_has(monkeypatch):
    def refuse(*_):
        raise MemoryError

    monkeypatch.setattr(Pool, "grown", refuse)
    F = np.random.default_rng(0).normal(size=(30, 30))
    problem = Problem(F.T @ F, F.T @ F @ np.full(30, 0.4), lb=-1, ub=1, integer=range(30))
    result = solve(problem, engine="nnls", order="breadth")
    assert result.status == "node_limit" and "memory" in result.message and result.bound <= result.objective


def test_a_perfect_fit_with_too_few_samples_is_neither_unbounded_nor_unsolved():
    """The sum of absolute errors is level along many rays, which rounding tilts."""
    for seed in range(150):
        rng, m, n = np.random.default_rng(seed), 4, 9
        F, one = rng.normal(size=(m, n)), np.eye(m)
        b = F @ rng.normal(size=n) * (seed % 2)
        problem = Problem(
            None, np.r_[np.zeros(n), np.ones(m)], A=np.block([[F, -one], [-F, -one]]), u=np.r_[b, -b]
        )
        result = solve(problem, engine="nnls")
        assert result.status == "optimal" and result.objective == pytest.approx(0, abs=1e-8), seed
