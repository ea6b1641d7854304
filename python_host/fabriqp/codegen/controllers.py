"""The tables and the self-test of a controller."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg

from fabriqp.apps.mpc import Controller, Scenario, Source
from fabriqp.apps.mpc.advice import warn
from fabriqp.apps.mpc.condensed import Condensed
from fabriqp.codegen import factors
from fabriqp.codegen.precision import Precision
from fabriqp.codegen.program import Program, tolerance
from fabriqp.codegen.source import Sparse, braces, enumeration
from fabriqp.errors import ProblemError
from fabriqp.support.arrays import Floats

#: The C numbers the sources in this order.
SOURCES = list(Source)
_RECORDED_STEPS = 50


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
    if callable(controller.safe_input):
        warn("safe_input is a function, which C cannot call. It falls back on the input nearest to zero")
    if controller.options.time_limit is not None:
        warn("generated C has no clock, so the time budget has no effect. Limit its nodes instead")
    twin = controller.twin(precision.leeway.resolution)
    m, usual = twin.model, twin.miqp.variant(leeway=precision.leeway, tolerated=np.inf)
    at = usual.stages.layout
    plain = len(usual.places) == at.decisions and usual.lasting == twin.horizon
    if twin.filter or at.marks.size or usual.products.any() or not plain:
        raise ProblemError("generated C has no prices, observer, blocking or remembered conditions")
    miqps = [usual, usual.variant(recovering=True)] if usual.reach else [usual]
    factors.check_size(miqps[-1].variables)
    rows = twin.horizon if preview else 1
    expansion = _expansion(usual, rows)
    designs = [_design(miqp, expansion, precision, usual.variables) for miqp in miqps]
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
    experiment = replace(scenario, preview=preview, replan_every=1)
    return Program(
        "controller",
        {"designs": designs, "safe_input": twin.safe_input, "initial_input": twin.initial_input},
        problems,
        factors.depth(usual.lb, usual.ub, usual.integer),
        settings,
        [enumeration(kind[:-1].upper(), names) for kind, names in vars(m.names).items()],
        _trials(twin, experiment, rows, precision, [problem["noise"] for problem in problems]),
        controller.options,
        reals=expansion.shape[1] + twin.horizon * usual.width,
    )


def _expansion(miqp: Condensed, rows: int) -> Floats:
    """The matrix that turns the C's parameters, with so many rows of each signal, into the MIQP's."""
    m, steps = miqp.model, miqp.horizon
    holding = np.eye(rows)[np.minimum(np.arange(steps), rows - 1)]
    w, r = np.split(np.eye(m.disturbances + m.outputs), [m.disturbances], axis=1)
    signals = np.hstack([np.kron(holding, r), np.kron(holding, w)])
    return scipy.linalg.block_diag(np.eye(m.states), signals, np.eye(miqp.memory * m.inputs + 1))


def _design(miqp: Condensed, expansion: Floats, precision: Precision, usual: int) -> dict[str, Any]:
    """The C's ``design``. The variables after the ``usual`` ones are a recovery's slacks."""
    n = miqp.variables
    point = scipy.linalg.block_diag(np.eye(n), expansion)
    root = factors.square_root(2 * point.T @ miqp.squares @ point)
    rows, linear = miqp.rows @ point, miqp.linear @ point
    problem = factors.tables(
        root[:, :n], linear[:n], rows[:, :n], (miqp.lb, miqp.ub), miqp.integer, precision, usual
    )
    constant, rows[:, -1] = rows[:, -1].copy(), 0.0
    return {
        "problem": problem | {"in_order": 1},
        "lower": np.r_[miqp.lb, miqp.lower - constant],
        "upper": np.r_[miqp.ub, miqp.upper - constant],
        "c": linear[:n],
        "shift": Sparse(np.pad(rows[:, n:], ((n, 0), (0, 0)))),
        "offset": Sparse(np.vstack([root[:, n:], linear[n:]])),
    }


def _trials(
    twin: Controller, scenario: Scenario, rows: int, precision: Precision, noise: list[float]
) -> list[str]:
    steps = min(scenario.steps, _RECORDED_STEPS)
    run = scenario.simulate(twin, steps)
    if not run.steps:
        raise ProblemError(f"no self-test can be recorded: {run.stopped}")
    r, w = scenario.signals(twin.model, steps + rows)
    trials = []
    for k, step in enumerate(run.steps):
        cost = step.plan.cost if step.plan else 0.0
        allowed = tolerance(cost, twin.options, precision, noise[step.source is Source.RECOVERY])
        signals = (run.states[k], r[k : k + rows], w[k : k + rows], step.input)
        fields = [
            *(braces(part, precision) for part in signals),
            SOURCES.index(step.source),
            cost,
            f"{allowed:.3g}",
        ]
        trials.append(", ".join(map(str, fields)))
    return trials
