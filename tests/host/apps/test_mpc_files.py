"""Signals over time, plant files, and what the command writes and draws."""

import csv
import dataclasses
import json
import warnings
from pathlib import Path

import numpy as np
import pytest

from fabriqp import ProblemError
from fabriqp.apps import pwa, read_table, synthetic
from fabriqp.apps.mpc import (
    MLD,
    Controller,
    Cost,
    DesignWarning,
    Equations,
    Scenario,
    Schedule,
    read_scenario,
)
from fabriqp.apps.mpc.experiments.recordings import read_signals
from fabriqp.apps.mpc.signals.schedule import sampled
from fabriqp.cli import main

pytestmark = pytest.mark.filterwarnings("error::fabriqp.apps.mpc.DesignWarning")
EXAMPLES = Path(__file__).parents[3] / "examples" / "apps"
MODEL = {
    "states": {"x": [-99, 99]},
    "inputs": {"u": [-1, 1]},
    "disturbances": {"outside": [-20, 40], "price": [0, 50]},
    "next": {"x": "outside + price / 100 + u"},
}
FILE = {"model": MODEL, "cost": {"output": 1}, "horizon": 2, "initial_state": 0, "steps": 3, "disturbance": 0}


def loaded(folder, content, name="plant.json"):
    (folder / name).write_text(content if isinstance(content, str) else json.dumps(content))
    return read_scenario(folder / name)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("2 * sin(pi * t / 0.2)", [0, 2, 0, -2]),
        ("5 if t >= 0.3 else -k", [0, -1, -2, 5]),
        ("max(k, 1.5) % 2 + (0 < k <= 2 and not k == 1)", [1.5, 1.5, 1, 1]),
        ("1 / t if t else sample_time ^ 2", [0.01, 10, 5, 10 / 3]),
        ("7", [7] * 4),
    ],
)
def test_a_signal_may_be_a_formula_of_time(formula, expected):
    both = sampled("reference", [formula, 3], 4, ("a", "b"), 0.1)
    assert both == pytest.approx(np.c_[expected, [3] * 4])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("sin(time)", "'time' is not known"),
        ("log(t)", "no value at t = 0"),
        ("sine(t)", "mean 'sin'"),
        ("t.real", "no meaning"),
    ],
)
def test_a_wrong_formula_of_time_is_quoted(formula, message):
    with pytest.raises(ProblemError, match=f"reference, '.*': .*{message}"):
        sampled("reference", formula, 4, ("a",), None)


def test_a_formulas_time_runs_on_from_step_to_step():
    controller = Controller(MLD(0, 1), Cost(output=1), 2)
    assert [controller.step(0, "t ** 2").input.item() for _ in range(3)] == pytest.approx([1, 4, 9])
    controller.reset()
    assert controller.step(0, "t ** 2").input == pytest.approx(1)


@pytest.mark.parametrize("given", [None, {"outside": 1}, Schedule([0], {"outside": 1})], ids=str)
def test_a_disturbance_that_is_left_out_is_warned_of(given):
    scenario = Scenario(**FILE | {"model": Equations(**MODEL), "cost": Cost(output=1), "disturbance": given})
    for use in (scenario.run, lambda: scenario.controller().step(0, 0, given)):
        with pytest.warns(DesignWarning, match="no disturbance is given for .*price") as caught:
            use()
        assert len(caught) == 1


@pytest.mark.parametrize("where", ["constraints", "terminal_set"])
def test_the_last_state_meets_its_own_row_of_a_schedule(where):
    plant = Equations(
        states={"x": (0, 9)}, inputs={"u": (0, 9)}, disturbances={"low": (0, 9)}, next={"x": "u"}
    )
    controller = Controller(plant, Cost(state=1), 2, **{where: "x >= low"})
    assert controller.step(0, None, [0, 0, 7, 9]).plan.states.ravel() == pytest.approx([0, 0, 7])


@pytest.mark.parametrize(
    ("header", "warned"),
    [
        ("price,outside", ""),
        ("Spot price,outside_temp", "'outside_temp' for outside"),
        ("price,temperature", "'temperature' for outside"),
        ("cents,outside", "'cents' for price"),
    ],
)
def test_a_column_that_has_a_signals_name_is_never_given_to_another(tmp_path, header, warned):
    (tmp_path / "w.csv").write_text(f"time,{header}\n0,28,2\n1,18,4\n")
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = read_signals({"disturbance": read_table(tmp_path / "w.csv")}, Equations(**MODEL))
    assert found["disturbance"].values.tolist() == [[2, 28], [4, 18]]
    assert [warned in str(warning.message) for warning in caught] == [True] * bool(warned)


def test_whole_numbers_may_be_written_with_a_point(tmp_path):
    scenario = loaded(tmp_path, FILE | {"version": 2.0, "horizon": 6.0, "steps": 2.0, "blocking": [1.0, 5.0]})
    assert len(scenario.run().steps) == 2
    with pytest.raises(ProblemError, match=r"horizon must be a whole number .* not 6\.5"):
        loaded(tmp_path, FILE | {"horizon": 6.5}).run()


@pytest.mark.parametrize("name", ["plant.json", "plant.txt"])
@pytest.mark.parametrize(
    "text", ["// a tank\n{}", "/* a tank */ {}", "# a tank\n{}", '{"horizon": 2, // steps\n}']
)
def test_json_with_a_comment_is_called_that(tmp_path, text, name):
    with pytest.raises(ProblemError, match=r"not valid JSON.*no comments"):
        loaded(tmp_path, text, name)


def test_toml_loads_under_any_name_and_its_errors_are_its_own(tmp_path):
    assert loaded(tmp_path, (EXAMPLES / "oven.toml").read_text()).horizon == 15
    with pytest.raises(ProblemError, match="not valid TOML"):
        loaded(tmp_path, "# a tank\nhorizon 3", "plant.toml")
    with pytest.raises(
        ProblemError, match=r"\[observer\] has the unknown key 'offset': did you mean 'offsets'"
    ):
        loaded(tmp_path, FILE | {"observer": {"offset": True}})


def test_a_file_may_give_a_transfer_function_or_a_saved_regression(tmp_path):
    shared = {"cost": {"output": 1, "input_change": 0.1}, "horizon": 6, "initial_state": 0, "reference": 0.5}
    lag = {"numerator": [2], "denominator": [5, 1], "delay": 1.5, "sample_time": 1}
    true = {"numerator": [3], "denominator": [2, 6, 1], "delay": 1}
    design = {"model": lag, "plant": true, "observer": {"offsets": True}, "steps": 120}
    assert loaded(tmp_path, shared | design).run().outputs[-1] == pytest.approx(0.5, abs=1e-3)
    u, y, _ = synthetic.siso_pwarx(200)
    pwa.save(pwa.PWARX(pwa.PWARegressor(runs=1)).fit(u, y), tmp_path / "fit.json")
    fitted = {"regression": "fit.json", "output_bounds": [-9, 9], "input_bounds": [-4, 4]}
    assert loaded(tmp_path, shared | {"model": fitted}).run(25).outputs[-1] == pytest.approx(0.5, abs=1e-2)


@pytest.mark.parametrize("name", ["cost", "step", "time", "source"])
def test_the_command_gives_each_column_its_own_name_and_says_what_conflicts(tmp_path, capsys, name):
    model = {
        "states": {name: [-9, 9]},
        "inputs": {"u": [-1, 1]},
        "next": {name: f"{name} + u"},
        "sample_time": 1,
    }
    loaded(tmp_path, FILE | {"model": model, "constraints": [f"{name} >= 2"]})
    assert main(["mpc", str(tmp_path / "plant.json"), "--csv", str(tmp_path / "out.csv")]) == 0
    assert f"at step 0: the bounds of u; {name} >= 2" in capsys.readouterr().out
    header, *rows = csv.reader((tmp_path / "out.csv").read_text().splitlines())
    assert len(set(header)) == len(header)
    assert [float(row[header.index(name)]) for row in rows] == pytest.approx([0, 1, 2], abs=1e-6)


def test_the_plot_has_each_signal_by_name_over_time_with_its_limits():
    pytest.importorskip("matplotlib")
    from fabriqp.apps import plots

    run = read_scenario(EXAMPLES / "heat_pump.toml").run(12)
    panels = {panel.get_ylabel(): panel for panel in plots.closed_loop(run).axes}
    assert list(panels) == ["room", "tank", "power", "heat", "running", "outside", "price", "solve, ms"]
    assert (panels["solve, ms"].get_xlabel(), panels["tank"].lines[0].get_xdata()[-1]) == ("time, h", 6)
    assert [line.get_ydata()[0] for line in panels["room"].lines[1:]] == [20]
    older = dict.fromkeys(("names", "sample_time", "disturbance", "limits"))
    assert plots.closed_loop(dataclasses.replace(run, **older)).axes[-1].get_xlabel() == "step"
