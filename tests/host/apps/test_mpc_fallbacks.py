"""What a controller does when it has no plan, and how it says why."""

import itertools

import numpy as np
import pytest

from fabriqp.apps.mpc import MLD, Controller, Cost, DesignWarning, Equations, Scenario, Source

pytestmark = [
    pytest.mark.filterwarnings("error::fabriqp.apps.mpc.DesignWarning"),
    pytest.mark.filterwarnings("ignore:.*is NaN or impossible"),
]
INPUTS = {"a": "binary", "b": "binary", "u": (0, 5)}
MIXER = Equations(states={"x": (0, 10)}, inputs=INPUTS, next={"x": "0.5 * x + a + 2 * b + u"})


def spells(signal, value):
    """The lengths of the finished runs of a value, but for one that the signal begins with."""
    runs = [(own, len(list(run))) for own, run in itertools.groupby(signal)][1:-1]
    return [length for own, length in runs if own == value]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("safe_input", [None, [1, 1, 5], lambda x: [0, 0, 5 * (x[0] < 5)]])
def test_the_rules_on_inputs_hold_through_any_run_of_failures(seed, safe_input):
    rules = ["exactly_one(a, b)", "min_up_time(a, 4)", "min_down_time(a, 2)", "max_starts(b, 2, 15)"]
    rules += ["implies(b, u >= 1)"]
    design = {"input_change_bounds": {"u": (-0.5, 1)}, "initial_input": [1, 0, 0], "safe_input": safe_input}
    controller = Controller(MIXER, Cost(output=1), 3, constraints=rules, **design)
    rng = np.random.default_rng(seed)
    states = np.repeat(rng.choice([0, 4, 9, 999, np.nan, np.inf], 30), rng.integers(1, 6, 30))
    decisions = [controller.step([x], rng.choice([0, 10])) for x in states]
    assert {Source.OPTIMAL, Source.PREVIOUS_PLAN, Source.SAFE_INPUT} <= {step.source for step in decisions}
    a, b, u = np.array([[1, 0, 0], *(step.input for step in decisions)]).T
    assert (a + b == 1).all() and (u >= b - 5e-6).all()  # a border lies a millionth of u's range off
    assert -0.5 - 1e-6 <= np.diff(u).min() <= np.diff(u).max() <= 1 + 1e-6
    assert min(spells(a, 1), default=4) >= 4 and min(spells(a, 0), default=2) >= 2
    assert np.convolve(np.diff(b) > 0, np.ones(15)).max() <= 2


def test_the_safe_input_is_reached_as_fast_as_the_rules_allow_and_ties_keep_the_last():
    design = {"input_change_bounds": {"u": (-1, 1)}, "initial_input": [0, 1, 2.5]}
    controller = Controller(MIXER, Cost(output=1), 3, constraints="exactly_one(a, b)", **design)
    inputs = np.array([controller.coast(0).input for _ in range(4)])
    assert inputs == pytest.approx(np.array([[0, 1, 1.5], [0, 1, 0.5], [0, 1, 0], [0, 1, 0]]))


def test_the_last_plan_yields_to_an_interlock_and_to_an_input_that_was_overridden():
    design = {"constraints": "implies(x >= 9, not b)", "input_change_bounds": {"u": (-1, 1)}}
    controller = Controller(MIXER, Cost(output=1), 6, initial_input=[0, 0, 1], **design)
    assert controller.step(0, 8.9).plan.inputs[1, 1] == 1
    decision = controller.coast(9.5)
    assert (decision.source, decision.input[1]) == (Source.PREVIOUS_PLAN, 0)
    assert controller.step(np.nan, previous_input=[0, 0, 5]).input[2] == pytest.approx(4)


@pytest.mark.parametrize(
    "limit", [{"input_change_bounds": (-2, 2)}, {"constraints": "abs(u - previous(u)) <= 2"}]
)
@pytest.mark.parametrize(("previous", "expected"), [(65, 58), (61, 59), (-9, 5)])
def test_an_actuator_that_reads_beyond_its_range_moves_from_the_nearest_end(limit, previous, expected):
    plant = Equations(states={"x": (0, 100)}, inputs={"u": (5, 60)}, next={"x": "0.9 * x + 0.15 * u"})
    controller = Controller(plant, Cost(output=1), 6, **limit)
    assert controller.step(50, 0, previous_input=previous).input == pytest.approx(expected)


@pytest.mark.parametrize("start", [11, -30])
@pytest.mark.parametrize(
    ("bounds", "loss", "design"),
    [
        ((-50, 40), "", {"output_bounds": (21, 24)}),
        ((-50, 40), "", {"output_bounds": (21, 24), "safe_input": 0}),
        ((-50, 40), "", {"terminal_bounds": (21, 24), "constraints": "t >= 21"}),
        ((21, 24), "", {}),
        ((21, 24), "- 0.01 * max(t - 23, 0)", {}),
    ],
)
def test_a_cold_house_is_heated_however_cold_it_is(start, bounds, loss, design):
    next = {"t": f"t + 0.6 * on - 0.02 * (t - 5) {loss}"}
    plant = Equations(states={"t": bounds}, inputs={"on": "binary"}, next=next)
    run = Scenario(
        model=plant, cost=Cost(input_linear=1), horizon=6, initial_state=start, steps=90, **design
    ).run()
    assert run.inputs[run.states[:-1] < 20].all()
    assert run.steps[0].source is Source.RECOVERY and run.states[-1] >= 21 - 1e-6


def test_a_rule_that_no_input_can_keep_yields_only_for_as_long_as_that_is_so():
    plant = Equations(
        states={"room": (18, 24), "tank": (25, 55)},
        inputs={"on": "binary", "heat": (0, 8)},
        next={"room": "0.99 * room + 0.1 * heat", "tank": "tank + 3 * on - 0.4 * heat"},
    )
    design = {"cost": Cost(input_linear=1), "constraints": "heat <= 0.4 * (tank - room)", "horizon": 5}
    scenario = Scenario(model=plant, **design, initial_state=[15, 5], steps=40)
    run = scenario.run()
    room, tank = run.states[:-1].T
    assert (run.inputs[:, 1] <= 0.4 * (tank - room) + 1e-6)[tank >= room].all()
    assert run.steps[-1].source is Source.OPTIMAL
    assert scenario.run(1, safe_input=0).steps[0].source is Source.SAFE_INPUT


def test_a_failed_reading_is_warned_of_once_and_matters_only_if_it_is_used():
    controller = Controller(
        MLD(1, 1, Bw=[[1, 0]], input_bounds=(-1, 1)), Cost(state=1), 3, safe_input=np.sign
    )
    with pytest.warns(DesignWarning, match="NaN") as caught:
        sources = [controller.step(x, None, w).source for x, w in [(np.nan, 0), (0, [1e20, 0])]]
    assert sources == [Source.SAFE_INPUT] * 2 and len(caught) == 1
    assert (
        controller.step(1, None, [[0, 0]] * 5 + [[np.nan, 0]], previous_input=np.nan).source is Source.OPTIMAL
    )


@pytest.mark.parametrize(
    ("design", "expected"),
    [
        (
            {"constraints": ["a or b", "x <= 99", "not a", "implies(b, u <= -1)"]},
            ["the bounds of u", "a or b", "not a", "implies(b, u <= -1)"],
        ),
        (
            {"constraints": ["x >= 5", "a <= b"], "input_change_bounds": {"u": (-1, 1)}},
            ["input_change_bounds of u", "x >= 5"],
        ),
        (
            {"constraints": ["u <= 1", "a + b <= 1"], "terminal_bounds": (6, 7)},
            ["u <= 1", "a + b <= 1", "terminal_bounds of x"],
        ),
        ({"constraints": ["x >= 3"]}, []),
    ],
)
def test_the_rules_that_conflict_are_named_and_no_others(design, expected):
    scenario = Scenario(model=MIXER, cost=Cost(output=1), horizon=3, initial_state=0, steps=2, **design)
    step, names = scenario.run().conflict() or (0, [])
    assert (step, sorted(names)) == (0, sorted(expected))


def test_a_bound_that_big_m_values_imply_is_named_too():
    plant = Equations(states={"x": (0, 5)}, inputs={"on": "binary"}, next={"x": "x + 2 - 0.1 * on * x"})
    controller = Controller(plant, Cost(output=1), 4)
    assert controller.conflict() == []
    controller.step(1)
    assert controller.conflict() == ["the bounds of x"]
