"""Find the weights and signals that have no effect on a controller's inputs, or work against each other."""

from collections.abc import Collection
from typing import Any

import numpy as np
import scipy.linalg

import fabriqp
from fabriqp.apps.mpc.control.condensed import TOLERATED, Condensed
from fabriqp.apps.mpc.signals.advice import warn
from fabriqp.apps.mpc.signals.schedule import Signal, left_out
from fabriqp.support.arrays import Floats

#: Rounding of less than this share of a cost is within the usual gap.
_LEAST_GAP = 1e-4


class Review:
    """Warns of a design's faults when it is made, and of each fault in its signals when that first occurs."""

    def __init__(self, miqp: Condensed, offsets: Collection[str] = ()) -> None:
        self._miqp, self._said, self._estimated = miqp, set[str](), offsets
        m, cost = miqp.model, miqp.cost
        self._weighted: Any = cost.weight("output", m.outputs).any(axis=0)
        self._felt = miqp.disturbances_felt()
        # A price may be anything. But a big-M value rests on a bound, and so may the convexity of a max.
        self._bounded: Any = (
            self._felt
            if cost.formula and miqp.stages.steered.variables
            else miqp.disturbances_felt(linear=False)
        )
        self._check_weights()
        self._check_growth()
        if offsets and self._weighted.any() and cost.has("input"):
            warn("the input weight pulls against the reference, and leaves an offset. Use input_change")
        # The outputs of the states that cost nothing at the end. A reference among them meets no pull.
        terminal = cost.weight("terminal", m.states)
        self._pull = None
        if terminal.any() and cost.state_target is None and self._weighted.any():
            free = np.column_stack([m.C @ scipy.linalg.null_space(terminal), m.D1, m.Dw])[self._weighted]
            self._pull = np.eye(len(free)) - free @ np.linalg.pinv(free)

    def _check_weights(self) -> None:
        miqp, cost = self._miqp, self._miqp.cost
        # A tail cost with a constant stands for the rest of an endless sum, whose first term belongs with it.
        for term in () if cost.terminal_constant else miqp.idle_terms:
            if term in ("binary", "auxiliary"):
                warn(f"the {term} weight has no effect: the model has no {term} variable")
            elif term == "output" and miqp.horizon == 1:
                warn(
                    "the output weight has no effect at horizon 1: the only output in the cost is the "
                    "present one, which the input cannot change. Use a horizon of 2 or more"
                )
            else:
                warn(f"the {term} weight has no effect: no input changes it in {miqp.horizon} steps")
        if cost.state_target is not None and cost.state is None and cost.terminal is None:
            warn("state_target has no effect without a state or terminal weight")
        if cost.input_target is not None and cost.input is None:
            warn("input_target has no effect without an input weight")

    def _check_growth(self) -> None:
        miqp = self._miqp
        if (remaining := miqp.feedback.remaining) * np.finfo(float).eps > _LEAST_GAP:
            self._once("digits", self._loss(remaining))

    def _loss(self, amplification: float) -> str:
        horizon = self._miqp.horizon
        most = int(
            horizon * np.log(100 * TOLERATED) / np.log(max(min(amplification, 1e300), 100 * TOLERATED))
        )
        return (
            f"the plant is unstable, and its inputs cannot hold it as a feedback would. Over {horizon} steps "
            "rounding grows so much that a plan may be poor, and is then called feasible and not optimal"
        ) + f". Use a horizon of about {most}" * (0 < most < horizon)

    def trusts(self, result: fabriqp.Result, parameters: Floats) -> bool:
        """Whether rounding has left enough digits for the solver's proof to mean anything."""
        miqp = self._miqp
        if miqp.feedback.amplification <= TOLERATED or result.x is None or result.objective is None:
            return True
        if miqp.rounding(result.x, parameters) <= _LEAST_GAP * max(abs(result.objective), 1e-2):
            return True
        self._once("digits", self._loss(miqp.feedback.remaining))
        return False

    def note_failed_reading(self) -> None:
        self._once(
            "reading", "a state, reference or disturbance is NaN or impossible, so the step falls back"
        )

    def note_no_recovery(self) -> None:
        if self._miqp.reach:
            self._once("recovery", "no plan keeps the limits, and the horizon is too long for a recovery")

    def check_given(self, reference: Signal, disturbance: Signal) -> None:
        """Warn of a signal that matters, but that was left out. No reference at all is a plain zero."""
        names = self._miqp.model.names
        for kind, signal, own, matters in (
            ("reference", 0 if reference is None else reference, names.outputs, self._weighted),
            ("disturbance", disturbance, names.disturbances, self._felt),
        ):
            absent = [name for name in left_out(signal, own) if matters[own.index(name)]]
            if absent := [name for name in absent if kind == "reference" or name not in self._estimated]:
                self._once(
                    f"no {kind}", f"no {kind} is given for {', '.join(absent)}, so it is taken as zero"
                )

    def check(self, reference: Floats, disturbance: Floats, disturbed: bool) -> None:
        """Check a step's signals. ``disturbed`` is whether a disturbance other than zero was passed."""
        m = self._miqp.model
        if disturbed:
            self._check_disturbance(disturbance)
        if not self._weighted.all() and reference.any():
            ignored = reference.any(axis=0) & ~self._weighted
            one_for_all = self._weighted.any() and (reference == reference[:, :1]).all()
            if ignored.any() and not one_for_all:
                name = m.names.outputs[ignored.argmax()]
                self._once("reference", f"the reference for {name} has no effect: it has no output weight")
        if self._pull is not None:
            last = reference[-1, self._weighted]
            if np.abs(self._pull @ (last - m.D5[self._weighted])).max() > 1e-9 * np.abs(last).max() > 0:
                self._pull = None
                weight = "state" if self._miqp.cost.terminal is None else "terminal"
                warn(
                    f"the {weight} weight pulls the terminal state to zero, against the reference, so the "
                    "output may settle short of it. Give a state_target that fits, or drop the weight"
                )

    def _check_disturbance(self, disturbance: Floats) -> None:
        m = self._miqp.model
        if not m.disturbances:
            self._once("disturbance", "the disturbance has no effect: the model takes none")
        elif (ignored := disturbance.any(axis=0) & ~self._felt).any():
            name = m.names.disturbances[ignored.argmax()]
            self._once(
                "disturbance", f"the disturbance {name} has no effect: nothing in the plan depends on it"
            )
        lower, upper = m.disturbance_bounds
        if (outside := ((disturbance < lower) | (disturbance > upper)).any(axis=0) & self._bounded).any():
            name = m.names.disturbances[outside.argmax()]
            self._once("bounds", f"the disturbance {name} leaves its bounds, so good plans may be missed")

    def _once(self, topic: str, message: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            warn(message)
