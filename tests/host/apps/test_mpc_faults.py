"""Ordinary designs and files on which a controller could mislead in silence."""

import json
import pickle
import warnings

import numpy as np
import pytest

from fabriqp import ProblemError
from fabriqp.apps import read_table
from fabriqp.apps.mpc import MLD, PWA, Controller, Cost, DesignWarning, Equations, Mode, Scenario, Source
from fabriqp.apps.mpc.experiments.recordings import read_signals
from fabriqp.apps.mpc.signals.schedule import sampled
from fabriqp.cli import main

pytestmark = pytest.mark.filterwarnings("error::fabriqp.apps.mpc.DesignWarning")

BOUNDS = {"state_bounds": (19, 23), "input_bounds": (0, 3), "integer_inputs": [0]}
ROOMS = {
    "pwa": PWA([Mode(A=0.9, B=1, f=1, H=1, K=20), Mode(A=0.85, B=1, f=2, H=-1, K=-20)], **BOUNDS),
    "regions that repeat the bounds": PWA(
        [Mode(A=0.9, B=1, f=1, H=[1, -1], K=[20, -19]), Mode(A=0.85, B=1, f=2, H=[-1, 1], K=[-20, 23])],
        **BOUNDS,
    ),
    "equations": Equations(
        states={"T": (19, 23)},
        inputs={"u": (0, 3)},
        integer_inputs=["u"],
        next={"T": "u + (0.9 * T + 1 if T <= 20 else 0.85 * T + 2)"},
    ),
}
ROOMS["converted"] = ROOMS["pwa"].to_mld()


def manual_loop(plant, x, reference, steps=10, horizon=5, **design):
    """Drive the plant's own step, and check that it goes where each plan said."""
    with Controller(plant, Cost(output=1), horizon, **design) as controller:
        for _ in range(steps):
            decision = controller.step(x, reference)
            x, _ = plant.step(x, decision.input)
            np.testing.assert_allclose(x, decision.plan.states[1], atol=1e-6)
    return x


@pytest.mark.parametrize("room", ROOMS)
@pytest.mark.parametrize("start", [18.99, 23.01, 14, 27])
def test_a_state_outside_its_bounds_is_steered_back(room, start):
    assert manual_loop(ROOMS[room], [start], 21, 12) == pytest.approx(21, abs=0.6)


def test_a_state_that_one_step_can_return_gets_the_true_optimum():
    plant = ROOMS["pwa"]

    def best(x, steps):
        following = [plant.step(x, u)[0] for u in range(4)] if steps else []
        rest = [best(y, steps - 1) for y in following if 19 <= y <= 23]
        return (x.item() - 21) ** 2 + min(rest, default=np.inf) if steps else 0.0

    decision = Controller(plant, Cost(output=1), 3).step(17.5, 21)
    assert decision.source is Source.OPTIMAL
    assert decision.plan.cost == pytest.approx(best(np.array([17.5]), 3))


@pytest.mark.parametrize(
    ("model", "design"),
    [
        ({"state_bounds": (-5, 5)}, {}),
        ({}, {"output_bounds": (None, 5)}),
        ({}, {"constraints": ["x1 <= 5"]}),
        ({"E4": -1, "E5": 5}, {}),
    ],
)
def test_a_limit_that_cannot_be_met_is_missed_by_the_least(model, design):
    plant = MLD(1, 1, input_bounds=(-1, 1), **model)
    scenario = Scenario(
        model=plant, cost=Cost(output=1), horizon=3, initial_state=7.5, reference=9, steps=5, **design
    )
    run = scenario.run()
    assert run.states.ravel() == pytest.approx([7.5, 6.5, 5.5, 5, 5, 5], abs=0.03)
    assert [run.steps[k].source for k in (0, 1, 4)] == [Source.RECOVERY, Source.RECOVERY, Source.OPTIMAL]
    assert scenario.run(1, recovery=0).steps[0].source is Source.SAFE_INPUT


def test_a_recovery_ends_even_if_the_input_acts_late_and_the_reference_pulls_outwards():
    plant = MLD([[0, 1], [0, 0]], [0, 1], C=[1, 0], state_bounds=([-5, -20], [5, 20]))
    run = Scenario(model=plant, cost=Cost(output=1), horizon=4, initial_state=6, reference=9, steps=4).run()
    assert [step.source for step in run.steps] == [Source.RECOVERY, *[Source.OPTIMAL] * 3]


def jumping(order, jump=-3, scale=1.0):
    modes = [Mode(A=1, B=1, f=jump * scale, H=1, K=0), Mode(A=1, B=1, H=-1, K=0)][::order]
    return PWA(modes, state_bounds=(-50 * scale, 50 * scale), input_bounds=(-scale, scale))


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("scale", [1e-2, 1, 1e4])
@pytest.mark.parametrize("converted", [False, True])
def test_a_controller_that_parks_at_a_jump_stays_on_its_side(order, scale, converted):
    plant = jumping(order, scale=scale)
    x = manual_loop(plant.to_mld() if converted else plant, [2 * scale], -scale, 6)
    assert 0 <= x[0] < 1e-3 * scale


def test_a_jump_in_the_input_or_in_a_formula_is_respected():
    modes = [Mode(A=0, B=1, f=-5, J=1, K=0), Mode(A=0, B=1, J=-1, K=0)]
    on_input = PWA(modes, state_bounds=(-9, 9), input_bounds=(-1, 1))
    assert 0 < manual_loop(on_input, [0], -1)[0] < 1e-3
    for test in ("x <= 0", "x < 0"):
        plant = Equations(states={"x": (-50, 50)}, inputs={"u": (-1, 1)}, next={"x": f"x + u - 3 * ({test})"})
        assert 0 <= manual_loop(plant, [2], -1)[0] < 1e-3


def test_whole_steps_may_land_on_a_border():
    modes = [Mode(A=1, B=1, f=-1, H=1, K=0), Mode(A=1, B=1, H=-1, K=0)]
    plant = PWA(modes, state_bounds=(-9, 9), input_bounds=(-1, 1), integer_inputs=[0])
    assert manual_loop(plant, [2], 0) == 0


def test_a_margin_keeps_plans_from_a_jump_but_not_from_a_kink():
    assert manual_loop(jumping(1), [2], -1, border_margin=0.25) == pytest.approx(0.25, abs=1e-3)
    modes = [Mode(A=a, B=1, H=side, K=0) for a, side in ((0.5, 1), (1, -1))]
    kinked = PWA(modes, state_bounds=(-9, 9), input_bounds=(-1, 1))
    assert manual_loop(kinked, [2], 0.1, border_margin=0.25) == pytest.approx(0.1)


@pytest.mark.parametrize("seed", range(3))
def test_plant_and_controller_agree_on_quadrants_that_jump(seed):
    rng = np.random.default_rng(seed)
    signs = rng.permutation([(1, 1), (1, -1), (-1, 1), (-1, -1)])
    modes = [
        Mode(A=0.5 * np.eye(2), B=np.eye(2), f=rng.normal(size=2), H=np.diag(s), K=[0, 0]) for s in signs
    ]
    manual_loop(PWA(modes, state_bounds=(-9, 9), input_bounds=(-0.7, 0.7)), [1, -1], 0, 8, 3)


@pytest.mark.parametrize(
    "second", [{"H": -1, "K": -19}, {}, {"H": [1, -1], "K": [20, -20]}, {"J": -1, "K": -1}], ids=str
)
def test_regions_that_overlap_and_disagree_draw_a_warning(second):
    with pytest.warns(DesignWarning, match=r"modes\[0\] and modes\[1\] overlap"):
        PWA([Mode(A=0.9, B=1, H=1, K=20), Mode(A=0.8, B=1, **second)], **BOUNDS)


def test_an_overlap_that_agrees_or_holds_no_whole_input_is_accepted():
    assert PWA([Mode(A=0.9, B=1, H=1, K=21), Mode(A=0.9, B=1, H=-1, K=-20)], **BOUNDS).step(20, 1)[0] == 19
    assert PWA([Mode(A=0.9, B=1, J=1, K=0.7), Mode(A=0.8, B=1, J=-1, K=-0.3)], **BOUNDS).step(20, 1)[0] == 17


CHAIN = {"A": [[1, 1], [0, 1]], "B1": [0, 1], "input_bounds": (-1, 1)}


@pytest.mark.parametrize(
    ("model", "cost", "horizon", "signals", "message"),
    [
        ({}, {"output": 1}, 3, (0, -500), "disturbance has no effect"),
        ({"Bw": [[0, 0], [1, 0]]}, {"output": 1}, 3, (0, [1, 2]), "disturbance w2 has no effect"),
        ({"Bw": [0, 1], "disturbance_bounds": (0, 1)}, {"output": 1}, 3, (0, 2), "leaves its bounds"),
        ({}, {"state": 1}, 3, (2,), "reference for y1 has no effect"),
        ({}, {"output": [1, 0]}, 3, ([1, 2],), "reference for y2 has no effect"),
        ({}, {"output": 1}, 1, (), "no effect at horizon 1"),
        ({"C": [1, 0]}, {"output": 1}, 2, (), "output weight has no effect"),
        ({}, {"state": 1, "terminal": 1}, 1, (), "state weight has no effect"),
        ({}, {"state": 1, "binary": 1}, 2, (), "no binary variable"),
        ({}, {"output": 1, "state_target": 1}, 3, (), "state_target has no effect"),
        ({}, {"output": 1, "input_target": 1}, 3, (), "input_target has no effect"),
        ({"C": [1, 0]}, {"output": 1, "terminal": 9}, 3, (2,), "terminal weight pulls"),
        ({"C": [1, 0]}, {"output": 1, "state": 9}, 3, (2,), "state weight pulls"),
    ],
)
def test_what_has_no_effect_is_warned_of_once(model, cost, horizon, signals, message):
    with pytest.warns(DesignWarning, match=message) as caught:
        controller = Controller(MLD(**CHAIN, **model), Cost(**cost), horizon)
        for _ in range(2):
            controller.step([0, 0], *signals)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    "cost", [{"terminal": [0, 9]}, {"terminal": 9, "state_target": [2, 0]}, {"input_change": 1}], ids=str
)
def test_a_sound_design_draws_no_warning(cost):
    controller = Controller(MLD(**CHAIN, C=[1, 0]), Cost(output=1, **cost), 4)
    assert controller.step([0, 0], 2, 0).input > 0


def test_a_scenario_warns_of_a_disturbance_that_its_model_lacks():
    scenario = Scenario(
        model=MLD(1, 1), cost=Cost(state=1), horizon=2, initial_state=1, steps=1, disturbance=3
    )
    with pytest.warns(DesignWarning, match="disturbance"):
        scenario.run()


@pytest.mark.parametrize(
    ("text", "sample_time", "expected"),
    [
        ("t,y\n0,2\n2,6\n4,4\n", None, [2, 2, 6, 6, 4, 4]),
        ("t,y\n0,2\n1,6\n5,4\n", None, [2, 6, 6, 6, 6, 4]),
        ("t,y\n3,4\n1,6\n0,2\n", None, [2, 6, 6, 4, 4, 4]),
        ("t,y\n0,2\n2,2\n2,6\n", None, [2, 2, 6, 6, 6, 6]),
        ("t,y\n2,2\n4,6\n", None, [2, 2, 2, 2, 6, 6]),
        ("k,y\n1,2\n2,6\n3,4\n", None, [2, 6, 4, 4, 4, 4]),
        ("y\n2\n6\n4\n", 10, [2, 6, 4, 4, 4, 4]),
        ("t,y\n0,2\n0.1,6\n0.2,4\n", None, [2, 6, 4, 4, 4, 4]),
        ("t;y\n0;2\n0,3;6\n0,35;4\n", 0.1, [2, 2, 2, 6, 4, 4]),
        ("step,y\n0,2\n3,6\n", 60, [2, 2, 2, 6, 6, 6]),
        ("time (min),y\n0,2\n2,6\n", 30, [2, 2, 2, 2, 6, 6]),
        ("hour,y\n0,2\n0.5,6\n", 900, [2, 2, 6, 6, 6, 6]),
        ("note,y,t\nday,2,0\nnight,6,3\n", None, [2, 2, 2, 6, 6, 6]),
        ("time,y\n2024-03-01 06:00,2\n2024-03-01 06:30,6\n2024-03-01 06:40,4\n", 600, [2, 2, 2, 6, 4, 4]),
        ("time,y\n23:40,2\n00:10,6\n", 600, [2, 2, 2, 6, 6, 6]),
        ("time,y\n1700000000,2\n1700000120,6\n", 60, [2, 2, 6, 6, 6, 6]),
    ],
)
def test_each_value_of_a_table_holds_from_its_time(tmp_path, text, sample_time, expected):
    (tmp_path / "r.csv").write_text(text)
    plant = MLD(1, 1, sample_time=sample_time)
    with warnings.catch_warnings(action="ignore"):
        schedule = read_signals({"reference": read_table(tmp_path / "r.csv")}, plant)["reference"]
    assert sampled("reference", schedule, 6, ("y",), sample_time).ravel().tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,y\n0,2\n0.5,6\n2.5,4\n", "sample_time"),
        ("t,y\n0,2\n1,\n2,4\n", "line 3 lacks a value"),
        ("t,a,b\n0,2,3\n", "a column for each of y1"),
    ],
)
def test_a_table_that_cannot_be_placed_in_time_is_refused(tmp_path, text, message):
    (tmp_path / "r.csv").write_text(text)
    with pytest.raises(ProblemError, match=message), warnings.catch_warnings(action="ignore"):
        read_signals({"reference": read_table(tmp_path / "r.csv")}, MLD(1, 1))


def test_the_command_matches_columns_by_name_and_gives_two_tables_one_clock(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    model = {"states": {"a": [-9, 9], "b": [-9, 9]}, "inputs": {"u": [-9, 9]}, "disturbances": {"w": [0, 9]}}
    model |= {"next": {"a": "u", "b": "w"}, "sample_time": 60}
    plant = {"model": model, "cost": {"output": 1}, "horizon": 2, "initial_state": 0, "steps": 4}
    (tmp_path / "p.json").write_text(json.dumps(plant))
    (tmp_path / "r.csv").write_text("time,b,a\n2024-03-01 06:00,0,1\n2024-03-01 06:03,0,2\n")
    (tmp_path / "w.csv").write_text("time,wind\n2024-03-01 06:01,5\n2024-03-01 06:02,7\n")
    with pytest.warns(DesignWarning, match="after the start"):
        read_signals(
            {"reference": read_table("r.csv"), "disturbance": read_table("w.csv")}, Equations(**model)
        )
    with warnings.catch_warnings(action="ignore"):
        main(
            ["mpc", "p.json", "--reference", "r.csv", "--disturbance", "w.csv", "--csv", "out.csv", "--json"]
        )
    np.testing.assert_allclose(
        json.loads(capsys.readouterr().out)["states"][1:], [[1, 5], [1, 5], [2, 7], [2, 7]]
    )
    assert (
        (tmp_path / "out.csv").read_text().startswith("step,time,a,b,u,a reference,b reference,cost,source")
    )


def test_a_model_that_was_pickled_without_the_newer_attributes_works():
    older = ("states", "inputs", "outputs", "state_bounds", "input_bounds", "integer_inputs")
    plant = object.__new__(PWA)
    vars(plant).update({name: getattr(ROOMS["pwa"], name) for name in (*older, "_maps", "_regions")})
    for model in (plant, *pickle.loads(pickle.dumps(list(ROOMS.values())))):
        assert manual_loop(model, [19], 21, 2) == pytest.approx(21, abs=0.2)
