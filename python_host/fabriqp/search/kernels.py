"""Branch and bound (the thesis's Algorithms 3 and 9) as a kernel that can be left and resumed."""

from math import inf, nan

from fabriqp.compiled.jit import kernel, slow_kernel
from fabriqp.compiled.routines import routine
from fabriqp.compiled.vectors import copy, fill
from fabriqp.nnls import working_set
from fabriqp.presolve.reduction import reset_solver
from fabriqp.search.bounding import offer, tighten
from fabriqp.search.branching import branch_with_bounds
from fabriqp.search.engine import BRANCH, DEFERRED, PRUNED, SKIPPED
from fabriqp.search.nodes import prune, solve_node
from fabriqp.search.pool import (
    DIVE,
    PROPER,
    insert_urgent,
    new_node,
    pop,
    push_heap,
    push_stack,
    push_urgent,
    release,
)
from fabriqp.search.state import BREADTH, FINISHED, HYBRID, NEEDS_ROOM, NODE_LIMIT, RELAX, RUNNING, Tree

#: The hybrid order goes depth first for at least so many nodes, and then turns to the best open one.
_PLUNGE = 100
#: In ``Pool.branched``: the node's bound is the engine's, so pruning it on that counts for the engine.
_WAITING = -2


@kernel
def begin(tree: Tree) -> None:
    """Forget any earlier search, and open the root."""
    model, pool = tree.model, tree.pool
    reset_solver(model, tree.qp)
    working_set.clear(tree.qp)
    pool.fresh = pool.open = pool.stacked = pool.urgent = pool.heaped = 0
    tree.host_nodes = tree.engine_nodes = tree.failures = tree.created = tree.staged = tree.probes_left = 0
    tree.qp.work = tree.exactly = tree.uncut = tree.reviewed = tree.unproven = 0
    tree.next_restart, tree.propagation_credit, tree.review_credit = _PLUNGE, 100, 3
    tree.best = tree.cutoff = tree.pruned = tree.unresolved = inf
    tree.root_bound = tree.root_floor = -inf
    for direction in range(tree.directions):
        fill(tree.rise[direction], 0.0, tree.p)
        fill(tree.trials[direction], 0.0, tree.p)
    fill(tree.guess, nan, tree.p)
    for k in range(tree.p):
        tree.lo[k], tree.hi[k] = model.lo[model.integer[k]], model.hi[model.integer[k]]
    push_urgent(pool, new_node(pool, tree.lo, tree.hi, PROPER, -inf))


@slow_kernel
def advance(tree: Tree, capacity: int, work: int, urgent_only: bool) -> int:
    """Absorb the last batch, then go on until the next is ready or so much work is done.

    With no capacity, the host solves every node.
    """
    pool, qp = tree.pool, tree.qp
    _absorb(tree)
    cutoff, stop_work = tree.cutoff, qp.work + work
    while (pool.urgent if urgent_only else pool.open) > 0:
        if pool.capacity - pool.open < capacity + 4:
            return NEEDS_ROOM
        if qp.work > stop_work or (tree.batch and tree.cutoff < cutoff):
            return RUNNING
        nodes_left = _nodes_left(tree)
        if pool.urgent == 0 and capacity > 0 and nodes_left > 0:
            if _stage(tree, capacity):
                return RELAX
            continue
        node = _take(tree, True)
        if node < 0:
            continue
        if nodes_left <= 0:
            push_urgent(pool, node)
            return NODE_LIMIT
        qp.pause_at = qp.work + 4 * work
        event = solve_node(tree, node)
        if event != RUNNING:
            return event
    return FINISHED


@routine
def _nodes_left(tree: Tree) -> int:
    return tree.node_limit - tree.host_nodes - tree.engine_nodes - tree.staged


@routine
def _take(tree: Tree, urgent_too: bool) -> int:
    """The next node, with its box tightened; -1 if that has disposed of it."""
    pool = tree.pool
    tree.qp.work += 500 + 20 * tree.p
    if urgent_too and pool.urgent > 0:
        pool.urgent -= 1
        node = pool.urgent_stack[pool.urgent]
    else:
        _restart_plunge(tree)
        node = pop(pool)
    unwanted = pool.kind[node] != PROPER and (
        tree.probes_left == 0 or (pool.kind[node] == DIVE and tree.best < tree.best_before_dive)
    )
    if unwanted or pool.bound[node] >= tree.cutoff:
        tree.engine_nodes += pool.branched[node] == _WAITING and _nodes_left(tree) > 0
        prune(tree, node, pool.bound[node])
        return -1
    if tree.host_nodes > 0 and not tighten(tree, pool.lo[node], pool.hi[node]):
        release(pool, node)
        return -1
    return node


@routine
def _restart_plunge(tree: Tree) -> None:
    """Now and then, move the stack to the heap, so that no bad early branch holds up the search."""
    pool, nodes = tree.pool, tree.host_nodes + tree.engine_nodes
    if tree.order == HYBRID and nodes >= tree.next_restart and pool.open < tree.crowded and tree.staged == 0:
        tree.next_restart = nodes + max(_PLUNGE, tree.p // 2) * (1 if tree.best < inf else 4)
        for place in range(pool.stacked):
            push_heap(pool, pool.stack[place], pool.bound[pool.stack[place]])
        pool.stacked = 0


@routine
def _stage(tree: Tree, count: int) -> bool:
    """Fill the batch, with nodes under the ceiling while there are any."""
    pool = tree.pool
    while tree.staged < count and _nodes_left(tree) > 0 and pool.stacked + pool.heaped > 0:
        from_heap = pool.stacked == 0
        node = _take(tree, False)
        if node < 0:
            continue
        beyond = pool.bound[node] >= tree.ceiling and pool.open < tree.crowded
        if beyond and (not from_heap or tree.staged + pool.urgent > 0):
            _defer(tree, node)
            if from_heap:
                break
            continue
        place = tree.staged
        tree.staged += 1
        copy(tree.batch_lo[place], pool.lo[node], tree.p)
        copy(tree.batch_hi[place], pool.hi[node], tree.p)
        tree.batch_node[place], tree.batch_warm[place] = node, pool.warm[node]
        tree.batch_bound[place] = pool.bound[node]
        tree.batch_down[place] = tree.batch_up[place] = -inf
    return tree.staged > 0


@routine
def _defer(tree: Tree, node: int) -> None:
    push_heap(tree.pool, node, inf if tree.order == BREADTH else tree.pool.bound[node])


@routine
def _absorb(tree: Tree) -> None:
    """Act on the engine's verdicts, last first, so that the children of the deepest node end on top."""
    pool = tree.pool
    while tree.staged > 0:
        tree.staged -= 1
        place = tree.staged
        node, verdict, k = tree.batch_node[place], tree.batch_verdict[place], tree.batch_row[place]
        pool.bound[node], pool.warm[node] = (
            max(pool.bound[node], tree.batch_bound[place]),
            tree.batch_warm[place],
        )
        if verdict == PRUNED and pool.bound[node] >= tree.cutoff:
            tree.engine_nodes += 1
            prune(tree, node, pool.bound[node])
        elif (
            verdict == BRANCH
            and 0 <= k < tree.p
            and pool.lo[node][k] <= tree.batch_value[place] < pool.hi[node][k]
        ):
            tree.engine_nodes += 1
            down, up = tree.batch_down[place], tree.batch_up[place]
            branch_with_bounds(tree, node, k, tree.batch_value[place], -inf, down, up)
        elif verdict in (DEFERRED, SKIPPED):
            pool.branched[node] = _WAITING if verdict == DEFERRED else pool.branched[node]
            _defer(tree, node)
        else:
            insert_urgent(pool, node)


@kernel
def open_box(tree: Tree, kind: int) -> None:
    """Add the node that the first places of ``box_lo`` and ``box_hi`` describe."""
    tree.best_before_dive = tree.best
    node = new_node(tree.pool, tree.box_lo, tree.box_hi, kind, tree.root_bound)
    if kind == PROPER:
        push_stack(tree.pool, node)
    else:
        push_urgent(tree.pool, node)


@kernel
def offer_point(tree: Tree) -> None:
    """Keep the point in ``z`` if it is feasible and the best."""
    offer(tree, tree.z)


@slow_kernel
def close_doubtful(tree: Tree, bound: float, has_point: bool) -> None:
    """Take a second opinion on the doubtful node: a bound, and perhaps a point in ``z``."""
    node = tree.doubtful
    bound = max(bound, tree.pool.bound[node])
    cost = offer(tree, tree.z) if has_point else inf
    if cost < inf and cost <= bound + 1e-9 * abs(cost):
        bound = cost
    elif tree.pool.kind[node] == PROPER and (cost == inf or _is_unranked(tree, cost, bound)):
        tree.unresolved = min(tree.unresolved, bound)
    is_ranked = tree.wanted > 1 and bound < tree.unresolved  # it is rightly under the cutoff
    tree.unproven += bound < tree.cutoff and tree.pool.kind[node] == PROPER and not is_ranked
    prune(tree, node, bound)


@routine
def _is_unranked(tree: Tree, cost: float, bound: float) -> bool:
    """Whether several points are wanted, and a leaf's cost is too uncertain for its place among them."""
    return tree.wanted > 1 and cost - bound > max(tree.abs_gap, tree.rel_gap * abs(cost))
