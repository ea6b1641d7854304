"""Unstable plants, prices, observers, dead time, blocking and fallbacks in generated C."""

from dataclasses import replace
from math import inf, nan
from pathlib import Path

import numpy as np
import pytest

from fabriqp.apps.mpc import MLD, Controller, Cost, DesignWarning, Equations, Observer, Source, read_scenario
from fabriqp.codegen import generate
from fabriqp.codegen.controllers import twin_of
from fabriqp.codegen.precision import PRECISIONS
from support.generated import Library, run_selftest

SOURCES = list(Source)
both = pytest.mark.parametrize("real", ["float", "double"])


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def example(name):
    return read_scenario(Path(__file__).parents[3] / f"examples/apps/{name}.toml")


def unstable(name):
    if name == "pendulum":
        A = [[0, 0, 1, 0], [0, 0, 0, 1], [0, 9.81, 0, 0], [0, 65.4, 0, 0]]
        timing = {"continuous": True, "sample_time": 0.1}
        return MLD(A, [[0], [0], [2], [20 / 3]], input_bounds=(-10, 10), **timing), [0, 0.125, 0, 0]
    if name == "integrators":
        return MLD(np.eye(3, k=1), [[0], [0], [1]], input_bounds=(-2, 2), continuous=True, sample_time=1), [
            1,
            0,
            0,
        ]
    return MLD(name, 1, input_bounds=(-2, 2)), [1]


@both
@pytest.mark.parametrize(
    ("name", "horizon"),
    [("pendulum", 10), ("pendulum", 100), slow("pendulum", 40), slow("integrators", 100), slow(2.0, 100)],
)
def test_on_an_unstable_plant_it_matches_the_riccati_recursion(tmp_path, real, name, horizon):
    plant, x = unstable(name)
    A, B, ahead = plant.A, plant.B1, 0.0
    for _ in range(horizon):
        P = ahead + np.eye(len(A))
        gain = np.linalg.solve(0.1 + B.T @ P @ B, B.T @ P @ A)
        ahead = A.T @ P @ (A - B @ gain)
    code = generate(Controller(plant, Cost(state=1, input=0.1), horizon), tmp_path, real=real, state=x)
    library = Library(code)
    source, u = library.step(x)
    assert source == 0 and run_selftest(code).returncode == 0
    expected = [x @ ahead @ x, -(gain @ x)[0]]
    assert [library.last.cost, u[0]] == pytest.approx(expected, rel=2e-7 if real == "float" else 1e-8)


def test_a_plant_whose_growth_no_feedback_can_remove_is_named(tmp_path):
    controller = Controller(MLD(2, 1, input_bounds=(-1, 1), integer_inputs=[0]), Cost(state=1), 14)
    with pytest.warns(DesignWarning, match="float cannot hold.*amplifies rounding.*Shorten the horizon"):
        generate(controller, tmp_path, real="float", state=[0.5])


def tight(plant, cost, horizon, **design):
    """With so small a gap, Python and C choose the same plan."""
    return Controller(plant, cost, horizon, rel_gap=1e-7, **design)


def pumps(**design):
    plant = Equations(
        states={"x": (0, 100)},
        inputs={"u": (5, 60), "a": "binary", "b": "binary"},
        next={"x": "0.9 * x + 0.15 * u + a - b"},
    )
    design |= {"input_change_bounds": {"u": (-2, 2)}, "initial_input": [40, 1, 0]}
    rules = ["exactly_one(a, b)", "min_up_time(a, 4)", "max_starts(b, 2, 9)"]
    return tight(
        plant, Cost(output=1, input={"u": 0.01}, input_linear={"b": 1}), 4, constraints=rules, **design
    )


def tariff():
    plant = Equations(
        states={"room": (10, 30), "bill": (-inf, inf)},
        inputs={"on": "binary", "heat": (0, 2)},
        disturbances={"price": (0, 1)},
        outputs=["room"],
        next={"room": "0.9 * room + 1 + on + heat", "bill": "bill + on * price"},
    )
    cost = Cost(output=0.1, formula="price * heat + 0.1 * heat ** 2", terminal_linear={"bill": 1})
    return plant, cost


def lagging(**design):
    plant = Equations(
        states={"x": (-20, 20), "v": (-20, 20)},
        inputs={"u": (-3, 3), "gear": (0, 2)},
        integer_inputs=["gear"],
        disturbances={"w": (-1, 1)},
        outputs=["x"],
        next={"x": "0.9 * x + 0.3 * v + w", "v": "0.6 * v + previous(u, 2) + 0.5 * gear"},
    )
    return tight(plant, Cost(output=1, input=0.1, input_change=0.2), 6, **design)


def switching(**design):
    plant = Equations(
        states={"x": (-10, 10), "v": (-10, 10)},
        inputs={"u": (-2, 2), "boost": "binary"},
        outputs=["x"],
        next={"x": "0.8 * x + 0.4 * v", "v": "0.7 * v + u + boost * (1 - 0.1 * x) - 0.2 * max(x, 0)"},
    )
    return tight(plant, Cost(output=1, input={"u": 0.1, "boost": 0.3}), 3, **design)


def door():
    plant = Equations(
        states={"t": (0, 40), "lit": "binary"},
        inputs={"on": "binary", "u": (0, 1)},
        disturbances={"open": "binary"},
        outputs=["t"],
        next={"t": "0.9 * t + 2 * lit + u - open", "lit": "on"},
    )
    rules = ["implies(open, not on)", "u <= 1 - 0.02 * t", "min_down_time(on, 3)"]
    return tight(plant, Cost(output=1, input={"on": 0.3, "u": 0.2}), 4, constraints=rules, safe_input=[1, 1])


#: Each design, and the middle and the spread of its measurements, its reference and its disturbances.
DESIGNS = {
    "rules": (lambda: pumps(terminal_bounds=(45, 75)), (60, 8), (60, 5), None),
    "cautious": (lambda: pumps(terminal_bounds=(45, 75), safe_input=[5, 0, 1]), (60, 8), (60, 5), None),
    "prices": (lambda: tight(*tariff(), 4), ([20, 1e3], [3, 1e3]), (21, 2), (0.3, 1)),
    "prices observed": (
        lambda: tight(*tariff(), 4, observer=Observer(measured=["room"])),
        *((20, 2), (21, 2), (0.3, 0.2)),
    ),
    "dead time": (lagging, (0, 5), (0, 5), (0, 0.3)),
    "blocking": (lambda: lagging(blocking=[1, 2, 3], integer_horizon=3), (0, 5), (0, 5), (0, 0.3)),
    "observer": (
        lambda: lagging(observer=Observer(offsets=True), control_horizon=3),
        (0, 3),
        (0, 5),
        (0, 0.3),
    ),
    "switches observed": (lambda: switching(observer=Observer(offsets=True)), (0, 1), (0, 3), None),
    "binary signals": (door, ([20, 0.5], [5, 0.5]), (20, 3), (0.3, 0.5)),
}


@pytest.mark.filterwarnings("ignore::fabriqp.apps.mpc.DesignWarning")
@pytest.mark.parametrize(
    ("name", "real", "steps"),
    [(name, "float", 60) for name in DESIGNS]
    + [slow(name, real, 1000) for name in DESIGNS for real in PRECISIONS],
)
def test_through_failed_sensors_and_overrides_it_does_as_python_does(tmp_path, name, real, steps):
    (make, *spreads), precision, rng = DESIGNS[name], PRECISIONS[real], np.random.default_rng(0)
    controller = make()
    library, twin = (
        Library(generate(controller, tmp_path, real=real, preview=True)),
        twin_of(controller, precision),
    )
    m, seen, failing, u = twin.model, set(), 0, twin.initial_input
    shapes = [
        len(twin.filter.measured) if twin.filter else m.states,
        (twin.horizon, 1),
        (twin.horizon, m.disturbances),
    ]
    for k in range(steps):
        y, r, w = (
            precision.rounded(rng.normal(*(own or (0, 0)), shape))
            for own, shape in zip(spreads, shapes, strict=True)
        )
        if m.binary_states:
            y[1], w = float(y[1] > 0.5), 1.0 * (w > 0.5)
        failing = failing - 1 if failing else (k % 15 == 5) * rng.integers(1, 9)
        if failing:
            (r if twin.filter and k % 2 else y)[0] = rng.choice([nan, inf, 1e30, nan if twin.filter else 999])
        expected, (source, ours) = twin.step(y, r, w, previous_input=u), library.step(y, r, w, m.inputs)
        assert SOURCES[source] is expected.source, k
        if expected.source in (Source.SAFE_INPUT, Source.PREVIOUS_PLAN):
            assert ours == pytest.approx(expected.input, abs=1e-3), k
        else:
            assert library.last.cost == pytest.approx(expected.plan.cost, rel=1e-6, abs=2e-6), k
        if twin.filter:
            estimate = library.array(np.zeros(m.states + len(expected.offsets)))
            library.call("estimate", estimate)
            assert list(estimate) == pytest.approx([*expected.estimate, *expected.offsets], abs=1e-4), k
        u = precision.rounded(expected.input)
        if twin.filter and k % 7 == 0:  # an operator takes over
            u = np.rint(rng.uniform(*m.input_bounds))
        library.call("applied", library.array(u))
        seen.add(expected.source)
    assert seen > {Source.OPTIMAL}


@pytest.mark.filterwarnings("ignore::fabriqp.apps.mpc.DesignWarning")
def test_every_input_keeps_the_hard_rules_whatever_goes_wrong(tmp_path):
    library, rng = (
        Library(generate(pumps(safe_input=[5, 0, 1]), tmp_path, real="float")),
        np.random.default_rng(1),
    )
    inputs, sources = [[40, 1, 0]] * 4, set()
    for k in range(300):
        if k % 10 == 0:
            trouble = rng.choice(["none", "sensor", "coast", "nodes"])
            library.call("limit_nodes", int(trouble != "nodes") * 1000)
        x, u = nan if trouble == "sensor" else rng.uniform(-50, 150), library.array([nan] * 3)
        signals = library.array([x]), library.array([rng.uniform(0, 100)]), None
        sources.add(library.call("coast", u) if trouble == "coast" else library.call("step", *signals, u))
        inputs.append(list(u))
    u, a, b = np.array(inputs).T
    assert sources == {0, 2, 3, 4} and (a + b == 1).all() and np.abs(np.diff(u)).max() <= 2 + 1e-4
    assert all(a[k + 1 : k + 5].all() for k in np.flatnonzero(np.diff(a) > 0))
    assert np.convolve(np.diff(b) > 0, np.ones(9)).max() == 2


def test_a_rule_that_no_input_can_keep_does_not_stop_the_heating(tmp_path):
    """The tank is colder than the room, so `heat <= 0.4 * (tank - room)` cannot hold."""
    scenario = replace(example("heat_pump"), initial_state=[15, 10], horizon=4, steps=8)
    code = generate(scenario, tmp_path, real="float", preview=True)
    source, u = Library(code).step([15, 10], None, np.tile([0, 0.2], 4), inputs=3)
    assert SOURCES[source] is Source.RECOVERY and u[:2] == pytest.approx([1, 3])
    assert run_selftest(code).stdout.startswith("8 of 8")


def test_in_float_the_oven_with_a_wrong_model_ends_with_no_offset(tmp_path):
    scenario = example("oven")
    library, x, earlier = Library(generate(scenario, tmp_path, real="float")), np.array([20.0, 20.0]), [[0.0]]
    for _ in range(300):
        source, u = library.step([x[1]], [180])
        x, earlier = scenario.true_model.respond(x, u, np.array([0.3]), np.array(earlier))[0], [u]
    assert source == 0 and x[1] == pytest.approx(180, abs=0.01)


def test_the_selftest_replays_a_formula_of_time(tmp_path):
    plant = MLD(0.5, 1, input_bounds=(-3, 3), sample_time=0.5)
    code = generate(Controller(plant, Cost(output=1), 2), tmp_path, preview=True, reference="2 * sin(t)")
    assert f"{{{2 * np.sin(0.5)}, {2 * np.sin(1.0)}}}" in (tmp_path / "selftest_controller.h").read_text()
    assert run_selftest(code).stdout.startswith("20 of 20")
