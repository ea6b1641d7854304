"""Refine a point and its multipliers on the conditions of optimality, with no variable eliminated.

Along an unstable chain of equalities, solving for one variable after another magnifies rounding at each link.
The whole system, factored with pivoting, does not.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fabriqp.support.arrays import Floats

#: Beside entries of about 1, this makes the system regular if the cost is flat or the rows are dependent.
_REGULAR = 1e-10
_BALANCINGS, _STEPS = 4, 4


def refine(
    Q: sparse.sparray, c: Floats, rows: sparse.sparray, sides: Floats, z: Floats, y: Floats
) -> tuple[Floats, Floats]:
    """A better solution of ``Qz + c + rows'y = 0`` and ``rows z = sides``, or the same if there is none."""
    system = sparse.block_array([[Q, rows.T], [rows, None]], format="csr")
    scale, magnitudes = np.ones(system.shape[0]), abs(system)
    for _ in range(_BALANCINGS):
        sums = scale * (magnitudes @ scale)
        scale /= np.sqrt(np.where(sums > 0, sums, 1.0))
    balance = sparse.diags_array(scale)
    ridge = sparse.diags_array(_REGULAR * np.r_[np.ones(len(z)), -np.ones(len(y))])
    try:
        factors = splu((balance @ system @ balance + ridge).tocsc())
    except RuntimeError:  # it is singular
        return z, y
    both, wanted = np.r_[z, y], np.r_[-c, sides]
    for _ in range(_STEPS):
        both = both + scale * factors.solve(scale * (wanted - system @ both))
    return (both[: len(z)], both[len(z) :]) if np.isfinite(both).all() else (z, y)
