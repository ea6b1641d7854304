"""The best few points, when more than one is wanted."""

from math import inf

from fabriqp.compiled.routines import routine
from fabriqp.compiled.structs import Struct, floats, ints
from fabriqp.compiled.vectors import copy
from fabriqp.presolve.model import Model
from fabriqp.support.arrays import Floats, Ints


class Ranking(Struct):
    """No two of its points have the same discrete variables. ``order`` lists their places, best first."""

    capacity: int
    n: int
    size: int
    order: Ints = ints("capacity")
    z: Floats = floats("capacity", "n")
    cost: Floats = floats("capacity")


@routine
def rank(ranking: Ranking, model: Model, z: Floats, cost: float) -> float:
    """Enter a feasible point. Returns the cost of the last one, or infinity while there is room for more."""
    order, at = ranking.order, 0
    while at < ranking.size and _differ(model, z, ranking.z[order[at]]):
        at += 1
    if at == ranking.size < ranking.capacity:
        order[at], ranking.cost[at] = at, inf
        ranking.size += 1
    at = min(at, ranking.size - 1)
    place = order[at]  # that of its twin, or a new one, or else the worst
    if cost < ranking.cost[place]:
        copy(ranking.z[place], z, ranking.n)
        ranking.cost[place] = cost
        while at > 0 and ranking.cost[order[at - 1]] > cost:
            order[at] = order[at - 1]
            at -= 1
        order[at] = place
    return ranking.cost[order[ranking.size - 1]] if ranking.size == ranking.capacity else inf


@routine
def _differ(model: Model, a: Floats, b: Floats) -> bool:
    k = 0
    while k < model.p and a[model.integer[k]] == b[model.integer[k]]:
        k += 1
    return k < model.p
