"""Whole solves in which ``auto`` enumerates, and the best few points with every engine."""

import json
import pickle
import tracemalloc
from collections import deque

import numpy as np
import pytest
import scipy.sparse

import fabriqp
from fabriqp.bench.families import instance, knapsack, qubo, ternary, well_conditioned
from fabriqp.cli import main
from fabriqp.compiled import spares
from fabriqp.engines.sphere import reduction
from fabriqp.presolve import form
from fabriqp.sparse import SparseProblem, SparseSolver
from support.lattices import KINDS, draw
from support.small_problems import draw as awkward
from support.small_problems import enumerated, fault

FORCED = {"engine": "auto", "offload": "always"}


def enumerated_nodes(result):
    return result.stats.nodes - result.stats.exact_nodes


def test_awkward_small_problems_match_enumeration():
    used = 0
    for seed in range(400):
        problem = awkward(seed, all_integer=True)
        result = fabriqp.solve(problem, **FORCED)
        assert not fault(problem, result, enumerated(problem)), f"seed {seed}"
        used += enumerated_nodes(result) > 0
    assert used > 30


@pytest.mark.parametrize(
    ("name", "optimum"),
    [("ternary-64", 121.5392575), ("knapsack-72", 231.1604354), ("fir-92", 1001967.036)],
)
def test_a_hard_tree_is_proven_almost_without_the_host(name, optimum):
    result = fabriqp.solve(instance(name, 1), engine="auto")
    assert (result.status, result.reason) == ("optimal", "") and result.stats.exact_nodes < 5000
    assert result.objective == pytest.approx(optimum, rel=1e-4) and result.bound <= optimum + 1e-3


def test_continuous_variables_that_no_row_binds_are_eliminated():
    problem = well_conditioned(np.random.default_rng(3), n=50, m=20, p=40, q=4)
    result, exact = (fabriqp.solve(problem, rel_gap=0, **options) for options in (FORCED, {"engine": "nnls"}))
    assert result.objective == pytest.approx(exact.objective, rel=1e-9) and result.reason == ""
    assert result.stats.iterations == result.stats.exact_iterations and enumerated_nodes(result) > 0


def test_strongly_correlated_ambiguities_need_few_nodes(monkeypatch):
    """Three unknown coordinates make the covariance nearly of rank three, as in satellite positioning."""
    rng = np.random.default_rng(0)
    geometry, true = rng.normal(size=(20, 3)), rng.integers(-1000, 1000, 20)
    covariance = 400 * geometry @ geometry.T + 0.004 * np.eye(20)
    estimate, W = rng.multivariate_normal(true, covariance), np.linalg.inv(covariance)
    problem = fabriqp.Problem(W + W.T, -(W + W.T) @ estimate, estimate @ W @ estimate, integer=range(20))
    result = fabriqp.solve(problem, engine="auto", solutions=2, node_limit=20_000)
    best, second = result.solutions
    assert result.status == "optimal" and list(best.x) == list(true) and second.objective > 2 * best.objective
    monkeypatch.setattr(reduction, "_reduction", lambda *_: None)
    assert fabriqp.solve(problem, engine="auto", solutions=2, node_limit=20_000).status == "node_limit"


def test_a_quadratic_knapsack_soon_has_its_best_point():
    """The optimum is Gurobi's."""
    rng = np.random.default_rng(0)
    gains = np.triu(rng.integers(1, 101, (100, 100)) * (rng.random((100, 100)) < 0.25))
    weights, pairs = rng.integers(1, 51, 100), np.triu(gains, 1)
    rows = {"A": [weights], "u": [rng.integers(50, weights.sum())], "lb": 0, "ub": 1}
    problem = fabriqp.Problem(pairs + pairs.T, gains.diagonal(), integer=range(100), maximize=True, **rows)
    result = fabriqp.solve(problem, engine="auto", node_limit=100_000)
    assert 0.998 * 33011 <= result.objective <= 33011 <= result.bound


def test_memory_does_not_grow_with_the_nodes(monkeypatch):
    monkeypatch.setattr(spares, "_SPARES", deque(maxlen=0))  # so that each solve allocates all that it uses
    problem, peaks = ternary(np.random.default_rng(0), 80), []
    for limit in (10**5, 10**6, 10**7):
        tracemalloc.start()
        result = fabriqp.solve(problem, node_limit=limit, **FORCED)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert result.status == "node_limit" and limit - 200 <= result.stats.nodes <= limit
    assert peaks[2] < 1.2 * peaks[1]


def test_the_shift_for_the_linear_cost_shrinks_the_tree_of_nnls(monkeypatch):
    problem = qubo(np.random.default_rng(0), 50)
    shifted = fabriqp.solve(problem, engine="nnls")
    monkeypatch.setattr(form, "_MOST_TO_SWEEP", 0)
    plain = fabriqp.solve(problem, engine="nnls")
    assert shifted.objective == plain.objective and 2 * shifted.stats.nodes < plain.stats.nodes


@pytest.mark.parametrize(
    "options",
    [
        FORCED,
        FORCED | {"threads": 2},
        {"engine": "nnls"},
        {"engine": "nnls", "threads": 2, "offload": "always"},
        {"engine": "admm"},
        {"engine": "model"},
        {"engine": "model", "core": "greedy", "offload": "always"},
    ],
    ids=str,
)
def test_the_best_few_points_match_enumeration(options):
    for seed in range(8 * len(KINDS) if options["engine"] in ("auto", "nnls") else 2 * len(KINDS)):
        kind, problem, _, costs = draw(seed)
        if kind == "unbounded" and options["engine"] != "auto":
            continue  # only a reduced lattice makes these trees small
        wanted = 2 + seed % 7
        result = fabriqp.solve(problem, solutions=wanted, rel_gap=0, abs_gap=1e-9, **options)
        found = [solution.objective for solution in result.solutions]
        assert result.status == "optimal", f"seed {seed} ({kind})"
        assert found == pytest.approx(costs[:wanted], rel=1e-8, abs=1e-8), f"seed {seed} ({kind})"
        assert len({tuple(solution.x[problem.integer]) for solution in result.solutions}) == len(found)
        assert max(problem.violation(solution.x) for solution in result.solutions) < 1e-6
        assert (result.solutions[0].x == result.x).all() and found[0] == result.objective


def test_many_points_of_a_deep_tree_agree_between_the_methods():
    problem = knapsack(np.random.default_rng(0), 28, 2)
    ours, exact = (fabriqp.solve(problem, engine=name, solutions=150, rel_gap=0) for name in ("auto", "nnls"))
    assert [it.objective for it in ours.solutions] == pytest.approx([it.objective for it in exact.solutions])
    assert len(ours.solutions) == 150 and ours.stats.exact_nodes < exact.stats.nodes / 10


def test_a_maximum_lists_all_points_if_there_are_too_few_and_a_later_solve_lists_one():
    problem = fabriqp.Problem(None, [3, 2], A=[[1, 1]], u=[1], lb=0, ub=1, integer=[0, 1], maximize=True)
    with fabriqp.Solver(problem, engine="auto") as solver:
        result = pickle.loads(pickle.dumps(solver.solve(solutions=5)))
        assert result.status == "optimal" and [it.objective for it in result.solutions] == [3, 2, 0]
        assert [list(it.x) for it in solver.solve().solutions] == [[1, 0]]
        solver.update(u=[-1])
        assert solver.solve(solutions=5).solutions == []


def test_a_sparse_problem_restores_every_point():
    eye = scipy.sparse.eye(4)
    rows = {"G": scipy.sparse.hstack([eye, -eye]), "g": [0.1, 0.2, 0.3, 0.35]}
    problem = SparseProblem(
        scipy.sparse.block_diag([0 * eye, 2 * eye]), np.zeros(8), integer=range(4), **rows
    )
    with SparseSolver(problem, engine="nnls") as solver:
        best, second = solver.solve(solutions=2).solutions
    assert second.x == pytest.approx([0, 0, 0, 1, -0.1, -0.2, -0.3, 0.65])
    assert (best.objective, second.objective) == pytest.approx((0.2625, 0.5625))


@pytest.mark.parametrize(
    ("options", "words"),
    [({"solutions": bad}, "a whole number from 1 to 10000") for bad in (0, 2.0, True, None, 10**6)]
    + [({"solutions": 2, "method": "heuristic"}, "solutions needs exact")],
)
def test_a_bad_request_for_points_is_refused(options, words):
    with pytest.raises(fabriqp.ProblemError, match=words):
        fabriqp.solve(draw(0)[1], **options)


def test_the_command_lists_the_points(tmp_path, capsys):
    _, problem, points, costs = draw(0)
    fabriqp.write(problem, file := tmp_path / "problem.npz")
    command = ["solve", str(file), "--engine", "auto", "--solutions", "3"]
    assert main([*command, "--json"]) == 0
    listed = json.loads(capsys.readouterr().out)["solutions"]
    assert [it["x"] for it in listed] == points[:3].tolist()
    assert [it["objective"] for it in listed] == pytest.approx(costs[:3])
    assert main(command) == 0 and f"{listed[2]['objective']:.10g}" in capsys.readouterr().out
