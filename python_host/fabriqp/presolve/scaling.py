"""Estimate the natural size of each variable and row.

The factorisations are unaffected by the units of the variables, so nothing is rescaled. The sizes set
tolerances, choose pivots and weigh the proximal term.
"""

from math import exp, inf, isnan, log, nan, sqrt

from fabriqp.compiled.routines import routine
from fabriqp.compiled.vectors import copy, fill
from fabriqp.presolve.model import Model, is_skipped
from fabriqp.presolve.steep import STEEP, is_steep
from fabriqp.support.arrays import Floats
from fabriqp.support.tolerances import (
    ABSOLUTE_TOLERANCE,
    CANCELLED,
    INFEASIBLE_MISS,
    INTEGRAL,
    PROMISED_MISS,
    RELATIVE_TOLERANCE,
)

_SWEEPS = 8
#: A larger bound is more likely a way of saying that there is none.
_MEANINGFUL = 1e6
#: An entry is dwarfed by one that is so many times larger.
_DWARFED = 1e4
#: The weight of the vote of a row with a big M, which says as little.
_FAINT = 1e-2
#: The side of a row with integers counts for at most this, which keeps what it forgives within the promise.
_SIDE_BESIDE_INTEGERS = 3.0


@routine
def _side_size(model: Model, i: int) -> float:
    """The magnitude of the finite side that is nearer to zero, unless that is zero."""
    near, far = abs(model.lo[i]), abs(model.hi[i])
    near, far = min(near, far), max(near, far)
    size = near if near > 0.0 else far
    return size if size < inf else 0.0


@routine
def _typical_pull(model: Model) -> float:
    """How far the linear cost moves a variable of unit curvature; 0 if it moves none.

    A controller near its target has next to no linear cost, though its variables must be ready to move.
    """
    pulls = roots = 0.0
    count = 0
    for j in range(model.n):
        if model.Q[j][j] > 0.0 and model.c[j] != 0.0:
            root = 0.5 * log(model.Q[j][j])
            pulls += log(abs(model.c[j])) - root
            roots += root
            count += 1
    return max(exp(pulls / count), 1e-2 * exp(roots / count)) if count else 0.0


@routine
def estimate_widths(model: Model) -> None:
    """Curved variables get equal curvature, unless their range is smaller. The others balance the rows."""
    pull, unknown = _typical_pull(model), 0
    for j in range(model.n):
        span = model.hi[j] - model.lo[j]
        if model.is_integer[j]:
            model.width[j] = min(max(span, 1.0), 30.0)
        elif model.Q[j][j] > 0.0 and pull > 0.0 and span > 0.0:
            model.width[j] = min(pull / sqrt(model.Q[j][j]), span)
        else:
            model.width[j] = 0.0
            unknown += 1
    if unknown:
        _balance_rows(model)


@routine
def _balance_rows(model: Model) -> None:
    """Fit the widths that are still 0 so that each row's terms and side are alike in size.

    This is Curtis and Reid's least-squares scaling of the logarithms, anchored by sides and ranges.
    """
    level, total, votes = model.size, model.scratch, model.tolerance  # none of these is needed yet
    for j in range(model.n):
        level[j] = log(model.width[j]) if model.width[j] > 0.0 else nan
    _take_logarithms(model)
    for _ in range(_SWEEPS):
        for j in range(model.n):
            span = model.hi[j] - model.lo[j]
            hint = span if 0.0 < span < _MEANINGFUL else _side_size(model, j)
            total[j], votes[j] = (log(hint), 1.0) if 0.0 < hint < _MEANINGFUL else (0.0, 0.0)
        for i in range(model.m):
            if _has_a_vote(model, i):
                _vote(model, i, level, total, votes)
        for j in range(model.n):
            if model.width[j] == 0.0 and votes[j] > 0.0:
                level[j] = total[j] / votes[j]
    for j in range(model.n):
        if model.width[j] == 0.0:
            span = model.hi[j] - model.lo[j]
            model.width[j] = min(1.0 if isnan(level[j]) else exp(level[j]), span if span > 0.0 else inf)


@routine
def _take_logarithms(model: Model) -> None:
    """An entry that is dwarfed both in its row and in its column says nothing of units, and gets NaN."""
    in_column = model.scratch
    fill(in_column, 0.0, model.n)
    for k in range(model.start[model.m]):
        in_column[model.column[k]] = max(in_column[model.column[k]], abs(model.value[k]))
    for i in range(model.m):
        last, in_row = (model.start[i + 1] if _has_a_vote(model, i) else 0), 0.0
        for k in range(model.start[i], last):
            in_row = max(in_row, 0.0 if model.is_integer[model.column[k]] else abs(model.value[k]))
        for k in range(model.start[i], last):
            a = abs(model.value[k])
            model.logarithm[k] = log(a) if a * _DWARFED > min(in_row, in_column[model.column[k]]) else nan


@routine
def _has_a_vote(model: Model, i: int) -> bool:
    return i % 64 == 0 or not is_skipped(model, i)


@routine
def _vote(model: Model, i: int, level: Floats, total: Floats, votes: Floats) -> None:
    """Size a row by what is known, and add what that says about each of its variables."""
    side = _side_size(model, model.n + i)
    size, count = (log(side), 1) if 0.0 < side < 1e3 * _MEANINGFUL else (0.0, 0)
    integral, continuous, others = 0.0, 0.0, 0
    for k in range(model.start[i], model.start[i + 1]):
        if model.is_integer[model.column[k]]:
            integral = max(integral, abs(model.value[k]) * model.width[model.column[k]])
        else:
            continuous, others = max(continuous, abs(model.value[k])), others + 1
        if not isnan(model.logarithm[k] + level[model.column[k]]):
            size += model.logarithm[k] + level[model.column[k]]
            count += 1
    weight = 1.0
    if model.lo[model.n + i] != model.hi[model.n + i]:
        weight = _FAINT if integral > STEEP * continuous else 1.0
    elif others == 1 and integral > 0.0:  # the integers define the variable, whatever the side is
        size, count, weight = log(integral), 1, 1 / _FAINT
    for k in range(model.start[i], model.start[i + 1] if count else 0):
        if not isnan(model.logarithm[k]):
            total[model.column[k]] += weight * (size / count - model.logarithm[k])
            votes[model.column[k]] += weight


@routine
def size_rows(model: Model) -> None:
    copy(model.size, model.width, model.n)
    for i in range(model.m):
        size = 0.0
        for k in range(model.start[i], model.start[i + 1]):
            size = max(size, abs(model.value[k]) * model.width[model.column[k]])
        model.size[model.n + i] = size if size > 0.0 else 1.0


@routine
def size_cost(model: Model) -> None:
    """The constant, or the most that a move of one variable costs: a typical one, or 1 within its bounds.

    It counts as 1 if it is more, or if there is no cost.
    """
    size = abs(model.constant)
    for j in range(model.n):
        least = 1.0 if model.hi[j] - model.lo[j] < inf else 0.0
        move = min(max(model.width[j], least), model.implied_hi[j] - model.implied_lo[j])
        size = max(size, (abs(model.c[j]) + 0.5 * abs(model.Q[j][j]) * move) * move)
    model.cost_size = size if 0.0 < size < 1.0 else 1.0


@routine
def set_tolerances(model: Model) -> None:
    """A side's tolerance is small both in the caller's units and beside the terms of its row."""
    largest = model.scratch  # each integer's largest coefficient
    fill(largest, 0.0, model.n)
    for side in range(model.n, model.sides):
        i, has_integers = side - model.n, False
        for k in range(model.start[i], model.start[i + 1] if model.p else 0):
            j = model.column[k]
            if model.is_integer[j]:
                has_integers = True
                largest[j] = max(largest[j], 0.0 if is_steep(model, i, k) else abs(model.value[k]))
        _set_tolerance(model, side, _SIDE_BESIDE_INTEGERS if has_integers else inf)
    for j in range(model.n):
        if model.is_integer[j]:
            # Its sides can be anywhere. What matters is how far rounding it moves the rows.
            tolerance = min(RELATIVE_TOLERANCE * model.size[j], ABSOLUTE_TOLERANCE)
            harmless = PROMISED_MISS / max(largest[j], PROMISED_MISS / INTEGRAL)
            model.tolerance[j] = min(tolerance, 0.1 * harmless)
            model.forgiven[j] = max(INFEASIBLE_MISS * tolerance, harmless)
        else:
            _set_tolerance(model, j, inf)


@routine
def _set_tolerance(model: Model, i: int, most_of_side: float) -> None:
    nearest = min(abs(model.lo[i]), abs(model.hi[i]))
    nearest, relative = (nearest if nearest < inf else 0.0), RELATIVE_TOLERANCE * model.size[i]
    if model.strictness:
        tolerance = max(model.strictness * min(relative, ABSOLUTE_TOLERANCE), 1e-3 * CANCELLED * nearest)
    else:
        tolerance = min(relative, ABSOLUTE_TOLERANCE * (1 + min(nearest, most_of_side)))
        tolerance = max(tolerance, CANCELLED * nearest)
    model.tolerance[i], model.forgiven[i] = tolerance, INFEASIBLE_MISS * tolerance
