"""The tables and the self-test of a controller."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg

from fabriqp.apps.mpc import ClosedLoop, Controller, Decision, Scenario, Source
from fabriqp.apps.mpc.control.condensed import PLANNING, Condensed
from fabriqp.apps.mpc.formulas.leeway import spans
from fabriqp.apps.mpc.signals.advice import warn
from fabriqp.codegen import factors
from fabriqp.codegen.precision import Precision
from fabriqp.codegen.program import Program, gap, tolerance
from fabriqp.codegen.source import Sparse, braces, enumeration
from fabriqp.errors import ProblemError
from fabriqp.options import Options
from fabriqp.support.arrays import Floats

#: The C numbers the sources in this order.
SOURCES = list(Source)
_RECORDED_STEPS, _INSPECTED_STEPS = 50, 100_000


def controller_program(
    controller: Controller, scenario: Scenario, precision: Precision, preview: bool
) -> Program:
    """``scenario`` gives the experiment that the self-test replays."""
    factors.check_size(controller.miqp.variables)
    if controller.options.method != "exact":
        raise ProblemError(
            f"this controller's method is {controller.options.method}, but generated C has only the exact "
            "search. Use that, with a horizon that it can cope with"
        )
    _note_differences(controller, scenario, preview)
    twin = twin_of(controller, precision)
    m, usual = twin.model, twin.miqp.variant(tolerated=np.inf)
    at = usual.stages.layout
    plain = len(usual.places) == at.decisions and usual.lasting == twin.horizon
    if twin.filter or at.marks.size or usual.products.any() or not plain:
        raise ProblemError("generated C has no prices, observer, blocking or remembered conditions")
    miqps = [usual, usual.variant(recovering=True)] if usual.reach else [usual]
    factors.check_size(miqps[-1].variables)
    rows = twin.horizon if preview else 1
    expansion = _expansion(usual, rows)
    experiment = replace(scenario, preview=preview, replan_every=1)
    recorded = _record(twin, experiment, rows, precision)
    results = [step.result for _, step in recorded if step.result is not None]
    solutions = [result.x[: usual.variables] for result in results if result.x is not None]
    designs = [_design(miqp, expansion, precision, solutions, usual.variables) for miqp in miqps]
    problems = [design["problem"] for design in designs]
    settings = {
        "STATES": m.states,
        "INPUTS": m.inputs,
        "OUTPUTS": m.outputs,
        "DISTURBANCES": m.disturbances,
        "HORIZON": twin.horizon,
        "PREVIEW": rows,
        **({"SAMPLE_TIME": repr(m.sample_time)} if m.sample_time else {}),
        "USES_REFERENCE": int(usual.cost.has("output")),
        "USES_DISTURBANCE": int(usual.disturbances_felt().any()),
        "WARM_START": int(twin.warm_start),
        "MEMORY": usual.memory,
        "STEP_VARIABLES": usual.width,
        "DESIGNS": len(designs),
    }
    return Program(
        "controller",
        {"designs": designs, "safe_input": twin.safe_input, "initial_input": twin.initial_input},
        problems,
        factors.depth(usual.lb, usual.ub, usual.integer),
        settings,
        [enumeration(kind[:-1].upper(), names) for kind, names in vars(m.names).items()],
        [_trial(*trial, twin.options, precision) for trial in recorded],
        controller.options,
        min(result.abs_gap for result in results),
        reals=expansion.shape[1] + twin.horizon * usual.width,
    )


def _note_differences(controller: Controller, scenario: Scenario, preview: bool) -> None:
    """Warn of each way in which the C is not the controller that the scenario simulates."""
    if callable(controller.safe_input):
        warn("safe_input is a function, which C cannot call. It falls back on the input nearest to zero")
    if controller.options.time_limit is not None:
        warn("generated C has no clock, so the time budget has no effect. Limit its nodes instead")
    signals = np.hstack(
        scenario.signals(controller.model, min(scenario.steps, _INSPECTED_STEPS) + scenario.horizon)
    )
    if scenario.preview and not preview and np.diff(signals, axis=0).any():
        warn(
            "the simulation has preview of its reference and disturbance, but this C holds their present "
            "values. Generate it with --preview, or simulate with preview = false"
        )
    if scenario.replan_every != 1:
        warn(
            f"the simulation plans every {scenario.replan_every} steps (replan_every), but the C plans "
            "whenever its step function is called. Call its coast function in between"
        )


def twin_of(controller: Controller, precision: Precision) -> Controller:
    """The controller that the C is made from. Its borders are wider if a state's rounding needs that."""
    bounds = controller.model.state_bounds
    sizes = np.abs(np.nan_to_num(np.array(bounds), posinf=0.0, neginf=0.0)).max(axis=0)
    return controller.twin(max(PLANNING.resolution, 8 * precision.epsilon * (sizes / spans(bounds)).max()))


def _expansion(miqp: Condensed, rows: int) -> Floats:
    """The matrix that turns the C's parameters, with so many rows of each signal, into the MIQP's."""
    m, steps = miqp.model, miqp.horizon
    holding = np.eye(rows)[np.minimum(np.arange(steps), rows - 1)]
    w, r = np.split(np.eye(m.disturbances + m.outputs), [m.disturbances], axis=1)
    signals = np.hstack([np.kron(holding, r), np.kron(holding, w)])
    return scipy.linalg.block_diag(np.eye(m.states), signals, np.eye(miqp.memory * m.inputs + 1))


def _design(
    miqp: Condensed, expansion: Floats, precision: Precision, solutions: list[Floats], usual: int
) -> dict[str, Any]:
    """The C's ``design``. The variables after the ``usual`` ones are a recovery's slacks."""
    n = miqp.variables
    point = scipy.linalg.block_diag(np.eye(n), expansion)
    root = factors.square_root(2 * point.T @ miqp.squares @ point)
    rows, linear = miqp.rows @ point, miqp.linear @ point
    constant, rows[:, -1] = rows[:, -1].copy(), 0.0
    sides = np.r_[miqp.lb, miqp.lower - constant], np.r_[miqp.ub, miqp.upper - constant]
    slopes, no_Q = np.pad(linear[:n, None], ((0, 0), (len(linear) - n - 1, 0))), Sparse(np.zeros((n, n)))
    return factors.tables(
        no_Q, root[:, :n], linear[:n], rows[:, :n], sides, miqp.integer, precision, solutions, usual
    ) | {
        "shift": Sparse(np.pad(rows[:, n:], ((n, 0), (0, 0)))),
        "offset": Sparse(np.vstack([root[:, n:], slopes, linear[n:]])),
    }


def _record(
    twin: Controller, scenario: Scenario, rows: int, precision: Precision
) -> list[tuple[list[Floats], Decision]]:
    """The signals of each step of the experiment, as the C is given them, and what fabriqp makes of those."""
    run = scenario.simulate(twin, min(scenario.steps, _RECORDED_STEPS))
    if not run.steps:
        raise ProblemError(f"no self-test can be recorded: {run.stopped}")
    r, w = scenario.signals(twin.model, len(run.steps) + rows)
    recorded, earlier = [], precision.rounded([twin.initial_input, *run.inputs])
    twin.reset()
    for k, step in enumerate(run.steps):
        signals = [precision.rounded(part) for part in (run.states[k], r[k : k + rows], w[k : k + rows])]
        again = twin.step(*signals, previous_input=earlier[k]) if precision.size < 8 else step
        # The C forgives a limit that is passed only by the rounding of a signal.
        recorded.append(([*signals, earlier[k + 1]], again if again.source is step.source else step))
    _review(run, [step for _, step in recorded], twin.options, precision)
    return recorded


def _review(run: ClosedLoop, rounded: list[Decision], options: Options, precision: Precision) -> None:
    """Warn if rounding the signals changes a cost by a thousandth of the largest in the experiment."""
    costs = np.array(
        [[step.plan.cost if step.plan else 0.0 for step in steps] for steps in (run.steps, rounded)]
    )
    change, largest = np.abs(costs[1] - costs[0]), np.abs(costs[0]).max()
    if change.max() > gap(largest, options) + 1e-3 * largest:
        k = change.argmax()
        precision.warn(
            f"rounding the signals of step {k} changes its cost from {costs[0, k]:.6g} to {costs[1, k]:.6g}",
            "Measure the signals from their operating point",
        )


def _trial(signals: list[Floats], step: Decision, options: Options, precision: Precision) -> str:
    cost = step.plan.cost if step.plan else 0.0
    fields = [*(braces(part, precision) for part in signals), SOURCES.index(step.source), cost]
    return ", ".join(
        map(str, [*fields, tolerance(cost, step.result.abs_gap if step.result else 0.0, options)])
    )
