"""Turn any multipliers into a bound that holds on the caller's data, over a node's box.

For a point z, multipliers y and ``r = Qz + c + A'y``, each feasible point ``z + d`` costs at least
``cost(z) + y'(Az - sides) + r'd + d'Qd / 2``. Nothing is assumed of z or y. Each sum comes with a bound on
its rounding, and ``r'd`` is charged over the box, or against the curvature. Without the cost, a positive
bound proves that there is no feasible point.

The rows are the caller's, as presolve has tightened them; neither the elimination nor the factors enter.
"""

from math import inf

from fabriqp.compiled.routines import routine
from fabriqp.compiled.vectors import add_terms, copy, dot, fill
from fabriqp.nnls.working_set import row_times
from fabriqp.presolve.elimination import weigh_equalities
from fabriqp.presolve.steep import is_steep, row_of
from fabriqp.proofs.origin import from_origin, off_equalities
from fabriqp.proofs.state import SPENT, Proof
from fabriqp.support.tolerances import EPSILON, FAR_BOUND, LEVEL_SLOPE


@routine
def take_proposal(proof: Proof, is_ray: bool) -> None:
    """The node solver's point and multipliers, or its ray. The box stands in for the variables' own rows."""
    qp, count = proof.qp, 0
    fill(proof.pivots, 0.0, proof.rank)
    has_cost = proof.tilt + proof.stiffness != 0.0  # or else zeros are the exact multipliers
    for position in range(qp.active + is_ray if is_ray or has_cost else 0):
        i, y = qp.member[position], qp.column[position] if is_ray else qp.y[position]
        if i >= proof.n:
            proof.row[count], proof.y[count] = i, y
            count += 1
        elif proof.basis.place[i] < 0:
            proof.pivots[-1 - proof.basis.place[i]] = y
    proof.count = count
    for j in range(proof.n):
        proof.step[j] = 0.0 if is_ray else row_times(qp, j, qp.x)


@routine
def check(proof: Proof, is_ray: bool, complete: bool) -> float:
    """The bound that the proposal proves. Unless it is complete, the equalities' multipliers are added."""
    n, given = proof.n, proof.count
    proof.rounding = (n + given + proof.rank + 8) * 0.5 * EPSILON
    _start_gradient(proof, is_ray)
    proof.value, place = 0.0, 0
    while True:
        if place == given and not complete:
            _complete(proof)
        if place == proof.count:
            break
        _add_row(proof, proof.row[place], proof.y[place])
        place += 1
    step, size = proof.step, 0.0
    for j in range(n):
        size += abs(step[j]) * proof.terms[j]
    proof.value += dot(proof.residual, step, n) - 0.5 * dot(proof.product, step, n)
    proof.value -= 3 * proof.rounding * size
    bound = _charge_ray(proof) if is_ray else _charge_residual(proof)
    return bound if bound > -inf else -inf  # nor is NaN a bound


@routine
def _start_gradient(proof: Proof, is_ray: bool) -> None:
    n, Q, product, terms = proof.n, proof.model.Q, proof.product, proof.terms
    fill(product, 0.0, n)
    if is_ray:
        fill(proof.residual, 0.0, n)
        fill(terms, 0.0, n)
        return
    copy(terms, proof.origin_terms, n)
    for j in range(n):
        if proof.step[j] != 0.0:
            add_terms(product, terms, proof.step[j], Q[j], proof.extent[j])
    for j in range(n):
        own, shift = (Q[j][j] if j >= proof.extent[j] else 0.0), proof.cost.shift[j]
        product[j] += (own + shift) * proof.step[j]
        terms[j] += (abs(own) + abs(shift)) * abs(proof.step[j])
        proof.residual[j] = proof.origin_gradient[j] + product[j]


@routine
def _complete(proof: Proof) -> None:
    """Propose the multipliers of the equalities, which cancel the residual in the variables they define."""
    basis, y = proof.basis, proof.pivots
    for r in range(proof.rank):
        y[r] = -proof.residual[basis.basic[r]] - y[r]
    weigh_equalities(basis, y, proof.slope)
    for r in range(proof.rank):
        if y[r] != 0.0 and basis.pivot_side[r] >= proof.n:
            proof.row[proof.count], proof.y[proof.count] = basis.pivot_side[r], y[r]
            proof.count += 1


@routine
def _add_row(proof: Proof, i: int, y: float) -> None:
    model, side = proof.model, proof.qp.hi[i] if y > 0.0 else proof.qp.lo[i]
    if y == 0.0 or not abs(side) < inf:
        return
    row = row_of(model, i)
    first, last = model.start[row], model.start[row + 1]
    if i < model.sides and not model.tightened and 8 * (last - first) > proof.n:
        add_terms(proof.residual, proof.terms, y, model.A[row], proof.n)
    else:
        for k in range(first, last):
            if i < model.sides or not is_steep(model, row, k):
                proof.residual[model.column[k]] += y * model.value[k]
                proof.terms[model.column[k]] += abs(y * model.value[k])
    distance = from_origin(proof, i, side)
    proof.value -= y * distance + abs(y) * (2 * proof.rounding * abs(distance) + proof.error)


@routine
def _worst_end(proof: Proof, j: int, rate: float) -> float:
    """The step from the proposal to the end of variable j's range at which a slope costs least."""
    qp = proof.qp
    end = max(qp.lo[j], qp.floor[j]) if rate > 0.0 else min(qp.hi[j], qp.ceiling[j])
    return (end - proof.origin[j]) - proof.step[j]


@routine
def _over_range(proof: Proof, j: int) -> float:
    """The least that variable j's residual can add in its range, with room for summing. It sets ``slope``."""
    r, error = proof.residual[j], 2 * proof.rounding * proof.terms[j]
    proof.slope[j] = 0.0
    if abs(r) > error:
        end = _worst_end(proof, j, r)
        proof.slope[j] = abs(r) - error if abs(end) < 1e-7 else 0.0
        return r * end - error * abs(end) if abs(end) < inf else -inf
    if error == 0.0:
        return 0.0
    return -2 * error * max(abs(_worst_end(proof, j, 1.0)), abs(_worst_end(proof, j, -1.0)))


@routine
def _most_slope(proof: Proof, j: int) -> float:
    return abs(proof.residual[j]) + 2 * proof.rounding * proof.terms[j]


@routine
def _is_far(proof: Proof, j: int, charge: float) -> bool:
    """Whether a charge for variable j comes from a bound that is far away, or missing."""
    return charge < -FAR_BOUND * proof.model.width[j] * _most_slope(proof, j)


@routine
def _charge_residual(proof: Proof) -> float:
    """The better of two bounds: with the residual charged over the box alone, or against the curvature too.

    A residual that pulls with the force p along x gains at most ``p^2 / (2 curvature)``.
    """
    boxed = kept = pull = 0.0
    for j in range(proof.n):
        charge, force = _over_range(proof, j), _most_slope(proof, j) * proof.reach[j]
        proof.product[j] = charge
        boxed += charge
        if charge * SPENT >= -force * force:
            kept += charge
        else:
            pull, proof.slope[j] = pull + force, 0.0
    value, curved = proof.origin_cost + proof.value, -inf
    if proof.firmness:
        off = off_equalities(proof)
        pull = (pull + proof.stiffness * off) / proof.firmness
        curved = kept - pull * (off + 0.5 * pull / (SPENT * proof.firmness))
    trifle = 1e-11 * (abs(value) + abs(proof.value) + proof.model.cost_size)
    is_curved = curved > -trifle
    if not is_curved:
        boxed = _forgive_level_slopes(proof) if boxed < -trifle else boxed
        is_curved = curved >= boxed and curved > -inf
    proof.bend = (1 - SPENT) * proof.firmness**3 if is_curved else 0.0
    return value + (curved if is_curved else boxed) - EPSILON * abs(value)


@routine
def _forgive_level_slopes(proof: Proof) -> float:
    """Add up the charges in ``product``, but for level slopes towards far bounds; see `tolerances`."""
    model, width = proof.model, proof.model.width
    steepest = dearest = total = 0.0
    for j in range(proof.n):
        # A step beyond the point, since a perfect fit has no slope at all.
        beyond = abs(proof.origin[j] + proof.step[j]) + min(width[j], 1.0)
        own = abs(model.c[j]) + abs(model.Q[j][j]) * beyond
        steepest, dearest = max(steepest, own), max(dearest, own * width[j])
    for j in range(proof.n):
        charge = proof.product[j]
        if _is_far(proof, j, charge):
            # The widths are estimates, so they may only make this stricter.
            slope = proof.terms[j] + min(steepest, proof.cost.typical / width[j])
            slope = min(slope, 1e2 * dearest / width[j])
            charge = 0.0 if _most_slope(proof, j) <= LEVEL_SLOPE * slope else charge
        total += charge
    return total


@routine
def _charge_ray(proof: Proof) -> float:
    """Infinity if the box holds no point. If far variables might allow one, the least that it costs."""
    near = far = pull = 0.0
    for j in range(proof.n):
        charge = _over_range(proof, j)
        if _is_far(proof, j, charge):
            far, pull = far + charge, pull + _most_slope(proof, j) * proof.reach[j]
        else:
            near += charge
    miss = proof.value + near - proof.rounding * abs(proof.value)
    proof.is_open, proof.bend = int(miss > 0.0), 0.0
    if miss + far > 0.0:
        return inf
    if not (miss > 0.0 and proof.firmness):
        return -inf
    off = off_equalities(proof)
    distance, tilt = min(0.5 * (miss / pull - off), 1e100), 2 * proof.tilt + proof.stiffness * off
    if not distance > 16 * (tilt + off):
        return -inf
    return proof.origin_cost + 0.125 * distance * distance
