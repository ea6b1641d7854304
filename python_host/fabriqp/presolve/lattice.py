"""What integrality implies for rows, for the cost, and for the continuous variables that integers define.

A variable is on a lattice if it is ``phase + step * k`` for a whole k at every feasible point, give or take
its ``stray``. That is the most that rounding can do to values up to ``magnitude``. On an integer without
bounds, a coefficient counts as the fraction that it was rounded from.
"""

from math import inf

import numpy as np

from fabriqp.compiled.routines import routine
from fabriqp.presolve.model import Model
from fabriqp.support.tolerances import ACCUMULATED, EPSILON

#: In place of a step: there is none, or it is too fine to be of use.
NO_STEP = -1.0
#: The least common multiple of 1 to 12, and of 25.
_DENOMINATOR = 138600.0
#: A phase of more steps than this is too inexact to round to.
_LARGEST_PHASE = 1e6
_MOST_SWEEPS = 20
#: The share by which a term may differ from the multiple of a step that it is taken for.
_INEXACT = 10 * EPSILON


@routine
def _common_step(step: float, a: float) -> float:
    """The exact greatest common divisor of two floats."""
    if step < 0.0:
        return step
    a = abs(a)
    finest = 1e-7 * max(a, step)
    while step > 0.0:
        if step < finest:
            return NO_STEP
        a, step = step, np.fmod(a, step)
    return a


@routine
def _row_step(model: Model, i: int, left_out: int) -> float:
    """The common divisor of the steps of a row's terms, as floats or as fractions of the first.

    It leaves their phase, stray and magnitude in ``row_phase``, ``row_stray`` and ``row_magnitude``.
    """
    for k in range(model.start[i], model.start[i + 1]):  # before any divisor, which is slow to find
        if model.step[model.column[k]] < 0.0 and model.column[k] != left_out:
            return NO_STEP
    step = ratio_step = first = size = model.row_phase = model.row_stray = model.row_magnitude = 0.0
    for k in range(model.start[i], model.start[i + 1]):
        j = model.column[k]
        if j == left_out:
            continue
        if step < 0.0 and ratio_step < 0.0:
            return NO_STEP
        model.row_phase += model.value[k] * model.phase[j]
        size += abs(model.value[k] * model.phase[j])
        model.row_stray += abs(model.value[k]) * model.stray[j]
        model.row_magnitude += abs(model.value[k]) * model.magnitude[j]
        if model.step[j] > 0.0:
            a = abs(model.value[k]) * model.step[j]
            first = first if first > 0.0 else a
            ratio = _DENOMINATOR * a / first
            whole = abs(ratio - np.rint(ratio)) <= 1e-15 * ratio and ratio < 1e9
            step = _common_step(step, a)
            ratio_step = _common_step(ratio_step, np.rint(ratio)) if whole else NO_STEP
    model.row_stray += (model.start[i + 1] - model.start[i]) * EPSILON * size
    if step < 0.0 or model.row_stray > 0.0:
        model.row_stray += _INEXACT * model.row_magnitude
    step = step if step >= 0.0 else ratio_step / _DENOMINATOR * first
    return step if 0.0 < step >= size / _LARGEST_PHASE else NO_STEP


@routine
def carry_through_equalities(model: Model) -> None:
    """Put on a lattice each variable that is the only one of some equality to be on none."""
    for j in range(model.n):
        magnitude = max(abs(model.lo[j]), abs(model.hi[j]))
        model.magnitude[j], model.stray[j] = (magnitude if magnitude < inf else 0.0), 0.0
        if model.lo[j] == model.hi[j] and not model.is_integer[j]:
            model.step[j], model.phase[j], model.stray[j] = 0.0, model.lo[j], _INEXACT * magnitude
    for _ in range(_MOST_SWEEPS):
        found = False
        for i in range(model.m):
            if model.lo[model.n + i] == model.hi[model.n + i]:
                found |= _define_variable(model, i)
        if not found:
            return


@routine
def _define_variable(model: Model, i: int) -> bool:
    loose = -1
    for k in range(model.start[i], model.start[i + 1]):
        if model.step[model.column[k]] < 0.0:
            if loose >= 0:
                return False
            loose = k
    if loose < 0:
        return False
    a, j, side = model.value[loose], model.column[loose], model.hi[model.n + i]
    step = _row_step(model, i, j)
    if step <= abs(side) / _LARGEST_PHASE:
        return False
    model.step[j], model.phase[j] = step / abs(a), (side - model.row_phase) / a
    model.magnitude[j] = (model.row_magnitude + abs(side) + step) / abs(a)
    model.stray[j] = model.row_stray / abs(a) + _INEXACT * model.magnitude[j]
    return True


@routine
def round_sides(model: Model) -> bool:
    """Move each side inwards to a value that it can take. False if some side has none."""
    for i in range(model.sides):
        if i < model.n:
            step, phase, whole = (NO_STEP if model.is_integer[i] else model.step[i]), model.phase[i], False
            stray = model.stray[i]
        else:
            step = _row_step(model, i - model.n, -1)
            phase, whole = model.row_phase, step > 0.0 and has_only_integers(model, i - model.n)
            stray = model.row_stray
        lo, hi, slack = model.lo[i], model.hi[i], model.forgiven[i] + stray
        if step > 10 * slack:
            least = phase + step * np.ceil((lo - phase - slack - ACCUMULATED * abs(lo)) / step)
            most = phase + step * np.floor((hi - phase + slack + ACCUMULATED * abs(hi)) / step)
            if least > most:
                return False
            if lo < hi:
                least, most = least - stray, most + stray
            elif abs(most - hi) <= stray:
                continue
            # Rounded data may leave a side just short. Only a row of integers may then move outwards.
            model.lo[i] = model.implied_lo[i] = least if whole else min(max(least, lo), hi)
            model.hi[i] = model.implied_hi[i] = most if whole else min(max(most, lo), hi)
    return True


@routine
def has_only_integers(model: Model, i: int) -> bool:
    count = 0
    for k in range(model.start[i], model.start[i + 1]):
        count += model.is_integer[model.column[k]]
    return count == model.start[i + 1] - model.start[i]


@routine
def cost_step(model: Model) -> float:
    """The spacing of the costs that feasible points can have, or 0 if there is none."""
    step = stray = 0.0
    for j in range(model.n):
        slope, steepest = model.c[j], abs(model.c[j])
        for k in range(model.n):
            if model.Q[j][k] != 0.0:
                slope += model.Q[j][k] * model.phase[k]
                steepest += abs(model.Q[j][k]) * model.magnitude[k]
                a = model.Q[j][k] * model.step[j] * model.step[k] * (0.5 if k == j else 1.0)
                step = _common_step(step, a) if min(model.step[j], model.step[k]) >= 0.0 else NO_STEP
                if step < 0.0:
                    return 0.0
        if slope != 0.0:
            step = _common_step(step, slope * model.step[j]) if model.step[j] >= 0.0 else NO_STEP
        stray += steepest * (model.stray[j] + (slope != model.c[j]) * _INEXACT * model.magnitude[j])
    return step if stray < 1e-4 * step else 0.0
