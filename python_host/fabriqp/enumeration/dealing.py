"""Divide an enumeration that is under way, so that two threads can each finish a portion."""

from fabriqp.compiled.jit import kernel
from fabriqp.compiled.lanes import WIDTH, load, store
from fabriqp.compiled.routines import routine
from fabriqp.enumeration.levels import PARENT, ROOMS, VALUE, Levels
from fabriqp.enumeration.tables import PLACES


@kernel
def deal(levels: Levels, other: Levels) -> int:
    """Move the later half of the vectors that wait in each level to the other's. Returns how many nodes.

    The other must have the same tables. Of the nodes that stay, it gets only what it takes to read a leaf.
    """
    moved, other.free = 0, levels.free
    for free in range(levels.free, levels.tables.piece.n + 1):
        first, place, size = levels.first[free], levels.place[free], levels.size[free]
        middle = place + WIDTH * ((max(size - place, 0) + 2 * WIDTH - 1) // (2 * WIDTH))
        other.place[free], other.size[free], other.pairs[free] = middle, size, 0
        _copy(levels, other, first + VALUE, first + VALUE + size)
        _copy(levels, other, first + PARENT, first + PARENT + size)
        if middle < size:
            for field in range(first, first + ROOMS + (levels.tables.rows + free) * PLACES, PLACES):
                _copy(levels, other, field + middle, field + size)
            levels.size[free], moved = middle, moved + size - middle
    return moved


@routine
def _copy(levels: Levels, other: Levels, start: int, end: int) -> None:
    for entry in range(start, end, WIDTH):
        store(other.nodes, entry, load(levels.nodes, entry))
