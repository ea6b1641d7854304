"""Ordinary data that is hard on float64: rounded, very large, nearly concave, or badly scaled."""

import itertools
from math import inf

import numpy as np
import pytest

from fabriqp import Problem, ProblemError, Solver, solve
from fabriqp.fabric.gpad.scaling.level_set import level_set
from fabriqp.presolve import form
from fabriqp.presolve.form import Form
from fabriqp.presolve.relaxation import Relaxation, Root
from fabriqp.search import search
from fabriqp.search.auxiliary import AuxiliarySolver
from support.small_problems import enumerated, fault

BINARIES = {"lb": 0, "ub": 1, "integer": [0, 1]}


@pytest.fixture(params=["nnls", "model", "gpad"])
def engine(request):
    return request.param


@pytest.mark.parametrize(("share", "whole"), [(0.1, 10), (0.3, 10), (1.1, 10), (0.7, -20), (1 / 3, 9)])
def test_an_integer_that_float32_data_fixes_slightly_off_is_that_integer(engine, share, whole):
    rng = np.random.default_rng(whole % 7)
    F, target, bounds = rng.normal(size=(14, 12)), np.r_[whole, rng.normal(size=11)], np.full(12, 30.0)
    cost = F.T @ F, -F.T @ F @ target, target @ F.T @ F @ target / 2
    fixed = np.arange(12) == 0
    meant = Problem(*cost, lb=np.where(fixed, whole, -30), ub=np.where(fixed, whole, 30), integer=range(12))
    G = np.float32(share * fixed)
    problem = Problem(*cost, G=G, g=[share * whole], lb=-bounds, ub=bounds, integer=range(12))
    assert fault(problem, solve(problem, engine=engine), solve(meant, engine="nnls").objective) is None


@pytest.mark.parametrize("presolve", [True, False])
def test_exact_equalities_of_large_whole_numbers_are_feasible(engine, presolve):
    rng = np.random.default_rng(0)
    for x in (10 ** rng.uniform(6, 11, 40)).round():
        G = np.c_[[1, 1], rng.choice(12, 2, replace=False) + 1]
        problem = Problem(None, [1, 0], G=G, g=G @ [1, x], lb=0, ub=[1, inf], integer=[0])
        assert list(solve(problem, engine=engine, presolve=presolve).x) == [1, x]


@pytest.mark.parametrize("presolve", [True, False])
@pytest.mark.parametrize("big", [1e6, 1e9, 1e12])
def test_a_big_m_in_the_side_buys_no_room(engine, big, presolve):
    for top, sides in itertools.product((0.9, 1e-4), ({"u": big}, {"l": 0, "u": big})):
        problem = Problem(None, [-9 / top, -20], A=[[1, big]], **sides, lb=0, ub=[top, 1], integer=[1])
        assert solve(problem, engine=engine, presolve=presolve).x == pytest.approx([0, 1], abs=1e-9)


@pytest.mark.parametrize("presolve", [True, False])
@pytest.mark.parametrize("weight", [30000001, 1e10 + 1, 1e14 + 1])
def test_rows_of_whole_numbers_hold_exactly(engine, weight, presolve):
    for sides, optimum in (
        ({"u": 2 * weight}, -1),
        ({"u": 2 * weight + 1}, -2),
        ({"l": 2 * weight + 2}, inf),
    ):
        problem = Problem(None, [-1, -1], A=[[weight, weight + 1]], **sides, **BINARIES)
        assert fault(problem, solve(problem, engine=engine, presolve=presolve), optimum) is None


def test_rounding_that_elimination_leaves_in_a_row_is_no_constraint(engine):
    rows = {"G": [[80961805, -1, -3], [26987269, 0, -1]], "g": [0, 0], "A": [[2, 1, 0]], "l": -3, "u": 0}
    bounds = {"lb": [-2, -inf, -26987272], "ub": [2, inf, 3973012731], "integer": [0]}
    problem = Problem(np.diag([9, 0, 0]), [-7, 0, 1], **rows, **bounds)
    assert fault(problem, solve(problem, engine=engine), -26987257.5) is None


def best_subset(F, b, big, most):
    n = F.shape[1]
    eye, free = np.eye(n), np.full(n, inf)
    A = np.block([[eye, -big * eye], [-eye, -big * eye], [np.zeros(n), np.ones(n)]])
    bounds = {"lb": np.r_[-free, np.zeros(n)], "ub": np.r_[free, np.ones(n)], "integer": range(n, 2 * n)}
    cost = np.pad(2 * F.T @ F, (0, n)), np.pad(-2 * F.T @ b, (0, n)), float(b @ b)
    return Problem(*cost, A=A, u=[0] * 2 * n + [most], **bounds)


@pytest.mark.parametrize("big", [1e6, 1e9, 1e12])
def test_a_huge_m_needs_no_second_opinion_and_no_larger_tree(big, monkeypatch):
    monkeypatch.setattr(AuxiliarySolver, "solve_box", None)
    rng = np.random.default_rng(0)
    F = rng.normal(size=(40, 16))
    b = F[:, :5].sum(axis=1) + rng.normal(size=40)
    usual, huge = (solve(best_subset(F, b, m, 5), engine="nnls") for m in (1e3, big))
    assert huge.status == "optimal" and huge.objective == pytest.approx(usual.objective, rel=1e-4)
    assert huge.stats.nodes < 2 * usual.stats.nodes


def portfolio(seed, decimals, scale=1.0):
    rng, n = np.random.default_rng(seed), 10
    S, eye = np.cov(rng.normal(size=(5, n)).T * 0.2).round(decimals), np.eye(n)
    rows = {"A": np.r_[np.c_[eye, -eye], [[0] * n + [1] * n]], "u": [0] * n + [3], "G": [[1] * n + [0] * n]}
    c = np.pad(-rng.random(n) * 0.1, (0, n))
    return Problem(
        np.pad(2 * scale * S, (0, n)), scale * c, **rows, g=[1], lb=0, ub=1, integer=range(n, 2 * n)
    )


@pytest.mark.parametrize("decimals", [5, 6, 8, 10])
def test_a_rounded_covariance_is_solved_with_a_proof(engine, decimals):
    for seed in range(3):
        problem, point = portfolio(seed, decimals), solve(portfolio(seed, 17), engine="nnls", rel_gap=0).x
        result = solve(problem, engine=engine)
        assert result.status == "optimal" and result.bound <= problem.objective(point) + 1e-9
        assert result.objective == pytest.approx(problem.objective(point), rel=2e-4)


@pytest.mark.parametrize(("dent", "side"), [(1e-7, 1e5), (1e-10, 1e5), (1e-5, 10), (1e-7, 1e9), (1e-7, inf)])
def test_concavity_that_breaks_the_gap_is_charged_and_explained(dent, side):
    problem = Problem([[1, -1 - dent], [-1 - dent, 1]], [0, 0], lb=-side, ub=side)
    result = solve(problem, engine="nnls")
    assert result.status == "feasible" and -2 * dent * side**2 <= result.bound <= -0.99 * dent * side**2
    assert f"eigenvalue {-dent:.2g}" in result.message and "diagonal" in result.message


def test_a_float32_gram_matrix_without_bounds_still_gives_the_fit():
    rng = np.random.default_rng(0)
    F, b = rng.normal(size=(4, 9)).astype(np.float32), rng.normal(size=4).astype(np.float32)
    result = solve(Problem(F.T @ F, -F.T @ b), engine="nnls")
    assert (result.status, result.bound) == ("feasible", -inf) and F @ result.x == pytest.approx(b, abs=1e-4)


def test_an_update_that_widens_a_range_pays_for_it():
    with Solver(Problem(np.diag([2, -1e-9]), [1, 0], lb=-1, ub=1), engine="nnls") as solver:
        assert solver.solve().status == "optimal"
        solver.update(ub=[1, 1e4])
        assert solver.solve().bound <= -0.3
        with pytest.raises(ProblemError, match="eigenvalue -1e-09"):
            solver.update(ub=[1, inf])


def test_engines_see_the_curvature_that_an_update_adds(monkeypatch):
    def convexify(shifts, _):
        shifts.add_for_free(np.array([1]), np.array([3.0]))
        return True

    problem = Problem(np.diag([2, 0]), [1, 1], **BINARIES)
    posed, verdicts = Form(problem, reusable=True), iter([False, True])
    before = posed.relaxation()[0].Q
    monkeypatch.setattr(form.passes, "index", lambda *_: next(verdicts))
    monkeypatch.setattr(form.Shifts, "convexify", convexify)
    assert posed.update(problem.replace(c=[1e9, 1e9]))
    assert np.allclose(posed.relaxation()[0].Q, before + np.diag([0, 3]))


def test_optimal_closes_the_gap_of_whole_costs(engine):
    for seed in range(40):
        rng = np.random.default_rng(seed)
        A = rng.integers(-9, 10, (5, 7))
        u = A @ rng.integers(0, 4, 7) + rng.integers(0, 4, 5)
        problem = Problem(None, rng.integers(-9, 10, 7), A=A, u=u, lb=0, ub=3, integer=range(7))
        result = solve(problem, engine=engine)
        assert (result.status, result.gap, result.objective) == ("optimal", 0, enumerated(problem))


def test_a_second_opinion_keeps_to_the_callers_gap(monkeypatch):
    asked, begin = [], search.Search.begin
    monkeypatch.setattr(search.Search, "begin", lambda s, o, *rest: asked.append(o) or begin(s, o, *rest))
    solve(portfolio(0, 5), engine="nnls", rel_gap=1e-8, abs_gap=1e-9)
    assert len(asked) > 1 and all(o.rel_gap <= 1e-8 and o.abs_gap <= 1e-9 for o in asked)


def test_the_level_set_allows_for_cancellation_in_the_roots_cost():
    for z in 1e7 + np.arange(20) / 7:
        one, far = np.ones((1, 1)), np.array([inf])
        relaxation = Relaxation(2 * one, np.array([-2e7]), 1e14, one, np.zeros(1), -far, far, 0)
        points = level_set(relaxation, Root(np.array([z]), np.zeros(1), np.zeros(1, bool)), 100.0)
        assert points.cost - points.slack <= (z - 1e7) ** 2


def test_a_small_optimum_among_large_terms_is_found(engine):
    Q, centre = np.array([[2.0, 1], [1, 4]]), np.array([30000001.0, -20000003])
    problem = Problem(2 * Q, -2 * Q @ centre - [3, 0], centre @ Q @ centre + 3 * centre[0], integer=[0, 1])
    result = solve(problem, engine=engine)
    assert (result.status, result.objective, list(result.x - centre)) == ("optimal", -1, [1, 0])


@pytest.mark.parametrize(
    ("problem", "optimum"),
    [
        (Problem([[0, 1, 0], [1, 0, 0], [0, 0, 2]], [0, 0, 0.6], G=[[0, 1, 0]], g=[2], integer=[2]), -inf),
        (Problem([[0, 1, 0], [1, 0, 0], [0, 0, 2]], [-2, 0, 0.6], G=[[0, 1, 0]], g=[2], integer=[2]), 0),
        (Problem(np.diag([2, -2, 2]), [1, 0, 0.6], G=[[1, -1, 0]], g=[0], integer=[2]), -inf),
        (Problem(np.diag([2, -2, 2]), [0, 0, 0.6], G=[[1, -1, 0]], g=[3], integer=[2]), -inf),
        (Problem([[2, -2, 0], [-2, 2, 1], [0, 1, -4]], [0, 0, 0], G=[[0, 0, 3]], g=[3]), -inf),
    ],
)
def test_rays_that_need_the_equalities(engine, problem, optimum):
    assert fault(problem, solve(problem, engine=engine), optimum) is None


@pytest.mark.parametrize("unit", [1, 0.25, 0.1, 3])
def test_integrality_is_carried_through_a_chain_of_equalities(engine, unit):
    values = unit * np.random.default_rng(1).choice([1, 2, 4, 8, 12, 16], 26)
    G = [[*values[:13], *[0] * 13, 0, -1], [*[0] * 13, *values[13:], -2, 1]]
    bounds = {"lb": [0] * 26 + [-inf] * 2, "ub": [1] * 26 + [38.25 * unit + 0.15, inf], "integer": range(26)}
    problem = Problem(None, [0] * 26 + [-1, 0], G=G[::-1], g=[-0.3, 0], **bounds)
    result = solve(problem, engine=engine, node_limit=2000)
    assert fault(problem, result, -38 * unit - 0.15) is None


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("engine", ["nnls", "model"])
def test_wide_integers_do_not_distract_from_the_binaries(engine, seed):
    rng, n = np.random.default_rng(seed), 10
    value, eye = np.diag(rng.uniform(8, 600, n).round(2) / 1e6), np.eye(n)
    S, gain = np.cov(rng.normal(size=(60, n)).T * 0.2), rng.random(n) * 0.05
    totals = np.block([[value.diagonal(), np.zeros(n)], [np.zeros(n), np.ones(n)]])
    A = np.vstack([np.c_[value, -0.4 * eye], np.c_[-value, 0.05 * eye], totals])
    sides = {"l": [-inf] * 2 * n + [0.98, 0], "u": [0] * 2 * n + [1, 4]}
    bounds = {"lb": [-inf] * n + [0] * n, "ub": [inf] * n + [1] * n, "integer": range(2 * n)}
    problem = Problem(
        np.pad(2 * value @ S @ value, (0, n)), np.pad(-gain @ value, (0, n)), A=A, **sides, **bounds
    )
    assert solve(problem, engine=engine, node_limit=3000).status == "optimal"


@pytest.mark.parametrize("seed", range(6))
def test_a_root_whose_sizes_were_misjudged_reaches_a_planted_optimum(seed):
    """A tiny linear cost on the curved variables suggests that everything is small, and it is not."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(40, 90)) * 10 ** rng.uniform(-1, 3, (40, 90)) * (rng.random((40, 90)) < 0.08)
    x = 10 ** rng.uniform(1, 5, 90) * (rng.random(90) < 0.4)
    curvature = 1e5 * (x == 0) * (rng.random(90) < 0.3)
    reduced_costs = 10 ** rng.uniform(-2, 2, 90) * (x == 0) * (rng.random(90) < 0.7)
    problem = Problem(np.diag(curvature), reduced_costs + 1e-3 * rng.normal(size=40) @ A, G=A, g=A @ x, lb=0)
    assert fault(problem, solve(problem, engine="nnls"), problem.c @ x) is None


def test_a_long_set_up_stops_at_the_time_limit_and_goes_on_later(monkeypatch):
    rng, ticks = np.random.default_rng(0), itertools.count()
    F, A, G = rng.normal(size=(35, 30)), rng.normal(size=(600, 30)), rng.normal(size=(6, 30))
    problem = Problem(F.T @ F, rng.normal(size=30), A=A, u=1, G=G, g=np.zeros(6))
    whole = solve(problem, engine="nnls")
    monkeypatch.setattr(form, "_SLICE", 400)
    monkeypatch.setattr("fabriqp.solver.clock", lambda: next(ticks))
    monkeypatch.setattr(form, "clock", lambda: next(ticks))
    with Solver(problem, engine="nnls", time_limit=5) as solver:
        for _ in range(3):
            before, result = next(ticks), solver.solve()
            assert (result.status, result.bound) == ("time_limit", -inf) and next(ticks) - before < 10
        assert list(solver.solve(time_limit=None).x) == pytest.approx(whole.x, abs=1e-12)


def test_an_engine_that_cannot_be_set_up_in_time_is_left_out(monkeypatch):
    monkeypatch.setattr(search, "_ENGINE_SECONDS", 1e3)
    result = solve(portfolio(0, 17), time_limit=100)
    assert result.status == "optimal" and result.stats.fabric_nodes == 0 and "time limit" in result.reason


@pytest.mark.parametrize("integer", [[], [0]])
@pytest.mark.parametrize("side", [1, -1])
def test_rows_that_push_free_variables_ever_further_are_infeasible(engine, integer, side):
    """x >= first, y >= up x and x >= back y contradict each other whenever up * back exceeds 1."""
    rng = np.random.default_rng(0)
    for _ in range(20):
        first, up, gain = 10 ** rng.uniform([-1, -1, 0.05], [1, 1, 2])
        A = side * np.array([[-1, 0], [up, -1], [-1, gain / up]])
        for Q in (None, np.eye(2)):
            problem = Problem(Q, [0, 0], A=A, u=[-first, 0, 0], integer=integer)
            assert solve(problem, engine=engine, node_limit=100).status == "infeasible"


@pytest.mark.parametrize("scale", [1e-3, 1e-6, 1e-12])
def test_the_default_gap_shrinks_with_a_small_cost(scale):
    for seed in range(5):
        problem, small = portfolio(seed, 17), portfolio(seed, 17, scale)
        right, result = solve(problem, engine="nnls", rel_gap=1e-8), solve(small, engine="nnls")
        assert result.status == "optimal" and 0 < result.abs_gap < 1e-3 * scale
        assert result.objective == pytest.approx(scale * right.objective, rel=1e-4, abs=0)
        assert solve(small, engine="nnls", abs_gap=1e-6).abs_gap == 1e-6
