"""Switched rates, dead time, transfer functions, binary signals and regressions, against simulation."""

import itertools
import pickle
import re

import numpy as np
import pytest
import scipy.integrate
import scipy.signal

from fabriqp import ProblemError
from fabriqp.apps.mpc import MLD, PWA, Controller, Cost, DesignWarning, Equations, Scenario, Source
from fabriqp.apps.pwa import PWARX, Lags, PWARegressor

pytestmark = pytest.mark.filterwarnings("error::fabriqp.apps.mpc.DesignWarning")
SWITCHES = {"a": "binary", "b": "binary", "u": (0, 2)}


def assert_plan_is_followed(plant, controller, x, *signals):
    plan = controller.step(x, *signals).plan
    for k, u in enumerate(plan.inputs):
        before = np.vstack([controller.initial_input, plan.inputs[:k]])[::-1]
        x, y = plant.respond(x, u, signals[1] if signals[1:] else None, before)
        assert np.r_[x, y] == pytest.approx(np.r_[plan.states[k + 1], plan.outputs[k]], abs=1e-5)


@pytest.mark.parametrize(
    "rates",
    [
        {"p": "u - a * (p - 20) / 0.3", "q": "b * (p - q) * 2"},
        {"p": "(q - p) * (3 if a else 0.2) + b * u", "q": "(1 - a) * (p - q) - door * q"},
        {"p": "-a * b * 4 * p + u", "q": "(2 * a - b) * (p - q) * 0.5"},
        {"p": "(u > 1) * (q - p) * 5", "q": "-q"},
    ],
)
def test_each_mode_of_a_switched_rate_is_integrated_exactly(rates):
    signals = {"inputs": SWITCHES, "disturbances": {"door": "binary"}}
    plant = Equations(states={"p": (0, 100), "q": (0, 100)}, derivatives=rates, sample_time=1, **signals)
    for a, b, u, door in itertools.product((0, 1), (0, 1), (0.5, 2), (0, 1)):
        held = {"a": a, "b": b, "u": u, "door": door}

        def slope(_, x, held=held):
            return [eval(rate, held | {"p": x[0], "q": x[1]}) for rate in rates.values()]

        exact = scipy.integrate.solve_ivp(slope, (0, 1), [60, 45], rtol=1e-10, atol=1e-10).y[:, -1]
        for model in (plant, plant.to_mld()):
            assert model.step([60, 45], [a, b, u], door)[0] == pytest.approx(exact, abs=1e-4)
    door = float("door" in rates["q"])
    assert_plan_is_followed(plant, Controller(plant, Cost(output=1), 3), [60, 45], 30, door)


def test_zones_that_do_not_touch_take_one_product_each():
    rates = {f"t{i}": f"1 - fan{i} * t{i}" for i in range(9)}
    fans = {f"fan{i}": "binary" for i in range(9)}
    plant = Equations(states=dict.fromkeys(rates, (0, 9)), inputs=fans, derivatives=rates, sample_time=3)
    assert plant.to_mld().auxiliaries == 9


@pytest.mark.parametrize(
    ("rate", "bounds", "error"),
    [
        ("-max(T - 20, 0) / 20", (0, 2), 80 * (np.exp(-3) + 2)),
        ("-a * T / 30 + u / 1e3", (0, None), 100 * (np.exp(-2) + 1)),
    ],
)
def test_a_term_that_is_held_is_warned_of_with_its_error(rate, bounds, error):
    model = {"states": {"T": (0, 100)}, "inputs": SWITCHES | {"u": bounds}, "derivatives": {"T": rate}}
    with pytest.warns(DesignWarning, match="puts the next T wrong") as caught:
        Equations(**model, sample_time=60)
    said = float(re.search(r"up to ([\d.]+)\.", str(caught[0].message))[1])
    assert said == pytest.approx(error, rel=0.1)
    Equations(**model, sample_time=0.5)


def test_so_is_one_in_a_model_of_matrices():
    product = {"B3": -0.05, "E3": [[1], [-1]], "E4": [[1], [-1]], "continuous": True}
    with pytest.warns(DesignWarning, match="wrong by about 205%"):
        MLD(0, 1, **product, sample_time=60)
    MLD(0, 1, **product, sample_time=1)


def test_next_values_and_rates_mix_and_constants_take_functions():
    plant = Equations(
        states={"T": (0, 99), "command": (0, 1)},
        inputs={"u": (0, 1)},
        define={"pole": "exp(-sample_time / sqrt(16))"},
        derivatives={"T": "(10 * command - T) / 4"},
        next={"command": "pole * u"},
        sample_time=2,
    )
    pole = np.exp(-0.5)
    assert plant.step([3, 1], 1)[0] == pytest.approx([3 * pole + 10 * (1 - pole), pole])


def test_a_dead_time_begins_with_the_initial_input():
    plant = Equations(
        states={"x": (-9, 9)},
        inputs={"on": "binary", "u": (-1, 1)},
        next={"x": "0.5 * x + previous(u, 3) + previous(on) * x / 4"},
        outputs={"y": "x + previous(u)"},
    )
    design = {"model": plant, "cost": Cost(output=1, input=0.1), "horizon": 6, "initial_input": [1, 0.4]}
    scenario = Scenario(**design, initial_state=1, reference=2, steps=9)
    run, x = scenario.run(), 1.0
    on, u = np.vstack([[[1, 0.4]] * 3, run.inputs]).T
    for k in range(9):
        assert run.outputs[k] == pytest.approx(x + u[k + 2])
        x = 0.5 * x + u[k] + on[k + 2] * x / 4
        assert run.states[k + 1] == pytest.approx(x)
    assert_plan_is_followed(plant, scenario.controller(), [1], 2)
    for model in (plant.to_mld(), pickle.loads(pickle.dumps(plant))):
        assert model.step(2, [0, 0], previous_input=[[0, 1], [0, 0], [1, 0]])[0] == pytest.approx(2.5)
    with pytest.raises(ProblemError, match="needs previous_input"):
        plant.step(0, [0, 0])
    with pytest.warns(DesignWarning, match="2.5 steps is rounded up"):
        Equations(states={"x": (0, 1)}, inputs={"u": (0, 1)}, next={"x": "previous(u, 2.5)"})


@pytest.mark.parametrize("delay", [0, 0.2, 1, 1.35])
def test_a_transfer_function_with_a_dead_time_has_its_step_response(delay):
    control = pytest.importorskip("control")
    top, bottom = [0.5, 1, 2], [4, 3, 1]
    times = 0.5 * np.arange(12) - delay
    expected = [scipy.signal.step((top, bottom), T=[0, t + 1e-12])[1][-1] if t >= 0 else 0 for t in times]
    for plant in (
        MLD.from_transfer_function(top, bottom, 0.5, delay=delay),
        MLD.from_system(control.tf(top, bottom), 0.5, delay=delay),
        MLD.from_system(scipy.signal.lti(top, bottom), 0.5, delay=delay),
    ):
        x = np.zeros(2)
        for k in range(12):
            x, y = plant.step(x, 1, previous_input=[0] + [1] * k)
            assert y == pytest.approx(expected[k], abs=1e-9)


def test_a_transfer_function_in_z_is_taken_as_it_is():
    plant = MLD.from_transfer_function([2], [1, -0.5], continuous=False, delay=1)
    assert plant.step(1, 0, previous_input=3) == (6.5, 1)


def test_binary_states_and_disturbances_are_conditions():
    plant = Equations(
        states={"level": (0, 9), "latched": "Binary"},
        inputs={"start": "binary", "stop": "binary"},
        disturbances={"trip": "binary"},
        next={
            "level": "0.8 * level + 2 * latched",
            "latched": "(latched or start) and not stop and not trip",
        },
    )
    cost = Cost(output={"level": 1}, input_linear=0.01)
    controller = Controller(plant, cost, 5, constraints="implies(trip, not start)")
    plan = controller.step([0, 0], {"level": 9}, [0, 0, 1, 0, 0]).plan
    assert plan.states[:4, 1] == pytest.approx([0, 1, 1, 0], abs=1e-6)
    assert plan.inputs[:3, 0].tolist() == [1, 0, 0]
    with pytest.warns(DesignWarning, match="impossible"):
        assert controller.step([0, 0.5], {"level": 9}, 0).source is Source.PREVIOUS_PLAN


@pytest.mark.parametrize("lags", [Lags(1, 1), Lags(2, 2, 2), Lags(1, 2, 0), Lags(0, 1, 0)], ids=str)
def test_a_fitted_regression_becomes_a_plant_that_simulates_as_it_does(lags):
    rng = np.random.default_rng(0)
    u, y = rng.uniform(-1, 1, (250, 2)), np.zeros(250)
    for t in range(2, 250):
        y[t] = 0.4 * abs(u[t - lags.delay, 0]) + 0.5 * y[t - 1] * bool(lags.na) + 0.2 * u[t - lags.delay, 1]
    model = PWARX(PWARegressor(n_modes=2, runs=1), lags).fit(u, y)
    model.names = {"inputs": ["valve", "load"], "outputs": ["flow"]}
    plant = PWA.from_regression(model, output_bounds=(-2, 2), input_bounds=(-1, 1), disturbances=["load"])
    quiet = np.vstack([np.zeros((4, 2)), u[:20]])
    simulated = model.simulate(quiet, np.zeros(24))[:, 0]
    record = {"flow": simulated, "valve": quiet[:, 0], "load": quiet[:, 1]}
    x = start = [
        record[name][5 - int(lag or 0)] for name, _, lag in (n.partition("_") for n in plant.names.states)
    ]
    for t in range(5, 24):
        x, flow = plant.step(x, *quiet[t])
        assert flow == pytest.approx(simulated[t], abs=1e-6)
    assert_plan_is_followed(plant, Controller(plant, Cost(output=1, input=0.01), 4), start, 0.5, 0.1)


def declared(**changes):
    return Equations(**{"states": {"x": (0, 1)}, "inputs": {"u": (0, 1)}, "next": {"x": "u"}} | changes)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: declared(inputs={"u": "bool"}), "inputs.u must be \"binary\" or a pair .*'bool'"),
        (lambda: declared(states={"x": "binary"}), "next.x, 'u': x is binary"),
        (lambda: declared(derivatives={"x": "u"}), "both next and derivatives"),
        (lambda: declared(define={"a": "b + 1"}), "define.a, 'b . 1': 'b' is not known"),
        (
            lambda: declared(disturbances={"w": (0, 1)}, next={"x": "w * u"}),
            "next.x, 'w . u': w . u is not linear",
        ),
        (lambda: Controller(declared(), Cost(), 1, constraints="implies(x > 0, u = 0)"), "Write =="),
        (lambda: Controller(declared(), Cost(), 1, constraints="u=0"), "Write =="),
        (lambda: Controller(declared(), Cost(), 3, blocking=[1, 0]), "each length in blocking"),
        (lambda: MLD.from_transfer_function([1, 0, 0], [1, 1], 1), "no higher"),
        (lambda: MLD.from_transfer_function(1, [1, 1], continuous=False, delay=0.5), "whole number of steps"),
        (
            lambda: PWA.from_regression(PWARegressor(), output_bounds=(0, 1), input_bounds=(0, 1)),
            "fitted PWARX",
        ),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ProblemError, match=message):
        build()
