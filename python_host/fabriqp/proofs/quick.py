"""Check the node solver's multipliers in its own coordinates, where the cost is strictly convex.

`curvature` has bounded, once for the whole search, how far those coordinates are from the caller's data. So
this needs no product with the caller's matrices. Where it proves too little, `check` decides.
"""

from math import inf, sqrt

from fabriqp.compiled.routines import routine
from fabriqp.compiled.vectors import add_multiple, copy, dot, fill
from fabriqp.presolve.steep import row_of
from fabriqp.proofs.origin import from_origin, off_equalities
from fabriqp.proofs.state import SPENT, Proof
from fabriqp.support.tolerances import EPSILON


@routine
def check_quickly(proof: Proof) -> float:
    """A bound on the node. ``firmness`` must not be 0.

    With ``u = cost + M'y``, the Lagrangian at any x is its value at the origin plus ``u'x + |x|^2 / 2``.
    Its linear part is off by at most ``distortion`` times its ``tilt`` for each unit of ``|x|``.
    """
    qp, model, u = proof.qp, proof.model, proof.qp.product
    if proof.origin_off < 0.0:
        fill(proof.step, 0.0, proof.n)
        proof.origin_off = off_equalities(proof)
    copy(u, qp.cost, qp.size)
    fill(proof.slope, 0.0, proof.n)
    value, size, tilt, off = 0.0, 0.0, proof.tilt, proof.origin_off
    for position in range(qp.active):
        i, y = qp.member[position], qp.y[position]
        distance = from_origin(proof, i, qp.hi[i] if y > 0.0 else qp.lo[i])
        if not abs(distance) < inf:
            continue
        add_multiple(u, y, qp.M[i], qp.size)
        value -= y * distance + abs(y) * proof.error
        size += abs(y * distance)
        if i < proof.n:
            proof.slope[i] = abs(y) if qp.sign[position] * y > 0.0 else 0.0
            tilt += abs(y) * proof.reach[i]
        else:
            tilt += abs(y) * model.size[proof.n + row_of(model, i)] * proof.spread
    squared, linear, softness = dot(qp.x, qp.x, qp.size), dot(u, qp.x, qp.size), 1 - proof.firmness
    add_multiple(u, 1.0, qp.x, qp.size)
    length, error = sqrt(squared), 2 * proof.distortion * tilt + proof.stiffness * off
    pull = sqrt(dot(u, u, qp.size)) + error + off
    value += linear + 0.5 * squared - (2 * qp.size + 8) * EPSILON * (size + squared + pull * length)
    value -= softness * squared + error * length + off * (tilt + error) + pull * pull / SPENT
    proof.bend = (1 - SPENT - 2 * softness) * proof.firmness**2
    value += proof.origin_cost
    return value - EPSILON * abs(value) if value > -inf else -inf
