"""Incumbents, and the ways to shrink a node's box without solving it."""

from math import inf, sqrt

import numpy as np

from fabriqp.compiled.routines import routine
from fabriqp.compiled.vectors import copy
from fabriqp.presolve.model import Model, cost, satisfies_rows
from fabriqp.presolve.propagation import propagate, wake_column
from fabriqp.search.ranking import rank
from fabriqp.search.state import Tree
from fabriqp.support.arrays import Floats
from fabriqp.support.tolerances import EPSILON, INTEGRAL

_SUCCESS_CREDIT = 30
_MOST_CREDIT = 300
_REST = 50


@routine
def round_point(model: Model, z: Floats) -> None:
    """Put each variable on its lattice, if it has one, and within its bounds."""
    for j in range(model.n):
        if model.step[j] > 0.0:
            z[j] = model.phase[j] + model.step[j] * np.rint((z[j] - model.phase[j]) / model.step[j])
        z[j] = min(max(z[j], model.lo[j]), model.hi[j])


@routine
def offer(tree: Tree, z: Floats) -> float:
    """Round a point and keep it if it is the best. Returns its cost, or inf if it is infeasible."""
    round_point(tree.model, z)
    return keep(tree, z) if satisfies_rows(tree.model, z) else inf


@routine
def keep(tree: Tree, z: Floats) -> float:
    """Keep a feasible point if it is the best, and return its cost."""
    model = tree.model
    value = cost(model, z)
    if value < tree.best:
        tree.best = value
        copy(tree.best_z, z, model.n)
    last = rank(tree.ranking, model, z, value) if tree.wanted > 1 else value if value == tree.best else inf
    if last < inf:
        next_better = 0.999 * model.cost_step - 1e-9 * abs(last)
        gap = max(tree.abs_gap, tree.rel_gap * abs(last), next_better)
        gap -= model.excess if model.excess < gap else 0.0
        # A bound that only just reaches the cutoff must still show a gap within the limit.
        tree.cutoff = min(tree.cutoff, last - max(gap * (1 - 1e-9) - 2 * EPSILON * abs(last), 0.0))
        shrink_globally(tree)
    return value


@routine
def shrink_globally(tree: Tree) -> None:
    if -inf < tree.root_floor < tree.cutoff < inf:
        for k in range(tree.p):
            j, bend = tree.model.integer[k], curvature(tree, k, tree.root_bend)
            shrink_by_cost(
                tree, k, tree.root_z[j], tree.root_slope[j], bend, tree.root_floor, tree.lo, tree.hi
            )


@routine
def curvature(tree: Tree, k: int, bend: float) -> float:
    """Moving discrete variable k by d from a solution with this bend costs at least ``curvature d^2 / 2``."""
    j, proof = tree.model.integer[k], tree.proof
    reach = tree.qp.norm[j] + (1 - proof.firmness) * proof.reach[j]
    return bend / (reach * reach) if bend else 0.0


@routine
def shrink_by_cost(
    tree: Tree, k: int, value: float, slope: float, bend: float, bound: float, lo: Floats, hi: Floats
) -> None:
    """Reduced-cost fixing: drop the values of variable k that its multiplier and curvature cut off."""
    room, slope = tree.cutoff - bound, 0.999 * slope
    span = max(hi[k] - value, value - lo[k])
    if not span * (slope + 0.5 * bend * span) > room and not (span == inf and slope + bend > 0.0):
        return
    reach = 2 * room / (slope + sqrt(slope * slope + 2 * bend * room)) + INTEGRAL
    low, high, nearest = np.ceil(value - reach), np.floor(value + reach), inf
    if reach < 1e9 and low > lo[k]:
        lo[k], nearest = low, value - low + 1
    if reach < 1e9 and high < hi[k]:
        hi[k], nearest = high, min(nearest, high + 1 - value)
    if nearest < inf:
        tree.pruned = min(tree.pruned, max(bound + nearest * (slope + 0.5 * bend * nearest), tree.cutoff))


@routine
def tighten(tree: Tree, lo: Floats, hi: Floats) -> bool:
    """Shrink a node's box by what is known globally and by propagation. False if nothing is left of it."""
    empty = False
    for k in range(tree.p):
        lo[k], hi[k] = max(lo[k], tree.lo[k]), min(hi[k], tree.hi[k])
        empty |= lo[k] > hi[k]
    if empty or tree.model.column_start[tree.n] == 0:
        return not empty
    tree.propagation_credit -= 1
    if tree.propagation_credit < 0:
        if tree.propagation_credit > -_REST:
            return True
        tree.propagation_credit = 0
    feasible = propagate_box(tree, lo, hi)
    changed = not feasible
    for k in range(tree.p):
        j = tree.model.integer[k]
        changed |= tree.box_lo[j] > lo[k] or tree.box_hi[j] < hi[k]
        lo[k], hi[k] = tree.box_lo[j], tree.box_hi[j]
    if changed:
        tree.propagation_credit = min(tree.propagation_credit + _SUCCESS_CREDIT, _MOST_CREDIT)
    return feasible


@routine
def propagate_box(tree: Tree, lo: Floats, hi: Floats) -> bool:
    """Set ``box_lo`` and ``box_hi`` to the bounds on all variables that a node's box implies."""
    model = tree.model
    copy(tree.box_lo, model.implied_lo, model.n)
    copy(tree.box_hi, model.implied_hi, model.n)
    for k in range(tree.p):
        j = model.integer[k]
        if lo[k] > tree.box_lo[j] or hi[k] < tree.box_hi[j]:
            tree.box_lo[j], tree.box_hi[j] = lo[k], hi[k]
            wake_column(model, j)
    tree.qp.work += 100 * model.queue_length
    return propagate(model, tree.box_lo, tree.box_hi, 3 * model.m)
