"""Mixed-integer rounding of sums of rows (Marchand and Wolsey, 2001), of which Gomory's cuts are a case.

Measure each side by its distance t >= 0 from its nearer limit. A sum of rows then reads ``a t = b``. Round a
to whole numbers w on the sides that are whole, and to 0 on the others, and let ``e = a - w`` and
``f = b - floor(b)``. Either ``w t <= floor(b)`` or ``w t >= floor(b) + 1``, and in both cases

    max((1 - f) e, -f e) t >= f (1 - f).

All that only proposes a cut's coefficients. Its side is what `Rows.least` proves for the worse of the cases.
"""

from math import inf

import numpy as np
from scipy.linalg import lapack

from fabriqp.cuts.rows import Cuts, Rows
from fabriqp.support.arrays import Floats

#: A value nearer than this to a whole number gives a cut that is too shallow or too steep.
_LEAST_FRACTION = 0.01
#: A coefficient this much smaller than a cut's largest is dropped, and one this much smaller is noise.
_SLIGHT, _NOISE = 1e-6, 1e-11
#: The most sums of each kind in a round, and the divisors that are tried on each.
_MOST_SUMS, _DIVISORS = 100, 6


class Corner:
    """A point, seen from the nearer limit of each side.

    With ``towards`` 1 or -1, an integer is seen from its lower or its upper bound instead, if it has that.
    """

    def __init__(self, rows: Rows, z: Floats, towards: int = 0) -> None:
        self.rows, self.z, values = rows, z, rows.sides(z)
        self.sign = np.where(rows.hi - values < values - rows.lo, -1.0, 1.0)
        if towards:
            has_bound = np.isfinite(rows.lo if towards > 0 else rows.hi)[: len(z)]
            self.sign[: len(z)][rows.is_integer & has_bound] = towards
        limit = np.where(self.sign < 0, rows.hi, rows.lo)
        self.limit = np.where(np.isfinite(limit), limit, 0.0)
        self.distance = np.maximum(self.sign * (values - limit), 0.0)
        self.is_fixed = rows.lo == rows.hi
        whole_rows = (np.where(rows.is_integer, np.rint(rows.A), 0.0) == rows.A).all(axis=1)
        self.is_whole = np.concatenate([rows.is_integer, whole_rows]) & (self.limit == np.rint(self.limit))
        self.fraction = np.abs(z - np.rint(z)) * rows.is_integer
        self.size = np.concatenate([np.ones(len(z)), np.abs(rows.A).max(axis=1, initial=1e-300)])


def single_rows(corner: Corner) -> Floats:
    """The multipliers that pick each of the tightest rows with a fractional variable."""
    A, n = corner.rows.A, len(corner.z)
    reach = np.abs(A[:, corner.fraction > _LEAST_FRACTION]).max(axis=1, initial=0.0)
    chosen = np.flatnonzero(corner.distance[n:] < reach)
    chosen = chosen[np.argsort(corner.distance[n:][chosen] / reach[chosen], kind="stable")[: 3 * _MOST_SUMS]]
    return (chosen[:, None] == np.arange(len(A))).astype(float)


def tableau_rows(corner: Corner, is_active: np.ndarray) -> Floats:
    """The multipliers that express each fractional variable by sides at their limits, as far as some do.

    Pivoting chooses those sides: active ones first, then others that are tight, and then any variable.
    """
    A, n = corner.rows.A, len(corner.z)
    is_tight = corner.distance <= 1e-7 * corner.size
    is_held = is_active | corner.is_fixed
    free, tight = np.flatnonzero(~(is_held & is_tight)[:n]), np.flatnonzero(is_tight[n:])
    wanted = np.argsort(-corner.fraction[free], kind="stable")[:_MOST_SUMS]
    wanted = wanted[corner.fraction[free[wanted]] > _LEAST_FRACTION]
    y = np.zeros((len(wanted), len(A)))
    if not len(wanted):
        return y
    sides = np.concatenate([free, n + tight])
    weight = np.where(is_tight, np.where(is_held, 1.0, 1e-4), 1e-9)[sides] / corner.size[sides]
    normals = np.concatenate([np.eye(len(free)), A[tight][:, free]])
    factors, swaps, _ = lapack.dgetrf(weight[:, None] * normals)
    order = np.arange(len(sides))
    for k, other in enumerate(swaps.tolist()):
        order[k], order[other] = order[other], order[k]
    basis, unmoved = order[: len(free)], np.arange(len(free), dtype=swaps.dtype)
    solved, _ = lapack.dgetrs(factors[: len(free)], unmoved, normals[wanted].T, trans=1)
    is_row = sides[basis] >= n
    y[:, sides[basis[is_row]] - n] = solved[is_row].T * weight[basis[is_row]]
    sizes = np.abs(y) * corner.size[n:]
    return np.where(sizes > _NOISE * sizes.max(axis=1, keepdims=True), y, 0.0)


def rounded(corner: Corner, y: Floats) -> Cuts:
    """A proven cut from each sum of rows, given by its multipliers, that seems to yield one."""
    A, n = corner.rows.A, len(corner.z)
    on_variables = y @ A
    on_variables[np.abs(on_variables) < _NOISE * (np.abs(y) @ np.abs(A))] = 0.0
    a = np.concatenate([on_variables, -y], axis=1)
    a, b = a * corner.sign, -a @ corner.limit
    divisor = _best_divisors(corner, a, b)
    a, b = a[divisor > 0] / divisor[divisor > 0, None], b[divisor > 0] / divisor[divisor > 0]
    f = (b - np.floor(b))[:, None]
    w = np.where(corner.is_whole & ~corner.is_fixed, np.ceil(a - f), 0.0)
    e = a - w
    slope = np.where(corner.is_fixed, 0.0, np.maximum((1 - f) * e, -f * e))
    cut = _tidied(corner.rows, _in_variables(A, slope * corner.sign))
    # Whatever these two are, every integral point has `split z <= below` or `split z >= below + 1`.
    split = np.rint(_in_variables(A, w * corner.sign)) * corner.rows.is_integer
    below = np.rint(np.floor(b) + (w * corner.sign) @ corner.limit)
    down, up = (((slope + share * e) * corner.sign)[:, n:] for share in (f - 1, f))
    side = np.minimum(
        corner.rows.least(cut, down, -split, -below, 1 - f[:, 0]),
        corner.rows.least(cut, up, split, below + 1, f[:, 0]),
    )
    return Cuts(cut, side).take((side > -inf) & (np.abs(below) < 2.0**52))


def _in_variables(A: Floats, on_sides: Floats) -> Floats:
    return on_sides[:, : A.shape[1]] + on_sides[:, A.shape[1] :] @ A


def _best_divisors(corner: Corner, a: Floats, b: Floats) -> Floats:
    """For each ``a t = b``, the divisor that makes its cut deepest, or 0 if none makes it cut at all."""
    used = a.any(axis=0) & ~corner.is_fixed
    whole, other = used & corner.is_whole, used & ~corner.is_whole
    t = np.minimum(corner.distance, 1e30)
    on_whole, rising, falling = a[:, whole], np.maximum(a[:, other], 0.0), np.maximum(-a[:, other], 0.0)
    inside = np.abs(on_whole) * (t[whole] > 1e-6)
    largest = -np.sort(-np.column_stack([inside, np.zeros((len(a), _DIVISORS))]), axis=1)[:, : _DIVISORS - 1]
    tried = np.column_stack([largest, np.abs(on_whole).max(axis=1, initial=0.0)])
    sums = [part @ t[other] for part in (rising, falling)]
    squares = [part**2 @ corner.size[other] ** 2 for part in (rising, falling)]
    best, deepest = np.zeros(len(a)), np.full(len(a), 1e-5)
    for k in range(_DIVISORS + 3):
        divisor = tried[:, k] if k < _DIVISORS else best / 2
        usable = divisor > 1e-4 * tried[:, -1]
        scale = np.divide(1.0, divisor, out=np.zeros(len(a)), where=usable)
        f = b * scale - np.floor(b * scale)
        e = on_whole * scale[:, None]
        e -= np.ceil(e - f[:, None])
        slope = np.maximum((1 - f)[:, None] * e, -f[:, None] * e)
        miss = f * (1 - f) - slope @ t[whole] - scale * ((1 - f) * sums[0] + f * sums[1])
        length = (slope**2).sum(axis=1) + scale**2 * ((1 - f) ** 2 * squares[0] + f**2 * squares[1])
        depth = miss / np.sqrt(length + 1e-12)
        better = (np.minimum(f, 1 - f) > _LEAST_FRACTION) & (depth > deepest)
        best, deepest = np.where(better, divisor, best), np.where(better, depth, deepest)
    return best


def _tidied(rows: Rows, cut: Floats) -> Floats:
    """Drop slight coefficients, and lean on a variable's only bound, so that no error points away from it."""
    n = cut.shape[1]
    largest, span = np.abs(cut).max(axis=1, keepdims=True), rows.hi[:n] - rows.lo[:n]
    lean = np.isfinite(rows.lo[:n]).astype(float) - np.isfinite(rows.hi[:n])
    is_slight = np.abs(cut) * np.maximum(np.minimum(span, 1e30), 1.0) < _SLIGHT * largest
    return np.where(is_slight, 0.0, cut) + _NOISE * 100 * largest * lean
