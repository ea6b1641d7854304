"""Check a split of the cost on the piece's own data, with every rounding bounded.

Nothing that `shift` and `order` have computed is trusted. With ``v - w = pull' t``, the quadratic part of the
cost is ``t'Pt / 2 + drift't``, where ``P = pull (H + diag(shift)) pull'`` and the drift is what is left of
the gradient at w. If they were exact, P would be ``2 diag(weight)`` and the drift zero. This measures how far
they are from that, and charges for it.
"""

from math import sqrt

import numpy as np

from fabriqp.compiled.routines import routine
from fabriqp.compiled.vectors import add_multiple, dot, fill
from fabriqp.enumeration.order import value_cost
from fabriqp.enumeration.piece import Piece, rounding, size_of
from fabriqp.enumeration.shift import priced_cost
from fabriqp.enumeration.triangle import lines

#: The share of the squares that pays for the drift.
DRIFT_SHARE = 1e-6
#: A factor that misses by more is of no use.
_WORST_MISS = 0.05


@routine
def certify(piece: Piece) -> bool:
    """Set ``base``, ``share`` and ``spread`` to values that hold exactly. False if the factor is too poor."""
    miss = _factor_miss(piece)
    piece.share = 1 - miss - DRIFT_SHARE
    piece.base = priced_cost(piece) - _centre_allowance(piece)
    fill(piece.spread, 0.0, piece.n)
    for k in range(piece.n):
        pull, part = piece.pull[k], (1 + rounding(piece.n)) / piece.weight[k]
        for j in range(k + 1):
            piece.spread[j] += part * pull[j] * pull[j]
    piece.work += piece.n**3 // 5 + 8 * piece.n**2
    return miss < _WORST_MISS and abs(piece.base) < 1e300


@routine
def _factor_miss(piece: Piece) -> float:
    """Bound the norm of P, scaled by the weights, less the identity: by its row sums, and rounding."""
    n, product, root, sums, scale = piece.n, piece.column, piece.vector, piece.other, piece.spread
    for j in range(n):  # no entry of the shifted Hessian exceeds the product of its row's and column's root
        largest = 0.0
        for k in range(n):
            largest = max(largest, abs(piece.H[j][k]))
        root[j], scale[j], sums[j] = sqrt(largest + abs(piece.shift[j])), 1 / sqrt(2 * piece.weight[j]), 0.0
    terms = 0.0
    for k in range(n):
        pull, length = piece.pull[k], lines(k + 1)
        for j in range(length):
            product[j] = pull[j] * piece.shift[j] if j <= k else 0.0
        for j in range(k + 1):
            add_multiple(product, pull[j], piece.H[j], length)
        for j in range(k + 1):
            entry = abs(dot(piece.pull[j], product, lines(j + 1)) * scale[j] * scale[k] - (j == k))
            sums[k] += entry
            sums[j] += entry * (j < k)
        terms += (size_of(pull, root, k + 1) * scale[k]) ** 2
    largest = 0.0
    for k in range(n):
        largest = max(largest, sums[k])
    return largest + rounding(n) * (terms + 1)


@routine
def _centre_allowance(piece: Piece) -> float:
    """What the rounding of the cost at w, and the gradient that is left there, can take from the base."""
    n, w, gradient, terms = piece.n, piece.w, piece.vector, piece.other
    unit, total = rounding(piece.whole.n + piece.rows), piece.constant_terms
    for j in range(n):
        away = w[j] - piece.anchor[j]
        fee_terms = abs(piece.shift[j] * away) + abs(piece.slope[j])
        gradient[j] = piece.g[j] + dot(piece.H[j], w, n) + piece.shift[j] * away - piece.slope[j]
        terms[j] = piece.g_terms[j] + size_of(piece.H[j], w, n)
        total += abs(w[j]) * terms[j] + abs(away) * fee_terms
        terms[j] += fee_terms
    for r in range(piece.rows):
        add_multiple(gradient, piece.price[r], piece.A[r], n)
        total += piece.price[r] * (piece.side_terms[r] + size_of(piece.A[r], w, n))
        for j in range(n):
            terms[j] += piece.price[r] * abs(piece.A[r][j])
    drift = 0.0
    for k in range(n):
        along = abs(dot(piece.pull[k], gradient, k + 1)) + 2 * unit * size_of(piece.pull[k], terms, k + 1)
        drift += along * along / (4 * piece.weight[k])
    return unit * total + (1 + unit) * drift / DRIFT_SHARE


@routine
def allowed(piece: Piece, cutoff: float) -> float:
    """The most that the squares and fees of a point under the cutoff add up to."""
    return (cutoff - piece.base) / piece.share * (1 + 1e-9)


@routine
def narrow(piece: Piece, most: float) -> bool:
    """Drop the values whose own square and fee exceed the most. False if a variable has none left."""
    for j in range(piece.n):
        w, weight = piece.w[j], (1 - 1e-9) / piece.spread[j]
        reach = sqrt(most / weight) + 1e-15 * abs(w)
        lo, hi = max(piece.lo[j], np.ceil(w - reach)), min(piece.hi[j], np.floor(w + reach))
        if hi - lo < 64:
            slack = most + 1e-12 * abs(piece.slope[j]) * (
                abs(lo - piece.anchor[j]) + abs(hi - piece.anchor[j])
            )
            while lo <= hi and value_cost(piece, j, w, weight, lo) > slack:
                lo += 1
            while lo <= hi and value_cost(piece, j, w, weight, hi) > slack:
                hi -= 1
        if lo > hi:
            return False
        piece.box_lo[piece.variable[j]], piece.box_hi[piece.variable[j]] = lo, hi
    return True
