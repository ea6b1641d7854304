"""Search the subsets of a least-squares fit by dropping one variable at a time (Furnival and Wilson).

With K the inverse of the Hessian and x the best fit, dropping variable j costs ``x_j^2 / (2 K_jj)`` and
changes K and x by a matrix of rank one. Dropping t variables costs at least the t-th cheapest single drop.
"""

from math import inf

from fabriqp.compiled.jit import kernel
from fabriqp.compiled.lanes import WIDTH, every, load, spread, store, where
from fabriqp.compiled.routines import routine
from fabriqp.compiled.structs import Singles, Struct, borrowed, floats, ints, padded, singles
from fabriqp.enumeration.triangle import eliminate_last
from fabriqp.support.arrays import Floats, Ints


class Subsets(Struct):
    """A stack of frames. In each, some variables are still free, in the order of what it costs to drop them.

    The dearest is dropped in the next frame, and is then kept in this one. Frame 0 only holds the box.
    """

    n: int
    K: Floats = borrowed(2)
    x: Floats = borrowed()
    price: Floats = borrowed()
    least_price: float
    fewest: int
    most: int
    #: A subset costs at least ``base + share (its drops) + its prices``.
    base: float
    share: float
    cutoff: float
    nodes: int
    work: int

    frames: int
    room: int
    entries: int
    listed: int
    keyed: int
    depth: int
    #: For each frame: the free variables, or -1 if nothing is left of it; the others that are kept; their
    #: cost.
    free: Ints = ints("frames")
    kept: Ints = ints("frames")
    cost: Floats = floats("frames")
    #: The variable that was dropped on the way to it, and where its lower triangle of K begins.
    dropped: Ints = ints("frames")
    first: Ints = ints("frames")
    triangle: Floats = floats("entries")
    variable: Ints = ints("listed")
    fit: Floats = floats("frames", "room")
    variance: Floats = floats("frames", "room")
    drop: Floats = floats("frames", "room")

    lo: Floats = floats("room")
    hi: Floats = floats("room")
    order: Ints = ints("room")
    begins: Ints = ints("room")
    keys: Singles = singles("keyed")
    column: Floats = floats("room")
    scratch: Floats = floats("room", "room")

    @classmethod
    def of(cls, n: int) -> "Subsets":
        first, room = [0], padded(n + 2)
        for depth in range(n + 2):
            first.append(first[-1] + (n + 2 - depth) * (n + 3 - depth) // 2)
        subsets = cls(
            n=n, frames=n + 2, room=room, entries=first.pop(), listed=(n + 2) * room, keyed=2 * (room + WIDTH)
        )
        subsets.first[:] = first
        return subsets


@kernel
def advance(it: Subsets, is_new: bool, until_work: int, most_nodes: int) -> bool:
    """Begin on the box in ``lo`` and ``hi``, or go on. True at a leaf: the last frame with all kept."""
    if is_new:
        _load(it)
    while it.depth > 0 and it.work < until_work and it.nodes < most_nodes:
        depth, last = it.depth, it.free[it.depth] - 1
        if last < 0:
            it.free[depth] = -1
            if last == -1 and it.cost[depth] < it.cutoff and it.kept[depth] >= it.fewest:
                return True
            it.depth -= 1
            continue
        it.free[depth] = last
        entered = _drop(it, depth, last)
        it.cost[depth] += it.price[it.variable[depth * it.room + last]]
        it.kept[depth] += 1
        if it.kept[depth] > it.most or it.cost[depth] + last * min(it.least_price, 0.0) >= it.cutoff:
            it.free[depth] = -1
        it.depth += entered
    return False


@routine
def _load(it: Subsets) -> None:
    """Eliminate the box's dropped variables from K bordered by x, and enter frame 1 by dropping nothing."""
    S, order, size, free = it.scratch, it.order, 0, 0
    it.cost[0], it.kept[0] = it.base, 0
    for is_dropped in range(2):
        free = size
        for j in range(it.n):
            if it.lo[j] == 0.0 and it.hi[j] == 1 - is_dropped:
                order[size] = j
                size += 1
    for j in range(it.n):
        it.cost[0] += it.lo[j] * it.price[j]
        it.kept[0] += int(it.lo[j])
    S[0][0] = 0.0
    for a in range(size):
        S[a + 1][0] = it.x[order[a]]
        for b in range(a + 1):
            S[a + 1][b + 1] = it.K[order[a]][order[b]]
    for m in range(size + 1, free + 1, -1):
        eliminate_last(S, m, it.column)
    it.cost[0] -= 0.5 * it.share * S[0][0]
    for a in range(free):
        it.variable[a], it.fit[0][a], it.variance[0][a] = order[a], S[a + 1][0], S[a + 1][a + 1]
        it.triangle[free * (free + 1) // 2 + a] = 0.0
        for b in range(a):
            it.triangle[a * (a + 1) // 2 + b] = S[a + 1][b + 1]
    it.variable[free], it.fit[0][free], it.variance[0][free], it.drop[0][free] = -1, 0.0, 1.0, 0.0
    it.work += (size - free + 4) * size * size // 3
    it.depth = _drop(it, 0, free)


@routine
def _drop(it: Subsets, depth: int, last: int) -> bool:
    """Make the frame that drops this one's last variable. False if nothing in it is under the cutoff."""
    cost, kept, price = it.cost[depth] + it.drop[depth][last], it.kept[depth], it.least_price
    it.work += 10
    if cost + last * min(price, 0.0) >= it.cutoff or kept + last < it.fewest:
        return False
    it.nodes += 1
    K, row = it.triangle, it.first[depth] + last * (last + 1) // 2
    inverse = 1 / it.variance[depth][last]
    step, half = it.fit[depth][last] * inverse, 0.5 * it.share
    fit, variance, drop, order = it.scratch[0], it.scratch[1], it.scratch[2], it.order
    for j in range(last):
        fit[j] = it.fit[depth][j] - K[row + j] * step
        variance[j] = it.variance[depth][j] - K[row + j] * K[row + j] * inverse
        drop[j] = half * fit[j] * fit[j] / variance[j]
    sorted_drop = it.drop[depth + 1]
    _sort(it, drop, last, sorted_drop)
    it.work += 60 + 14 * last

    # Keep the dearest for as long as it cannot be the dearest that is dropped.
    free, names = last, depth * it.room
    while free > 0 and cost + sorted_drop[free - 1] + (free - 1) * min(price, 0.0) >= it.cutoff:
        free -= 1
        cost, kept = cost + it.price[it.variable[names + order[free]]], kept + 1
        if kept > it.most:
            return False
    it.kept[depth + 1], it.cost[depth + 1] = kept, cost
    if _least(it, depth + 1, free) >= it.cutoff:
        return False

    column, begins, parent, child = it.column, it.begins, it.first[depth], it.first[depth + 1]
    for a in range(free):
        i = order[a]
        column[a], it.variable[names + it.room + a] = K[row + i], it.variable[names + i]
        it.fit[depth + 1][a], it.variance[depth + 1][a] = fit[i], variance[i]
        factor, own = column[a] * inverse, parent + (i * (i + 1) >> 1)
        begins[a] = own
        for b in range(a):  # of an entry's two places, the one below the diagonal is the later
            K[child + b] = K[max(own + order[b], begins[b] + i)]
        for b in range(a):
            K[child + b] -= factor * column[b]
        child += a + 1
    it.free[depth + 1], it.dropped[depth + 1] = free, it.variable[names + last]
    it.work += free * free
    return True


@routine
def _sort(it: Subsets, drop: Floats, size: int, ordered: Floats) -> None:
    """Fill ``order`` by counting the cheaper drops in float32, with no branch that depends on them.

    Near ties may come out in either order, so each entry of ``ordered`` is the least from there on.
    """
    keys, ranks, one, zero = it.keys, it.room + WIDTH, every(1.0), every(0.0)
    for j in range(size):
        keys[j], it.begins[j] = drop[j] if drop[j] < 1e30 else 1e30, 0
    for first in range(0, size, WIDTH):
        ours, cheaper = load(keys, first), zero
        for j in range(size):
            cheaper = cheaper + where(spread(keys, j) < ours, one, zero)
        store(keys, ranks + first, cheaper)
    for j in range(size):
        rank = int(keys[ranks + j])
        it.order[rank + it.begins[rank]] = j
        it.begins[rank] += 1
    least = inf
    for place in range(size - 1, -1, -1):
        least = ordered[place] = min(least, drop[it.order[place]])


@routine
def _least(it: Subsets, depth: int, free: int) -> float:
    """A bound on a frame with so many of its variables free."""
    drop, price, fewest_drops = it.drop[depth], it.least_price, it.kept[depth] + free - it.most
    least = free * price if fewest_drops <= 0 else inf
    for place in range(max(fewest_drops - 1, 0), free):
        least = min(least, drop[place] + (free - 1 - place) * price)
    return it.cost[depth] + least


@kernel
def least_of(it: Subsets, depth: int, free: int) -> float:
    return _least(it, depth, free)
