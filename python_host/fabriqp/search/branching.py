"""Choose the variable to branch on, and make the children."""

from math import inf

import numpy as np

from fabriqp.compiled.routines import routine
from fabriqp.nnls.penalties import estimate_rises, measure_members
from fabriqp.search.bounding import curvature
from fabriqp.search.pool import PROPER, new_node, push_heap, push_stack, push_urgent
from fabriqp.search.state import BEST, BREADTH, FIRST, INTEGRAL, PSEUDOCOST, Tree
from fabriqp.support.arrays import Floats

#: A variable's pseudo-costs stand alone once they rest on this many observations.
_RELIABLE = 6
#: An integer with a larger range than this is wide.
_WIDE = 30.0
#: The most multiplications that one node may spend on estimates, during which no limit is looked at.
MOST_ESTIMATING = 300_000_000


@routine
def fractionality(value: float) -> float:
    return abs(value - np.rint(value))


@routine
def learn(tree: Tree, k: int, push: float, rise: float) -> None:
    """Note that pushing variable k by a signed distance raised the cost so much."""
    if abs(push) > INTEGRAL and rise < inf:
        up = int(push > 0.0)
        tree.rise[up][k] += max(rise, 0.0) / abs(push)
        tree.trials[up][k] += 1.0


@routine
def choose(tree: Tree, lo: Floats, hi: Floats, cost: float) -> int:
    """The variable to split a node on at ``values``, or -1 if all are fixed."""
    best, furthest = -1, -1.0
    for k in range(tree.p):
        if lo[k] < hi[k] and fractionality(tree.values[k]) > furthest:
            best, furthest = k, fractionality(tree.values[k])
            if tree.branching == FIRST and furthest > INTEGRAL:
                break
    if tree.branching != PSEUDOCOST or furthest <= INTEGRAL:
        return best
    return _best_by_pseudocosts(tree, cost)


@routine
def _estimate_unproven(tree: Tree) -> float:
    """Feed young pseudo-costs with estimates from the node's solution. Returns the average pseudo-cost."""
    rise = trials = 0.0
    measured, stop = False, tree.qp.work + MOST_ESTIMATING
    for k in range(tree.p):
        below = tree.values[k] - np.floor(tree.values[k])
        young = tree.trials[0][k] + tree.trials[1][k] < _RELIABLE
        if fractionality(below) > INTEGRAL and young and tree.qp.work < stop:
            if not measured:
                measure_members(tree.qp, tree.qp.active <= 64)
                measured = True
            estimate_rises(tree.qp, tree.model.integer[k], below, 1 - below)
            learn(tree, k, -below, tree.qp.rise_down)
            learn(tree, k, 1 - below, tree.qp.rise_up)
        rise += tree.rise[0][k] + tree.rise[1][k]
        trials += tree.trials[0][k] + tree.trials[1][k]
    return rise / trials if rise > 0.0 else 1.0


@routine
def _pseudocost(tree: Tree, up: int, k: int, otherwise: float) -> float:
    return tree.rise[up][k] / tree.trials[up][k] if tree.trials[up][k] else otherwise


@routine
def _score(down: float, up: float, cost: float) -> float:
    least = 1e-6 * (down + up) + 1e-12 * abs(cost) + 1e-100
    return max(down, least) * max(up, least)


@routine
def _best_by_pseudocosts(tree: Tree, cost: float) -> int:
    """The fractional variable with the greatest product of its children's expected rises.

    What a wide integer cost at one end of its range says little about the rest. So it goes before a narrow
    one only if this node's own estimate agrees, and is no trifle beside the gap.
    """
    average = _estimate_unproven(tree)
    best = narrow = -1
    best_score = narrow_score = 0.0
    for k in range(tree.p):
        if fractionality(tree.values[k]) > INTEGRAL:
            below = tree.values[k] - np.floor(tree.values[k])
            down, up = _pseudocost(tree, 0, k, average), _pseudocost(tree, 1, k, average)
            score = _score(below * down, (1 - below) * up, cost)
            if best < 0 or score > best_score:
                best, best_score = k, score
            if (narrow < 0 or score > narrow_score) and tree.hi[k] - tree.lo[k] <= _WIDE:
                narrow, narrow_score = k, score
    if narrow < 0 or narrow == best:
        return best
    qp, below = tree.qp, tree.values[best] - np.floor(tree.values[best])
    measure_members(qp, qp.active <= 64)
    estimate_rises(qp, tree.model.integer[best], below, 1 - below)
    trifle = max(tree.abs_gap, tree.rel_gap * abs(cost))
    matters = min(qp.rise_down, qp.rise_up) > trifle
    return best if matters and _score(qp.rise_down, qp.rise_up, cost) > narrow_score else narrow


@routine
def _goes_up_first(tree: Tree, k: int, value: float, split: float, cost: float) -> bool:
    if tree.best == inf and not np.isnan(tree.guess[k]):
        return tree.guess[k] > split
    down, up = (
        (value - split) * _pseudocost(tree, 0, k, inf),
        (split + 1 - value) * _pseudocost(tree, 1, k, inf),
    )
    informed = cost > -inf and tree.branching == PSEUDOCOST and 1e-9 * abs(cost) < abs(down - up) < inf
    return up < down if informed else value > split + 0.5


@routine
def branch(tree: Tree, node: int, k: int, value: float, cost: float) -> None:
    """Split a node at ``floor(value)``; the node itself becomes the child to try first.

    ``cost`` is that of the exact solution which has this value, or -inf if there is none.
    """
    branch_with_bounds(tree, node, k, value, cost, -inf, -inf)


@routine
def branch_with_bounds(
    tree: Tree, node: int, k: int, value: float, cost: float, down_bound: float, up_bound: float
) -> None:
    pool = tree.pool
    lo, hi = pool.lo[node], pool.hi[node]
    split = max(min(np.floor(value), hi[k] - 1), lo[k])
    other = new_node(pool, lo, hi, pool.kind[node], pool.bound[node])
    pool.warm[other] = pool.warm[node]
    down, up = (other, node) if _goes_up_first(tree, k, value, split, cost) else (node, other)
    pool.hi[down][k], pool.lo[up][k] = split, split + 1
    pool.push[down], pool.push[up] = min(split - value, 0.0), max(split + 1 - value, 0.0)
    pool.bound[down], pool.bound[up] = max(pool.bound[down], down_bound), max(pool.bound[up], up_bound)
    _open(tree, other, k, cost)
    _open(tree, node, k, cost)


@routine
def _open(tree: Tree, node: int, k: int, cost: float) -> None:
    pool = tree.pool
    pool.branched[node], pool.parent_cost[node] = (k if cost > -inf else -1), cost
    if cost > -inf:
        rise = 0.5 * curvature(tree, k, tree.proof.bend) * pool.push[node] ** 2
        pool.bound[node] = max(pool.bound[node], tree.solved_bound + rise)
    tree.created += 1
    if pool.kind[node] != PROPER:
        push_urgent(pool, node)
    elif (tree.order == BEST or tree.order == BREADTH) and pool.open < tree.crowded:
        push_heap(pool, node, pool.bound[node] if tree.order == BEST else float(tree.created))
    else:
        push_stack(pool, node)
