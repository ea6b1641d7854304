"""OPTIMAL and INFEASIBLE are true in generated C, on data that is hard on its numbers."""

import itertools
import subprocess
from fractions import Fraction
from math import inf

import numpy as np
import pytest

from fabriqp import Problem, Solver
from fabriqp.apps.mpc import MLD, PWA, Controller, Cost, DesignWarning, Mode
from fabriqp.codegen import generate
from support.campaign import in_c
from support.generated import Library, compile_c, run_selftest

OPTIMAL, FEASIBLE, INFEASIBLE, UNSOLVED = range(4)
both = pytest.mark.parametrize("real", ["float", "double"])


@pytest.fixture(scope="module")
def build(tmp_path_factory):
    folder = tmp_path_factory.mktemp("solvers")
    return lambda problem, real: in_c.build(problem, real, folder)[0]


@both
def test_the_campaign_finds_no_false_claim(real):
    tally = in_c.run(range(16), real)
    assert (tally.wrong, tally.undecided) == ([], [])
    assert {status for _, status in tally.statuses} >= {"optimal", "infeasible"}


@pytest.mark.slow
@both
def test_the_long_campaign_finds_no_false_claim(real):
    tally = in_c.run(range(10_000, 10_800), real)
    assert not tally.wrong and tally.statuses.total() >= 20_000
    assert len(tally.undecided) <= 0.002 * tally.statuses.total()


def test_the_campaign_notices_a_gap_that_is_too_wide(monkeypatch):
    solver = in_c.Solver
    monkeypatch.setattr(in_c, "Solver", lambda problem, **options: solver(problem, rel_gap=0.9, **options))
    assert in_c.run(range(6), "double", ["big_m"]).wrong


@both
@pytest.mark.parametrize("bound", [1e6, 1e12, inf])
def test_a_bound_that_never_binds_changes_nothing(build, real, bound):
    problem = Problem([[2, 1], [1, 2]], [8, 8], lb=[-3, -bound], ub=[3, bound], integer=[0])
    status, x = build(problem, real).solve(2)
    assert (status, problem.objective(x)) == (OPTIMAL, -21.25)


@both
@pytest.mark.parametrize("M", [1e6, 1e9, 1e12])
def test_a_big_m_that_is_switched_off_lets_nothing_through(build, real, M):
    """Off costs 1, and on costs 1/2. The second form has the switch the other way round."""
    for row, side, price, on in (([1, -M], 0, 0.5, 1), ([1, M], M, -0.5, 0)):
        cost = np.diag([2 / 0.9**2, 0]), [-2 / 0.9, price], 1.5 - on / 2
        library = build(Problem(*cost, A=[row], u=[side], lb=0, ub=[inf, 1], integer=[1]), real)
        status, x = library.solve(2)
        assert status == OPTIMAL and x == pytest.approx([0.9, on]) and library.last.cost == pytest.approx(0.5)


@pytest.mark.parametrize(("real", "level"), [("float", 3000), ("float", 500_000), ("double", 2**40)])
def test_least_squares_far_from_zero_are_solved(build, real, level):
    Q = np.array([[2.0, 1], [1, 2]])
    library = build(Problem(Q, [0, 0], lb=0, ub=4 * level, integer=[0, 1]), real)
    for offset in itertools.product(np.arange(0, 1, 0.125), repeat=2):
        target = level + np.array(offset)
        status, x = library.solve(2, c=-Q @ target, constant=target @ Q @ target / 2)
        misses = [x - target, *(np.indices((4, 4)).reshape(2, -1).T - 1 - offset)]
        ours, *others = (miss @ Q @ miss / 2 for miss in misses)
        assert status == OPTIMAL and ours - min(others) <= max(1e-4 * abs(library.last.cost), 1e-6)


@both
@pytest.mark.parametrize("k", [2.0**10, 2.0**20, 2.0**45])
def test_a_free_variable_in_other_units_is_not_called_infeasible(build, real, k):
    """(1, 0, -k) meets both rows exactly."""
    problem = Problem(
        np.eye(3), [0, 0, 0], A=[[1, -1, 0], [1, -1, 1 / k]], l=[1, -inf], u=[inf, 5], integer=[0]
    )
    status, x = build(problem, real).solve(3, u=[inf, 0])
    assert status != INFEASIBLE
    if k < 1e4:
        assert status == OPTIMAL and x[2] == pytest.approx(-k)


@both
@pytest.mark.parametrize("slope", [1e-6, 1e-20])
def test_a_cost_that_falls_for_ever_has_no_optimum(build, real, slope):
    library = build(Problem(np.diag([2.0, 0]), [-2, 1], 1e4, lb=0, ub=[5, inf], integer=[0]), real)
    assert library.solve(2, c=[-2, -slope])[0] == FEASIBLE
    assert library.solve(2, c=[-2, slope])[0] == OPTIMAL


@both
def test_free_variables_without_curvature_still_get_proofs(build, real):
    """No row alone bounds any of the three, so only the multipliers can cancel their slopes."""
    rng = np.random.default_rng(0)
    G, row = np.c_[rng.normal(size=(3, 3)), [1, 0, 2]], rng.normal(size=4)
    bounds = {"lb": [-inf] * 3 + [0], "ub": [inf] * 3 + [5], "integer": [3]}
    problem = Problem(None, rng.normal(size=4), A=[row], u=[1e3], G=G, g=[1, 2, 3], **bounds)
    points = [np.r_[np.linalg.solve(G[:, :3], problem.g - k * G[:, 3]), k] for k in range(6)]
    library = build(problem, real)
    status, x = library.solve(4)
    assert status == OPTIMAL and x == pytest.approx(min(points, key=problem.objective), rel=1e-6)
    assert library.solve(4, u=[min(row @ point for point in points) - 0.01])[0] == INFEASIBLE


@pytest.mark.parametrize(
    ("real", "bound", "origin"),
    [("float", 1e5, 0), ("float", 1e7, 0), ("float", 30, 4096), ("double", 1e8, 0)],
)
def test_a_controller_with_generous_bounds_or_an_offset_finds_the_best_input(tmp_path, real, bound, origin):
    def cost(inputs, x, reference):
        total = 0.0
        for u in inputs:
            total, x = total + (x - reference) ** 2 + u * u / 8, (0.875 if x >= 0 else -0.5) * x + u
        return total

    modes = [
        Mode(A=a, B=1, f=(1 - a) * origin, H=side, K=side * origin) for a, side in ((0.875, -1), (-0.5, 1))
    ]
    plant = PWA(
        modes, state_bounds=(origin - bound, origin + bound), input_bounds=(-1, 1), integer_inputs=[0]
    )
    controller = Controller(plant, Cost(output=1, input=1 / 8), 3)
    code = generate(controller, tmp_path, real=real, state=[origin + 1], reference=origin)
    library, plans = Library(code), list(itertools.product((-1, 0, 1), repeat=3))
    for x, reference in itertools.product(np.arange(-7, 8) / 2, repeat=2):
        source, u = library.step([origin + x], [origin + reference])
        least = min(cost(plan, x, reference) for plan in plans)
        assert source == OPTIMAL and library.last.cost == pytest.approx(least, rel=1e-4, abs=2e-6)
        assert min(cost(plan, x, reference) for plan in plans if plan[0] == u) <= 1.0001 * least
    assert run_selftest(code).returncode == 0


@both
def test_gaps_of_zero_still_end_with_a_proof(tmp_path, real):
    problem = Problem([[4, 1], [1, 2]], [-9.1, -4], A=[[1, 2]], u=[3.5], lb=0, ub=10, integer=[0])
    with Solver(problem, engine="nnls", rel_gap=0, abs_gap=0) as solver:
        code = generate(solver, tmp_path, real=real, updates=[{"c": [1, 1]}, {"c": [-13, 0.3]}])
    assert run_selftest(code).stdout.startswith("3 of 3")


@both
def test_a_huge_side_or_constant_is_still_a_number(build, real):
    library = build(Problem(None, [1, 1], 3e21, lb=0, ub=[1, inf], integer=[0]), real)
    assert library.solve(2)[0] == OPTIMAL and library.last.cost == pytest.approx(3e21)
    assert library.solve(2, lb=[0, 5e19])[0] != INFEASIBLE


def test_a_precision_that_cannot_hold_the_problem_is_named(tmp_path):
    count = Problem([[2]], [-2 * (2**25 + 1)], lb=0, ub=2**26, integer=[0], names=["count"])
    with pytest.warns(DesignWarning, match="float cannot hold.*skips whole numbers.*count is.*use double"):
        code = generate(count, tmp_path, real="float")
    assert Library(code).solve(1)[0] != OPTIMAL
    with pytest.warns(DesignWarning, match="rounding the optimum changes its cost"):
        generate(Problem(None, [1], -1e6, lb=1e6 + 0.03), tmp_path, real="float")
    rows = {"G": [[1e8, 1e8 + 1], [1e8 + 1, 1e8]], "g": [2e8 + 1] * 2, "lb": 0, "ub": 2, "integer": [0, 1]}
    with pytest.warns(DesignWarning, match="equalities are within .* of parallel.*Subtract"):
        generate(Problem(None, [1, 1], **rows), tmp_path, real="float")
    with pytest.warns(DesignWarning, match="slightly concave"):
        generate(Problem([[1, 1], [1, 1 - 1e-10]], [1, 2], lb=0, ub=1e4), tmp_path)
    modes = [Mode(A=a, B=1, H=side, K=0) for a, side in ((0.875, -1), (-0.5, 1))]
    generous = Controller(PWA(modes, state_bounds=(-1e9, 1e9), input_bounds=(-1, 1)), Cost(output=1), 2)
    with pytest.warns(DesignWarning, match="big M of.*Tighten the bounds"):
        generate(generous, tmp_path, real="float", state=[1])
    pressure = Controller(MLD(1, 1, input_bounds=(-1, 1)), Cost(output=1), 2)
    experiment = {"state": [1e7 + 0.4], "reference": 1e7 + 0.7}
    with pytest.warns(DesignWarning, match="rounding the signals of step 0.*operating point"):
        generate(pressure, tmp_path, real="float", **experiment)


SUMS = """#include <stdio.h>
#include "solver_sums.h"
int main(void)
{
    double a, b, c, d;
    sum s = {0, 0, 0, 0};
    while (scanf("%la %la %la %la", &a, &b, &c, &d) == 4) {
        add_product(&s, (pair){(real)a, (real)b}, (pair){(real)c, (real)d});
        printf("%a %a %a\\n", (double)s.high, (double)s.low, (double)error_of(&s));
    }
    return 0;
}
"""


@both
@pytest.mark.parametrize(
    "flags", [["-O0"], ["-O3", "-march=native", "-ffp-contract=fast"]], ids=["plain", "fused"]
)
def test_a_sum_is_within_its_own_bound_and_that_bound_is_tight(tmp_path, real, flags):
    generate(Problem([[1]], [1]), tmp_path, real=real)
    (tmp_path / "sums.c").write_text(SUMS)
    rng, info = np.random.default_rng(0), np.finfo(np.float32 if real == "float" else float)
    high = (rng.normal(size=(100, 2)) * 10.0 ** rng.integers(-3, 4, (100, 2))).astype(info.dtype)
    high = np.vstack([high, rng.permutation(high) * np.array([1, -1], info.dtype)])  # so that they cancel
    low = (np.spacing(high) * rng.uniform(-0.5, 0.5, high.shape)).astype(info.dtype)
    terms = np.c_[high[:, 0], low[:, 0], high[:, 1], low[:, 1]].astype(float).tolist()
    text = "\n".join(" ".join(map(float.hex, term)) for term in terms)
    program = compile_c([tmp_path / "sums.c"], tmp_path / "sums", *flags)
    lines = subprocess.run([program], input=text, capture_output=True, text=True).stdout.splitlines()
    true = size = 0
    for count, (term, line) in enumerate(zip(terms, lines, strict=True), 1):
        (a, b, c, d), (high, low, error) = (
            map(Fraction, term),
            (Fraction(float.fromhex(v)) for v in line.split()),
        )
        true, size = true + (a + b) * (c + d), size + abs(a * c)
        assert abs(high + low - true) <= error <= (3 + count) ** 2 * float(info.eps) ** 2 * size
