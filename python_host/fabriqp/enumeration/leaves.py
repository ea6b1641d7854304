"""The points that a search has come across, and the cutoff that they justify."""

from math import inf

from fabriqp.compiled.routines import routine
from fabriqp.compiled.structs import Struct, floats
from fabriqp.compiled.vectors import copy, dot
from fabriqp.enumeration.piece import Piece, rounding, size_of
from fabriqp.support.arrays import Floats


class Leaves(Struct):
    """Every point that was offered is kept, unless it is infeasible or ``wanted`` sure ones are as good."""

    piece: Piece
    room: int
    capacity: int
    #: How many of the best points are wanted.
    wanted: int
    #: Once they are known, the cutoff is below the last by this share of its cost, or else by this step.
    rel_gap: float
    step: float
    cutoff: float

    size: int
    #: Whether a point has found no place.
    overflowed: int
    point: Floats = floats("capacity", "room")
    #: What each costs at least; and at most, or infinity if it may be infeasible.
    least: Floats = floats("capacity")
    most: Floats = floats("capacity")
    candidate: Floats = floats("room")


@routine
def offer(leaves: Leaves, values: Floats) -> None:
    """Judge a point of the piece in float64, on the whole problem."""
    piece, y = leaves.piece, leaves.candidate
    whole, n = piece.whole, piece.whole.n
    copy(y, piece.fixed, n)
    for j in range(piece.n):
        y[piece.variable[j]] = values[j]
    piece.work += 2 * n * (n + whole.m)
    doubt = whole.constant_doubt
    for r in range(whole.m):
        activity, blur = dot(whole.A[r], y, n), rounding(n) * size_of(whole.A[r], y, n)
        if activity - blur > whole.side[r]:
            return
        doubt = inf if activity + blur > whole.sure_side[r] else doubt
    cost, terms = whole.constant, abs(whole.constant)
    for i in range(n):
        if y[i] != 0.0:
            cost += y[i] * (whole.g[i] + 0.5 * dot(whole.H[i], y, n))
            terms += abs(y[i]) * (abs(whole.g[i]) + size_of(whole.H[i], y, n))
            doubt += whole.doubt[i] * y[i] * y[i]
    blur = rounding(n) * terms
    if cost - blur < leaves.cutoff and not _is_known(leaves):
        _insert(leaves, cost - blur, cost + blur + doubt)


@routine
def _is_known(leaves: Leaves) -> bool:
    n = leaves.piece.whole.n
    for place in range(leaves.size):
        i = 0
        while i < n and leaves.point[place][i] == leaves.candidate[i]:
            i += 1
        if i == n:
            return True
    return False


@routine
def _insert(leaves: Leaves, least: float, most: float) -> None:
    """The list is in the order of ``most``."""
    n, place = leaves.piece.whole.n, leaves.size
    if place == leaves.capacity:
        leaves.overflowed = 1
        return
    while place > 0 and leaves.most[place - 1] > most:
        _move(leaves, place, place - 1)
        place -= 1
    copy(leaves.point[place], leaves.candidate, n)
    leaves.least[place], leaves.most[place] = least, most
    leaves.size += 1
    if leaves.size >= leaves.wanted and leaves.most[leaves.wanted - 1] < inf:
        last, kept = leaves.most[leaves.wanted - 1], leaves.wanted
        gap = max(leaves.rel_gap * abs(last), leaves.step - 1e-9 * abs(last))
        leaves.cutoff = min(leaves.cutoff, last - 0.999 * gap)
        for place in range(leaves.wanted, leaves.size):
            if leaves.least[place] < leaves.cutoff:
                _move(leaves, kept, place)
                kept += 1
        leaves.size = kept


@routine
def _move(leaves: Leaves, to: int, source: int) -> None:
    copy(leaves.point[to], leaves.point[source], leaves.piece.whole.n)
    leaves.least[to], leaves.most[to] = leaves.least[source], leaves.most[source]
