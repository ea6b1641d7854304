"""Formulas, rules and state-space objects, against models that are written without them."""

import inspect
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.signal

import fabriqp
from fabriqp import ProblemError
from fabriqp.apps.mpc import MLD, PWA, Controller, Cost, Equations, Mode, Polytope, Source

pytestmark = pytest.mark.filterwarnings("error::fabriqp.apps.mpc.DesignWarning")
EXAMPLES = Path(__file__).parents[3] / "examples" / "apps"


INPUTS = {"a": "binary", "b": "binary", "n": (-1, 2), "p": (-2, 3), "q": (-1, 1)}
MEANINGS = {
    "implies": lambda a, b: not a or b,
    "iff": lambda a, b: bool(a) == bool(b),
    "exactly_one": lambda *choices: sum(map(bool, choices)) == 1,
    "at_most_one": lambda *choices: sum(map(bool, choices)) <= 1,
    "avoid": lambda *inside: not all(inside),
}


def points(count):
    rng = np.random.default_rng(0)
    return np.column_stack(
        [
            *rng.integers(0, 2, (2, count)),
            rng.integers(-1, 3, count),
            *rng.uniform([-2, -1], [3, 1], (count, 2)).T,
        ]
    )


def python_value(text, point):
    return eval(text, MEANINGS | dict(zip(INPUTS, point.tolist(), strict=True)))


@pytest.mark.parametrize(
    "rule",
    [
        "implies(a, p + q <= 1)",
        "implies(p >= 1, b)",
        "implies(a and not b, -1 <= p <= 1 or q > 0.5)",
        "iff(a, p - 2 * q < 0.5)",
        "iff(p > 0 and q > 0, a or b)",
        "exactly_one(a, b, p >= 1)",
        "at_most_one(a, not b, q <= 0 or p >= 2)",
        "avoid(-1 <= p <= 2, q >= -0.5, p + q <= 2)",
        "a * p + b * (q - p) <= 0.3",
        "(2 * a - b) * (p + 1) >= a * b",
        "n != 1 and implies(n >= 1.5, p > 0) or n == 1 and a",
        "abs(p) + max(q, 0, -a) <= min(2, 1 + b + n)",
        "(p if a else 2 * q) < 0.5 or False",
        "not (a or p > 1 and q < 0)",
        "a + b + n < 2",
    ],
)
def test_a_rule_allows_just_the_points_at_which_python_finds_it_true(rule):
    plant = Equations(states={"x": (-1, 1)}, inputs=INPUTS, integer_inputs=["n"], next={"x": "q"})
    problem, truths = Controller(plant, Cost(state=1), 1, constraints=rule).problem(0), set()
    for point in points(40):
        fixed = problem.replace(lb=np.r_[point, problem.lb[5:]], ub=np.r_[point, problem.ub[5:]])
        truths.add(truth := bool(python_value(rule, point)))
        assert (fabriqp.solve(fixed, engine="nnls").status == "optimal") == truth, point
    assert truths == {True, False}


@pytest.mark.parametrize(
    "formula",
    [
        "a * p - b * q * 2",
        "p if q > 0 and not a else n",
        "abs(p - q) + min(p, n, 1)",
        "(p < 1 or b) * (q + a * b)",
    ],
)
def test_a_formula_and_its_mld_form_give_pythons_value(formula):
    plant = Equations(states={"x": (-9, 9)}, inputs=INPUTS, integer_inputs=["n"], next={"x": formula})
    for point in points(15):
        for model in (plant, plant.to_mld()):
            assert model.step(0, point)[0] == pytest.approx(python_value(formula, point), abs=1e-6)


def test_each_big_m_is_the_least_that_the_bounds_allow():
    plant = Equations(states={"x": (0, 1)}, inputs={"on": "binary", "p": (-2, 7)}, next={"x": "x"})
    problem = Controller(plant, Cost(input=1), 1, constraints="implies(on, p <= 3)").problem(0)
    assert (problem.A[-1].tolist(), problem.u[-1]) == ([4, 1], 7)


def integrator(cost=None, horizon=3, **design):
    plant = MLD(1, 1, state_bounds=(-9, 9), input_bounds=(-4, 4), state_names=["x"], input_names=["u"])
    return Controller(plant, cost or Cost(output=1), horizon, **design)


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ("soft(x <= 1, 1)", 2.5),
        (Polytope(H=1, K=1, price=1), 2.5),
        ("soft(x <= 1, 100)", 1),
        ("soft(-1 <= x <= 1, quadratic=3)", 1.5),
        (Polytope(J=[1, -1], K=[1, 1], quadratic=3), 1.5),
        (Polytope(H=1, J=2, K=3), 1.5),
    ],
)
def test_a_constraint_holds_or_yields_as_its_price_says(rule, expected):
    controller = integrator(Cost(state=1, state_target=3), 1, constraints=rule)
    assert controller.step(0).input == pytest.approx(expected)


@pytest.mark.parametrize("terminal_set", [Polytope(H=[1, -1], K=[1, 1]), ["x <= 1 or x >= 8"]])
def test_a_terminal_set_holds_only_the_last_state(terminal_set):
    plan = integrator(Cost(state=1, state_target=3), terminal_set=terminal_set).step(0).plan
    assert plan.states.ravel() == pytest.approx([0, 3, 3, 1])


def test_input_changes_count_from_the_input_that_was_applied():
    controller = integrator(input_change_bounds=(-1, 0.5), initial_input=1)
    assert [controller.step(-9, 9).input.item() for _ in range(2)] == pytest.approx([1.5, 2])
    assert controller.step(-9, 9, previous_input={"u": -3}).input == pytest.approx(-2.5)
    controller.reset()
    assert controller.step({"x": -9}, {"x": 9}).input == pytest.approx(1.5)
    smooth = integrator(Cost(state=1, input_change=3), 1, initial_input=2)
    assert smooth.step(2).input == pytest.approx(1)  # the least of (2 + u)^2 + 3 (u - 2)^2


def test_a_bound_that_is_a_disturbance_is_met_at_its_own_step():
    plant = Equations(
        states={"x": (0, 9)}, inputs={"u": (0, 9)}, disturbances={"low": (0, 9)}, next={"x": "u"}
    )
    plan = Controller(plant, Cost(state=1), 3, constraints="x >= low").step(0, None, [5, 1, 2]).plan
    assert plan.states.ravel() == pytest.approx([0, 1, 2, 2])


def test_a_pwa_plant_feels_disturbances_in_its_maps_and_regions():
    modes = [Mode(A=0.5, B=1, Bw=gain, Dw=1, H=side, Hw=-side, K=0) for gain, side in ((1, 1), (-2, -1))]
    with pytest.raises(ProblemError, match=r"disturbance_bounds\[0\] must be finite"):
        PWA(modes, state_bounds=(-9, 9)).to_mld()
    plant = PWA(modes, state_bounds=(-9, 9), input_bounds=(-1, 1), disturbance_bounds=(-2, 2))
    assert np.ravel([plant.step(x, 0.5, 1) for x in (0, 2)]).tolist() == [1.5, 1, -0.5, 3]
    w = [1, -1, 0.5]
    plan = Controller(plant, Cost(output=1), 3).step(2, 0, w).plan
    for k in range(3):
        moved = plant.step(plan.states[k], plan.inputs[k], w[k])
        assert np.ravel(moved) == pytest.approx([plan.states[k + 1, 0], plan.outputs[k, 0]])


A, B, C, D = [[0, 1], [-2, -0.5]], [[0, 0.3], [1, 0]], [[1, 0]], [[0, 0.1]]


def test_every_way_of_giving_a_linear_plant_samples_it_alike():
    control = pytest.importorskip("control")
    F, G = scipy.signal.cont2discrete(tuple(map(np.array, (A, B, C, D))), 0.2)[:2]
    named = control.ss(A, B, C, D, inputs=["push", "wind"], outputs=["place"])
    bounds = {"state_bounds": (-9, 9)}
    rates = {"p": "v + 0.3 * w", "v": "u - 2 * p - v / 2"}
    free = (None, None)
    plants = [
        MLD.from_system(named, 0.2, disturbances=["wind"]),
        MLD.from_system(named.sample(0.2), disturbances=[1]),
        MLD.from_system(scipy.signal.StateSpace(A, B, C, D), 0.2, disturbances=[1]),
        MLD.from_system(scipy.signal.StateSpace(F, G, C, D, dt=0.2), disturbances=[1]),
        MLD(A, [0, 1], Bw=[0.3, 0], C=C, Dw=0.1, sample_time=0.2, continuous=True),
        PWA([Mode(A, [0, 1], C=C, Bw=[0.3, 0], Dw=0.1)], sample_time=0.2, continuous=True, **bounds),
        PWA([Mode.from_system(named, 0.2, disturbances=["wind"])], sample_time=0.2, **bounds),
        Equations(
            states={"p": free, "v": free},
            inputs={"u": free},
            disturbances={"w": free},
            derivatives=rates,
            outputs={"y": "p + w / 10"},
            sample_time=0.2,
        ),
    ]
    for plant in plants:
        assert np.hstack(plant.step([1, 2], 3, 4)) == pytest.approx([*(F @ [1, 2] + G @ [3, 4]), 1.4])
        assert plant.sample_time == 0.2
    assert repr(plants[0]) == "<MLD: states x1, x2; inputs push; outputs place; disturbances wind>"
    assert (
        Controller(named.sample(0.2), Cost(output={"place": 1}), 2).step([0, 0], 1).source is Source.OPTIMAL
    )


def test_the_examples_in_the_manual_do_what_they_say():
    text, names = (EXAMPLES.parents[1] / "docs/apps/plants.md").read_text(encoding="utf-8"), {}
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(code, names)
    assert names["tank"].step({"level": 9}, {"pump": 1, "valve": 0}, 0)[0] == pytest.approx(9.07)
    assert names["motor"].step([0, 0], 1, 0)[0][1] == pytest.approx((1 - np.exp(-0.2)) * 5 / 2)


def test_the_signatures_can_be_read():
    assert max(len(str(inspect.signature(kind))) for kind in (MLD, PWA, Mode, Cost, Controller)) < 900


def formula(text, **changes):
    return Equations(**{"states": {"x": (0, None)}, "inputs": {"u": (0, 2)}, "next": {"x": text}} | changes)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: formula("x * u"), "next.x, 'x . u': x . u is not linear"),
        (lambda: formula("1 / x"), "must be a constant"),
        (lambda: formula("x / 0"), "has no value"),
        (lambda: formula("9 ** 9 ** 9"), "has no value"),
        (lambda: formula("xx + u"), "did you mean 'x'"),
        (lambda: formula("x if u >= 1 else 0"), "x needs an upper bound"),
        (lambda: formula("open('file')"), "is no function"),
        (lambda: formula("x.real"), "has no meaning"),
        (lambda: formula("previous(x)"), "can recall only inputs"),
        (lambda: formula("-" * 4000 + "x"), "nested too deeply|not a formula"),
        (lambda: formula("x", inputs={"x": (0, 1)}), "given twice"),
        (lambda: formula("x", inputs={"lambda": (0, 1)}), "cannot stand in a formula"),
        (lambda: formula("x", next={}), "lacks a value for 'x'"),
        (lambda: formula("x", next=None, derivatives={"x": "u"}), "needs a sample_time"),
        (lambda: integrator(constraints="x = 1"), "Write =="),
        (lambda: integrator(constraints="implies(u, x <= 1)"), "u is neither a binary"),
        (lambda: integrator(constraints="implies(x >= 1)"), "missing a required argument"),
        (lambda: integrator(constraints="soft(x <= 1)"), "needs a price"),
        (lambda: integrator(constraints="u <= previous(x)"), "remembers only its inputs"),
        (lambda: integrator(constraints="u <= previous(u, 1e9)"), "from 1 to 1,000"),
        (lambda: integrator(constraints="iff(" * 40 + "u > 0" + ", u > 1)" * 40), "more than 5,000"),
        (lambda: integrator(terminal_set="u <= 1"), "only states"),
        (lambda: integrator(Cost(output={"y": 1})), "unknown name 'y'"),
        (lambda: MLD(1, 1, state_names=["a", "b"]), "must hold 1 different names"),
        (lambda: MLD.from_system([[1]], 1), "expected a linear system"),
        (lambda: MLD.from_system(scipy.signal.dlti(1, 1, 1, 0, dt=2), 1), "sampled at 2"),
        (lambda: Controller(scipy.signal.lti(A, B, C, D), Cost(), 2), "continuous time"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ProblemError, match=message):
        build()
