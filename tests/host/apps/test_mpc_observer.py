"""Observers, and true plants that differ from the model."""

import dataclasses

import numpy as np
import pytest

from fabriqp import ProblemError
from fabriqp.apps.mpc import (
    MLD,
    PWA,
    Controller,
    Cost,
    DesignWarning,
    Equations,
    Mode,
    Observer,
    Scenario,
    Source,
)

pytestmark = pytest.mark.filterwarnings("error::fabriqp.apps.mpc.DesignWarning")
A, B, C = np.array([[1, 0.2], [-0.1, 0.8]]), np.array([0.02, 0.2]), np.array([[1.0, 0.3]])
TRACKING = Cost(output=1, input_change=0.1)


def test_the_estimate_is_that_of_a_kalman_filter_that_has_settled():
    noise, sensor, rng = np.array([0.1, 0.3]), 0.5, np.random.default_rng(0)
    P = np.eye(2)
    for _ in range(500):
        gain = P @ C.T / (C @ P @ C.T + sensor**2)
        P = A @ (P - gain @ C @ P) @ A.T + np.diag(noise**2)
    observer = Observer(process_noise=noise, measurement_noise=sensor, initial_state=[1, -1])
    controller = Controller(MLD(A, B, C=C, Bw=[0, 1], Dw=2, D5=3), TRACKING, 5, observer=observer)
    for _ in range(2):
        x, applied = np.array([1.0, -1.0]), None
        controller.reset()
        for k, (y, w) in enumerate(rng.normal(size=(12, 2))):
            y = np.nan if k == 4 else y
            x = x + gain @ np.nan_to_num(y - C @ x - 2 * w - 3)
            decision = controller.step(y, 1, w, previous_input=applied)
            assert (decision.estimate, decision.source) == (pytest.approx(x), Source.OPTIMAL)
            applied = decision.input + k % 2
            x = A @ x + B * applied + [0, w]


def lag(gain=1.0, load=0.0, **changes):
    rates = {"inner": f"{gain} * u - inner", "y": f"(inner - y) / 3 + {load}"}
    model = {"states": {"inner": (-9, 9), "y": (-9, 9)}, "inputs": {"u": (-8, 8)}, "outputs": ["y"]}
    return Equations(**model | {"derivatives": rates, "sample_time": 0.5} | changes)


def final_error(model, plant, **observer):
    design = {"cost": TRACKING, "horizon": 8, "initial_state": 0, "reference": 2, "steps": 150}
    return abs(
        Scenario(model=model, plant=plant, observer=Observer(**observer), **design).run().outputs[-1, 0] - 2
    )


@pytest.mark.parametrize("offsets", [True, ["u"], ["inner"], ["y"]], ids=str)
def test_an_offset_removes_the_error_of_a_wrong_model(offsets):
    assert final_error(lag(), lag(0.7, -0.2), offsets=offsets) < 1e-4
    assert final_error(lag(), lag(0.7, -0.2)) > 0.1


@pytest.mark.parametrize(
    ("model", "plant"),
    [
        (
            MLD([[1, 0.5], [0, 1]], [0.1, 0.5], C=[1, 0]),
            MLD([[1, 0.5], [0, 1]], [0.1, 0.45], C=[1, 0], B5=[0, 0.1]),
        ),
        (
            MLD.from_transfer_function(1, [5, 1], 1, delay=1.5),
            MLD.from_transfer_function(1.2, [3, 6, 1], 1, delay=1),
        ),
        (
            PWA(
                [Mode(A=a, B=1, H=side, K=0) for a, side in ((0.5, 1), (0.8, -1))],
                state_bounds=(-9, 9),
                input_bounds=(-3, 3),
            ),
            MLD(0.7, 0.9),
        ),
    ],
    ids=["integrators", "dead time", "switched"],
)
def test_so_it_does_for_other_kinds_of_plant(model, plant):
    assert final_error(model, plant, offsets=True) < 1e-4


def test_an_offset_of_an_output_moves_its_rules_too():
    design = {"cost": TRACKING, "horizon": 4, "initial_state": 0, "reference": 5, "steps": 90}
    model, plant = (MLD(0.5, 1, C=1, D5=bias, output_names=["y"]) for bias in (0, 0.8))
    run = Scenario(
        model=model, plant=plant, observer=Observer(offsets=["y"]), constraints="y <= 3", **design
    ).run()
    assert (run.outputs[-1], run.steps[-1].offsets) == (
        pytest.approx(3, abs=1e-4),
        pytest.approx(0.8, abs=1e-4),
    )


def test_a_disturbance_that_is_not_given_can_be_estimated():
    plant = lag(load="w", disturbances={"w": (-1, 1)})
    controller, x = Controller(plant, TRACKING, 6, observer=Observer(offsets=["w"])), np.zeros(2)
    for _ in range(80):
        decision = controller.step(x[1], 2)
        x = plant.step(x, decision.input, 0.3)[0]
    assert np.r_[decision.estimate, decision.offsets] == pytest.approx([*x, 0.3], abs=1e-4)


def test_the_first_measurement_is_trusted_and_a_bill_needs_none():
    plant = Equations(
        states={"T": (0, 99), "bill": (None, None)},
        inputs={"on": "binary"},
        next={"T": "0.9 * T + 9 * on", "bill": "bill + on"},
    )
    controller = Controller(plant, Cost(output={"T": 1}), 3, observer=Observer(measured="T"))
    assert controller.step({"T": 40}, {"T": 90}).estimate == pytest.approx([40, 0], abs=1e-4)
    assert controller.coast(45).estimate == pytest.approx([45, 1], abs=1e-4)


def test_a_definition_for_the_rules_gives_the_model_no_dead_time():
    assert not lag(define={"change": "u - previous(u)", "twice": "2 * change"}).lags


def test_a_true_plant_is_wired_by_name_and_may_have_more_signals():
    inputs, states = {"a": (-9, 9), "b": (0, 0)}, {"x": (-99, 99)}
    model = Equations(states=states, inputs=inputs, disturbances={"w": (0, 9)}, next={"x": "a + b + w"})
    plant = Equations(
        states={"hidden": (-9, 9)} | states,
        inputs=dict(reversed(inputs.items())),
        disturbances={"leak": (0, 9), "w": (0, 9)},
        next={"x": "a + w - hidden", "hidden": "leak"},
    )
    signals = {"reference": 5, "disturbance": {"w": 1, "leak": "t"}, "initial_state": {"x": 0, "hidden": 0}}
    scenario = Scenario(model=model, plant=plant, cost=Cost(output=1), horizon=2, steps=4, **signals)
    run = scenario.run()
    assert run.outputs.ravel() == pytest.approx([0, 5, 5, 4])
    assert (run.names.states, run.names.disturbances) == (("hidden", "x"), ("w", "leak"))
    with pytest.raises(ProblemError, match="no signal 'u' to connect"):
        dataclasses.replace(scenario, plant=lag(), disturbance=0).run()


def test_an_input_weight_that_would_leave_an_offset_is_warned_of():
    with pytest.warns(DesignWarning, match="leaves an offset"):
        Controller(lag(), Cost(output=1, input=1), 5, observer=Observer(offsets=True))


@pytest.mark.parametrize(
    ("model", "observer", "message"),
    [
        (lag(), {"measured": ["iner"]}, "did you mean 'inner'"),
        (lag(), {"offsets": ["u", "y"]}, "cannot tell an offset of y"),
        (lag(), {"measurement_noise": 0}, "must be above 0"),
        (lag(), {"process_noise": {"z": 1}}, "unknown name 'z'"),
        (MLD(0.5, 1, C=1, D1=1), {}, "must not depend on the present input"),
        (MLD(np.eye(2), [1, 2], C=[1, 1]), {}, "cannot be estimated from y1"),
    ],
)
def test_an_observer_that_cannot_work_is_refused(model, observer, message):
    with pytest.raises(ProblemError, match=message):
        Controller(model, TRACKING, 3, observer=Observer(**observer))
