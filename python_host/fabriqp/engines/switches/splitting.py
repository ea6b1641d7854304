"""The perspective bound of one node.

The cost is split into ``1/2 x'Px``, which is convex, and a square ``d_j x_j^2 / 2`` for each variable.
Replace the first by its tangent at any point, and price the rows. Then the variables part, and the best
choice of switches is found by sorting. ADMM on the perspective relaxation proposes the point and the prices.
"""

from math import inf, sqrt

from fabriqp.compiled.jit import kernel
from fabriqp.compiled.routines import routine
from fabriqp.compiled.structs import Struct, borrowed, floats, ints
from fabriqp.compiled.vectors import add_multiple, copy, dot
from fabriqp.enumeration.piece import rounding
from fabriqp.support.arrays import Floats, Ints

#: The bound is taken after each round of so many iterations.
ROUND, MOST_ROUNDS = 8, 25
#: ADMM's over-relaxation.
_OVER = 1.6


class Node(Struct):
    """The first p variables have switches. The other fields of the problem are those of `Switched`."""

    n: int
    p: int
    m: int
    P: Floats = borrowed(2)
    d: Floats = borrowed()
    c: Floats = borrowed()
    constant: float
    lo: Floats = borrowed()
    hi: Floats = borrowed()
    price: Floats = borrowed()
    fewest: int
    most: int
    A: Floats = borrowed(2)
    l: Floats = borrowed()
    u: Floats = borrowed()
    #: ADMM's stiffness for each variable and row, and the inverse of P with both added.
    stiffness: Floats = borrowed()
    row_stiffness: Floats = borrowed()
    inverse: Floats = borrowed(2)
    #: A small change in the price of the count.
    nudge: float

    #: The box of the switches, which the bound narrows; and the relaxed value of each.
    least_on: Floats = floats("n")
    most_on: Floats = floats("n")
    on: Floats = floats("n")
    bound: float
    iterations: int

    #: The point, its copy that meets the switches, and the scaled price of their difference. Likewise for the
    #: rows.
    x: Floats = floats("n")
    v: Floats = floats("n")
    debt: Floats = floats("n")
    activity: Floats = floats("m")
    row_debt: Floats = floats("m")
    count_price: float
    vector: Floats = floats("n")
    #: What switching each variable on adds to the bound, and the free switches in that order.
    gain: Floats = floats("n")
    order: Ints = ints("n")


@kernel
def relax(node: Node, cutoff: float) -> None:
    """Raise the bound until it reaches the cutoff, or is too slow to get there."""
    best = -inf
    for turn in range(MOST_ROUNDS):
        for _ in range(ROUND):
            _iterate(node)
        before, best = best, max(best, _prove(node, cutoff))
        if best >= cutoff or (turn >= 2 and 0.0 < 12 * (best - before) < cutoff - best):
            break
    node.bound = max(node.bound, best)


@routine
def _iterate(node: Node) -> None:
    n, x, target = node.n, node.x, node.vector
    for j in range(n):
        target[j] = node.stiffness[j] * (node.v[j] - node.debt[j]) - node.c[j]
    for r in range(node.m):
        add_multiple(target, node.row_stiffness[r] * (node.activity[r] - node.row_debt[r]), node.A[r], n)
    for j in range(n):
        x[j] = dot(node.inverse[j], target, n)
    for r in range(node.m):
        wanted = _OVER * dot(node.A[r], x, n) + (1 - _OVER) * node.activity[r] + node.row_debt[r]
        node.activity[r] = min(max(wanted, node.l[r]), node.u[r])
        node.row_debt[r] = wanted - node.activity[r]
    for j in range(n):
        target[j] = _OVER * x[j] + (1 - _OVER) * node.v[j] + node.debt[j]
    for _ in range(4):
        if _meet_switches(node, target):
            break
    for j in range(n):
        node.debt[j] = target[j] - node.v[j]
    node.iterations += 1


@routine
def _meet_switches(node: Node, target: Floats) -> bool:
    """Set ``v`` and ``on`` to their best near the target. If the count is off, correct its price.

    A switch that is partly on holds its variable at that share of the size that is cheapest for each unit.
    """
    count = slope = 0.0
    for j in range(node.n):
        stiffness, d, sign = (
            node.stiffness[j],
            node.d[j],
            1.0 if node.lo[j] >= 0.0 or (target[j] > 0.0 < node.hi[j]) else -1.0,
        )
        on, v = node.most_on[j], min(max(stiffness * target[j] / (stiffness + d), node.lo[j]), node.hi[j])
        if node.least_on[j] < on:
            price = node.price[j] + node.count_price
            least, most = (
                max(min(sign * node.lo[j], sign * node.hi[j]), 1e-50),
                max(sign * node.lo[j], sign * node.hi[j], 1e-50),
            )
            size = min(max(sqrt(2 * max(price, 0.0) / d), least), most)
            share = (sign * target[j] - (0.5 * d * size + price / size) / stiffness) / size
            if share < 1.0:
                on, v = max(share, 0.0), sign * size
                slope += (
                    1 / (stiffness * size * size) + (0.5 * on / price if least < size < most else 0.0)
                ) * (on > 0.0)
        node.on[j], node.v[j] = on, on * v
        count += on * (j < node.p)
    price = node.count_price
    excess = count - (node.most if price > 0.0 or (price == 0.0 and count > node.most) else node.fewest)
    if abs(excess) < 1e-3 or (price == 0.0 and node.fewest <= count <= node.most):
        return True
    longest = 0.3 * abs(price) + node.nudge
    moved = price + min(max(excess / (slope + 1e-100), -longest), longest)
    node.count_price = 0.0 if moved * price < 0.0 else moved
    return False


@routine
def _prove(node: Node, cutoff: float) -> float:
    """The bound for the present point and prices, less all rounding. It fixes switches that cannot change."""
    n, x, slope, terms = node.n, node.x, node.vector, node.gain
    unit, bound, size = rounding(n + node.m), node.constant, abs(node.constant)
    copy(slope, node.c, n)
    reach = 0.0  # no entry of P exceeds the root of its two diagonal entries' product
    for j in range(n):
        reach += sqrt(node.P[j][j]) * abs(x[j])
    for j in range(n):
        pulled = dot(node.P[j], x, n)
        bound, slope[j], terms[j] = (
            bound - 0.5 * x[j] * pulled,
            slope[j] + pulled,
            abs(slope[j]) + sqrt(node.P[j][j]) * reach,
        )
    size += reach * reach
    for r in range(node.m):
        y = node.row_stiffness[r] * node.row_debt[r]
        if y != 0.0:
            side = node.u[r] if y > 0.0 else node.l[r]
            bound, size = bound - y * side, size + abs(y * side)
            for j in range(n):
                slope[j], terms[j] = slope[j] + y * node.A[r][j], terms[j] + abs(y * node.A[r][j])
    free = held = 0
    for j in range(n):
        best, error = min(max(-slope[j] / node.d[j], node.lo[j]), node.hi[j]), unit * terms[j]
        price = node.price[j] if j < node.p else 0.0
        size += node.most_on[j] * (
            (terms[j] + node.d[j] * abs(best)) * (abs(best) + 2 * error / node.d[j]) + abs(price)
        )
        gain = node.gain[j] = price + best * (slope[j] + 0.5 * node.d[j] * best)
        bound += gain if node.least_on[j] else 0.0
        held += node.least_on[j] > 0.0 and j < node.p
        if node.least_on[j] < node.most_on[j]:
            place = free
            while place > 0 and node.gain[node.order[place - 1]] > gain:
                node.order[place] = node.order[place - 1]
                place -= 1
            node.order[place], free = j, free + 1
    if held > node.most or held + free < node.fewest:
        return inf
    bound -= 2 * unit * size
    return (
        _choose(node, bound, free, node.fewest - held, node.most - held, cutoff) if abs(bound) < inf else -inf
    )


@routine
def _choose(node: Node, bound: float, free: int, fewest: int, most: int, cutoff: float) -> float:
    """Add the best gains that the count allows."""
    gain, order, taken = node.gain, node.order, 0
    while taken < min(most, free) and (taken < fewest or gain[order[taken]] < 0.0):
        bound += gain[order[taken]]
        taken += 1
    # A switch that changes may, or must, be balanced by the last one taken or the first one left.
    next_in = gain[order[taken]] if taken < free else inf
    last_out = -gain[order[taken - 1]] if taken else inf
    next_in, last_out = (
        next_in if taken <= fewest else min(next_in, 0.0),
        last_out if taken >= most else min(last_out, 0.0),
    )
    for place in range(free):
        j = order[place]
        if place < taken and bound - gain[j] + next_in >= cutoff:
            node.least_on[j] = 1.0
        elif place >= taken and bound + gain[j] + last_out >= cutoff:
            node.most_on[j] = 0.0
    return bound
