"""The cost and the rows at the origin, in twice the precision, so that a large offset costs no digits."""

import numpy as np

from fabriqp.compiled.jit import kernel
from fabriqp.compiled.routines import routine
from fabriqp.compiled.vectors import dot, fill
from fabriqp.presolve.steep import is_steep, row_of
from fabriqp.presolve.sums import add_product, start_sum
from fabriqp.proofs.state import Proof
from fabriqp.support.tolerances import EPSILON


@kernel
def measure_origin(proof: Proof, at_proposal: bool) -> None:
    """Measure from the node solver's origin, or from the proposal's point, which becomes a step of zero."""
    model, cost, origin, total = proof.model, proof.cost, proof.origin, proof.model.sum
    share, moved, count = (proof.n + 8) * EPSILON, proof.row, 0
    for j in range(proof.n):
        origin[j] = proof.basis.origin[j] + (proof.step[j] if at_proposal else 0.0)
        moved[count], proof.step[j] = j, 0.0
        count += origin[j] != 0.0
    rounded, lost, size, shifted, shift_size, tilt = model.constant, 0.0, 0.0, 0.0, 0.0, 0.0
    for j in range(proof.n):
        start_sum(total, model.c[j])
        for k in range(count):
            add_product(total, model.Q[moved[k]][j], origin[moved[k]])
        slope, small, terms = total.rounded, total.lost, total.terms
        above, below, half = origin[j] - cost.base[j], origin[j] - cost.top[j], 0.5 * cost.shift[j]
        proof.origin_gradient[j] = (slope + small) + half * (above + below)
        proof.origin_terms[j] = abs(slope + small) + abs(half) * (abs(above) + abs(below)) + share * terms
        tilt += (proof.origin_terms[j] + (0.0 if proof.basis.displaced else terms)) * proof.reach[j]
        shifted += half * above * below
        shift_size += abs(half * above * below)
        if origin[j] != 0.0:
            total.rounded, total.lost = rounded, lost + 0.5 * small * origin[j]
            add_product(total, 0.5 * slope, origin[j])
            add_product(total, 0.5 * model.c[j], origin[j])
            rounded, lost, size = total.rounded, total.lost, size + terms * abs(origin[j])
    value = (rounded + lost) + shifted
    proof.origin_cost = value - 2 * EPSILON * abs(value) - share * (shift_size + 4 * share * size)
    proof.tilt, proof.origin_off, proof.moved = tilt, -1.0, count
    fill(proof.offset_error, -1.0, proof.rows)


@routine
def from_origin(proof: Proof, i: int, side: float) -> float:
    """A side less its row's value at the origin. Beside its own rounding, ``error`` bounds that of both."""
    if proof.offset_error[i] < 0.0:
        model, origin, total = proof.model, proof.origin, proof.model.sum
        start_sum(total, origin[i] if i < proof.n else 0.0)
        if i >= proof.n and proof.moved:
            row = row_of(model, i)
            for k in range(model.start[row], model.start[row + 1]):
                if origin[model.column[k]] != 0.0 and (i < model.sides or not is_steep(model, row, k)):
                    add_product(total, model.value[k], origin[model.column[k]])
        proof.offset[i], proof.offset_rest[i] = total.rounded, total.lost
        proof.offset_error[i] = ((proof.n + 8) * EPSILON) ** 2 * total.terms
    # A side that is not whole may be the rounded result of substituting integers.
    proof.error = proof.offset_error[i] + (0.5 * EPSILON * abs(side) if side != np.rint(side) else 0.0)
    return (side - proof.offset[i]) - proof.offset_rest[i]


@routine
def off_equalities(proof: Proof) -> float:
    """How many times ``reach`` the proposal's point can be from one that meets the equalities."""
    model, spread, total = proof.model, 0.0, 0.0
    for j in range(proof.n if proof.rank else 0):
        spread += abs(proof.step[j]) / model.width[j]
    for r in range(proof.rank):
        i = proof.basis.pivot_side[r]
        activity = proof.step[i] if i < proof.n else dot(model.A[i - proof.n], proof.step, proof.n)
        miss = abs(activity - from_origin(proof, i, model.hi[i]))
        total += proof.influence[r] * (miss + proof.error + (proof.n + 8) * EPSILON * model.size[i] * spread)
    return 2 * total
