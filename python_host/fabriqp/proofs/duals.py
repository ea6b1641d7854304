"""Check the multipliers that a caller is given, and mend those that a chain of equalities has spoilt."""

from typing import Any

import numpy as np

from fabriqp.result import Duals
from fabriqp.support.arrays import Floats

#: Multipliers that balance the gradient to this share of its terms are left as they are.
_BALANCED = 1e-9


def balanced(problem: Any, x: Floats, duals: Duals) -> Duals:
    """The multipliers of a dense or sparse problem's optimum, refined if they do not balance its gradient."""
    if not len(problem.g) and not (problem.l == problem.u).any():
        return duals
    imbalance = _imbalance(problem, x, duals)
    if imbalance <= _BALANCED:
        return duals
    z, refined = _refined(problem, x, duals)
    return refined if _imbalance(problem, z, refined) < imbalance else duals


def _imbalance(problem: Any, x: Floats, duals: Duals) -> float:
    """The largest residual of ``Qx + c + A' rows + G' equalities + bounds``, beside the largest term."""
    parts = np.array(
        [problem.Q @ x, problem.c, duals.rows @ problem.A, duals.equalities @ problem.G, duals.bounds]
    )
    largest = max(np.abs(parts).max(), np.abs(problem.Q.diagonal() * x).max(), 1e-300)
    return float(np.abs(parts.sum(axis=0)).max() / largest)


def _refined(problem: Any, x: Floats, duals: Duals) -> tuple[Floats, Duals]:
    from scipy import sparse  # few solves get here, and it takes long to import

    from fabriqp.proofs.refinement import refine

    y = np.concatenate((duals.bounds, duals.rows, duals.equalities))
    lower, upper = (
        np.concatenate((problem.lb, problem.l, problem.g)),
        np.concatenate((problem.ub, problem.u, problem.g)),
    )
    rows = sparse.vstack(
        [sparse.eye_array(len(x)), *map(sparse.csr_array, (problem.A, problem.G))], format="csr"
    )
    sides, before = np.where(y > 0, upper, lower), y.copy()
    active = np.flatnonzero(((y != 0) | (lower == upper)) & np.isfinite(sides))
    z, y[active] = refine(sparse.csr_array(problem.Q), problem.c, rows[active], sides[active], x, y[active])
    y[(y * before < 0) & (lower < upper)] = 0.0
    bounds, of_rows, equalities = np.split(y, [len(x), len(x) + len(problem.l)])
    return z, Duals(rows=of_rows, equalities=equalities, bounds=bounds)
