"""Three ways down a piece's tree: a sample that sizes it, a beam that seeks good leaves, and all of it."""

from fabriqp.compiled.routines import routine
from fabriqp.enumeration import tail
from fabriqp.enumeration.certificate import allowed
from fabriqp.enumeration.leaves import Leaves, offer
from fabriqp.enumeration.levels import (
    BOUND,
    PARENT,
    ROOMS,
    Levels,
    descend,
    is_spent,
    keep_below,
    plant,
    read_leaf,
    thin,
)
from fabriqp.enumeration.piece import closest
from fabriqp.enumeration.tables import PLACES, set_limit
from fabriqp.enumeration.triangle import eliminate_last

#: The nodes that a sample and a beam keep in each level.
SAMPLE, BEAM = 16, 32


@routine
def sample(levels: Levels, enough: float) -> float:
    """Estimate the work of the whole search from a few nodes of each level.

    On the way it raises the bound on the tail, whenever the levels since the last time are worth more than
    that. Once the estimate is more than enough to rule the search out, it does so seldom.
    """
    piece = levels.tables.piece
    plant(levels)
    total, unpaid, known = 0.0, 0.0, piece.n
    levels.stands_for[piece.n & 1][0] = 1.0
    for free in range(piece.n, 0, -1):
        if free > 1 and unpaid > free**3 and (total < enough or 5 * free < 4 * known):
            _raise_tail(levels, free, known)
            unpaid, known = 0.0, free - 1
        descend(levels, free)
        work = _resample(levels, free) * (free + 16) * (0.8 if levels.tables.paired else 1.2)
        total, unpaid = total + work, unpaid + work
        if levels.size[free - 1] == 0 or total > 1e30:
            break
    return total


@routine
def _raise_tail(levels: Levels, free: int, known: int) -> None:
    """For this level's children. K is that of ``known`` free variables."""
    tables, piece, size = levels.tables, levels.tables.piece, levels.size[free]
    misses = piece.other
    for last in range(known, free - 1, -1):
        eliminate_last(piece.K, last, piece.column)
        piece.work += last * last // 4
    for j in range(free - 1):
        misses[j], centres = 0.01, levels.first[free] + ROOMS + (tables.rows + j) * PLACES
        for place in range(size):
            centre = tables.origin[j] + levels.nodes[centres + place]
            misses[j] += (centre - closest(piece, j, centre)) ** 2 / size
    if known == piece.n:
        tail.raise_curvature(tables, free - 1, misses, tail.FIRST_LEFT)
    tail.raise_curvature(tables, free - 1, misses, tail.LEFT)
    tail.adopt(tables, free - 1)


@routine
def _resample(levels: Levels, free: int) -> float:
    """Keep a few of a level's new children, each standing for others. Returns how many they all stand for.

    Most of a tree hangs from the few nodes with much room left, so those are the likeliest to be kept.
    """
    nodes, first, size = levels.nodes, levels.first[free - 1], levels.size[free - 1]
    stands_for, before, chance = levels.stands_for[(free - 1) & 1], levels.stands_for[free & 1], levels.chance
    unseen = levels.size[free] / max(min(levels.place[free], levels.size[free]), 1)
    total = chances = 0.0
    for place in range(size):
        stands_for[place] = unseen * before[int(nodes[first + PARENT + place])]
        room = (levels.tables.limit - nodes[first + BOUND + place] + 1e-3) ** 2
        chance[place] = stands_for[place] * room * room * room
        total, chances = total + stands_for[place], chances + chance[place]
    levels.tables.piece.work += 20 * size
    if size > SAMPLE:
        due, kept = (free * 618 % 1000) / 1000, 0  # evenly spaced draws, from a start that varies
        for place in range(size):
            likely = min(SAMPLE * chance[place] / chances, 1.0)
            due += likely
            chosen = due >= 1.0
            nodes[first + BOUND + place], stands_for[kept] = 1.0 - chosen, stands_for[place] / likely
            due, kept = due - chosen, kept + chosen
        keep_below(levels, free - 1, 0.5)
    return total


@routine
def scout(levels: Levels, leaves: Leaves) -> None:
    """Follow only the nodes of the lowest bounds."""
    plant(levels)
    for free in range(levels.tables.piece.n, 0, -1):
        descend(levels, free)
        if levels.size[free - 1] == 0:
            return
        if levels.size[free - 1] > BEAM:
            thin(levels, free - 1, BEAM)
    _offer_leaves(levels, leaves)


@routine
def exhaust(levels: Levels, leaves: Leaves, until_work: int) -> bool:
    """Go on through the tree, depth first by batches. False if the work, nodes or leaves run out."""
    piece = levels.tables.piece
    _follow_cutoff(levels, leaves)
    while levels.free <= piece.n:
        free = levels.free
        if piece.work > until_work or leaves.overflowed or is_spent(levels):
            return False
        descend(levels, free)
        if levels.size[free - 1] == 0:
            levels.free += levels.place[free] >= levels.size[free]
        elif free > 1:
            levels.free -= 1
        else:
            _offer_leaves(levels, leaves)
    return True


@routine
def _offer_leaves(levels: Levels, leaves: Leaves) -> None:
    tables, piece = levels.tables, levels.tables.piece
    for place in range(levels.size[0]):
        if levels.nodes[levels.first[0] + BOUND + place] <= tables.limit:
            read_leaf(levels, place, piece.vector)
            offer(leaves, piece.vector)
            _follow_cutoff(levels, leaves)


@routine
def _follow_cutoff(levels: Levels, leaves: Leaves) -> None:
    tables = levels.tables
    set_limit(tables, min(allowed(tables.piece, leaves.cutoff), tables.most))
