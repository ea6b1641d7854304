"""The constant tables of the C solver: the fields of ``miqp`` in c/prefix_miqp.h."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from fabriqp.apps.mpc.formulas.leeway import widths
from fabriqp.codegen.precision import Precision
from fabriqp.codegen.source import Sparse, Table
from fabriqp.errors import ProblemError
from fabriqp.support.arrays import Floats, Ints

#: The workspace holds 1.5 n^2 numbers, which at this size is 12 MB of double.
MAX_VARIABLES = 1_000
#: How often a path through the tree may branch on one integer with many values.
_BRANCHINGS = 32
#: A typical recovery costs at least this share of what a slack would cost over its whole range.
_SLACK_SHARE = 1e-6
#: A bound that is this many times further out than any recorded solution says nothing about scale.
_IDLE = 100.0
#: On a unit diagonal, a negative eigenvalue this small is rounding, as it is for fabriqp's own solver.
_NO_DENT = 1e-12


def check_size(variables: int) -> None:
    if variables > MAX_VARIABLES:
        raise ProblemError(
            f"the problem is too large for C: {variables:,} variables, limit {MAX_VARIABLES:,}"
        )


def shortened(root: Floats) -> Floats:
    """A matrix F with ``F'F = root' root``: the triangle of its QR factors, if that has fewer entries."""
    used = np.flatnonzero(root.any(axis=0))
    triangle = np.zeros((min(len(root), len(used)), root.shape[1]))
    if len(triangle):
        triangle[:, used] = np.linalg.qr(root[:, used], mode="r")
        triangle[np.abs(triangle) < 4 * np.finfo(float).eps * np.linalg.norm(root, axis=0)] = 0.0
    shorter = min(root, triangle, key=np.count_nonzero)
    return shorter[shorter.any(axis=1)]


def depth(lb: Floats, ub: Floats, integer: Ints) -> int:
    """Room for the longest path through the tree."""
    return max(int(np.clip((ub - lb)[integer], 1, _BRANCHINGS).sum()), 1)


def _whole_bounds(bound: Floats, sign: int, precision: Precision) -> Floats:
    """Whole variables' lower or upper bounds, as whole numbers that the precision holds."""
    whole = np.floor(sign * bound + 1e-7)
    short = precision.rounded(whole) < whole
    whole[short] += precision.epsilon * np.abs(whole[short])
    return sign * precision.rounded(whole)


def tables(
    Q: Sparse,
    F: Floats,
    c: Floats,
    A: Floats,
    sides: tuple[Floats, Floats],
    integer: Ints,
    precision: Precision,
    solutions: Sequence[Floats],
    leading: int | None = None,
) -> dict[str, Any]:
    """The tables for ``1/2 z'Q z + 1/2 |F z + b|^2 + c'z`` with these rows: ``problem`` and its sides.

    The sides are those of the variables and then of the rows. c and the recorded ``solutions``
    give only the scales. Any variables after the ``leading`` ones are a recovery's slacks.
    """
    n, H, (lower, upper) = len(c), Q.values + F.T @ F, np.array(sides)
    lower[integer], upper[integer] = (
        _whole_bounds(s[integer], sign, precision) for s, sign in ((lower, -1), (upper, 1))
    )
    width = _typical_ranges(lower[:n], upper[:n], solutions)
    swing, prices = np.split(np.diag(H) * width**2 + np.abs(c) * width, [leading or n])
    typical = max(swing[swing > 0].min(), 1e-3 * np.median(swing[swing > 0])) if swing.any() else 1.0
    typical = max(typical, _SLACK_SHARE * prices.max(initial=0.0))
    curvature = _least_curvature(H)
    least = np.maximum(
        precision.flat * np.maximum(typical, np.abs(c) * width) / width**2,
        precision.conditioning * np.diag(H),
    )
    weight = np.where(_is_flat(H, least), least, 0.0) - 2 * np.minimum(curvature, 0.0)
    basis = scipy.linalg.solve_triangular(np.linalg.cholesky(H + np.diag(weight)), np.eye(n), lower=True)
    rows, whole, step = np.vstack([np.eye(n), A]), np.isin(np.arange(n), integer), np.minimum(width, 1.0)
    norm, terms = np.linalg.norm(rows @ basis.T, axis=1), np.abs(rows) * step
    unit = np.where((terms * ~whole).any(axis=1), (terms * ~whole).max(axis=1), terms.max(axis=1))
    users = rows[:, integer].T.copy()
    users[:, :n] = 0.0
    problem = {
        "variables": n,
        "rows": len(rows),
        "squares": len(F),
        "in_order": int(leading is not None),
        "integers": len(integer),
        "A": Sparse(rows),
        "Q": Q,
        "F": Sparse(F),
        "basis": Sparse(basis, exact=False),
        "weight": weight,
        "curvature": curvature,
        "stiffness": np.abs(H) @ step,
        "norm": np.where(norm > 0, norm, norm.max() * precision.epsilon),
        "unit": np.where(unit > 0, np.minimum(unit, 1.0), 1.0),
        "lost": precision.lost(np.c_[rows, lower, upper]).max(axis=1),
        "integer": integer,
        "users": Sparse(users, exact=False),
        "kind": whole * (1 + H.any(axis=0)),
    }
    return {"problem": problem, "lower": Table(lower), "upper": Table(upper)}


def _typical_ranges(lb: Floats, ub: Floats, solutions: Sequence[Floats]) -> Floats:
    """The width of each variable's bounds, or the size of its solutions if those bounds are idle."""
    sizes = np.ones(len(lb))
    for x in solutions:
        sizes[: len(x)] = np.maximum(sizes[: len(x)], np.abs(x[: len(lb)]))
    width = widths((lb, ub))
    width = np.where(width > _IDLE * sizes.max(), _IDLE * sizes, width)
    return np.where(np.isfinite(ub - lb), width, sizes)


def _least_curvature(H: Floats) -> Floats:
    """A diagonal that can be taken from H, with room for rounding, and leave it positive semidefinite."""
    curvature, diagonal = np.zeros(len(H)), np.diag(H)
    count, labels = connected_components(H != 0)
    for group in (np.flatnonzero((labels == label) & (diagonal > 0)) for label in range(count)):
        if len(group):
            scale = np.sqrt(diagonal[group])
            values = np.linalg.eigvalsh(H[np.ix_(group, group)] / np.outer(scale, scale))
            least = values[0] - 4 * len(group) * np.finfo(float).eps * values[-1]
            share = 1.01 * least if values[0] < -_NO_DENT else max(0.99 * least, 0.0)
            curvature[group] = share * diagonal[group]
    return curvature


def _is_flat(Q: Floats, least: Floats) -> Any:
    """Which variables have less than the least curvature, once the most curved are eliminated in turn."""
    rest, flat = Q / np.sqrt(np.outer(least, least)), np.ones(len(Q), bool)
    while (pivots := np.diag(rest) * flat).max() >= 1:
        j = pivots.argmax()
        rest, flat[j] = rest - np.outer(rest[j], rest[j]) / rest[j, j], False
    return flat
