"""Lawson and Hanson's active-set method on the dual of ``min 1/2 |x|^2 + g'x``, ``lo <= Mx + offset <= hi``.

This is the inner loop of the thesis's Algorithm 8, with one signed multiplier for each two-sided row and a
QR factorisation in place of LDL', which would square the condition number. The multipliers always have the
right signs, so each iterate proposes a lower bound, and any node can start from any other's working set.
Its estimates of rounding only steer it: what it proposes is checked in `proofs`.
"""

from math import inf, sqrt

from fabriqp.compiled.routines import routine
from fabriqp.compiled.vectors import add_multiple, copy, dot, fill, set_multiple
from fabriqp.nnls import working_set
from fabriqp.nnls.state import CUT_OFF, FAILED, IN_SET, INFEASIBLE, PAUSED, QP, SOLVED
from fabriqp.nnls.working_set import row_times, short_of

#: The error in x for each unit of distance that it has moved.
ROUNDING = 1e-15


@routine
def adopt_sides(qp: QP) -> None:
    """Carry the working set over to the present lo and hi."""
    j = qp.active
    while j > 0:
        j -= 1
        i = qp.member[j]
        if qp.lo[i] == qp.hi[i]:
            qp.sign[j] = 0.0
        else:
            if qp.sign[j] == 0.0:
                qp.sign[j] = 1.0 if qp.y[j] > 0.0 else -1.0
            if (qp.hi[i] if qp.sign[j] > 0.0 else qp.lo[i]) != qp.target[j]:
                working_set.remove(qp, j)
    first = qp.active
    for j in range(qp.active):
        qp.column[j] = qp.lo[qp.member[j]] - qp.target[j] if qp.sign[j] == 0.0 else 0.0
        if qp.column[j] != 0.0:
            qp.target[j], first = qp.lo[qp.member[j]], min(first, j)
    working_set.shift_members(qp, qp.column, first)


@routine
def project(qp: QP, constant: float, cutoff: float) -> int:
    """Iterate until x is feasible or its cost plus the constant, which is left in ``value``, is cut off."""
    refined, iterations = False, qp.iterations
    while True:
        _restore_signs(qp)
        length = sqrt(dot(qp.x, qp.x, qp.size))
        scale = length + qp.g_norm
        qp.value = constant + 0.5 * length * length + dot(qp.g, qp.x, qp.size)
        error = ROUNDING * (qp.unrefined + length)
        qp.bound = qp.value - error * scale
        qp.spent += 1
        qp.work += (3 * qp.active + qp.hot + 16) * (qp.size + 16)
        if not scale < inf or qp.spent > 1000 + 20 * (qp.size + qp.live):
            return FAILED
        if qp.drift > 1e3 * scale and not refined:
            working_set.recompute(qp)
            refined = True
            continue
        if qp.bound >= cutoff:
            return CUT_OFF
        if qp.work > qp.pause_at and qp.iterations > iterations:  # every call makes progress
            return PAUSED
        i = _most_violated(qp, (1e3 if qp.retrying else 10.0) * ROUNDING * length)
        in_doubt = i < 0 or _miss(qp, i) < 1e3 * error * qp.norm[i]
        if (
            in_doubt
            and not refined
            and (error * qp.sensitivity > 0.1 or error * scale > 1e-11 * abs(qp.value))
        ):
            working_set.refine(qp)
            refined = True
        elif i < 0:
            return SOLVED
        elif _admit(qp, i):
            refined = False
        else:
            return INFEASIBLE


@routine
def _restore_signs(qp: QP) -> None:
    """Move y towards the working set's own multipliers, dropping each row whose multiplier reaches zero."""
    wanted, y = qp.column, qp.y
    while True:
        set_multiple(wanted, -1.0, qp.h, qp.active)
        working_set.solve_triangle(qp, wanted)
        blocking, step = -1, inf
        for j in range(qp.active):
            if qp.sign[j] * wanted[j] < 0.0:
                ratio = abs(y[j]) / (abs(y[j]) + abs(wanted[j]))
                if ratio < step:
                    blocking, step = j, ratio
        if blocking < 0:
            copy(y, wanted, qp.active)
            return
        for j in range(qp.active):
            y[j] += step * (wanted[j] - y[j])
        working_set.remove(qp, blocking)


@routine
def _miss(qp: QP, i: int) -> float:
    t = row_times(qp, i, qp.x)
    return max((qp.lo[i] - qp.offset[i]) - t, t - (qp.hi[i] - qp.offset[i]))


@routine
def _most_violated(qp: QP, noise: float) -> int:
    """The row whose side is furthest from x, or -1. Cold rows count only if no hot one is violated."""
    best = _scan(qp, 0, qp.hot, noise, inf)
    if best < 0 and qp.live > qp.hot:
        copy(qp.direction, qp.x, qp.size)
        add_multiple(qp.direction, -1.0, qp.anchor, qp.size)
        best = _scan(qp, qp.hot, qp.live, noise, sqrt(dot(qp.direction, qp.direction, qp.size)))
        qp.work += (qp.live - qp.hot) * qp.size
        if best >= 0:
            qp.order[qp.hot], qp.order[best] = qp.order[best], qp.order[qp.hot]
            best = qp.hot
            qp.hot += 1
    return qp.order[best] if best >= 0 else -1


@routine
def _scan(qp: QP, first: int, last: int, noise: float, from_anchor: float) -> int:
    best, furthest = -1, noise
    for place in range(first, last):
        i = qp.order[place]
        if qp.excused[i] != IN_SET and qp.excused[i] != qp.solves and qp.clearance[i] <= from_anchor:
            miss = _miss(qp, i)
            if miss > qp.tolerance[i] and miss > furthest * qp.norm[i]:
                best, furthest = place, miss / qp.norm[i]
    return best


@routine
def drop_anchor(qp: QP) -> None:
    """Note how far each cold row's sides are from the present x. Those sides must then stay as they are."""
    copy(qp.anchor, qp.x, qp.size)
    fill(qp.clearance, 0.0, qp.rows)
    for place in range(qp.hot, qp.live):
        i = qp.order[place]
        qp.clearance[i] = -_miss(qp, i) / qp.norm[i]


@routine
def _admit(qp: QP, i: int) -> bool:
    """Add a violated row, first dropping members if it depends on them. False if it seems infeasible."""
    sign = 1.0 if short_of(qp, i, qp.hi[i]) < 0.0 else -1.0
    target, multiplier, ray = (qp.hi[i] if sign > 0.0 else qp.lo[i]), 0.0, qp.column
    qp.iterations += 1
    while True:
        length = working_set.orthogonalise(qp, i)
        mass = qp.norm[i]
        if length < 1e-6 * mass:
            set_multiple(ray, sign, qp.T[qp.active], qp.active)
            working_set.solve_triangle(qp, ray)
            for j in range(qp.active):
                mass += abs(ray[j]) * qp.norm[qp.member[j]]
        if length > 1e-13 * mass and qp.active < qp.size:
            working_set.append(qp, i, length, target, 0.0 if qp.lo[i] == qp.hi[i] else sign, multiplier)
            return True
        blocking = _first_to_vanish(qp, 1e-12 * mass)
        if blocking < 0:
            return _forgive(qp, i, sign, target)
        step = abs(qp.y[blocking] / ray[blocking])
        add_multiple(qp.y, -step, ray, qp.active)
        multiplier += sign * step
        working_set.remove(qp, blocking)


@routine
def _first_to_vanish(qp: QP, noise: float) -> int:
    """The member whose multiplier first reaches zero along minus the ray, or -1."""
    blocking, step, ray = -1, inf, qp.column
    for j in range(qp.active):
        if qp.sign[j] * ray[j] * qp.norm[qp.member[j]] > noise and abs(qp.y[j] / ray[j]) < step:
            blocking, step = j, abs(qp.y[j] / ray[j])
    return blocking


@routine
def _forgive(qp: QP, i: int, sign: float, target: float) -> bool:
    """Excuse row i, and leave in ``column`` the ray by which it misses its side. Is the miss a trifle?"""
    miss, noise = sign * (qp.offset[i] - target), ROUNDING * abs(target)
    for j in range(qp.active):
        member = qp.member[j]
        offset = qp.offset[member]
        miss += qp.column[j] * (qp.target[j] - offset)
        noise += abs(qp.column[j]) * 10 * ROUNDING * (abs(qp.target[j]) + abs(offset))
        qp.column[j] = -qp.column[j]
    qp.member[qp.active], qp.column[qp.active] = i, sign
    qp.excused[i] = qp.solves
    return miss <= qp.forgiven[i] + noise
