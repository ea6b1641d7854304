"""Solve one node exactly on the host, and prune it or branch on it."""

from math import inf

import numpy as np

from fabriqp.compiled.routines import routine
from fabriqp.compiled.vectors import copy, dot, fill
from fabriqp.nnls import state as nnls
from fabriqp.nnls.active_set import ROUNDING, drop_anchor
from fabriqp.nnls.proximal import finish, solve
from fabriqp.nnls.state import QP
from fabriqp.nnls.working_set import activity
from fabriqp.presolve.lattice import has_only_integers
from fabriqp.presolve.model import violated_row
from fabriqp.presolve.steep import STEEP, set_companions
from fabriqp.proofs.check import check, take_proposal
from fabriqp.proofs.quick import check_quickly
from fabriqp.search.bounding import curvature, keep, round_point, shrink_by_cost, shrink_globally
from fabriqp.search.branching import branch, choose, fractionality, learn
from fabriqp.search.diving import fix_surest
from fabriqp.search.pool import DIVE, PROBE, PROPER, new_node, push_heap, push_urgent, release
from fabriqp.search.state import (
    DOUBTFUL,
    INTEGRAL,
    MISJUDGED,
    RUNNING,
    UNBOUNDED_ROOT,
    UNPROVEN_BOUND,
    UNPROVEN_RAY,
    Tree,
)
from fabriqp.support.arrays import Floats

#: A point this near to integral is, but for rounding, the solution with its integers fixed.
_EXACT = 1e-9
_MOST_FAILURES = 1000
#: After so many leaves without a proof, the search only seeks the best point: else it can take every leaf.
MOST_UNPROVEN = 20
#: A root so many widths from the origin has lost digits that the search will need.
_FAR = 1e6
#: In ``Pool.branched``: the node has been put off once.
_PARKED = -3


@routine
def prune(tree: Tree, node: int, bound: float) -> None:
    if tree.pool.kind[node] == PROPER:
        tree.pruned = min(tree.pruned, bound)
    release(tree.pool, node)


@routine
def solve_node(tree: Tree, node: int) -> int:
    qp, pool = tree.qp, tree.pool
    is_root = tree.host_nodes == 0
    status = _relax(tree, node, not is_root)
    if is_root and qp.review_at and _is_misjudged(tree, status):
        push_urgent(pool, node)
        return MISJUDGED
    pool.bound[node] = max(pool.bound[node], tree.solved_bound)
    if status == nnls.PAUSED:
        push_urgent(pool, node)
        return RUNNING
    if is_root and qp.proximal and not qp.bounded and status >= nnls.UNBOUNDED:
        push_urgent(pool, node)
        return UNBOUNDED_ROOT
    if status == nnls.INFEASIBLE and _can_wait(tree, node):
        pool.branched[node] = _PARKED
        push_heap(pool, node, inf)
        return RUNNING
    if _wants_review(tree, node, status):
        tree.doubtful = node
        push_urgent(pool, node)
        return UNPROVEN_RAY if status == nnls.INFEASIBLE else UNPROVEN_BOUND
    tree.host_nodes += 1
    qp.review_at = tree.reviewed = 0
    tree.probes_left -= pool.kind[node] != PROPER and tree.probes_left > 0
    if status == nnls.INFEASIBLE:
        prune(tree, node, pool.bound[node])
        return RUNNING
    if status != nnls.SOLVED and status != nnls.CUT_OFF:
        return _split_blindly(tree, node)
    if pool.branched[node] >= 0:
        learn(tree, pool.branched[node], pool.push[node], qp.value - pool.parent_cost[node])
    if is_root and status == nnls.SOLVED:
        _record_root(tree, pool.bound[node])
    if pool.bound[node] >= tree.cutoff or (qp.bound >= tree.cutoff and _has_given_up(tree)):
        prune(tree, node, pool.bound[node])
        return RUNNING
    if tree.is_integral:
        return _settle_integral(tree, node)
    _split(tree, node)
    return RUNNING


@routine
def _is_misjudged(tree: Tree, status: int) -> bool:
    """Whether the root is slow, or so far from the origin that digits are lost. Its point is left in z."""
    qp = tree.qp
    far = ROUNDING * _terms(qp) > 1e-7 * abs(qp.value) + 1e-8
    for j in range(tree.n):
        tree.z[j] = activity(qp, j)
        far |= abs(tree.z[j] - qp.offset[j]) > _FAR * qp.width[j]
    return far if status == nnls.SOLVED else status == nnls.PAUSED and qp.rounds == qp.review_at


@routine
def _terms(qp: QP) -> float:
    """The size of the terms whose sum is the solution's cost."""
    return abs(qp.constant) + dot(qp.x, qp.x, qp.size)


@routine
def _relax(tree: Tree, node: int, rough: bool) -> int:
    """Solve a node's relaxation, read its ``values``, and leave what that proves in ``solved_bound``.

    A solution that looks integral is never rough. The solver goes on past a cutoff or a ray that the check
    does not confirm, unless a review of the ray might.
    """
    qp, proof, pool, integer = tree.qp, tree.proof, tree.pool, tree.model.integer
    lo, hi = pool.lo[node], pool.hi[node]
    for k in range(tree.p):
        qp.lo[integer[k]], qp.hi[integer[k]] = lo[k], hi[k]
    if tree.host_nodes:  # engines are given the root's multipliers, and know of no companions
        set_companions(tree.model, qp)
    while True:
        rough = rough and not tree.exactly
        status = solve(qp, inf if tree.uncut else tree.cutoff, rough)
        is_ray, tree.solved_bound = status == nnls.INFEASIBLE, -inf
        if status == nnls.UNBOUNDED or status == nnls.FAILED:
            break
        if status == nnls.SOLVED:
            for k in range(tree.p):
                tree.values[k] = lo[k] if lo[k] == hi[k] else min(max(activity(qp, integer[k]), lo[k]), hi[k])
            tree.is_integral = int(_furthest_from_integral(tree) <= INTEGRAL)
            if rough and qp.proximal and tree.is_integral:
                tree.exactly = 1
                continue
        if is_ray and pool.kind[node] != PROPER:  # a probe owes no proof
            tree.solved_bound = inf
            break
        if proof.firmness and not is_ray:
            tree.solved_bound = check_quickly(proof)
        if is_ray or (tree.solved_bound < tree.cutoff and _falls_short(tree, tree.solved_bound, status)):
            take_proposal(proof, is_ray)
            tree.solved_bound = check(proof, is_ray, False)
        if status == nnls.PAUSED:
            return status
        if status == nnls.SOLVED or tree.solved_bound >= tree.cutoff:
            break
        if is_ray and not tree.reviewed and (proof.is_open or tree.p == 0):
            break
        tree.uncut |= not is_ray
    finish(qp)
    tree.exactly = tree.uncut = 0
    return status


@routine
def _has_given_up(tree: Tree) -> bool:
    return tree.unproven >= MOST_UNPROVEN and tree.pruned < tree.cutoff


@routine
def _can_wait(tree: Tree, node: int) -> bool:
    """A ray that shows only an enormous cost needs its exact review only if no point is ever found."""
    pool = tree.pool
    first_time = pool.branched[node] != _PARKED and tree.host_nodes > 0
    has_room = tree.batch == 0 and pool.open < tree.crowded
    return first_time and has_room and -inf < tree.solved_bound < tree.cutoff == inf


@routine
def _wants_review(tree: Tree, node: int, status: int) -> bool:
    """Whether the check has confirmed less than was proposed, where that matters."""
    qp, proven = tree.qp, tree.pool.bound[node]
    if tree.reviewed or proven >= tree.cutoff:
        return False
    if status != nnls.SOLVED:
        return status == nnls.INFEASIBLE
    trifle = max(0.1 * tree.abs_gap, max(0.1 * tree.rel_gap, 1e-9) * abs(qp.bound))
    if tree.review_credit <= 0 or qp.bound - proven <= trifle or tree.pool.kind[node] != PROPER:
        return False
    return qp.bound >= tree.cutoff or proven == -inf or tree.is_integral != 0


@routine
def _falls_short(tree: Tree, proven: float, status: int) -> bool:
    """Whether a bound is enough below the node solver's to be worth a closer check."""
    proposed = tree.qp.bound
    trifle = 1e-10 * abs(proposed)
    if status == nnls.SOLVED and not tree.is_integral:  # its children will have bounds of their own
        trifle = max(
            trifle, 0.01 * min(tree.cutoff - proposed, proposed - tree.root_bound, 0.1 * abs(proposed))
        )
    return not proposed - proven <= trifle or proven == -inf


@routine
def _furthest_from_integral(tree: Tree) -> float:
    furthest = 0.0
    for k in range(tree.p):
        furthest = max(furthest, fractionality(tree.values[k]))
    return furthest


@routine
def _record_root(tree: Tree, bound: float) -> None:
    qp = tree.qp
    tree.root_bound, tree.root_floor, tree.root_bend = bound, tree.solved_bound, tree.proof.bend
    copy(tree.root_slope, tree.proof.slope, tree.n)
    fill(tree.root_y, 0.0, tree.rows)
    for j in range(tree.n):
        tree.root_z[j] = activity(qp, j)
    for position in range(qp.active):
        tree.root_y[qp.member[position]] = qp.y[position]
    drop_anchor(qp)
    shrink_globally(tree)


@routine
def _split(tree: Tree, node: int) -> None:
    qp, pool = tree.qp, tree.pool
    lo, hi, cost = pool.lo[node], pool.hi[node], qp.value
    if tree.cutoff < inf and pool.kind[node] == PROPER and not _fix_by_cost(tree, lo, hi):
        release(pool, node)
        return
    leap = new_node(pool, lo, hi, DIVE, pool.bound[node]) if pool.kind[node] == DIVE else -1
    hopeful = leap >= 0 and fix_surest(tree, pool.lo[leap], pool.hi[leap])
    k = choose(tree, lo, hi, cost)
    branch(tree, node, k, tree.values[k], cost)
    if hopeful:
        push_urgent(pool, leap)
    elif leap >= 0:
        release(pool, leap)


@routine
def _fix_by_cost(tree: Tree, lo: Floats, hi: Floats) -> bool:
    """Shrink the box of the node just solved by its multipliers. False if nothing is left of it."""
    for k in range(tree.p):
        slope = tree.proof.slope[tree.model.integer[k]]
        if lo[k] < hi[k] and slope != 0.0:
            bend = curvature(tree, k, tree.proof.bend)
            shrink_by_cost(tree, k, tree.values[k], slope, bend, tree.solved_bound, lo, hi)
            if lo[k] > hi[k]:
                return False
    return True


@routine
def _settle_integral(tree: Tree, node: int) -> int:
    """Close a node whose solution looks integral, if rounding it is harmless: a big M can make it not so."""
    qp, pool = tree.qp, tree.pool
    model, lo, hi = tree.model, pool.lo[node], pool.hi[node]
    for j in range(tree.n):
        tree.z[j] = activity(qp, j)
    for k in range(tree.p):
        tree.z[model.integer[k]] = tree.values[k]
    round_point(model, tree.z)
    row, cost = violated_row(model, tree.z), inf
    if row >= 0 and _repair(tree, node, row):
        return RUNNING
    if row < 0 and _furthest_from_integral(tree) <= _EXACT:
        cost = keep(tree, tree.z)
        gap, rounding = cost - pool.bound[node], 1e-12 * _terms(qp)
        if gap <= 1e-9 * abs(cost) + min(rounding, 1e-9 * model.cost_size) and not _holds_others(
            tree, lo, hi
        ):
            prune(tree, node, cost)
            return RUNNING
        concave = tree.p == 0 and model.shortfall > 0.0 and gap <= rounding + model.shortfall
        if pool.bound[node] >= tree.cutoff or concave or _has_given_up(tree):
            prune(tree, node, pool.bound[node])
            return RUNNING
    k = choose(tree, lo, hi, qp.value)
    if k < 0 and row < 0 and tree.p == tree.n:  # the box is one point
        prune(tree, node, cost)
        return RUNNING
    if k < 0:
        tree.doubtful = node
        return DOUBTFUL
    rounded = new_node(pool, lo, hi, PROBE, pool.bound[node])
    for other in range(tree.p):
        pool.lo[rounded][other] = pool.hi[rounded][other] = np.rint(tree.values[other])
    branch(tree, node, k, tree.values[k], -inf)
    push_urgent(pool, rounded)
    tree.probes_left = max(tree.probes_left, 1)
    return RUNNING


@routine
def _holds_others(tree: Tree, lo: Floats, hi: Floats) -> bool:
    """Whether a box may hold more of the wanted points than its best."""
    holds = False
    for k in range(tree.p if tree.wanted > 1 else 0):
        holds |= lo[k] < hi[k]
    return holds


@routine
def _repair(tree: Tree, node: int, row: int) -> bool:
    """The point in z violates a row. Branch on the integer that can do most for it, or prune if none can.

    False if that is a job for the row's continuous variables.
    """
    model, lo, hi = tree.model, tree.pool.lo[node], tree.pool.hi[node]
    whole = has_only_integers(model, row)
    best, largest = -1, 0.0 if whole else STEEP * model.light[row]
    for k in range(tree.p if whole or largest else 0):
        j = model.integer[k]
        a = model.violated_side * model.A[row][j]
        if abs(a) > abs(largest) and (lo[k] < tree.z[j] if a > 0.0 else tree.z[j] < hi[k]):
            best, largest = k, a
    if best >= 0:
        branch(tree, node, best, tree.z[model.integer[best]] + (0.75 if largest < 0.0 else -0.75), -inf)
    elif whole:
        prune(tree, node, inf)
    return whole or best >= 0


@routine
def _split_blindly(tree: Tree, node: int) -> int:
    """The node solver failed. Smaller boxes may be easier, and a point can be checked in other ways."""
    lo, hi = tree.pool.lo[node], tree.pool.hi[node]
    tree.failures += 1
    for k in range(tree.p):
        if lo[k] < hi[k] and tree.failures < _MOST_FAILURES:
            middle = 0.5 * (lo[k] + hi[k]) if hi[k] - lo[k] < inf else min(max(0.5, lo[k]), hi[k])
            branch(tree, node, k, middle, -inf)
            return RUNNING
    tree.doubtful = node
    return DOUBTFUL
