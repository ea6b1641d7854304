"""The problem as kernels see it: sparse rows, with the bounds on the variables as the first sides."""

from math import inf

import numpy as np

from fabriqp.compiled.routines import routine
from fabriqp.compiled.structs import Struct, borrowed, floats, ints
from fabriqp.compiled.vectors import dot
from fabriqp.presolve.sums import Sum, add_product, start_sum, sum_of
from fabriqp.support.arrays import Floats, Ints
from fabriqp.support.tolerances import EPSILON, PROMISED_MISS
from fabriqp.support.tolerances import INFEASIBLE_MISS as INFEASIBLE_MISS

_HUGE_MATRIX, _LONG_ROW = 5_000_000, 300


class Model(Struct):
    """``min 1/2 z'Qz + c'z + constant`` with ``lower <= (z, Az) <= upper`` and ``z[integer]`` integral."""

    n: int
    m: int
    p: int
    #: n + m, m + 1, n + 1, and the number of nonzeros in A.
    sides: int
    row_ends: int
    column_ends: int
    entries: int

    # The caller's data, against which every incumbent is checked.
    Q: Floats = borrowed(2)
    A: Floats = borrowed(2)
    integer: Ints = borrowed(1, np.int64)
    c: Floats = floats("n")
    constant: float
    lower: Floats = floats("sides")
    upper: Floats = floats("sides")

    # The presolved rows and their sides.
    start: Ints = ints("row_ends")
    column: Ints = ints("entries")
    value: Floats = floats("entries")
    lo: Floats = floats("sides")
    hi: Floats = floats("sides")
    is_integer: Ints = ints("n")
    #: Bounds that hold for every feasible point, but need not be imposed.
    implied_lo: Floats = floats("sides")
    implied_hi: Floats = floats("sides")
    #: The size of a typical change in each variable and each side's activity.
    width: Floats = floats("n")
    size: Floats = floats("sides")
    #: The miss at which a side counts as violated, and the largest that does not prove infeasibility.
    tolerance: Floats = floats("sides")
    forgiven: Floats = floats("sides")
    #: Unless this is 0, it multiplies the tolerances, and they do not grow with the sides.
    strictness: float
    #: See `lattice`.
    step: Floats = floats("n")
    phase: Floats = floats("n")
    stray: Floats = floats("n")
    magnitude: Floats = floats("n")
    row_phase: float
    row_stray: float
    row_magnitude: float
    #: See `steep`: the steep rows, and the size of each row's light terms; 0 if it has no steep ones.
    steep: int
    steep_row: Ints = ints("m")
    light: Floats = floats("m")
    #: The most by which the convex cost that is solved is above the caller's, and below it.
    excess: float
    shortfall: float
    #: The cost of an integral point is the constant plus a multiple of this, unless it is 0.
    cost_step: float
    #: See `scaling.size_cost`.
    cost_size: float
    #: Whether big-M coefficients were changed, which ties the rows to the present sides.
    tightened: int

    # For propagation: the rows that can tighten a bound, listed by column, and a queue of them.
    column_start: Ints = ints("column_ends")
    column_row: Ints = ints("entries")
    queue: Ints = ints("m")
    queued: Ints = ints("m")
    queue_head: int
    queue_length: int
    #: Set by `measure_row`: its least and greatest activity without the infinite terms, and their counts.
    least: float
    most: float
    least_infinite: int
    most_infinite: int
    margin: float
    widest_term: float
    scratch: Floats = floats("sides")
    logarithm: Floats = floats("entries")
    sum: Sum
    #: Set by `violated_row`: 1 if the row is above its sides, and -1 if below.
    violated_side: float


@routine
def compress_rows(model: Model, first: int, last: int) -> None:
    count, column, value = model.start[first], model.column, model.value
    for i in range(first, last):
        row = model.A[i]
        for j in range(model.n):
            if row[j] != 0.0:
                column[count], value[count] = j, row[j]
                count += 1
        model.start[i + 1] = count


@routine
def is_skipped(model: Model, i: int) -> bool:
    """Whether the optional passes leave a row out: it is long, and the matrix would take them seconds."""
    return model.start[model.m] > _HUGE_MATRIX and model.start[i + 1] - model.start[i] > _LONG_ROW


@routine
def cost(model: Model, z: Floats) -> float:
    total, size = model.constant, abs(model.constant)
    for j in range(model.n):
        if z[j] != 0.0:
            total += z[j] * (0.5 * dot(model.Q[j], z, model.n) + model.c[j])
            size += abs(z[j]) * (abs(model.Q[j][j] * z[j]) + abs(model.c[j]))
    if size <= 1e6 * abs(total):
        return total
    rounded, lost = model.constant, 0.0
    for j in range(model.n):
        if z[j] != 0.0:
            sum_slope(model, j, z, 0.5)
            slope, small = model.sum.rounded, model.sum.lost
            model.sum.rounded, model.sum.lost = rounded, lost + small * z[j]
            add_product(model.sum, slope, z[j])
            rounded, lost = model.sum.rounded, model.sum.lost
    return rounded + lost


@routine
def sum_slope(model: Model, j: int, z: Floats, share: float) -> None:
    """Leave ``c_j + share (Qz)_j`` in ``model.sum``."""
    start_sum(model.sum, model.c[j])
    for k in range(model.n):
        if model.Q[j][k] != 0.0:
            add_product(model.sum, share * model.Q[j][k], z[k])


@routine
def satisfies_rows(model: Model, z: Floats) -> bool:
    """Whether a point meets the caller's own rows."""
    return violated_row(model, z) < 0


@routine
def violated_row(model: Model, z: Floats) -> int:
    """The row of the caller's that a point with whole integers misses by most, or -1."""
    worst, furthest = -1, 1.0
    for i in range(model.m):
        side = model.n + i
        activity = dot(model.A[i], z, model.n)
        noise = 1e-12 * (abs(activity) + model.size[side])
        if model.lower[side] + noise <= activity <= model.upper[side] - noise:
            continue
        for above in range(2):
            sign, limit = (1.0, model.upper[side]) if above else (-1.0, model.lower[side])
            miss = sign * _overshoot(model, i, z, limit) if abs(limit) < inf else 0.0
            if not miss <= furthest:
                worst, furthest, model.violated_side = i, miss, sign
    return worst


@routine
def _overshoot(model: Model, i: int, z: Floats, side: float) -> float:
    """How far a row is above a side, in units of what it may miss.

    That depends on what remains when the integers are substituted, so neither a big M nor its side buys any
    room. Whole numbers are exact, and so earn no allowance for rounding.
    """
    start_sum(model.sum, -side)
    remains = inexact = 0.0
    for k in range(model.start[i], model.start[i + 1]):
        j = model.column[k]
        a = model.A[i][j]
        add_product(model.sum, a, z[j])
        remains += 0.0 if model.is_integer[j] else a * z[j]
        inexact += 0.0 if model.is_integer[j] and a == np.rint(a) else abs(a * z[j])
    over = sum_of(model.sum)
    return over / max(PROMISED_MISS * (1 + min(abs(remains), abs(side + over))), 2 * EPSILON * inexact)
