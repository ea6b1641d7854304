"""From a search's problem to one in whole numbers alone, with a cost no higher and rows no tighter."""

from dataclasses import dataclass
from math import e, inf, pi

import numpy as np
from scipy.linalg import lapack

from fabriqp.engines.quadratic import Quadratic
from fabriqp.enumeration.piece import Integers, rounding
from fabriqp.search.search import Search
from fabriqp.search.subtrees import Declined
from fabriqp.support.arrays import Floats, Ints
from fabriqp.support.tolerances import PROMISED_MISS

#: A box's relaxation takes the cube of its variables, and cannot be interrupted.
MOST_VARIABLES = 300
#: Each row that the nodes carry costs about as much as a variable.
MOST_CARRIED = 48


@dataclass
class Reduced:
    """The fields of `Integers`, and its box. The host's discrete variables are ``origin + back @ y``."""

    H: Floats
    g: Floats
    constant: float
    A: Floats
    side: Floats
    sure_side: Floats
    doubt: Floats
    constant_doubt: float
    lo: Floats
    hi: Floats
    origin: Floats
    back: Floats

    @property
    def carried(self) -> int:
        return min(len(self.A), MOST_CARRIED)

    def integers(self) -> Integers:
        whole = Integers()
        whole.n, whole.m, whole.carried = len(self.g), len(self.A), self.carried
        for name in ("H", "g", "constant", "A", "side", "sure_side", "doubt", "constant_doubt"):
            setattr(whole, name, getattr(self, name))
        return whole


def _check_suits(search: Search) -> None:
    tree, model = search.tree, search.tree.model
    if np.count_nonzero(tree.lo < tree.hi) > MOST_VARIABLES:
        raise Declined(f"enumeration takes at most {MOST_VARIABLES} discrete variables", final=True)
    if tree.p < model.n:
        continuous, touched = model.is_integer == 0, search.form.qp.touched[: model.sides] != 0
        touched &= model.lower < model.upper
        if touched[: model.n][continuous].any() or model.A[touched[model.n :]][:, continuous].any():
            raise Declined("rows or bounds bind the continuous variables", final=True)


def reduce(search: Search) -> Reduced:
    """Raises Declined."""
    _check_suits(search)
    tree, model = search.tree, search.tree.model
    n, integer = model.n, model.integer
    lo, hi = model.lower[:n].copy(), model.upper[:n].copy()
    lo[integer], hi[integer] = tree.lo, tree.hi
    origin = np.clip(np.where(model.is_integer, np.rint(tree.root_z), tree.root_z), lo, hi)
    free = np.flatnonzero(tree.lo < tree.hi)
    whole, continuous = integer[free], np.flatnonzero((lo < hi) & (model.is_integer == 0))
    if not len(free) or (tree.lo > tree.hi).any() or not np.abs(origin).max() < 1e14:
        raise Declined("nothing was left to enumerate", final=True)
    moving = np.concatenate([continuous, whole])
    cost = Quadratic.about(model.Q, model.c, model.constant, origin)
    if len(moving) < n or (moving != np.arange(n)).any():
        cost = cost.part(np.append(moving, n))
    rows = _Rows(np.zeros((0, len(whole))), np.zeros(0), np.zeros(0))
    if model.m:
        cost, rows = _take_rows(search, cost, origin, moving, len(continuous))
    if len(continuous):
        if (eliminated := cost.without_continuous(len(continuous))) is None:
            raise Declined("the cost is flat along a continuous variable", final=True)
        cost = eliminated
    lo, hi, back = lo[whole] - origin[whole], hi[whole] - origin[whole], np.eye(tree.p)[:, free]
    if (U := _reduction(cost.M[:-1, :-1], rows.A, lo, hi)) is not None:
        T = np.eye(len(U) + 1)
        T[:-1, :-1] = U
        cost, back, (rows, lo, hi) = cost.transformed(T), back @ U, rows.transformed(U, lo, hi)
    M, taken = cost.lowered()
    if not np.abs(M).max() < 1e100:
        raise Declined("the cost's terms are too large to enumerate", final=True)
    rows = rows.by_urgency(lo, hi)
    H, g = np.ascontiguousarray(M[:-1, :-1]), M[-1, :-1].copy()
    constant_doubt = inf if tree.p < n else float(taken[-1])
    return Reduced(
        H,
        g,
        M[-1, -1] / 2,
        rows.A,
        rows.side,
        rows.sure_side,
        taken[:-1],
        constant_doubt,
        lo,
        hi,
        origin[integer],
        back,
    )


@dataclass
class _Rows:
    """No feasible point has ``Ay > side`` in any row, and the caller accepts ``Ay <= sure_side``."""

    A: Floats
    side: Floats
    sure_side: Floats

    def transformed(self, U: Floats, lo: Floats, hi: Floats) -> tuple["_Rows", Floats, Floats]:
        """The rows and the box in new variables. The bounds of any other variable become rows."""
        new_lo, new_hi = np.full(len(U), -inf), np.full(len(U), inf)
        plain = np.abs(U).sum(axis=1) == 1
        old, new = np.nonzero(U * plain[:, None])
        ends = U[old, new] * np.array([lo[old], hi[old]])
        new_lo[new], new_hi[new] = ends.min(axis=0), ends.max(axis=0)
        A = np.concatenate([self.A @ U, U[~plain], -U[~plain]])
        bounds = np.concatenate([hi[~plain], -lo[~plain]])
        sides = np.concatenate([self.side, bounds]), np.concatenate([self.sure_side, bounds + 0.5])
        return _Rows(A, *sides), new_lo, new_hi

    def by_urgency(self, lo: Floats, hi: Floats) -> "_Rows":
        """The rows that some point of the box may violate, with those nearest to the origin first."""
        if not len(self.A):
            return self
        with np.errstate(invalid="ignore", divide="ignore"):
            terms = np.where(self.A == 0, 0.0, np.maximum(self.A * lo, self.A * hi))
            most = terms.sum(axis=1) + rounding(len(lo)) * np.abs(terms).sum(axis=1)
            distance = self.side / np.linalg.norm(self.A, axis=1)
        order = np.argsort(distance, kind="stable")
        order = order[~(most <= self.sure_side)[order] & (self.side[order] < inf)]
        return _Rows(self.A[order], self.side[order], self.sure_side[order])


def _take_rows(
    search: Search, cost: Quadratic, origin: Floats, moving: Ints, continuous: int
) -> tuple[Quadratic, _Rows]:
    """The cost with the equalities in it, and the rows of integers alone. The host sees to the others."""
    model = search.tree.model
    lower, upper, forgiven = (
        model.lower[model.n :],
        model.upper[model.n :],
        model.forgiven[model.n : model.sides],
    )
    A, at = model.A[:, moving], model.A @ origin
    blur = rounding(model.n) * (np.abs(model.A) @ np.abs(origin))
    if (equal := (lower == upper) & A.any(axis=1)).any():
        E = np.column_stack([A[equal], (at - upper)[equal]])
        error = np.zeros_like(E)
        error[:, -1] = blur[equal] + rounding(0) * np.abs(E[:, -1])
        cost = cost.on_equalities(E, error, forgiven[equal], continuous)
    pure = ~A[:, :continuous].any(axis=1)
    A, room = A[pure, continuous:], np.concatenate([(upper - at)[pure], (at - lower)[pure]])
    finite = room < inf
    room, blur, forgiven = room[finite], *(np.tile(each[pure], 2)[finite] for each in (blur, forgiven))
    blur += rounding(0) * np.abs(room)
    sure = room + np.minimum(forgiven, PROMISED_MISS / 2) - blur
    return cost, _Rows(np.concatenate([A, -A])[finite], room + forgiven + blur, sure)


def _reduction(H: Floats, A: Floats, lo: Floats, hi: Floats) -> Floats | None:
    """Reduce the lattice of the variables whose bounds are out of reach, and whose rows are whole.

    The reach is that of the ellipsoid that is expected to hold one point. Those rows stay exact.
    """
    margin = np.minimum(-lo, hi)
    far = np.flatnonzero((margin > 1) & ((np.rint(A) == A) & (np.abs(A) < 2.0**20)).all(axis=0))
    if len(far) < 2:
        return None
    factor, failed = lapack.dpotrf(H[np.ix_(far, far)], lower=1)
    if failed:
        return None
    radius_squared = (2 + len(far) / (2 * pi * e)) * np.exp(2 * np.log(factor.diagonal()).mean())
    far = far[margin[far] ** 2 > radius_squared * lapack.dpotri(factor, lower=1)[0].diagonal()]
    if len(far) < 2:
        return None
    from fabriqp.enumeration import lattice

    if (block := lattice.reduction(H[np.ix_(far, far)])) is None:
        return None
    U = np.eye(len(H))
    U[np.ix_(far, far)] = block
    return U
