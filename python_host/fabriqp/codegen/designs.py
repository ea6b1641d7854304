"""A controller's constant tables: the fields of ``controller_tables`` in c/controller/prefix_data.h."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fabriqp.apps.mpc import Controller
from fabriqp.apps.mpc.control.condensed import Condensed
from fabriqp.apps.mpc.control.guard import Guard, guards
from fabriqp.apps.mpc.signals.advice import warn
from fabriqp.codegen import factors
from fabriqp.codegen.precision import Precision
from fabriqp.codegen.source import Sparse, Table
from fabriqp.support.arrays import Floats, Ints


class Places:
    """Where each signal stands among the C's parameters, which have so many ``rows`` of preview.

    Attributes
    ----------
    of_plan
        For each of a plan's parameters, the one of the C that it reads.
    """

    def __init__(self, miqp: Condensed, rows: int, observed: bool) -> None:
        m, at, self.size = miqp.model, miqp.stages.layout, 0
        self.state, self.offsets = self._take(m.states), self._take(at.offsets.shape[1])
        self.reference, self.disturbance = self._take(rows, m.outputs), self._take(rows, m.disturbances)
        self.earlier = self._take(*at.past.shape)
        self.input, self.marks = self._take(m.inputs), self._take(at.marks.shape[1])
        self.switches = self._take(observed * (m.binaries + m.auxiliaries))
        self.held, self.one = self._take(m.disturbances), self._take(1)
        places, holding = np.zeros(at.size, int), np.minimum(np.arange(miqp.horizon), rows - 1)
        places[at.x[0]], places[at.offsets[0]], places[at.one] = self.state, self.offsets, self.one
        places[at.r], places[at.w[:-1]] = self.reference[holding], self.disturbance[holding]
        places[at.past] = self.earlier
        self.of_plan = places[at.parameters]

    def spread(self, matrix: Floats, *places: Ints) -> Floats:
        """A matrix whose columns act on these places, as one that acts on all of the parameters."""
        spread = np.zeros((self.size, len(matrix)))
        np.add.at(spread, np.concatenate(places), matrix.T)
        return spread.T

    def _take(self, *shape: int) -> Ints:
        first, self.size = self.size, self.size + int(np.prod(shape))
        return np.arange(first, self.size).reshape(shape)


class Designs:
    """The MIQPs of a controller, and everything else that its C reads.

    The ``solutions`` of recorded steps give only the scales.
    """

    def __init__(
        self, twin: Controller, rows: int, precision: Precision, solutions: Sequence[Floats]
    ) -> None:
        usual = self.usual = twin.miqp.variant(tolerated=precision.tolerated)
        self.plans = [usual, *usual.recoveries()]
        if self.plans[-1].restrictions.bending and self.plans[-1].variables > factors.MAX_VARIABLES:
            warn("the recovery that bends rules on inputs is too large for C, which falls back in its place")
            self.plans.pop()
        factors.check_size(self.plans[-1].variables)
        self.guards, self._precision = guards(usual), precision
        at = self.places = Places(usual, rows, twin.filter is not None)
        m, later = usual.model, usual.successors()
        designs = [self._plan(miqp, solutions) for miqp in self.plans] + list(map(self._guard, self.guards))
        initial, limits = np.zeros(at.size), np.outer([-np.inf, np.inf], np.ones(at.size))
        twin.reset()
        initial[at.earlier], initial[at.one] = twin.earlier, 1.0
        initial[np.r_[at.input, at.marks]] = twin.earlier[0] if usual.memory else twin.initial_input
        if twin.filter:
            initial[np.r_[at.state, at.offsets]] = twin.filter.initial
        limits[:, at.of_plan] = usual.plausible()
        binary = np.r_[
            at.state[list(m.binary_states)], at.disturbance[:, list(m.binary_disturbances)].ravel()
        ]
        self.tables: dict[str, Any] = {
            "designs": designs,
            "sunk": list(map(self._sunk, self.plans)),
            **({"filter": self._observer(twin)} if twin.filter else {}),
            "initial": Table(initial),
            "least": limits[0],
            "most": limits[1],
            "binary": np.isin(np.arange(at.size), binary).astype(int),
            "successor": np.where(later >= 0, later, usual.variables),
            "safe_input": twin.safe_input,
        }

    def reads(self, places: Ints) -> bool:
        """Whether any of these parameters matters."""
        felt = [self.places.of_plan[miqp.felt()] for miqp in self.plans]
        return bool(np.isin(places, np.concatenate(felt)).any())

    def _plan(self, miqp: Condensed, solutions: Sequence[Floats]) -> dict[str, Any]:
        at, watched = miqp.stages.layout, len(self.places.switches)
        columns = np.r_[at.marks[0], np.r_[at.d[0], at.z[0]][:watched], at.u[: miqp.lasting].ravel()]
        return self._design(miqp, self.places.of_plan, miqp.signals(columns), solutions, self.usual.variables)

    def _guard(self, guard: Guard) -> dict[str, Any]:
        at = self.places
        readout = np.vstack([guard.marks, guard.switches, np.eye(len(at.input), len(guard.linear))])
        return self._design(guard, np.r_[at.input, at.of_plan], readout, (), guard.variables)

    def _design(
        self,
        miqp: Condensed | Guard,
        places: Ints,
        readout: Floats,
        solutions: Sequence[Floats],
        leading: int,
    ) -> dict[str, Any]:
        """The C's ``design``. The variables after the ``leading`` ones are a recovery's slacks."""
        n, spread = miqp.variables, self.places.spread
        moving = miqp.root[miqp.root[:, :n].any(axis=1)]
        root = 2**0.5 * factors.shortened(np.hstack([moving[:, :n], spread(moving[:, n:], places)]))
        slopes, shift = spread(miqp.products[:n], places), spread(miqp.rows[:, n:], places)
        slopes[:, -1] += miqp.linear[:n]
        constant, shift[:, -1] = shift[:, -1].copy(), 0.0
        sides = np.r_[miqp.lb, miqp.lower - constant], np.r_[miqp.ub, miqp.upper - constant]
        cost = Sparse(np.zeros((n, n))), root[:, :n], np.abs(slopes).sum(axis=1)
        tables = factors.tables(
            *cost, miqp.rows[:, :n], sides, miqp.integer, self._precision, solutions, leading
        )
        return tables | {
            "shift": Sparse(np.pad(shift, ((n, 0), (0, 0)))),
            "offset": Sparse(np.vstack([root[:, n:], slopes])),
            "by_variables": Sparse(readout[:, :n]),
            "by_parameters": Sparse(spread(readout[:, n:], places)),
        }

    def _sunk(self, miqp: Condensed) -> dict[str, Any]:
        n, at = miqp.variables, self.places
        root = factors.shortened(at.spread(miqp.root[~miqp.root[:, :n].any(axis=1), n:], at.of_plan))
        products = at.spread(at.spread(miqp.products[n:], at.of_plan).T, at.of_plan)
        products[-1] += at.spread(miqp.linear[None, n:], at.of_plan)[0]
        return {"squares": len(root), "root": Sparse(root), "products": Sparse(products)}

    def _observer(self, twin: Controller) -> dict[str, Any]:
        assert twin.filter is not None
        at, m, stages = self.places, self.usual.model, self.usual.stages
        lags = np.array([at.earlier[steps - 1, i] for i, steps in m.lags], int)
        of_model = at.state, at.input, at.switches, at.held, lags, at.one
        pairs = [row for i in stages.coefficients for row in (m.priced[i].known, m.priced[i].other)]
        sensed = at.state, at.offsets, at.held, lags, at.one
        return {
            "dynamics": Sparse(at.spread(stages.dynamics, *of_model, at.offsets)),
            "measurement": Sparse(at.spread(twin.filter.measurement, *sensed)),
            "gains": Sparse(np.vstack([twin.filter.gain, twin.filter.first_gain])),
            "products": len(stages.coefficients),
            "product": at.switches[m.binaries :][stages.coefficients],
            "factors": Sparse(at.spread(np.reshape(pairs, (-1, sum(map(len, of_model)))), *of_model)),
        }
