"""How far the factorisation may be trusted, by the classical bounds on its backward error.

Let d be a step that keeps the equalities, and x its image in the node solver. Then

- ``d'Qd >= firmness |x|^2``, and ``firmness |d_j| <= reach_j |x|``;
- the node solver's version of a row a is off by at most ``distortion |a|'reach |x|``;
- a point that misses the equalities by e is within ``influence'|e|`` times ``reach`` of one that meets them.

``stiffness`` is ``reach'|Q| reach``, and ``spread`` is the sum of ``reach / width``. Where the cost is not
strictly convex, or the errors may be too large, ``firmness`` is 0.

The bounds are those of Higham, Accuracy and Stability of Numerical Algorithms, chapters 8 to 10.
"""

from math import inf, sqrt

from fabriqp.compiled.jit import kernel
from fabriqp.compiled.routines import routine
from fabriqp.compiled.vectors import add_terms, fill
from fabriqp.presolve.elimination import weigh_equalities
from fabriqp.proofs.state import Proof
from fabriqp.support.tolerances import CANCELLED, EPSILON

#: The work grows with the cube of the number of equalities.
_MOST_TRACED = 600


@kernel
def bound_errors(proof: Proof) -> None:
    """Call this after each factorisation."""
    model, basis, cost, n = proof.model, proof.basis, proof.cost, proof.n
    reach, roots = proof.reach, 0.0
    for f in range(basis.free):
        j = basis.free_variable[f]
        reach[j] = proof.step[f] = proof.qp.norm[j]
        roots += sqrt(abs(cost.H[f][f])) * reach[j]
    for r in range(proof.rank):
        total = model.width[basis.basic[r]] / sqrt(cost.typical)  # any positive floor will do
        for f in range(basis.free):
            total += abs(basis.Z[r][f]) * proof.step[f]
        reach[basis.basic[r]] = total
    fill(proof.terms, 0.0, n)
    proof.stiffness = proof.spread = 0.0
    for j in range(n):
        row, last = model.Q[j], n
        while last > 0 and (row[last - 1] == 0.0 or last - 1 == j):
            last -= 1
        proof.extent[j] = last
        add_terms(proof.product, proof.terms, reach[j], row, last)
        proof.stiffness += (abs(row[j]) + abs(cost.shift[j])) * reach[j] * reach[j]
    for j in range(n):
        proof.stiffness += proof.terms[j] * reach[j]
        proof.spread += reach[j] / model.width[j]
    solving = (n + 8) * EPSILON * (1 + roots)
    slip = inf if proof.qp.proximal or proof.rank > _MOST_TRACED else 0.0
    if proof.rank and slip == 0.0:  # the elimination zeroes what has cancelled, which is a backward error too
        slip = 3 * ((n + 8) * EPSILON + CANCELLED) * (1 + _trace_equalities(proof))
    proof.distortion = 2 * solving + slip
    softness = 3 * (solving * roots + slip * proof.stiffness + proof.distortion)
    proof.firmness = 1 - softness if softness < 0.25 else 0.0


@routine
def _trace_equalities(proof: Proof) -> float:
    """Set ``influence`` to ``|(LU)^-1|' / reach``, and return its product with ``|L||U| reach``."""
    basis, rank, total = proof.basis, proof.rank, 0.0
    influence, row = proof.influence, proof.pivots
    fill(influence, 0.0, rank)
    for r in range(rank):
        fill(row, 0.0, rank)
        row[r] = 1 / proof.reach[basis.basic[r]]
        weigh_equalities(basis, row, proof.slope)
        add_terms(proof.slope, influence, 1.0, row, rank)
    for r in range(rank):
        row[r] = proof.reach[basis.basic[r]]
        for s in range(r + 1, rank):
            row[r] += abs(basis.steps[r][s]) * proof.reach[basis.basic[s]]
        for s in range(r + 1):
            total += influence[r] * abs(basis.steps[r][s]) * row[s]
    return total
