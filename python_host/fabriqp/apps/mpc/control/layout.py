"""Where each signal of each step stands in the vector that a plan's matrices act on."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import scipy.sparse

from fabriqp.apps.mpc.control.rules import StageRules
from fabriqp.apps.mpc.plants.mld import MLD
from fabriqp.support.arrays import Floats, Ints

Sparse: TypeAlias = scipy.sparse.csr_matrix


class Layout:
    """The columns of the decisions, then those of the parameters, then those of the states after the first.

    Each attribute that is named after a signal holds its columns, with one row a step.

    Attributes
    ----------
    own
        A step's decisions: (u, d, z), then what its steered rules add, then what its given rules add.
    past
        The remembered steps, newest first: the inputs, and then the marks.
    """

    def __init__(
        self, model: MLD, rules: Sequence[StageRules], horizon: int, offsets: int, memory: int, last_row: bool
    ) -> None:
        m, (steered, given, terminal), self.size = model, rules, 0
        ends = np.cumsum([m.inputs, m.binaries, m.auxiliaries, len(steered.variables), len(given.variables)])
        self.own = self._take(horizon, ends[-1])
        self.u, self.d, self.z, self.steered, self.given = np.split(self.own, ends[:-1], axis=1)
        self.terminal, self.decisions = self._take(1, len(terminal.variables)), self.size
        first, self.offsets = self._take(1, m.states), self._take(1, offsets).repeat(horizon, axis=0)
        w, self.r = np.split(self._take(horizon, m.disturbances + m.outputs), [m.disturbances], axis=1)
        self.w = np.vstack([w, self._take(1, m.disturbances) if last_row else w[-1:]])
        self.past = self._take(memory, m.inputs + len(steered.marks))
        self.one = self._take(1, 1).repeat(horizon, axis=0)
        self.parameters = np.arange(self.decisions, self.size)
        self.x = np.vstack([first, self._take(horizon, m.states)])
        present = np.hstack([self.x[:-1], self.u, self.d, self.z, self.w[:-1]])
        following = np.hstack([self.x[1:], self.u, self.d, self.z, self.w[1:], self.offsets])
        now = np.hstack([present, self.offsets, self.steered])
        self.marks = now[:, steered.marks]
        slots = {
            column: i for i, column in enumerate([*range(m.states, m.states + m.inputs), *steered.marks])
        }
        lags = [self._lagged(now[:, column], slots.get(column), steps) for column, steps in steered.lags]
        own_lags = np.array(lags[: len(m.lags)], int).reshape(-1, horizon).T
        #: The columns that the model's rows act on, and the offsets. Then those of each kind of rule.
        self.of_model = np.hstack([present, own_lags, self.one, self.offsets])
        self.of_steered = np.column_stack([now, *lags, self.one])
        self.of_given = np.hstack([following, self.given, own_lags, self.one])
        self.of_terminal = np.hstack([following[-1:], self.terminal, own_lags[-1:], self.one[-1:]])

    def earlier_inputs(self, steps: int) -> Ints:
        """For each step, the inputs of so many steps before it."""
        return np.column_stack([self._lagged(own, i, steps) for i, own in enumerate(self.u.T)])

    def spread(self, rows: Floats, columns: Ints) -> Sparse:
        """One step's rows for each row of ``columns``, which says where that step's signals stand."""
        (i, j), steps = np.nonzero(rows), len(columns)
        starts = np.r_[0, np.tile(np.bincount(i, minlength=len(rows)), steps).cumsum()]
        entries = (np.tile(rows[i, j], steps), columns[:, j].ravel(), starts)
        return Sparse(entries, shape=(steps * len(rows), self.size))

    def select(self, columns: Ints) -> Sparse:
        return self.spread(np.ones((1, 1)), columns.reshape(-1, 1))

    def _take(self, steps: int, width: int) -> Ints:
        self.size += steps * width
        return np.arange(self.size - steps * width, self.size).reshape(steps, width)

    def _lagged(self, columns: Ints, slot: int | None, steps: int) -> Ints:
        """A signal's columns, later by some steps. If it is not remembered, no row reads those before 0."""
        before = np.full(steps, self.one[0, 0]) if slot is None else self.past[:steps, slot][::-1]
        return np.r_[before, columns][: len(columns)]


def stacked(*matrices: Sparse) -> Sparse:
    return scipy.sparse.vstack(matrices, "csr")
