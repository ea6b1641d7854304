"""Search a box: relax it once and enumerate it, unless two halves would be cheaper."""

from math import inf

import numpy as np

from fabriqp.compiled.jit import kernel
from fabriqp.compiled.routines import routine
from fabriqp.compiled.structs import Struct, floats, padded
from fabriqp.enumeration import passes, shift
from fabriqp.enumeration.certificate import allowed, certify, narrow
from fabriqp.enumeration.leaves import Leaves, offer
from fabriqp.enumeration.levels import Levels, is_spent, plant
from fabriqp.enumeration.order import arrange, round_in_order, value_cost
from fabriqp.enumeration.piece import Integers, Piece, cut_out, size_of
from fabriqp.enumeration.tables import Tables, build
from fabriqp.enumeration.tabu import Walk, wander
from fabriqp.support.arrays import Floats

#: What has become of a box. Its search goes on; it holds nothing under the cutoff but the leaves; what is
#: left of it must be split; what is left must be relaxed again; or float64 cannot factor its cost.
RUNNING, CLOSED, SPLIT, AGAIN, SINGULAR = range(5)
#: Where a box's notes are: the work that is expected, the barrier and the gap that it was chosen for, and
#: then each variable's shift, each one's anchor and each row's price.
EXPECTED, BARRIER, GAP, SHIFTS = range(4)
#: Leaves that may wait for the caller, beyond those that are wanted.
SPARE_LEAVES = 64
#: A box that may have to be split has some sweeps for the highest base, and then some for the smallest tree.
#: Others only adapt their parent's shifts.
BASE_SWEEPS, TREE_SWEEPS, CHILD_SWEEPS = 6, 8, 3
#: The barrier in those two stages, as a multiple of the gap for each variable; and the order's heat, of that.
BASE_BARRIER, TREE_BARRIER, HEAT = 0.7, 3.8, 1.8
#: A search that passes its allowance so many times is given up, and the box is split after all.
OVERRUN = 4


class Box(Struct):
    """The box in hand is the piece's ``box_lo`` and ``box_hi``."""

    piece: Piece
    levels: Levels
    leaves: Leaves
    walk: Walk
    #: What a box passes on to its halves. All of it is zero for a box without a parent.
    noted: int
    notes: Floats = floats("noted")
    #: The work that its enumeration may be expected to take, and the count at which that is given up.
    allowance: float
    given_up_at: int
    #: No point of the box costs less.
    bound: float
    #: With SPLIT: the halves are ``variable <= below`` and the rest, and which is the more hopeful.
    variable: int
    below: float
    lower_first: int

    @classmethod
    def of(cls, whole: Integers, wanted: int) -> "Box":
        room, rows = padded(whole.n), whole.carried
        box = cls(noted=notes_for(whole.n, rows))
        box.piece = piece = Piece(room=room, rows=rows)
        box.leaves = leaves = Leaves(room=room, capacity=wanted + SPARE_LEAVES)
        box.levels, box.walk = Levels.of(Tables.of(piece)), Walk(room=room, rows=rows)
        piece.whole, leaves.piece, leaves.wanted, box.walk.leaves = whole, piece, wanted, leaves
        return box


def notes_for(variables: int, carried: int) -> int:
    return SHIFTS + 2 * variables + carried


@kernel
def advance(box: Box, is_new: bool, work: int) -> int:
    """Begin on a new box, or go on with the last, and return after about so much work of enumerating."""
    piece, leaves = box.piece, box.leaves
    outcome = _open(box) if is_new else RUNNING
    if outcome == RUNNING and passes.exhaust(box.levels, leaves, piece.work + work) and not leaves.overflowed:
        return CLOSED
    if outcome == RUNNING and (leaves.overflowed or is_spent(box.levels) or piece.work > box.given_up_at):
        outcome = SPLIT
    return _choose_split(box) if outcome == SPLIT else outcome


@routine
def _open(box: Box) -> int:
    piece, levels, leaves = box.piece, box.levels, box.leaves
    levels.counted += 1
    leaves.overflowed, box.bound = 0, -inf
    cut_out(piece)
    if piece.n == 0:
        offer(leaves, piece.w)
        return AGAIN if leaves.overflowed else CLOSED
    if not _relax(box):
        return SINGULAR
    if box.bound >= leaves.cutoff:
        return CLOSED
    relaxed_for = leaves.cutoff
    round_in_order(piece, box.walk.best)
    offer(leaves, box.walk.best)
    most = min(allowed(piece, leaves.cutoff), _dearest(piece))
    if most == inf:
        return SINGULAR
    if piece.base >= leaves.cutoff or not narrow(piece, most):
        return CLOSED
    if not build(levels.tables, most):
        return SPLIT
    expected, relaxing = passes.sample(levels, box.allowance), 5 * piece.n**3 + 1e4
    box.notes[EXPECTED] = expected
    if expected > relaxing:
        passes.scout(levels, leaves)
        if expected > 10 * box.allowance:  # there may never be a proof, so the point matters most
            wander(box.walk, piece.w, int(relaxing / (piece.n * (6 + 2 * piece.rows))))
        if leaves.cutoff - piece.base < 0.8 * (relaxed_for - piece.base) and expected > 4 * relaxing:
            box.notes[BARRIER] = 0.0  # the shifts were made for a far wider gap
            return AGAIN
    plant(levels)
    leaves.overflowed, box.given_up_at = 0, piece.work + int(OVERRUN * box.allowance)
    return RUNNING if expected <= box.allowance else SPLIT


@routine
def _relax(box: Box) -> bool:
    """Split the cost and prove the split. It looks for good points meanwhile, which make a better split."""
    piece, notes, n = box.piece, box.notes, box.piece.whole.n
    for j in range(piece.n):
        piece.shift[j], piece.anchor[j] = (
            notes[SHIFTS + piece.variable[j]],
            notes[SHIFTS + n + piece.variable[j]],
        )
    for r in range(piece.rows):
        piece.price[r] = notes[SHIFTS + 2 * n + r]
    piece.barrier = 0.0
    if not shift.start(piece):
        return False
    if notes[BARRIER] and notes[EXPECTED] < OVERRUN * box.allowance:
        wander(box.walk, piece.w, piece.n)
        for _ in range(CHILD_SWEEPS):
            _sweep(box, notes[BARRIER] * min(_gap(box) / notes[GAP], 1.0))
    else:
        least = inf
        for turn in range(BASE_SWEEPS):
            if turn == BASE_SWEEPS - 1:
                wander(box.walk, piece.w, 4 * piece.n)
            _sweep(box, BASE_BARRIER * _gap(box) / piece.n)
            least = min(least, _gap(box))
        if _prove(box) and box.bound >= box.leaves.cutoff:
            return True
        for _ in range(TREE_SWEEPS):
            _sweep(box, TREE_BARRIER * least / piece.n)
            least = min(least, _gap(box))
    for j in range(piece.n):
        notes[SHIFTS + piece.variable[j]], notes[SHIFTS + n + piece.variable[j]] = (
            piece.shift[j],
            piece.anchor[j],
        )
    for r in range(piece.rows):
        notes[SHIFTS + 2 * n + r] = piece.price[r]
    notes[BARRIER], notes[GAP] = piece.barrier, max(_gap(box), 1e-300)
    return _prove(box) or (shift.start(piece) and _prove(box))  # rounding may have spoilt K


@routine
def _sweep(box: Box, barrier: float) -> None:
    """Once the gap is closed, there is nothing to gain."""
    if barrier > 0.0:
        box.piece.barrier = barrier
        shift.sweep(box.piece)


@routine
def _prove(box: Box) -> bool:
    arrange(box.piece, HEAT * box.piece.barrier + 1e-300)
    proven = certify(box.piece)
    box.bound = max(box.bound, box.piece.base) if proven else box.bound
    return proven


@routine
def _gap(box: Box) -> float:
    return min(box.leaves.cutoff - box.piece.base, shift.rounding_loss(box.piece))


@routine
def _dearest(piece: Piece) -> float:
    """A bound on the squares and fees of all points of the box."""
    far, total = piece.vector, 1e-300
    for j in range(piece.n):
        far[j] = max(piece.hi[j] - piece.w[j], piece.w[j] - piece.lo[j])
        if far[j] == inf:
            return inf
    for j in range(piece.n):
        span = piece.hi[j] - piece.lo[j]
        total += span * (abs(piece.slope[j]) + abs(piece.shift[j]) * span) + abs(piece.shift[j]) * far[j] ** 2
        total += far[j] * size_of(piece.H[j], far, piece.n)
    return total


@routine
def _choose_split(box: Box) -> int:
    """Choose the variable whose two halves both cost most. If only one point is left, there is none."""
    piece, best = box.piece, -inf
    for j in range(piece.n):
        i, w, weight = piece.variable[j], piece.w[j], 1 / piece.spread[j]
        below = min(max(np.floor(w), piece.box_lo[i]), piece.box_hi[i] - 1)
        down, up = value_cost(piece, j, w, weight, below), value_cost(piece, j, w, weight, below + 1)
        if piece.box_lo[i] < piece.box_hi[i] and down * up > best:
            best, box.variable, box.below, box.lower_first = down * up, i, below, int(down < up)
    return SPLIT if best > -inf else AGAIN
