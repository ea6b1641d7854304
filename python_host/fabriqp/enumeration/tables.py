"""A piece's factor in float32, and the limit on a path's cost that allows for all rounding in float32.

Each variable is measured from an origin near its centre, and costs are scaled so that the limit is near 1.
docs/enumeration.md derives the allowances.
"""

from math import sqrt

import numpy as np

from fabriqp.compiled.lanes import WIDTH
from fabriqp.compiled.routines import routine
from fabriqp.compiled.structs import Singles, Struct, floats, ints, singles
from fabriqp.compiled.vectors import fill
from fabriqp.enumeration.piece import Piece, fee, rounding, size_of
from fabriqp.support.arrays import Floats, Ints

#: Half the spacing of float32 numbers at 1, with room for terms of the second order.
UNIT = 1.01 * 2.0**-24
#: A variable's constants. It costs ``WEIGHT (v - centre)^2 + (SQUARE v + LINEAR) v``, and a constant, for v
#: from LOW to HIGH. That is least near ``GAIN centre + OFFSET``.
WEIGHT, SQUARE, LINEAR, LOW, HIGH, GAIN, OFFSET, CONSTANT = range(8)
CONSTANTS = 8
#: A square and its fee count as convex if they keep this share of the square's curvature.
CONVEX = 1 / 64
#: Values stay whole in float32 well beyond this, and smaller entries of the factor would only be slow.
_FURTHEST, _NEGLIGIBLE = 2.0**20, 1e-20
#: With scaled constants and squared centres below this, no node that counts can overflow.
_LARGEST = 1e18

#: A level is searched once it has so many nodes. A step can add two vectors to one node less, and write a
#: third.
BATCH = 160
PLACES = BATCH + 3 * WIDTH


class Tables(Struct):
    piece: Piece
    #: The lengths of the arrays.
    room: int
    levels: int
    square: int
    listed: int
    all_listed: int
    row_entries: int
    rows: int

    #: Whether every variable has two values, which are then -1/2 and 1/2 and have no fee.
    paired: int
    origin: Floats = floats("room")
    lo: Floats = floats("room")
    hi: Floats = floats("room")
    #: The most that a path could cost when the tables were made, and its inverse.
    most: float
    scale: float
    centre: Singles = singles("room")
    pull: Singles = singles("square")
    own: Singles = singles("listed")
    concave: Ints = ints("room")
    #: For each variable and carried row, its entry and the least that it can add; and each row's room.
    row_entry: Singles = singles("row_entries")
    row_room: Singles = singles("rows")

    #: See `tail`. For each number of free variables, where their constants begin or -1, and their constant.
    tail: Singles = singles("all_listed")
    tail_at: Ints = ints("levels")
    tail_constant: Floats = floats("levels")
    curvature: Floats = floats("room")

    #: Rounding moves the centres by at most ``moved + stretched * radius``, and adds at most ``added``.
    moved: float
    stretched: float
    added: float
    limit: float

    @classmethod
    def of(cls, piece: Piece) -> "Tables":
        room, rows = piece.room, piece.rows
        lengths = {"square": room * room, "listed": CONSTANTS * room, "row_entries": 2 * room * rows}
        tables = cls(
            room=room, levels=room + 1, all_listed=CONSTANTS * room * (room + 1) // 2, rows=rows, **lengths
        )
        tables.piece = piece
        return tables


@routine
def build(tables: Tables, most: float) -> bool:
    """For the piece's narrowed box, and paths that cost at most so much. False if float32 cannot hold it."""
    piece = tables.piece
    tables.most, tables.scale, tables.paired = most, 1 / most, 1
    for j in range(piece.n):
        tables.paired &= piece.hi[j] - piece.lo[j] == 1
    furthest = largest = 0.0
    for j in range(piece.n):
        lo, hi = piece.box_lo[piece.variable[j]], piece.box_hi[piece.variable[j]]
        if tables.paired:
            lo, hi = piece.lo[j], piece.hi[j]
        origin = lo + 0.5 if tables.paired else min(max(np.rint(piece.w[j]), lo), hi)
        tables.origin[j], tables.lo[j], tables.hi[j] = origin, lo - origin, hi - origin
        tables.centre[j] = piece.w[j] - origin
        furthest = max(furthest, hi - lo, abs(piece.w[j] - origin))
        tables.concave[j] = piece.shift[j] > (1 - CONVEX) * 2 * piece.weight[j]
        list_variable(tables, tables.own, CONSTANTS * j, j, piece.weight[j], 0.0)
        fee_size = abs(piece.slope[j]) + abs(piece.shift[j]) * (1 + abs(origin - piece.anchor[j]))
        largest = max(largest, most * piece.spread[j], (piece.weight[j] + fee_size) / most)
        for i in range(j):
            entry = piece.pull[j][i]
            tables.pull[j * tables.room + i] = entry if abs(entry) > _NEGLIGIBLE else 0.0
    for free in range(piece.n + 1):
        tables.tail_at[free] = -1
    fill(tables.curvature, 0.0, piece.n)
    _list_rows(tables)
    _bound_rounding(tables, most)
    set_limit(tables, most)
    piece.work += 10 * piece.n**2
    return furthest < _FURTHEST and largest < _LARGEST and tables.stretched < 0.5 and tables.limit < 4.0


@routine
def list_variable(tables: Tables, into: Singles, at: int, j: int, weight: float, flattened: float) -> float:
    """Write a variable's constants, less ``flattened (v - lo)(hi - v)``. Returns the last of them."""
    piece, scale, origin, lo, hi = tables.piece, tables.scale, tables.origin[j], tables.lo[j], tables.hi[j]
    square = flattened - 0.5 * piece.shift[j]
    linear = piece.slope[j] - piece.shift[j] * (origin - piece.anchor[j]) - flattened * (lo + hi)
    constant = fee(piece, j, origin) + flattened * lo * hi
    if tables.paired:
        square = linear = constant = 0.0
    curved = weight + square > 0.5 * CONVEX * weight
    into[at + WEIGHT], into[at + SQUARE], into[at + LINEAR] = scale * weight, scale * square, scale * linear
    into[at + LOW], into[at + HIGH], into[at + CONSTANT] = lo, hi, scale * constant
    into[at + GAIN] = weight / (weight + square) if curved else 0.0
    into[at + OFFSET] = -0.5 * linear / (weight + square) if curved else 0.5 * (lo + hi)
    return scale * constant


@routine
def _list_rows(tables: Tables) -> None:
    """A row's room is what it can still take beyond its least activity, in units of its largest."""
    piece = tables.piece
    for r in range(piece.rows):
        row, room, terms = piece.A[r], piece.side[r], 1e-300
        for j in range(piece.n):
            room -= row[j] * tables.origin[j] + min(row[j] * tables.lo[j], row[j] * tables.hi[j])
            terms += abs(row[j]) * (tables.hi[j] - tables.lo[j])
        room += rounding(piece.whole.n) * (piece.side_terms[r] + size_of(row, tables.origin, piece.n))
        tables.row_room[r] = min(max(room / terms, -1.0), 2.0) + 4 * (piece.n + 4) * UNIT
        for j in range(piece.n):
            at, entry = 2 * (j * piece.rows + r), row[j] / terms if tables.lo[j] < tables.hi[j] else 0.0
            tables.row_entry[at], tables.row_entry[at + 1] = (
                entry,
                min(entry * tables.lo[j], entry * tables.hi[j]),
            )


@routine
def _bound_rounding(tables: Tables, most: float) -> None:
    piece, n = tables.piece, tables.piece.n
    still, growing = piece.vector, piece.other
    for j in range(n):  # a centre is rounded once or twice for each variable that is fixed before its own
        roundings = (n - j + 4) * UNIT
        still[j] = roundings * (abs(piece.w[j] - tables.origin[j]) + 1e-3)
        growing[j] = roundings * sqrt(piece.spread[j])
    tables.moved, tables.stretched = _length(piece, still), _length(piece, growing)
    radius, terms = 2 * (sqrt(most) + tables.moved), 0.0
    for j in range(0 if tables.paired else n):
        far, away = max(tables.hi[j], -tables.lo[j]), abs(tables.origin[j] - piece.anchor[j])
        shift, flattened = abs(piece.shift[j]), 0.5 * max(piece.shift[j], 0.0)
        linear = abs(tables.own[CONSTANTS * j + LINEAR]) * most + 2 * flattened * far
        constant = abs(fee(piece, j, tables.origin[j])) + flattened * far * far
        centre = abs(piece.w[j] - tables.origin[j]) + radius * sqrt(piece.spread[j])
        terms += 4 * (0.5 * shift * far + linear) * far + (6 * n + 20) * constant
        terms += 6 * far * ((piece.H[j][j] + piece.shift[j]) * centre + linear)
        terms += 1e-7 * (abs(piece.slope[j]) + shift * away) * (away + far)  # float64's share
    tables.added = UNIT * terms


@routine
def _length(piece: Piece, sizes: Floats) -> float:
    """The most that the squares of a vector with entries of these sizes can add up to, as a root."""
    total = 0.0
    for j in range(piece.n):
        others = size_of(piece.H[j], sizes, piece.n) - abs(piece.H[j][j]) * sizes[j]
        total += sizes[j] * (
            others + (piece.H[j][j] + piece.shift[j]) * sizes[j] + 1e-9 * abs(piece.H[j][j]) * sizes[j]
        )
    return 1.001 * sqrt(0.5 * total / piece.share)


@routine
def set_limit(tables: Tables, most: float) -> None:
    """No path that truly costs at most so much is computed to cost more than the limit."""
    radius = (sqrt(max(most, 0.0)) + tables.moved) / (1 - tables.stretched)
    limit = (radius * radius + tables.added) * tables.scale * (1 + (3 * tables.piece.n + 12) * UNIT) + 1e-30
    tables.limit = limit if most >= 0.0 else -1.0
