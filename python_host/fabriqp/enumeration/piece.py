"""A problem in whole numbers, and the piece of it that lies in one box."""

import numpy as np

from fabriqp.compiled.routines import routine
from fabriqp.compiled.structs import Struct, borrowed, floats, ints
from fabriqp.compiled.vectors import dot
from fabriqp.enumeration.triangle import lines, swap
from fabriqp.support.arrays import Floats, Ints
from fabriqp.support.tolerances import EPSILON


class Integers(Struct):
    """``min 1/2 y'Hy + g'y + constant`` over whole y with ``Ay <= side``."""

    n: int
    m: int
    #: The first so many rows are priced, and prune nodes. The others are checked only at the leaves.
    carried: int
    H: Floats = borrowed(2)
    g: Floats = borrowed()
    constant: float
    A: Floats = borrowed(2)
    side: Floats = borrowed()
    #: This problem is a relaxation of the caller's. But a point with ``Ay <= sure_side`` is feasible there
    #: too, and costs at most ``doubt @ y**2 + constant_doubt`` more.
    sure_side: Floats = borrowed()
    doubt: Floats = borrowed()
    constant_doubt: float


class Piece(Struct):
    """The variables that a box leaves free, with the others substituted, and a split of their cost:

    ``cost(v) = base + 1/2 (v - w)'(H + diag(shift))(v - w) + sum_j fee_j(v_j) + price'(side - Av)``

    where ``fee_j(v) = (v - anchor_j) (slope_j - shift_j (v - anchor_j) / 2)`` is not negative at any whole v
    of the variable's range. The last variable is the first to be fixed.
    """

    whole: Integers
    #: The whole problem's variables rounded up to cache lines, and its carried rows.
    room: int
    rows: int
    #: The box, over all variables, and a point of it that is zero in the free ones.
    box_lo: Floats = floats("room")
    box_hi: Floats = floats("room")
    fixed: Floats = floats("room")

    n: int
    variable: Ints = ints("room")
    lo: Floats = floats("room")
    hi: Floats = floats("room")
    H: Floats = floats("room", "room")
    g: Floats = floats("room")
    constant: float
    A: Floats = floats("rows", "room")
    side: Floats = floats("rows")
    #: The sizes of the terms that were summed to give g, the constant and the sides.
    g_terms: Floats = floats("room")
    constant_terms: float
    side_terms: Floats = floats("rows")

    shift: Floats = floats("room")
    anchor: Floats = floats("room")
    slope: Floats = floats("room")
    price: Floats = floats("rows")
    w: Floats = floats("room")
    base: float
    #: The weight that `shift` gave to curvature against the base.
    barrier: float
    #: The inverse of ``H + diag(shift)``, as a lower triangle.
    K: Floats = floats("room", "room")

    #: Fixing variable k at t from its centre costs ``weight_k t^2``, and moves the centre of each j < k by
    #: ``pull[k][j] t``. The diagonal is 1.
    pull: Floats = floats("room", "room")
    weight: Floats = floats("room")
    #: From `certificate`: every point costs at least ``base + share (its squares + its fees)``, and the
    #: squares are at least ``(v_j - w_j)^2 / spread_j`` for each j.
    share: float
    spread: Floats = floats("room")

    #: Multiplications so far, roughly.
    work: int
    scratch: Floats = floats("room", "room")
    column: Floats = floats("room")
    vector: Floats = floats("room")
    other: Floats = floats("room")


@routine
def rounding(n: int) -> float:
    """No sum here of about n products errs by more than this share of its terms. It has a factor to spare."""
    return 4 * (n + 4) * EPSILON


@routine
def fee(piece: Piece, j: int, value: float) -> float:
    away = value - piece.anchor[j]
    return away * (piece.slope[j] - 0.5 * piece.shift[j] * away)


@routine
def closest(piece: Piece, j: int, value: float) -> float:
    """The whole number of variable j's range that is nearest to a value."""
    return min(max(np.rint(value), piece.lo[j]), piece.hi[j])


@routine
def cut_out(piece: Piece) -> None:
    """Make the piece of the box in ``box_lo`` and ``box_hi``."""
    whole, fixed = piece.whole, piece.fixed
    piece.n = 0
    for i in range(whole.n):
        fixed[i] = piece.box_lo[i] if piece.box_lo[i] == piece.box_hi[i] else 0.0
        if piece.box_lo[i] < piece.box_hi[i]:
            j = piece.n
            piece.variable[j], piece.lo[j], piece.hi[j] = i, piece.box_lo[i], piece.box_hi[i]
            piece.n += 1
    piece.constant, piece.constant_terms, j = whole.constant, abs(whole.constant), 0
    for i in range(whole.n):
        pulled, terms = dot(whole.H[i], fixed, whole.n), abs(whole.g[i]) + size_of(whole.H[i], fixed, whole.n)
        piece.constant += fixed[i] * (whole.g[i] + 0.5 * pulled)
        piece.constant_terms += abs(fixed[i]) * terms
        if piece.box_lo[i] < piece.box_hi[i]:
            piece.g[j], piece.g_terms[j] = whole.g[i] + pulled, terms
            j += 1
    for r in range(piece.rows):
        piece.side[r] = whole.side[r] - dot(whole.A[r], fixed, whole.n)
        piece.side_terms[r] = abs(whole.side[r]) + size_of(whole.A[r], fixed, whole.n)
    gather_matrices(piece)


@routine
def size_of(a: Floats, b: Floats, n: int) -> float:
    """The sum of the magnitudes of a dot product's terms."""
    even = odd = 0.0
    for j in range(n):
        even, odd = odd, even + abs(a[j] * b[j])
    return even + odd


@routine
def gather_matrices(piece: Piece) -> None:
    """Fill H and A in the order of ``variable``."""
    for j in range(piece.n):
        _gather_row(piece, piece.H[j], piece.whole.H[piece.variable[j]])
    for r in range(piece.rows):
        _gather_row(piece, piece.A[r], piece.whole.A[r])
    piece.work += 4 * piece.n * (piece.n + piece.rows)


@routine
def _gather_row(piece: Piece, target: Floats, source: Floats) -> None:
    n, variable = piece.n, piece.variable
    for j in range(n):
        target[j] = source[variable[j]]
    for j in range(n, lines(n)):
        target[j] = 0.0


@routine
def swap_vectors(piece: Piece, i: int, j: int) -> None:
    """Exchange two variables in all but the matrices."""
    piece.variable[i], piece.variable[j] = piece.variable[j], piece.variable[i]
    swap(piece.lo, i, j)
    swap(piece.hi, i, j)
    swap(piece.g, i, j)
    swap(piece.g_terms, i, j)
    swap(piece.shift, i, j)
    swap(piece.anchor, i, j)
    swap(piece.slope, i, j)
    swap(piece.w, i, j)
