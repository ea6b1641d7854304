"""A bound on what the variables that are still free will cost (Buchheim, Caprara and Lodi, 2012).

If their shifted Hessian is at least ``diag(curvature)``, each adds at least the least of its own
``curvature (v - centre)^2 / 2 + fee(v)``. A diagonal that holds for some variables holds for fewer too, but
fewer have room for a larger one.
"""

from math import sqrt

from fabriqp.compiled.routines import routine
from fabriqp.enumeration.piece import rounding
from fabriqp.enumeration.tables import CONSTANTS, CONVEX, Tables, list_variable
from fabriqp.enumeration.triangle import add_outer, copy_triangle, has_positive_pivots, read_column
from fabriqp.support.arrays import Floats

#: The share of its possible curvature that a variable leaves to the others: at first, and from then on.
FIRST_LEFT, LEFT = 0.7, 0.29


@routine
def raise_curvature(tables: Tables, free: int, misses: Floats, share: float) -> None:
    """Give each variable in turn all that it could take, but for about this share.

    One whose centres have larger mean squared ``misses`` of the whole numbers earns more, and so leaves less.
    The piece's K is the inverse of what the diagonal leaves of the free variables' Hessian.
    """
    piece, curvature, usual = tables.piece, tables.curvature, 0.0
    for j in range(free):
        usual += misses[j] * (1 / piece.K[j][j] + curvature[j]) / free
    for j in range(free):
        variance = piece.K[j][j]
        possible = 1 / variance + curvature[j]
        left = min(max(share * sqrt(usual / (misses[j] * possible)), 0.05), 0.9) * possible
        curvature[j] = possible - left
        read_column(piece.K, j, free, piece.column)
        add_outer(piece.K, (1 / left - variance) / (variance * variance), piece.column, free)
    piece.work += free**3 // 4 + 100 * free


@routine
def adopt(tables: Tables, free: int) -> None:
    """Use the diagonal for so many free variables and fewer, if a factorisation proves that it holds."""
    piece, curvature = tables.piece, tables.curvature
    copy_triangle(piece.scratch, piece.H, free)
    holds = True
    for j in range(free):
        # If elimination succeeds with this much less on the diagonal, it would in exact arithmetic.
        margin = free * rounding(free) * (abs(piece.H[j][j]) + abs(piece.shift[j]) + curvature[j])
        piece.scratch[j][j] += piece.shift[j] - curvature[j] - margin
        holds &= curvature[j] > 0.0
    piece.work += free**3 // 12 + 50 * free
    if not (holds and has_positive_pivots(piece.scratch, free, piece.column)):
        return
    at, constant = CONSTANTS * free * (free - 1) // 2, 0.0
    for j in range(free):
        weight = 0.5 * piece.share * curvature[j]
        flattened = max(0.5 * piece.shift[j] - (1 - CONVEX) * weight, 0.0)
        constant += list_variable(tables, tables.tail, at + CONSTANTS * j, j, weight, flattened)
        tables.tail_at[j + 1], tables.tail_constant[j + 1] = at, constant
