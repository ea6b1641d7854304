"""Decide whether a cost is convex, and use two-valued variables to change its curvature for free."""

from math import inf

import numpy as np
from scipy.linalg import eigh, lapack

from fabriqp.errors import ProblemError
from fabriqp.support.arrays import Floats, Ints
from fabriqp.support.tolerances import FLOAT32_DENT, FLOAT64_DENT, SLIGHT_DENT

Names = tuple[str, ...] | None

#: The share of the spare curvature that is moved. The rest keeps the Hessian well conditioned.
_SHARE = 0.9


def first_concave(Q: Floats, dent: float = FLOAT32_DENT) -> int | None:
    """A variable that is part of a direction of negative curvature, or None if there is none."""
    diagonal = Q.diagonal()
    curved = diagonal > 0
    wrong = Q[~curved].any(axis=1)
    if wrong.any():
        return int(np.flatnonzero(~curved)[wrong][0])
    if not curved.any():
        return None
    scale = diagonal[curved] ** -0.5
    unit = Q[np.ix_(curved, curved)] * scale * scale[:, None]
    unit.flat[:: len(unit) + 1] += dent
    failed_at = lapack.dpotrf(unit.T, lower=True, clean=False, overwrite_a=True)[1]
    return int(np.flatnonzero(curved)[failed_at - 1]) if failed_at else None


def is_convex(Q: Floats) -> bool:
    """Whether Q is positive semidefinite but for float64's rounding."""
    return first_concave(Q, FLOAT64_DENT * (1 + len(Q) / 100)) is None


def describe_dent(Q: Floats) -> str:
    """The size of Q's negative curvature, and what to do about it."""
    lowest = eigh(Q, eigvals_only=True, subset_by_index=(0, 0))[0]
    return (
        f"the Hessian has the eigenvalue {lowest:.2g}. If that comes from rounded data, "
        f"add {-2 * lowest:.2g} to its diagonal or give the variables tighter bounds"
    )


def convexify(Q: Floats, two_valued: Ints, others: Ints, span: Floats, names: Names) -> Floats:
    """What to add to the diagonal to make the cost convex in these variables, whose ranges are so wide.

    The two-valued variables take what they can, since it changes none of their costs. The others may take
    only the little that rounded data explains.
    """
    shift, every = np.zeros(len(Q)), np.union1d(two_valued, others)

    def shifted(variables: Ints) -> Floats:
        return Q[np.ix_(variables, variables)] + np.diag(shift[variables])

    def mend(variables: Ints) -> bool:
        amounts = _slight_shift(shifted(variables), span[variables])
        shift[variables] += 0.0 if amounts is None else amounts
        return amounts is not None

    mend(others)
    if not is_convex(shifted(every)):
        try:
            shift[two_valued] = convexifying_shift(Q + np.diag(shift), two_valued, others, names)
        except ProblemError:
            if not mend(every):
                raise
        if not mend(every):
            raise _refusal(shifted(every), every[0], "the curvature is negative in the part with", names)
    return shift


def _slight_shift(Q: Floats, span: Floats) -> Floats | None:
    """A small addition to the diagonal that makes Q convex, on variables with ranges if they suffice."""
    if is_convex(Q):
        return np.zeros(len(Q))
    # Data that is rounded to so many decimals has errors in proportion to its largest entries.
    most = np.maximum(Q.diagonal(), SLIGHT_DENT * Q.diagonal().max(initial=0.0)) * Q.any(axis=1)
    if not is_convex(Q + np.diag(SLIGHT_DENT * most)):
        return None
    shift = _least_shift(Q, most, np.maximum(span, 1e-100) ** -2)
    return _least_shift(Q, most, most) if shift is None and first_concave(Q) is None else shift


def _least_shift(Q: Floats, most: Floats, shares: Floats) -> Floats | None:
    """Nearly the least multiple of the shares, each cut off at its most, that makes Q convex."""
    high = float(np.max(most[shares > 0] / shares[shares > 0], initial=0.0))
    low = 1e-50 * high
    if not (high < inf and is_convex(Q + np.diag(np.minimum(high * shares, most)))):
        return None
    while high > 1.15 * low:
        middle = np.sqrt(low) * np.sqrt(high)
        convex = is_convex(Q + np.diag(np.minimum(middle * shares, most)))
        low, high = (low, middle) if convex else (middle, high)
    return np.minimum(high * shares, most)


def _refusal(Q: Floats, j: int, reason: str, names: Names) -> ProblemError:
    name = repr(names[j]) if names and j < len(names) else j
    return ProblemError(
        f"the cost is not convex (or, if maximised, not concave): {reason} variable {name}. "
        f"Negative curvature is accepted only among binary variables, or if it is slight: {describe_dent(Q)}"
    )


def convexifying_shift(Q: Floats, two_valued: Ints, others: Ints, names: Names) -> Floats:
    """What to add to the two-valued variables' diagonal entries to make Q positive semidefinite."""
    inner, cross = Q[np.ix_(others, others)], Q[np.ix_(others, two_valued)]
    if (concave := first_concave(inner)) is not None:
        raise _refusal(
            inner, others[concave], "the curvature is negative along a direction that involves", names
        )
    scale = np.where(inner.diagonal() > 0, inner.diagonal(), 1.0)[:, None] ** -0.5
    inner, cross = inner * scale * scale.T, cross * scale
    response = np.linalg.pinv(inner, 1e-10, hermitian=True) @ cross
    unbalanced = np.abs(cross - inner @ response) > 1e-7 * np.abs(cross).max(axis=0, initial=0.0)
    if unbalanced.any():
        j = others[unbalanced.any(axis=1)][0]
        raise _refusal(Q, j, "a binary multiplies, without enough curvature,", names)
    schur = Q[np.ix_(two_valued, two_valued)] - cross.T @ response
    size = np.abs(schur).max(axis=1, initial=0.0)
    scale = np.where(size > 0, size, 1.0) ** -0.5
    lowest = np.linalg.eigvalsh(schur * scale * scale[:, None]).min(initial=0.0)
    return size * (1e-3 - 1.001 * lowest)


def stiffness(compliance: Floats) -> Floats | None:
    """The Hessian in some variables, with the others at their best, from that block of its inverse.

    Equalities among the variables make the block singular, and then a ridge turns them into penalties.
    """
    ridge = np.diag(1e-6 * compliance.diagonal() + 1e-12 * compliance.trace())
    _, hessian, failed = lapack.dposv(compliance + ridge, np.eye(len(ridge)))
    return None if failed else hessian.T


def spare_curvature(K: Floats, steps: int) -> Floats:
    """A large d for which ``K^-1 - diag(d)`` stays positive definite. K may be singular.

    Taking ``1/2 d_j z_j (z_j - 1)`` from the cost raises it between a binary's two values and nowhere
    else. This is the quadratic convex reformulation of Billionnet and Elloumi. Newton steps on a barrier
    function approach the d of the greatest sum.
    """
    p = len(K)
    scale = K.diagonal() ** -0.5
    K = K * scale * scale[:, None]
    gain = np.sqrt(scale * scale / (scale * scale).mean())
    d = np.full(p, 0.9 / np.abs(K).sum(axis=1).max())
    barrier = 0.0
    for _ in range(steps):
        # G = (K^-1 - D)^-1 = D^-1 (D^-1 - K)^-1 D^-1 - D^-1, of which only one triangle is formed and used.
        G = -K
        G.flat[:: p + 1] += 1 / d
        G = lapack.dpotri(lapack.dpotrf(G.T, lower=1, overwrite_a=1)[0], lower=1, overwrite_c=1)[0]
        G /= np.outer(d, d)
        G.flat[:: p + 1] -= 1 / d
        pull = G.diagonal() - 1 / d
        barrier = barrier or gain.sum() / G.trace()
        hessian = G * G
        hessian.flat[:: p + 1] += 1 / (d * d)
        gradient = gain / barrier - pull
        _, step, failed = lapack.dposv(hessian, gradient, lower=1)
        if failed:
            break
        decrement = np.sqrt(step @ gradient)
        d += step / (1 + decrement)
        if decrement < 2:
            barrier /= 3
    return _SHARE * d * scale * scale
