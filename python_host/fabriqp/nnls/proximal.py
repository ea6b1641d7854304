"""Proximal-point iterations: the outer loop of the thesis's Algorithm 8, which allows a singular Hessian.

Each solves the node with ``1/2 weight_j (z_j - centre_j)^2`` added to the cost. At its solution the true
Lagrangian has the gradient ``weight (centre - z)``, so convexity bounds the node over the variables' ranges.
"""

from math import inf, sqrt

from fabriqp.compiled.routines import routine
from fabriqp.compiled.vectors import add_multiple, copy, dot, fill, set_multiple
from fabriqp.nnls import working_set
from fabriqp.nnls.active_set import ROUNDING, adopt_sides, project
from fabriqp.nnls.state import CUT_OFF, FAILED, IN_SET, PAUSED, QP, SOLVED, UNBOUNDED
from fabriqp.nnls.working_set import activity, row_times
from fabriqp.support.arrays import Floats

_MOST_ROUNDS = 100
#: On a variable without a near bound, a gradient below this share of its typical cost is ignored.
_SETTLED = 1e-13
#: A curvature below this share of a variable's typical cost cannot be told from the Hessian's rounding.
_FLAT = 3e-14


@routine
def solve(qp: QP, cutoff: float, rough: bool) -> int:
    """Solve the node that lo and hi describe. A rough solve may leave a gap if the node cannot be cut off."""
    adopt_sides(qp)
    while True:
        status = _iterate(qp, cutoff, rough)
        if status != FAILED:
            return status
        retry = not qp.retrying
        finish(qp)
        working_set.clear(qp)  # it is the likely culprit
        if not retry:
            return status
        qp.retrying = 1


@routine
def finish(qp: QP) -> None:
    """End a solve, so that the next one has its own count of iterations and excuses no row."""
    qp.solves += 1
    qp.spent = qp.rounds = qp.retrying = 0


@routine
def _iterate(qp: QP, cutoff: float, rough: bool) -> int:
    if qp.proximal == 0:
        return project(qp, qp.constant, cutoff)
    rounds_on_face = 0
    while qp.rounds < _MOST_ROUNDS + 4 * qp.proximal:
        qp.rounds += 1
        iterations, active = qp.iterations, qp.active
        copy(qp.previous, qp.x, qp.size)
        constant = _centre_problem(qp)
        surcharge = _greatest_surcharge(qp)
        status = project(qp, constant, cutoff + surcharge)
        if status != SOLVED:
            qp.bound = max(qp.bound - surcharge, cutoff if status == CUT_OFF else -inf)
            qp.rounds -= 1
            return status
        loss = _move_centre(qp)
        if qp.bound >= cutoff:
            return CUT_OFF
        if qp.rounds == qp.review_at:
            return PAUSED
        enough = 0.01 * (cutoff - qp.value if cutoff < inf else 0.01 * abs(qp.value)) if rough else 0.0
        terms = abs(constant) + dot(qp.x, qp.x, qp.size) + ROUNDING * qp.g_norm * qp.g_norm
        if loss <= max(enough, 1e-11 * abs(qp.value) + 1e-13 * terms):
            return SOLVED
        if qp.retrying and qp.rounds >= _MOST_ROUNDS and loss <= 1e-6 * (abs(qp.value) + abs(constant)):
            return SOLVED
        rounds_on_face = rounds_on_face + 1 if qp.iterations == iterations and qp.active == active else 0
        if rounds_on_face == 2:
            rounds_on_face = 0
            if not _leap(qp):
                return UNBOUNDED
            if qp.work > qp.pause_at:
                return PAUSED
    return FAILED


@routine
def _centre_problem(qp: QP) -> float:
    """Set g for the present centre, and return the proximal problem's constant."""
    copy(qp.g, qp.cost, qp.size)
    constant = qp.constant
    for k in range(qp.proximal):
        j = qp.proximal_row[k]
        qp.centre[j] = min(max(qp.centre[j], qp.lo[j]), qp.hi[j])
        centre = qp.centre[j] - qp.offset[j]
        add_multiple(qp.g, -qp.weight[j] * centre, qp.M[j], qp.size)
        constant += 0.5 * qp.weight[j] * centre * centre
    working_set.recompute(qp)
    return constant


@routine
def _greatest_surcharge(qp: QP) -> float:
    """The most that the proximal term adds to the cost of any point of the node."""
    total = 0.0
    for k in range(qp.proximal):
        j = qp.proximal_row[k]
        reach = max(min(qp.hi[j], qp.ceiling[j]) - qp.centre[j], qp.centre[j] - max(qp.lo[j], qp.floor[j]))
        total += 0.5 * qp.weight[j] * reach * reach
    return total


@routine
def _move_centre(qp: QP) -> float:
    """Centre on the solution, turn the value and the bound into the true cost's, and return their gap."""
    surcharge = loss = 0.0
    noise = 10 * ROUNDING * (qp.g_norm + sqrt(dot(qp.x, qp.x, qp.size)))
    for k in range(qp.proximal):
        j = qp.proximal_row[k]
        z = activity(qp, j)
        step, qp.centre[j] = z - qp.centre[j], z
        surcharge += 0.5 * qp.weight[j] * step * step
        room = min(qp.hi[j], qp.ceiling[j]) - z if step > 0.0 else z - max(qp.lo[j], qp.floor[j])
        near = room < 1e4 * qp.width[j]
        if abs(step) > noise * qp.norm[j] + (0.0 if near else _SETTLED / qp.relative_weight * qp.width[j]):
            loss += qp.weight[j] * abs(step) * max(room, 0.0)
    qp.value -= surcharge
    qp.bound -= surcharge + loss
    return loss + (surcharge if qp.wants_multipliers else 0.0)


@routine
def _leap(qp: QP) -> bool:
    """Move the centre by conjugate gradients until a row blocks. False if the cost falls for ever.

    Where the cost is nearly flat, each round moves only a little way along the same face.
    """
    point, direction, descent, product, size = qp.previous, qp.direction, qp.descent, qp.product, qp.size
    copy(direction, qp.x, size)
    add_multiple(direction, -1.0, qp.previous, size)
    _weigh_on_face(qp, direction, descent)
    copy(point, qp.x, size)
    copy(direction, descent, size)
    noise = 10 * ROUNDING * (qp.g_norm + sqrt(dot(qp.x, qp.x, size)))
    slope = dot(descent, descent, size)
    negligible = max(100 * noise, 1e-6 * sqrt(slope)) ** 2
    for _ in range(min(qp.proximal, 30)):
        if slope <= negligible:
            break
        _weigh_on_face(qp, direction, product)
        squared = dot(direction, direction, size)
        curvature = squared - dot(direction, product, size)
        best = slope / curvature if curvature > _FLAT / qp.relative_weight * squared else inf
        length = min(best, _room_along(qp, point, direction, 1e-11 * sqrt(squared) + noise))
        if length == inf:
            if not qp.bounded:
                return False
            length = min(_room_along(qp, point, direction, 1e-14 * sqrt(squared)), 1e6)
        add_multiple(point, length, direction, size)
        if length < best:
            break
        add_multiple(descent, -length, direction, size)
        add_multiple(descent, length, product, size)
        before, slope = slope, dot(descent, descent, size)
        set_multiple(direction, slope / before, direction, size)
        add_multiple(direction, 1.0, descent, size)
    for k in range(qp.proximal):
        j = qp.proximal_row[k]
        qp.centre[j] = row_times(qp, j, point) + qp.offset[j]
    return True


@routine
def _weigh_on_face(qp: QP, vector: Floats, product: Floats) -> None:
    """The proximal term's Hessian times a vector, projected onto the working set's face."""
    fill(product, 0.0, qp.size)
    for k in range(qp.proximal):
        j = qp.proximal_row[k]
        add_multiple(product, qp.weight[j] * row_times(qp, j, vector), qp.M[j], qp.size)
    for j in range(qp.active):
        add_multiple(product, -dot(qp.basis[j], product, qp.size), qp.basis[j], qp.size)
    qp.work += (2 * qp.proximal + 2 * qp.active + qp.live) * qp.size


@routine
def _room_along(qp: QP, point: Floats, direction: Floats, noise: float) -> float:
    room = inf
    for place in range(qp.live):
        i = qp.order[place]
        rate = row_times(qp, i, direction)
        if qp.excused[i] != IN_SET and abs(rate) > noise * qp.norm[i]:
            side = qp.hi[i] if rate > 0.0 else qp.lo[i]
            room = min(room, max((side - qp.offset[i] - row_times(qp, i, point)) / rate, 0.0))
    return room
