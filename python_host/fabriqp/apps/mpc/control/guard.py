"""The input nearest to a wanted one that keeps the hard rules on inputs. Every fallback passes through it."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from fabriqp.apps.mpc.control.condensed import Condensed
from fabriqp.apps.mpc.control.layout import Sparse, stacked
from fabriqp.apps.mpc.control.parametric import Parametric
from fabriqp.apps.mpc.control.planner import Planner
from fabriqp.apps.mpc.formulas.leeway import widths
from fabriqp.support.arrays import Floats, Ints

#: A whole input's pull to its last value, in its own steps. It only settles ties.
_STAYING = 0.1
_SAME = 1e-7


class Guard(Parametric):
    """The first step of a plan, with the distance from the wanted input as its cost.

    Its parameters are the wanted input, and then the plan's. Its variables begin with the input. If it is
    ``blind``, it keeps only the rows that read neither a state nor a disturbance.

    Attributes
    ----------
    marks, switches
        The matrices that give from its s the marks to remember, and the (d, z) that an observer in C needs.
    """

    def __init__(self, miqp: Condensed, blind: bool) -> None:
        m, at, n = miqp.model, miqp.stages.layout, miqp.variables
        rows = miqp.labelled[miqp.labelled.on_inputs & (miqp.labelled.step == 0)]
        if blind:
            measured = n + np.arange(at.one[0, 0] - at.past.size - at.decisions)
            rows = rows[rows.matrix[:, measured].getnnz(axis=1) == 0]
        marks, switches = (Sparse(miqp.signals(columns)) for columns in (at.marks[0], _watched(miqp)))
        used = np.union1d(np.arange(m.inputs), np.r_[rows.matrix.indices, marks.indices, switches.indices])
        used, size = used[used < n], len(at.parameters)

        def own(matrix: Sparse) -> Sparse:
            return scipy.sparse.hstack(
                [matrix[:, used], Sparse((matrix.shape[0], m.inputs)), matrix[:, n:]], "csr"
            )

        def unit(first: int) -> Any:
            return scipy.sparse.eye(m.inputs, len(used) + m.inputs + size, first)

        # Weights that differ a little make the nearest input the same for every solver.
        scale = (1 + 0.01 * np.arange(m.inputs) / m.inputs) / widths(m.input_bounds)
        root = [scipy.sparse.diags(scale) @ (unit(0) - unit(len(used)))]
        if miqp.memory:
            last = unit(len(used) + m.inputs + at.past[0, 0] - at.decisions)
            pull = Sparse(scipy.sparse.diags(_STAYING * scale / widths(m.input_bounds)) @ (unit(0) - last))
            root.append(pull[m.integer_inputs])
        cost = stacked(*root), np.zeros(len(used) + m.inputs + size), None
        whole = np.flatnonzero(np.isin(used, miqp.integer))
        super().__init__(
            cost, (own(rows.matrix), rows.lower, rows.upper), (miqp.lb[used], miqp.ub[used]), whole
        )
        self.marks, self.switches = own(marks).toarray(), own(switches).toarray()
        self._widths = widths(m.input_bounds)

    @cached_property
    def planner(self) -> "Planner[Guard]":
        return Planner(self, engine="nnls", rel_gap=1e-6, abs_gap=1e-9, node_limit=10_000)

    def nearest(self, wanted: Floats, parameters: Floats) -> tuple[Floats, Floats] | None:
        """The input and its marks. None if the rows cannot be met, or read a parameter that has no value."""
        given = np.concatenate([wanted, parameters])
        if np.isnan(given[self.felt()]).any():
            return None
        given = np.nan_to_num(given)
        if (x := self.planner.solve(given).x) is None:
            return None
        u = x[: len(wanted)]
        return np.where(np.abs(u - wanted) <= _SAME * self._widths, wanted, u), self.marks @ np.r_[x, given]


def _watched(miqp: Condensed) -> Ints:
    at = miqp.stages.layout
    return np.r_[at.d[0], at.z[0]] if miqp.restrictions.offsets else np.zeros(0, int)


def guards(miqp: Condensed) -> list[Guard]:
    """The guards to try in turn. There are none if only their bounds restrict the inputs."""
    rows, at = miqp.labelled, miqp.stages.layout
    hard = rows.on_inputs & (rows.step == 0) & ((rows.label != "") | miqp.stages.handwritten)
    if not hard.any() and not at.marks.size and not len(_watched(miqp)):
        return []
    seeing, blind = Guard(miqp, False), Guard(miqp, True)
    return [seeing] * (len(seeing.lower) > len(blind.lower)) + [blind]
