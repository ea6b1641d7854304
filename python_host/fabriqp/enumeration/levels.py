"""The nodes of a piece's tree, a vector of them at a time.

A level holds a batch of nodes with the same number of free variables. It has a row for each field, and so a
node to a lane. No branch in the arithmetic depends on a single node.
"""

from itertools import accumulate

import numpy as np

from fabriqp.compiled.lanes import (
    WIDTH,
    Lanes,
    LanesPair,
    Mask,
    bits,
    clamp,
    count,
    every,
    gather,
    load,
    magnitude,
    nearest,
    numbered,
    picks,
    spread,
    store,
    where,
)
from fabriqp.compiled.routines import routine
from fabriqp.compiled.spares import lend_singles
from fabriqp.compiled.structs import Singles, Struct, borrowed, floats, ints
from fabriqp.enumeration.tables import (
    BATCH,
    CONSTANT,
    CONSTANTS,
    GAIN,
    HIGH,
    LINEAR,
    LOW,
    OFFSET,
    PLACES,
    SQUARE,
    WEIGHT,
    Tables,
)
from fabriqp.support.arrays import Floats, Ints

#: Where a node's fields are: its path's cost, that with the bound on its tail, the value of its last
#: variable, and its parent's place. Then comes the room in each carried row, and then each free variable's
#: centre.
COST, BOUND, VALUE, PARENT, ROOMS = range(0, 5 * PLACES, PLACES)


class Levels(Struct):
    """Each is known by its number of free variables."""

    tables: Tables
    levels: int
    nodes: Singles = borrowed(dtype=np.float32)
    first: Ints = ints("levels")
    size: Ints = ints("levels")
    #: The vector of nodes whose children come next, and how many pairs of values it has tried.
    place: Ints = ints("levels")
    pairs: Ints = ints("levels")
    #: The level that a search of the whole tree has reached.
    free: int
    #: The nodes whose paths were within the limit, and the most that there may be.
    counted: int
    most_counted: int
    #: For a sample: how many nodes each stands for, in levels of either parity, and its chance of being kept.
    parities: int
    places: int
    stands_for: Floats = floats("parities", "places")
    chance: Floats = floats("places")

    @classmethod
    def of(cls, tables: Tables) -> "Levels":
        least = ROOMS + tables.rows * PLACES
        first = [0, *accumulate(range(least, least + tables.levels * PLACES, PLACES))]
        levels = cls(levels=tables.levels, parities=2, places=PLACES)
        levels.nodes = lend_singles(first.pop(), levels)
        levels.tables, levels.first[:] = tables, first
        return levels


@routine
def plant(levels: Levels) -> None:
    """Put the root into the top level."""
    tables, n = levels.tables, levels.tables.piece.n
    top = levels.first[n]
    store(levels.nodes, top + COST, every(0.0))
    for r in range(tables.rows):
        store(levels.nodes, top + ROOMS + r * PLACES, spread(tables.row_room, r))
    for j in range(n):
        store(levels.nodes, top + ROOMS + (tables.rows + j) * PLACES, spread(tables.centre, j))
    levels.free, levels.size[n], levels.place[n], levels.pairs[n] = n, 1, 0, 0


@routine
def is_spent(levels: Levels) -> bool:
    """Whether one more step could pass the most nodes."""
    return levels.counted + 2 * WIDTH > levels.most_counted


@routine
def descend(levels: Levels, free: int) -> None:
    """Make the next batch of this level's children. It is empty only if they or the nodes are used up."""
    levels.size[free - 1] = levels.place[free - 1] = levels.pairs[free - 1] = 0
    while levels.place[free] < levels.size[free] and levels.size[free - 1] < BATCH and not is_spent(levels):
        if _try_pair(levels, free):
            levels.pairs[free] += 1
        else:
            levels.place[free] += WIDTH
            levels.pairs[free] = 0


@routine
def _try_pair(levels: Levels, free: int) -> bool:
    """Try the next values below and above the best, for a vector of nodes. False if they are the last.

    Where the cost is convex in the value, it only rises from here on each side.
    """
    tables, nodes, j = levels.tables, levels.nodes, free - 1
    own, at, place = tables.own, CONSTANTS * j, levels.place[free]
    node = levels.first[free] + place
    centre, cost = load(nodes, node + ROOMS + (tables.rows + j) * PLACES), load(nodes, node + COST)
    low, high, one, limit = spread(own, at + LOW), spread(own, at + HIGH), every(1.0), every(tables.limit)
    target = centre * spread(own, at + GAIN) + spread(own, at + OFFSET)
    middle, further = clamp(nearest(target - every(0.5)), low, high - one), every(levels.pairs[free])
    down, up = middle - further, middle + one + further
    live = numbered(place) < every(levels.size[free])
    never = every(1e30)
    down_cost = where(live & (low <= down), cost + _own_cost(own, at, centre, down), never)
    up_cost = where(live & (up <= high), cost + _own_cost(own, at, centre, up), never)
    concave = tables.concave[j] != 0
    more = bits((low < down) & (down_cost <= limit)) | bits((up < high) & (up_cost <= limit))
    if concave:
        more = bits(live & (low < down)) | bits(live & (up < high))

    # With the cheaper of each pair in one vector, the other is often empty.
    lower = down_cost <= up_cost
    near, near_cost = where(lower, down, up), where(lower, down_cost, up_cost)
    far, far_cost = where(lower, up, down), where(lower, up_cost, down_cost)
    near_kept, far_kept = bits(near_cost <= limit), bits(far_cost <= limit)
    levels.counted += max(count(near_kept) + count(far_kept), int(concave and levels.pairs[free] > 0))
    if tables.rows and near_kept:
        near_kept &= _fits_rows(levels, node, j, near)
        far_kept &= _fits_rows(levels, node, j, far)
    tables.piece.work += 40
    if near_kept | far_kept:
        near_bound, far_bound = near_cost, far_cost
        if tables.tail_at[j] >= 0:
            near_bound, far_bound = _with_tails(
                levels, node, j, near - centre, far - centre, near_cost, far_cost
            )
        _keep(levels, free, near_kept & bits(near_bound <= limit), near, near - centre, near_cost, near_bound)
        _keep(levels, free, far_kept & bits(far_bound <= limit), far, far - centre, far_cost, far_bound)
    return more != 0


@routine
def _own_cost(own: Singles, at: int, centre: Lanes, value: Lanes) -> Lanes:
    away = value - centre
    fee = (spread(own, at + SQUARE) * value + spread(own, at + LINEAR)) * value + spread(own, at + CONSTANT)
    return spread(own, at + WEIGHT) * away * away + fee


@routine
def _room_left(levels: Levels, node: int, j: int, r: int, value: Lanes) -> Lanes:
    entries, at = levels.tables.row_entry, 2 * (j * levels.tables.rows + r)
    return load(levels.nodes, node + ROOMS + r * PLACES) - (
        spread(entries, at) * value - spread(entries, at + 1)
    )


@routine
def _fits_rows(levels: Levels, node: int, j: int, value: Lanes) -> int:
    zero = every(0.0)
    fits = zero <= zero
    for r in range(levels.tables.rows):
        fits = fits & (zero <= _room_left(levels, node, j, r, value))
    return bits(fits)


@routine
def _with_tails(
    levels: Levels, node: int, j: int, near_step: Lanes, far_step: Lanes, near_cost: Lanes, far_cost: Lanes
) -> LanesPair:
    """Add the bound on the tail to the costs of two vectors of children, which share its constants."""
    tables, nodes = levels.tables, levels.nodes
    tail, at, pulls = tables.tail, tables.tail_at[j], j * tables.room
    centres, constant = node + ROOMS + tables.rows * PLACES, every(tables.tail_constant[j])
    near_sum, far_sum, near_fees, far_fees = near_cost, far_cost, constant, constant
    if tables.paired:
        half = every(0.5)
        for i in range(j):
            centre, pull = load(nodes, centres + i * PLACES), spread(tables.pull, pulls + i)
            weight = spread(tail, at + CONSTANTS * i + WEIGHT)
            near, far = (
                magnitude(centre + pull * near_step) - half,
                magnitude(centre + pull * far_step) - half,
            )
            near_sum, far_sum = near_sum + weight * near * near, far_sum + weight * far * far
        tables.piece.work += 2 * j
    else:
        for i in range(j):
            centre, pull, its = (
                load(nodes, centres + i * PLACES),
                spread(tables.pull, pulls + i),
                at + CONSTANTS * i,
            )
            near_centre, far_centre = centre + pull * near_step, centre + pull * far_step
            near, far = _best_value(tail, its, near_centre), _best_value(tail, its, far_centre)
            weight, square, linear = (
                spread(tail, its + WEIGHT),
                spread(tail, its + SQUARE),
                spread(tail, its + LINEAR),
            )
            near_fees, far_fees = (
                near_fees + (square * near + linear) * near,
                far_fees + (square * far + linear) * far,
            )
            near, far = near - near_centre, far - far_centre
            near_sum, far_sum = near_sum + weight * near * near, far_sum + weight * far * far
        tables.piece.work += 4 * j
    return near_sum + near_fees, far_sum + far_fees


@routine
def _best_value(tail: Singles, at: int, centre: Lanes) -> Lanes:
    target = centre * spread(tail, at + GAIN) + spread(tail, at + OFFSET)
    return clamp(nearest(target), spread(tail, at + LOW), spread(tail, at + HIGH))


@routine
def _keep(levels: Levels, free: int, kept: int, value: Lanes, step: Lanes, cost: Lanes, bound: Lanes) -> None:
    """Append the children in the lanes that are kept to the next level."""
    if not kept:
        return
    tables, nodes, j, order = levels.tables, levels.nodes, free - 1, picks(kept)
    node, child = levels.first[free] + levels.place[free], levels.first[j] + levels.size[j]
    store(nodes, child + COST, gather(cost, order))
    store(nodes, child + BOUND, gather(bound, order))
    store(nodes, child + VALUE, gather(value, order))
    store(nodes, child + PARENT, gather(numbered(levels.place[free]), order))
    for r in range(tables.rows):
        store(nodes, child + ROOMS + r * PLACES, gather(_room_left(levels, node, j, r, value), order))
    centres, pulls = ROOMS + tables.rows * PLACES, j * tables.room
    for i in range(j):
        centre = load(nodes, node + centres + i * PLACES) + spread(tables.pull, pulls + i) * step
        store(nodes, child + centres + i * PLACES, gather(centre, order))
    levels.size[j] += count(kept)
    tables.piece.work += j + 2 * tables.rows


@routine
def thin(levels: Levels, free: int, most: int) -> None:
    """Keep about so many nodes of a level, those with the lowest bounds."""
    low, high = 0.0, levels.tables.limit
    for _ in range(10):
        middle, below = 0.5 * (low + high), 0
        for place in range(0, levels.size[free], WIDTH):
            below += count(bits(_is_below(levels, free, place, middle)))
        low, high = (middle, high) if below < most else (low, middle)
    keep_below(levels, free, high)
    levels.size[free] = min(levels.size[free], most)


@routine
def keep_below(levels: Levels, free: int, threshold: float) -> None:
    nodes, first, kept = levels.nodes, levels.first[free], 0
    for place in range(0, levels.size[free], WIDTH):
        chosen = bits(_is_below(levels, free, place, threshold))
        order = picks(chosen)
        for field in range(first, first + ROOMS + (levels.tables.rows + free) * PLACES, PLACES):
            store(nodes, field + kept, gather(load(nodes, field + place), order))
        kept += count(chosen)
    levels.tables.piece.work += levels.size[free] * (free + 24) // 8
    levels.size[free] = kept


@routine
def _is_below(levels: Levels, free: int, place: int, threshold: float) -> Mask:
    live = numbered(place) < every(levels.size[free])
    return live & (load(levels.nodes, levels.first[free] + BOUND + place) <= every(threshold))


@routine
def read_leaf(levels: Levels, place: int, values: Floats) -> None:
    """The piece's variables at a node of the last level."""
    for free in range(levels.tables.piece.n):
        node = levels.first[free] + place
        values[free] = levels.tables.origin[free] + levels.nodes[node + VALUE]
        place = int(levels.nodes[node + PARENT])
