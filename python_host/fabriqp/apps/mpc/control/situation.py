"""What a controller knows at a step: its readings, what lies ahead, and what it remembers."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fabriqp.apps.checks import matrix, vector
from fabriqp.apps.mpc.control.condensed import Condensed
from fabriqp.apps.mpc.control.observer import Filter
from fabriqp.apps.mpc.signals.names import Values, in_order
from fabriqp.apps.mpc.signals.schedule import Signal, sampled
from fabriqp.support.arrays import Floats

#: A reading of this size comes from a sensor that has failed, as NaN does.
_IMPLAUSIBLE = 1e15


class Situation:
    """It is made anew by a reset. A reading that cannot be right is NaN in it.

    Attributes
    ----------
    state, reference, disturbance
        With an observer, the state is its estimate, and is followed by the offsets.
    earlier
        The inputs and marks of the last steps, newest first.
    parameters
        Those of the MIQP, for the step that was last begun.
    """

    def __init__(self, miqp: Condensed, observer: Filter | None, initial_input: Floats) -> None:
        self._miqp, self._model, self._filter, self._elapsed = miqp, miqp.model, observer, 0
        at_rest = np.r_[initial_input, miqp.stages.steered.marks_at_rest(initial_input)]
        self.earlier: Floats = np.tile(at_rest, (miqp.memory, 1))
        self.state = observer.initial if observer else np.zeros(miqp.model.states)
        self.reference, self.disturbance = self.signals(None, None)
        self.parameters: Floats | None = None
        self._last_known = self.disturbance[0]

    def signals(self, reference: Signal, disturbance: Signal, gaps: bool = True) -> tuple[Floats, Floats]:
        """A row for each step from now on."""
        names, steps = self._model.names, self._miqp.horizon
        how: dict[str, Any] = {"sample_time": self._model.sample_time, "elapsed": self._elapsed, "gaps": gaps}
        r = sampled("reference", reference, steps, names.outputs, **how)
        w = sampled("disturbance", disturbance, steps + 1, names.disturbances, **how)
        return _checked(r), _checked(w, self._model.binary_disturbances)

    def recall(self, previous_input: Values) -> Floats:
        """What is remembered, with the newest inputs replaced by those given that have a value."""
        m, earlier = self._model, self.earlier.copy()
        listed = in_order("previous_input", previous_input, m.names.inputs)
        given = _checked(matrix("previous_input", listed, None, m.inputs, gaps=True)[::-1][: len(earlier)])
        np.copyto(earlier[: len(given), : m.inputs], given, where=~np.isnan(given))
        return earlier

    def begin(self, readings: Values, reference: Floats, disturbance: Floats, earlier: Floats) -> Floats:
        """Take in a step's state or measurements, and return its parameters."""
        m, observer = self._model, self._filter
        what, names = ("the measurement", observer.measured) if observer else ("state", m.names.states)
        given = vector(what, in_order(what, readings, names), len(names), gaps=True)
        self.reference, self.disturbance, self.earlier = reference, disturbance, earlier
        if observer:
            before = observer.predict(self.state, self._last_known, earlier) if self._elapsed else None
            self._last_known = np.where(np.isnan(disturbance[0]), self._last_known, disturbance[0])
            self.state = observer.correct(before, _checked(given), self._last_known, earlier)
        else:
            self.state = _checked(given, m.binary_states)
        self.parameters = self._miqp.parameters(_checked(self.state.copy()), reference, disturbance, earlier)
        return self.parameters

    def end(self, u: Floats, marks: Floats) -> None:
        """Remember a step's decision, and move on."""
        if len(self.earlier):
            self.earlier = np.vstack([np.concatenate([u, np.rint(marks)]), self.earlier[:-1]])
        ahead = self.reference, self.disturbance
        self.reference, self.disturbance = (np.concatenate([rows[1:], rows[-1:]]) for rows in ahead)
        self._elapsed += 1


def _checked(values: Floats, binary: Sequence[int] = ()) -> Floats:
    """Readings, with NaN in place of each that cannot be right."""
    values[~(np.abs(values) < _IMPLAUSIBLE)] = np.nan
    for i in binary:
        nearest = np.clip(np.rint(values[..., i]), 0, 1)
        values[..., i] = np.where(np.abs(values[..., i] - nearest) < 1e-3, nearest, np.nan)
    return values
