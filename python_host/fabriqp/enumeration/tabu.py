"""Find good points of a piece by tabu search.

The rows enter as in an augmented Lagrangian, so the walk follows their borders and crosses them to and fro.
"""

from math import inf

from fabriqp.compiled.routines import routine
from fabriqp.compiled.structs import Struct, floats
from fabriqp.compiled.vectors import add_multiple, copy, dot
from fabriqp.enumeration.leaves import Leaves, offer
from fabriqp.enumeration.piece import closest
from fabriqp.enumeration.triangle import lines
from fabriqp.support.arrays import Floats

#: The rows' stiffness beside the cost's typical slope, and the share of its excess that a move adds to a
#: row's pressure.
_STIFFNESS, _PACE = 0.15, 0.08


class Walk(Struct):
    leaves: Leaves
    room: int
    rows: int
    point: Floats = floats("room")
    best: Floats = floats("room")
    cost: float
    #: The moves of all walks so far.
    moves: int
    gradient: Floats = floats("room")
    curvature: Floats = floats("room")
    #: The move before which a variable may not change again; and its next step, and what that would add.
    frozen_until: Floats = floats("room")
    step: Floats = floats("room")
    rise: Floats = floats("room")
    #: A row that is ``excess`` above its side costs ``stiffness max(excess + pressure, 0)^2 / 2``.
    excess: Floats = floats("rows")
    pressure: Floats = floats("rows")
    stiffness: Floats = floats("rows")


@routine
def wander(walk: Walk, start: Floats, moves: int) -> None:
    """From near the start, keep making the best unit move that is not forbidden, uphill too."""
    leaves, piece = walk.leaves, walk.leaves.piece
    _begin(walk, start)
    least = inf
    for move in range(moves):
        if walk.cost < leaves.cutoff and _is_feasible(walk):
            if leaves.wanted > 1:
                offer(leaves, walk.point)
            if walk.cost < least:
                least = walk.cost
                copy(walk.best, walk.point, piece.n)
        j = _choose(walk, move)
        if j < 0:
            continue
        step = walk.step[j]
        walk.cost += step * walk.gradient[j] + walk.curvature[j]
        walk.point[j] += step
        add_multiple(walk.gradient, step, piece.H[j], lines(piece.n))
        for r in range(piece.rows):
            walk.excess[r] += step * piece.A[r][j]
            walk.pressure[r] = max(walk.pressure[r] + _PACE * walk.excess[r], 0.0)
        # A tenure that varies, here by a multiplicative hash of a count, keeps the walk out of cycles.
        walk.moves += 1
        walk.frozen_until[j] = move + 3 + (walk.moves * 2654435761 >> 16 & 0xFFFF) % (2 + piece.n // 10)
    piece.work += moves * piece.n * (3 + piece.rows)
    if least < inf:
        offer(leaves, walk.best)


@routine
def _begin(walk: Walk, start: Floats) -> None:
    piece, n = walk.leaves.piece, walk.leaves.piece.n
    for j in range(n):
        walk.point[j], walk.frozen_until[j] = closest(piece, j, start[j]), 0.0
        walk.curvature[j] = 0.5 * piece.H[j][j]
    walk.cost, typical = piece.constant, 0.0
    for j in range(n):
        walk.gradient[j] = piece.g[j] + dot(piece.H[j], walk.point, n)
        walk.cost += 0.5 * walk.point[j] * (piece.g[j] + walk.gradient[j])
        typical += abs(walk.gradient[j]) + abs(walk.curvature[j])
    for r in range(piece.rows):
        walk.excess[r] = dot(piece.A[r], walk.point, n) - piece.side[r]
        walk.stiffness[r] = (_STIFFNESS * typical + 1e-100) / (dot(piece.A[r], piece.A[r], n) + 1e-100)
        walk.pressure[r] = piece.price[r] / walk.stiffness[r]


@routine
def _is_feasible(walk: Walk) -> bool:
    feasible = True
    for r in range(walk.rows):
        feasible &= walk.excess[r] <= 0.0
    return feasible


@routine
def _choose(walk: Walk, move: int) -> int:
    """Each variable would step downhill, or else the only way that it can."""
    piece, n, step, rise = walk.leaves.piece, walk.leaves.piece.n, walk.step, walk.rise
    copy(rise, walk.gradient, lines(n))
    for r in range(piece.rows):
        push = walk.stiffness[r] * max(walk.excess[r] + walk.pressure[r], 0.0)
        add_multiple(rise, push, piece.A[r], lines(n))
    point, lo, hi, gradient, curvature, frozen_until = (
        walk.point,
        piece.lo,
        piece.hi,
        walk.gradient,
        walk.curvature,
        walk.frozen_until,
    )
    for j in range(n):
        step[j] = -1.0 if (point[j] >= hi[j]) | ((rise[j] > 0.0) & (point[j] > lo[j])) else 1.0
    for j in range(n):
        rise[j] = step[j] * gradient[j] + curvature[j] + (inf if frozen_until[j] > move else 0.0)
    for r in range(piece.rows):
        row, excess, half = piece.A[r], walk.excess[r] + walk.pressure[r], 0.5 * walk.stiffness[r]
        for j in range(n):
            after = excess + step[j] * row[j]
            rise[j] += half * after * (after if after > 0.0 else 0.0)
    chosen, least = -1, inf
    for j in range(n):
        if rise[j] < least:
            chosen, least = j, rise[j]
    return chosen
