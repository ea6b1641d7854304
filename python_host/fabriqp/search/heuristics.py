"""Ways to a good point without a proof. Each acts on a search whose root is solved."""

import numpy as np

from fabriqp.presolve.convexity import stiffness
from fabriqp.search.engine import Rounder
from fabriqp.search.pool import DIVE, PROBE
from fabriqp.search.search import Search
from fabriqp.search.tabu import Walk, wander
from fabriqp.support.arrays import Floats

_MOST_TO_WALK = 500
_MOVES_EACH = 12


def try_guess(search: Search, values: Floats) -> None:
    """Search first where the discrete variables have these values, NaN for any (the thesis's Algorithm 10).

    If that finds nothing, the values still say which child of a node goes first.
    """
    tree = search.tree
    known = (tree.lo <= values) & (values <= tree.hi)
    if known.any():
        tree.guess[known] = values[known]
        search.open_box(np.where(known, values, tree.lo), np.where(known, values, tree.hi), PROBE)
        search.probe(1 + 4 * int(tree.p - known.sum()))


def search_locally(search: Search) -> None:
    """Try the best point of a tabu search, which costs one solve.

    Its model is exact as long as the root's multipliers on all but the discrete variables' bounds hold.
    """
    tree, qp = search.tree, search.form.qp
    integer = tree.model.integer
    other_active_rows = np.count_nonzero(tree.root_y) - np.count_nonzero(tree.root_y[integer])
    if qp.proximal or tree.p > _MOST_TO_WALK or other_active_rows > tree.p // 2:
        return
    rows, values = qp.M[integer], tree.root_z[integer]
    if (hessian := stiffness(rows @ rows.T)) is not None:
        walk = Walk(p=tree.p)
        walk.hessian, walk.lo, walk.hi = hessian, tree.lo, tree.hi
        walk.point = np.clip(np.rint(values), tree.lo, tree.hi)
        walk.gradient = hessian @ (walk.point - values) - tree.root_y[integer]
        wander(walk, _MOVES_EACH * tree.p)
        search.open_box(walk.best, walk.best, PROBE)
        search.probe(1)


def dive(search: Search, solves: int) -> None:
    """Look for a better incumbent by fixing many variables at a time."""
    search.open_box(search.tree.lo, search.tree.hi, DIVE)
    search.probe(solves)


def round_without_branching(search: Search) -> None:
    """The thesis's Algorithm 4: GPAD with each discrete row held at the integer nearest to it.

    It runs on the engine if that can do it, and else on the host. It need not converge, so the other
    heuristics follow.
    """
    tree = search.tree
    box, values = (tree.lo.copy(), tree.hi.copy(), tree.cutoff), None
    if search.engaged and isinstance(search.engine, Rounder):
        values = search.engine.round(*box)
    if values is None and search.host_rounder:
        values = search.host_rounder(search.options, *search.solved_relaxation()).round(*box)
    if values is not None:
        values = np.clip(np.rint(values), tree.lo, tree.hi)
        search.open_box(values, values, PROBE)
        search.probe(1)
    search_locally(search)
    dive(search, 10 + (tree.p // 2 if tree.best < np.inf else 4 * tree.p))


def restrict_midway(search: Search, margin: float) -> int:
    """The thesis's Algorithm 5: leave open only what the root leaves in doubt. Returns how much that is."""
    tree = search.tree
    values = tree.root_z[tree.model.integer]
    nearest = np.clip(np.rint(values), tree.lo, tree.hi)
    sure = np.abs(values - nearest) <= margin
    search.restrict(np.where(sure, nearest, tree.lo), np.where(sure, nearest, tree.hi))
    return int(tree.p - sure.sum())
