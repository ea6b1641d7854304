"""Bound propagation: what a row and the bounds on its other variables imply for each variable."""

from math import inf

import numpy as np

from fabriqp.compiled.routines import routine
from fabriqp.presolve.model import Model, is_skipped
from fabriqp.support.arrays import Floats
from fabriqp.support.tolerances import EPSILON, INTEGRAL

#: A bound beyond this is too inexact to reason from.
_HUGE = 1e13
#: How many of a variable's widths a bound may be driven from zero, step by step, with nothing to stop it.
_LEASH = 1e2


@routine
def measure_row(model: Model, i: int, lo: Floats, hi: Floats) -> None:
    """Find the range of a row's activity over a box, rounded outwards, and the miss that it forgives."""
    least = most = widest = 0.0
    rounding = (model.start[i + 1] - model.start[i] + 4) * EPSILON  # enough for what is derived from them too
    least_infinite = most_infinite = 0
    for k in range(model.start[i], model.start[i + 1]):
        a, j = model.value[k], model.column[k]
        low, high = min(a * lo[j], a * hi[j]), max(a * lo[j], a * hi[j])
        widest = max(widest, high - low)
        least_infinite += low == -inf
        most_infinite += high == inf
        low, high = (low if low > -inf else 0.0), (high if high < inf else 0.0)
        least += low - rounding * abs(low)
        most += high + rounding * abs(high)
    model.least, model.most, model.widest_term = least, most, widest
    model.least_infinite, model.most_infinite = least_infinite, most_infinite
    model.margin = model.forgiven[model.n + i]


@routine
def index_columns(model: Model, lo: Floats, hi: Floats) -> None:
    """List by column, and queue, the rows that have a chance of tightening a bound within the box."""
    ends = model.column_start
    for j in range(model.column_ends):
        ends[j] = 0
    for i in range(model.m):
        if not is_skipped(model, i) and _can_propagate(model, i, lo, hi):
            _enqueue(model, i)
            for k in range(model.start[i], model.start[i + 1]):
                ends[model.column[k]] += 1
    for j in range(model.n):
        ends[j + 1] += ends[j]
    for i in range(model.m):
        if model.queued[i]:
            for k in range(model.start[i], model.start[i + 1]):
                ends[model.column[k]] -= 1
                model.column_row[ends[model.column[k]]] = i


@routine
def _can_propagate(model: Model, i: int, lo: Floats, hi: Floats) -> bool:
    """Not if the row is long and has several free continuous variables, nor if it can never bind."""
    free = 0
    for k in range(model.start[i], model.start[i + 1]):
        j = model.column[k]
        free += lo[j] == -inf and hi[j] == inf and not model.is_integer[j]
        if free > 3:
            return False
    measure_row(model, i, lo, hi)
    above = model.most_infinite > 0 or model.most > model.hi[model.n + i]
    below = model.least_infinite > 0 or model.least < model.lo[model.n + i]
    return above or below


@routine
def _enqueue(model: Model, i: int) -> None:
    if not model.queued[i]:
        place = model.queue_head + model.queue_length
        model.queue[place if place < model.m else place - model.m] = i
        model.queued[i] = 1
        model.queue_length += 1


@routine
def wake_column(model: Model, j: int) -> None:
    """Queue the rows in which a variable appears, after its bounds have changed."""
    for k in range(model.column_start[j], model.column_start[j + 1]):
        _enqueue(model, model.column_row[k])


@routine
def propagate(model: Model, lo: Floats, hi: Floats, visits: int) -> bool:
    """Empty the queue, tightening the box by at most so many rows. False proves that it holds no point."""
    feasible = True
    while model.queue_length > 0:
        i = model.queue[model.queue_head]
        model.queue_head = model.queue_head + 1 if model.queue_head + 1 < model.m else 0
        model.queue_length -= 1
        if feasible and visits > 0:
            visits -= 1
            feasible = _propagate_row(model, i, lo, hi)
        model.queued[i] = 0
    return feasible


@routine
def _propagate_row(model: Model, i: int, lo: Floats, hi: Floats) -> bool:
    measure_row(model, i, lo, hi)
    room_above = model.hi[model.n + i] - model.least + model.margin
    room_below = model.most - model.lo[model.n + i] + model.margin
    return _share_room(model, i, 1.0, room_above, model.least_infinite, lo, hi) and _share_room(
        model, i, -1.0, room_below, model.most_infinite, lo, hi
    )


@routine
def _share_room(
    model: Model, i: int, sign: float, room: float, infinite: int, lo: Floats, hi: Floats
) -> bool:
    """No term of ``sign * row`` can exceed its least value by more than the room that the side leaves."""
    if infinite == 0 and room < 0.0:
        return False
    if infinite > 1 or room >= model.widest_term:
        return True
    for k in range(model.start[i], model.start[i + 1]):
        a, j = sign * model.value[k], model.column[k]
        origin = lo[j] if a > 0.0 else hi[j]
        if infinite == 0 or abs(origin) == inf:
            limit = (room + 4 * EPSILON * abs(room)) / a + (0.0 if infinite else origin)
            if abs(limit) < _HUGE and not _limit_variable(model, j, limit, a > 0.0, lo, hi):
                return False
    return True


@routine
def _limit_variable(model: Model, j: int, limit: float, from_above: bool, lo: Floats, hi: Floats) -> bool:
    worthwhile = 0.0
    if model.is_integer[j]:
        limit = np.floor(limit + INTEGRAL) if from_above else np.ceil(limit - INTEGRAL)
    elif hi[j] - lo[j] < inf:
        worthwhile = 0.05 * (hi[j] - lo[j]) + model.tolerance[j]
    else:
        worthwhile = 0.05 * abs(limit) + model.tolerance[j]
    gain = hi[j] - limit if from_above else limit - lo[j]
    if gain <= worthwhile or _runs_away(model, j, limit, from_above, lo, hi):
        return True
    if from_above:
        hi[j] = limit
    else:
        lo[j] = limit
    wake_column(model, j)
    return lo[j] <= hi[j]


@routine
def _runs_away(model: Model, j: int, limit: float, from_above: bool, lo: Floats, hi: Floats) -> bool:
    """Rows that contradict each other push a free variable's bound ever further, and never to a proof.

    Such a bound is true, but to measure from it would round the contradiction away.
    """
    leash = _LEASH * model.width[j]
    if from_above:
        return lo[j] == -inf and hi[j] < min(model.hi[j], 0.0) and limit < -leash
    return hi[j] == inf and lo[j] > max(model.lo[j], 0.0) and limit > leash
