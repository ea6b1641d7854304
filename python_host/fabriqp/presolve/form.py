"""A problem, presolved and factored: what a search runs on."""

from collections.abc import Generator, Iterator
from math import inf

import numpy as np
from scipy.linalg import lapack

from fabriqp.compiled.stopwatch import clock
from fabriqp.compiled.structs import padded
from fabriqp.errors import ProblemError
from fabriqp.nnls.state import QP
from fabriqp.presolve import cholesky, convexity, passes
from fabriqp.presolve.elimination import Basis
from fabriqp.presolve.model import Model
from fabriqp.presolve.reduction import FLAT, Cost
from fabriqp.presolve.relaxation import Relaxation
from fabriqp.presolve.shifts import Shifts, two_valued
from fabriqp.presolve.sums import Sum
from fabriqp.problem import Problem
from fabriqp.support.arrays import Floats, Ints
from fabriqp.support.memory import claim_headroom

PROXIMAL_WEIGHT = 1e-6
#: A big M is tightened if that divides it by so much. Tightening ties the matrix to the sides, so a form
#: that expects updates does it only where the numbers are in danger.
_BIG_M_GAIN = {False: 1.05, True: 1e4}
#: With fewer two-valued variables than this, moving their curvature takes longer than it saves.
_WORTH_RESHAPING = 24
#: With more, the sweeps that choose their shift would hold up a time limit.
_MOST_TO_SWEEP = 400
#: An update that changes the size of the cost by this factor calls for new proximal weights.
_STALE_WEIGHTS = 1e3
#: The set-up looks at the clock after about so many multiplications, and not at all if it needs fewer.
_SLICE = 500_000_000


class Form:
    """A problem's variables, then one binary for each ``either`` row, with the equalities eliminated.

    ``feasible`` is False if presolve alone proves that there is no solution. A large set-up stops at the
    ``deadline``, and nothing but :meth:`set_up` and :meth:`update` may be used until it is finished.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        presolve: bool = True,
        reusable: bool = False,
        updated: bool = False,
        proximal_weight: float = PROXIMAL_WEIGHT,
        strict: bool = False,
        deadline: float = inf,
    ) -> None:
        self.problem, self.presolve, self.reusable = problem, presolve, reusable
        self._proximal_weight, self._strict = proximal_weight, strict
        self._big_m_gain = inf if updated or not presolve else _BIG_M_GAIN[reusable]
        self.ready, self.factorings = False, 0
        self._steps: Iterator[None] | None = None
        self.set_up(deadline)

    def set_up(self, deadline: float = inf) -> bool:
        """Go on with the set-up until the deadline. True once it is finished."""
        if not self.ready:
            steps, self._steps = self._steps or self._set_up(), None  # after an exception, it starts again
            for _ in steps:
                if clock() >= deadline and self._is_large:
                    self._steps = steps
                    return False
            self.ready = True
        return True

    def _set_up(self) -> Iterator[None]:
        self._selection: passes.Selection | None = None
        self.model = model = _new_model(self.problem)
        model.strictness, self._is_large = self._strict, model.sides * model.n**2 > _SLICE
        self._set_vectors()
        self.basis = _new_basis(model)
        step = _SLICE // (100 * model.n) + 1
        for first in range(0, model.m, step):
            passes.compress(model, first, min(first + step, model.m))
            yield
        self.feasible = self._factored = passes.analyse(model, True, self.presolve, self._big_m_gain)
        if not self.feasible:
            return
        while not passes.solve_equalities(model, self.basis, _SLICE // 4):
            yield
        n, rows, size = model.n, model.sides + model.steep, padded(max(self.basis.free, 1))
        self.cost = Cost(n=n, size=size, most=self.basis.rank)
        self.shifts = Shifts(model, self.basis, self.cost)
        self.qp = qp = QP(n=n, rows=rows, size=size, positions=size + 1, entries=rows * (size // 12))
        if self._is_large:
            claim_headroom()
        qp.relative_weight, qp.wants_multipliers = self._proximal_weight, model.p == 0
        yield from self._factor()
        if self.presolve and model.p >= _WORTH_RESHAPING and not qp.proximal:
            yield from self._move_spare_curvature()
        passes.load(model, self.basis, self.cost, qp)

    def update(self, problem: Problem) -> bool:
        """Take the vectors of a problem with the same matrices. False if it needs a form of its own."""
        self.set_up()
        model, before = self.model, self.problem
        same_sides = all(
            getattr(problem, name) is getattr(before, name) for name in ("l", "u", "g", "lb", "ub")
        )
        if not self._factored or (model.tightened and not same_sides):
            return False
        self.problem = problem
        self._set_vectors()
        if not same_sides and ((model.lower != model.upper) & (self.basis.is_equality != 0)).any():
            return False
        if self.basis.displaced or model.strictness:
            self.basis.near[:] = model.strictness = 0.0
        if not model.tightened:
            self.feasible = passes.analyse(model, False, self.presolve, inf)
        model.cost_step *= not model.tightened
        if not self.feasible:
            return True
        if not self.shifts.still_hold():
            return False
        passes.load(model, self.basis, self.cost, self.qp)
        if not 1 / _STALE_WEIGHTS < self.cost.growth < _STALE_WEIGHTS:
            self.cost.scale = 0.0
            for _ in self._factor_again():
                pass
        return True

    def move_origin(self, z: Floats) -> None:
        """Measure from a point near the solution, so that less cancels."""
        self.basis.near[:] = np.where(self.model.is_integer, np.rint(z), z)
        passes.load(self.model, self.basis, self.cost, self.qp)

    def resize(self, z: Floats, strictness: float, deadline: float) -> bool:
        """Learn the sizes of the variables and the cost from a point near the solution, and factor again.

        As with :meth:`set_up`, False means that the deadline came first.
        """
        model, size = self.model, np.abs(z)
        np.maximum(model.width, size, out=model.width, where=model.is_integer == 0)
        self.cost.scale = max(np.abs(model.c) @ size + abs(z @ model.Q @ z), 1e-6 * self.cost.typical)
        model.strictness = strictness
        passes.follow_widths(model)
        self.ready, self._steps = False, self._factor_again()
        return self.set_up(deadline)

    def discrete_values(self, z: Floats) -> Floats:
        """What a point of the problem makes of the discrete variables; NaN where that is not known."""
        Abar, lbar, ubar = self.problem.either
        known = ~np.isnan(z)
        activity = Abar @ np.where(known, z, 0.0)
        upper = np.where(Abar[:, ~known].any(axis=1), np.nan, ubar - activity < activity - lbar)
        return np.rint(np.concatenate([z[self.problem.integer], upper]))

    def relaxation(self) -> tuple[Relaxation, Ints]:
        """The relaxation for a batch engine, and the side that each of its rows is."""
        model, qp, free = self.model, self.qp, self.basis.free
        passes.imply_row_sides(model)
        lo = np.where(model.lo > -inf, model.lo, model.implied_lo)
        hi = np.where(model.hi < inf, model.hi, model.implied_hi)
        wanted = (model.lo > -inf) | (model.hi < inf)
        if not self.reusable:
            redundant = (model.implied_lo >= model.lo) & (model.implied_hi <= model.hi)
            wanted[model.n :] &= ~redundant[model.n :]
        wanted[: model.n] |= (qp.weight > 0) & (hi - lo < inf)[: model.n]
        wanted &= qp.norm[: model.sides] > 0
        wanted[model.integer] = False
        chosen = self._select(np.flatnonzero(wanted))
        sides = chosen.side
        c, offset = self.cost.c[:free].copy(), qp.offset[sides]
        vectors = offset, lo[sides], hi[sides]
        return Relaxation(self._Q, c, qp.constant, chosen.A, *vectors, model.p, qp.forgiven[sides]), sides

    def _select(self, sides: Ints) -> passes.Selection:
        """The discrete rows and at least these others; the same arrays as last time if they will do."""
        model, free = self.model, self.basis.free
        if self._selection is None:
            H = self.cost.H[:free, :free]
            self._Q = (H + H.T) / 2
        elif np.isin(sides, self._selection.side, kind="table").all():
            return self._selection
        else:
            sides = np.union1d(sides, self._selection.side[model.p :])
        self._selection = chosen = passes.Selection(count=model.p + len(sides), free=free)
        np.concatenate([model.integer, sides], out=chosen.side)
        passes.select_rows(model, self.basis, chosen)
        return chosen

    def _set_vectors(self) -> None:
        problem, model = self.problem, self.model
        model.constant = problem.constant
        if model.n == len(problem.c):
            model.c[:] = problem.c
            np.concatenate((problem.lb, problem.l, problem.g), out=model.lower)
            np.concatenate((problem.ub, problem.u, problem.g), out=model.upper)
            return
        _, lbar, ubar = problem.either
        model.c[: len(problem.c)] = problem.c
        np.concatenate((problem.lb, 0 * lbar, problem.l, problem.g, lbar), out=model.lower)
        np.concatenate((problem.ub, ubar > lbar, problem.u, problem.g, lbar), out=model.upper)

    def _factor_again(self) -> Iterator[None]:
        yield from self._factor()
        passes.load(self.model, self.basis, self.cost, self.qp)

    def _factor(self) -> Iterator[None]:
        """Factor the Hessian, with a proximal weight on as few variables as will do."""
        self.factorings += 1
        if (yield from self._try_factor(weigh=True)):
            return
        if self.shifts.ranges is None and self.shifts.convexify(self.problem.names):
            self._selection = None  # engines must see the new Hessian
            if (yield from self._try_factor(weigh=True)):
                return
        yield
        cost, free = self.cost, self.basis.free
        variables, nominal = self.basis.free_variable[:free], cost.nominal[:free]
        scale = nominal**-0.5
        scaled = cost.H[:free, :free] * scale * scale[:, None]
        _, pivots, rank, _ = lapack.dpstrf(scaled, tol=100 * FLAT)
        flat = pivots[rank if scaled.diagonal().max() > 100 * FLAT else 0 :] - 1
        self.qp.weight[variables[flat]] = nominal[flat]
        for growth in (1.0, 1e1, 1e2, 1e3, 1e4):
            if (yield from self._try_factor(weigh=False)):
                return
            # However small the cost's scale, a weight must outdo the rounding in its variable's curvature.
            self.qp.weight[variables] = growth * np.maximum(nominal, 1e-13 * cost.H.diagonal()[:free])
        raise ProblemError("the Hessian cannot be factored: it is not convex, or its entries overflow")

    def _try_factor(self, *, weigh: bool) -> Generator[None, None, bool]:
        model, basis, cost, qp = self.model, self.basis, self.cost, self.qp
        if weigh:
            step = _SLICE // (8 * (basis.rank + 4) * qp.size) + 1
            for first in range(0, model.n, step):
                passes.reduce_cost(model, basis, cost, qp, first, min(first + step, model.n))
                yield
        step = max(_SLICE // (model.n * qp.size), 256)
        for first in range(0, qp.rows, step):
            last = min(first + step, qp.rows)
            passes.reduce(model, basis, cost, qp, first, last)
            if not (
                passes.divide(cost, qp, first, last)
                if qp.size <= cholesky.LARGEST
                else cholesky.divide_by_lapack(cost, qp.M[first:last], first == 0)
            ):
                return False
            yield
        return passes.index(basis, cost, qp)

    def _move_spare_curvature(self) -> Iterator[None]:
        model = self.model
        binary = two_valued(model, *((model.lower, model.upper) if self.reusable else (model.lo, model.hi)))
        binary = binary[self.qp.norm[binary] > 0]
        if len(binary) >= _WORTH_RESHAPING:
            self.shifts.add_for_free(binary, self._shift_of(binary))
            yield from self._factor()

    def _shift_of(self, binary: Ints) -> Floats:
        """A cost that had to be made convex gains most from one that is chosen for its linear part too.

        That choice knows nothing of inequalities, and can be very poor where they bind.
        """
        model, rows = self.model, self.qp.M[binary]
        compliance = rows @ rows.T
        has_inequalities = (model.lower < model.upper)[model.n :].any()
        if self.shifts.ranges is not None and not has_inequalities and len(binary) <= _MOST_TO_SWEEP:
            from fabriqp.enumeration.binaries import best_shift

            passes.load(self.model, self.basis, self.cost, self.qp)
            centre = self.qp.offset[binary] - rows @ self.qp.cost - self.model.lo[binary]
            hessian = convexity.stiffness(compliance)
            if hessian is not None and (shift := best_shift(hessian, centre)) is not None:
                return shift
        return -convexity.spare_curvature(compliance, min(12, int(3e9 / len(rows) ** 3)))


def _new_model(problem: Problem) -> Model:
    Q, A, integer = problem.Q, problem.A, problem.integer
    if len(problem.G):
        A = np.concatenate((A, problem.G))
    Abar, lbar, ubar = problem.either
    if extra := len(Abar):
        integer = np.concatenate((integer, len(Q) + np.arange(extra)))
        Q = np.pad(Q, (0, extra))
        A = np.block([[A, np.zeros((len(A), extra))], [Abar, np.diag(lbar - ubar)]])
    m, n = A.shape
    entries = m * n if m * n < 1 << 16 else int(np.count_nonzero(A))
    model = Model(n=n, m=m, p=len(integer), sides=n + m, row_ends=m + 1, column_ends=n + 1, entries=entries)
    model.Q, model.A, model.integer, model.sum = Q, A, integer, Sum()
    return model


def _new_basis(model: Model) -> Basis:
    is_equality = model.lower == model.upper
    is_equality[model.integer] = False  # a fixed integer stays a row, so that an update can free it
    count = int(np.count_nonzero(is_equality))
    basis = Basis(n=model.n, sides=model.sides, most=min(count, model.n))
    if count:
        basis.is_equality[:] = is_equality
    return basis
