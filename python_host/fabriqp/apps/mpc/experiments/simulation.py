"""Closed-loop simulation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import fabriqp
from fabriqp.apps.checks import count, vector
from fabriqp.apps.mpc.control.constraints import Rules
from fabriqp.apps.mpc.control.controller import RECOVERY, Controller, Decision
from fabriqp.apps.mpc.control.cost import Cost
from fabriqp.apps.mpc.plants.plant import Bounds, Plant, Values
from fabriqp.apps.mpc.signals.names import Names, named_vector
from fabriqp.apps.mpc.signals.schedule import Signal, sampled
from fabriqp.apps.progress import Progress, counted
from fabriqp.errors import ProblemError
from fabriqp.support.arrays import Floats

MAX_STEPS = 10_000_000
_DIVERGED = 1e15
#: The fields of a scenario that are keywords of its controller.
_DESIGN = (
    *("output_bounds", "terminal_bounds", "input_change_bounds", "constraints", "terminal_set"),
    *("initial_input", "recovery", "border_margin", "safe_input"),
)


@dataclass(frozen=True)
class ClosedLoop:
    """The record of a simulation, one row a step. ``states`` also holds the state after the last step.

    ``problem(k)`` is the MIQP of step k on its own. ``stopped`` says why the run ended early, if it did.
    """

    states: Floats
    inputs: Floats
    outputs: Floats
    reference: Floats
    steps: list[Decision]
    problem: Callable[[int], fabriqp.Problem] = field(repr=False)
    stopped: str | None = None
    names: Names | None = None
    sample_time: float | None = None


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A plant, a controller's design and an experiment.

    Attributes
    ----------
    output_bounds, terminal_bounds, input_change_bounds, constraints, terminal_set
        As for :class:`Controller`.
    initial_input, recovery, border_margin, safe_input
        Likewise.
    reference, disturbance
        One row a step with the last row held, a :class:`Schedule`, or a mapping from names to either.
    preview
        Whether the controller sees them over its horizon, or only their present values.
    replan_every
        How many inputs of a plan are applied before the next solve.
    plant
        ``plant(step, state, input)`` returns the true next state. By default the model is the plant.
    upset
        ``upset(step, state)`` returns the state after an outside event at the start of a step.
    options
        Defaults for the keywords of :meth:`run`.
    """

    model: Plant
    cost: Cost
    horizon: int
    initial_state: Values
    steps: int
    output_bounds: Bounds = None
    terminal_bounds: Bounds = None
    input_change_bounds: Bounds = None
    constraints: Rules | None = None
    terminal_set: Rules | None = None
    initial_input: Values | None = None
    recovery: float = RECOVERY
    border_margin: float = 0.0
    safe_input: Values | Callable[[Floats], Values] | None = None
    reference: Signal = None
    disturbance: Signal = None
    preview: bool = True
    replan_every: int = 1
    plant: Callable[[int, Floats, Floats], ArrayLike] | None = None
    upset: Callable[[int, Floats], ArrayLike] | None = None
    options: dict[str, Any] = field(default_factory=dict)

    def controller(self, **options: Any) -> Controller:
        """This design's controller. The keywords are those of :class:`Controller`."""
        design = {name: getattr(self, name) for name in _DESIGN}
        return Controller(self.model, self.cost, self.horizon, **(design | self.options | options))

    def run(
        self, steps: int | None = None, *, progress: Progress | None = None, **options: Any
    ) -> ClosedLoop:
        """Simulate the closed loop. Other keywords, such as ``engine``, go to :class:`Controller`."""
        steps = count("steps", self.steps if steps is None else steps, 1, MAX_STEPS)
        count("replan_every", self.replan_every, 1, count("horizon", self.horizon))
        with self.controller(**options) as controller:
            return self.simulate(controller, steps, progress)

    def signals(self, plant: Plant, steps: int) -> tuple[Floats, Floats]:
        """The reference and the disturbance, with one row for each of so many steps."""
        return (
            sampled("reference", self.reference, steps, plant.names.outputs, plant.sample_time),
            sampled("disturbance", self.disturbance, steps, plant.names.disturbances, plant.sample_time),
        )

    def simulate(self, controller: Controller, steps: int, progress: Progress | None = None) -> ClosedLoop:
        """Run this experiment with a controller that exists already."""
        m, ahead = controller.model, self.horizon if self.preview else 1
        r, w = self.signals(m, steps + ahead)
        x, y = np.empty((steps + 1, m.states)), np.empty((steps, m.outputs))
        x[0] = named_vector("initial_state", self.initial_state, m.names.states)

        def situation(k: int) -> tuple[Floats, Floats, Any]:
            # A model without disturbances is handed what was given, so that the controller can warn of it.
            return x[k], r[k : k + ahead], w[k : k + ahead] if m.disturbances else self.disturbance

        decisions, stopped = [], None
        for k in counted(steps, progress):
            if self.upset is not None:
                x[k] = vector("the state from upset", self.upset(k, x[k].copy()), m.states)
            decision = controller.coast(x[k]) if k % self.replan_every else controller.step(*situation(k))
            try:
                x[k + 1], y[k] = _respond(controller, x[k], w[k], decision)
            except ProblemError as error:
                stopped = f"at step {k}, {error}"
                break
            if self.plant is not None:
                x[k + 1] = vector(
                    "the state from plant", self.plant(k, x[k].copy(), decision.input), m.states
                )
            decisions.append(decision)
            if np.abs(x[k + 1]).max() > _DIVERGED:
                stopped = f"at step {k}, the state diverged"
                break
        n = len(decisions)
        u = np.array([decision.input for decision in decisions]).reshape(n, m.inputs)
        memory = controller.miqp.memory
        earlier = np.vstack([np.tile(controller.initial_input, (memory, 1)), u])

        def problem(k: int) -> fabriqp.Problem:
            return controller.problem(
                *situation(k), previous_input=earlier[k : k + memory] if memory else None
            )

        return ClosedLoop(x[: n + 1], u, y[:n], r[:n], decisions, problem, stopped, m.names, m.sample_time)


def _respond(controller: Controller, x: Floats, w: Floats, decision: Decision) -> tuple[Floats, Floats]:
    """The model's next state and output. Where its logic allows two modes, the plan's is taken."""
    mld, plan, age = controller.model, decision.plan, decision.age
    if plan is not None and (
        age == 0 or mld.allows(x, decision.input, plan.binaries[age], plan.auxiliaries[age], w)
    ):
        return mld.evolve(x, decision.input, plan.binaries[age], plan.auxiliaries[age], w)
    return controller.plant.step(x, decision.input, w)
