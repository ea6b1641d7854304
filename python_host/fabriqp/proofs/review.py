"""The slow and careful checks, for the few proposals that float64 cannot confirm as they are."""

from math import inf

import numpy as np

from fabriqp.presolve.model import Model
from fabriqp.presolve.steep import is_steep, row_of
from fabriqp.presolve.sums import less_products
from fabriqp.proofs.check import check
from fabriqp.proofs.exact import MEANT_ZERO, Combination, least_over
from fabriqp.proofs.origin import measure_origin
from fabriqp.proofs.state import Proof
from fabriqp.support.arrays import Floats, Ints
from fabriqp.support.tolerances import CANCELLED, EPSILON, FAR_BOUND, ROUNDED_COEFFICIENT

#: An entry of a ray with less than this share of the largest one's effect is likely to be noise.
_NOISE = 1e-11


def is_infeasible(proof: Proof, deadline: float) -> bool:
    """Whether the ray that was just checked, or one near it, proves exactly that the node has no point."""
    qp, model, n = proof.qp, proof.model, proof.n
    sides, ray = proof.row[: proof.count], proof.y[: proof.count]
    lo, hi = np.maximum(qp.lo[:n], qp.floor), np.minimum(qp.hi[:n], qp.ceiling)
    rows = _rows(model, sides)
    used = np.flatnonzero(rows.any(axis=0))
    rows, lo, hi, width = rows[:, used], lo[used], hi[used], model.width[used]
    rounding = np.where(hi - lo < inf, 0.0, ROUNDED_COEFFICIENT)
    combination = Combination(rows, rounding, deadline)
    clean = _without_noise(ray, np.abs(rows) @ width)
    for y in (clean,) if (clean == ray).all() else (clean, ray):
        y = np.where(np.isfinite(np.where(y > 0, qp.hi[sides], qp.lo[sides])), y, 0.0)
        multiples, sums = combination.cancel(y, hi - lo > FAR_BOUND * width)
        allowed = -least_over(-multiples, qp.lo[sides], qp.hi[sides])
        if combination.unit * least_over(sums, lo, hi) > allowed:
            return True
    return False


def falls_for_ever(model: Model, ray: Floats, flat: Floats, slope: Floats, deadline: float) -> bool:
    """Whether no side stops some direction near the ray, along which ``flat`` is zero and the slope falls."""
    n, matrix = model.n, np.vstack([model.A, flat, slope]).T
    rounding = np.r_[np.full(model.m, ROUNDED_COEFFICIENT), np.full(len(flat) + 1, CANCELLED)]
    lo, hi = np.r_[model.lower, np.zeros(len(flat)), -inf], np.r_[model.upper, np.zeros(len(flat)), 0.0]
    # With its noise, the ray could owe its slope to what the rows' rounding is forgiven.
    ray = np.where(np.isfinite(np.where(ray > 0, hi[:n], lo[:n])), 0.0, _without_noise(ray, 1 / model.width))
    used = np.flatnonzero(ray)
    ray, matrix = ray[used], matrix[used]
    if not slope[used] @ ray < -1e-8 * np.abs(slope[used]) @ np.abs(ray):
        return False
    # Only the rows that the ray runs along need exact arithmetic. The sign of any other is plain in float64.
    level = np.flatnonzero(np.abs(ray @ matrix) < MEANT_ZERO * (np.abs(ray) @ np.abs(matrix)))
    has_side = ((lo > -inf) | (hi < inf))[n + level] & (level < matrix.shape[1] - 1)
    multiples, sums = Combination(matrix[:, level], rounding[level], deadline).cancel(ray, has_side)
    ray = (multiples / max(np.abs(multiples).max(), 1)).astype(float)
    rates, noise = ray @ matrix, (n + 2) * EPSILON * (np.abs(ray) @ np.abs(matrix))
    rates[level], noise[level] = np.sign(sums), 0.0
    stopped = ((rates + noise > 0) & (hi[n:] < inf)) | ((rates - noise < 0) & (lo[n:] > -inf))
    leaves_bounds = np.isfinite(np.where(ray > 0, hi[used], lo[used])) & (ray != 0)
    return bool(rates[-1] < 0 and not stopped.any() and not leaves_bounds.any())


def refined_bound(proof: Proof) -> float:
    """The bound that the solution which was just checked proves, refined and in twice the precision."""
    from scipy import sparse  # few solves get here, and it takes long to import

    from fabriqp.proofs.refinement import refine

    qp, model, basis, n = proof.qp, proof.model, proof.basis, proof.n
    y = np.zeros(qp.rows)
    y[proof.row[: proof.count]] = proof.y[: proof.count]
    target = qp.hi.copy()
    target[qp.member[: qp.active]] = qp.target[: qp.active]
    sides = np.union1d(qp.member[: qp.active], basis.pivot_side[: basis.rank])
    held, sides = sides[sides < n], sides[sides >= n]
    rows, free = _rows(model, sides), np.setdiff1d(np.arange(n), held)
    Q, step = model.Q + np.diag(proof.cost.shift), proof.step
    step[held] = target[held] - basis.origin[held]
    distance = less_products(target[sides], rows, basis.origin) - rows[:, held] @ step[held]
    gradient = (proof.origin_gradient + Q[:, held] @ step[held])[free]
    matrices = sparse.csr_array(Q[np.ix_(free, free)]), sparse.csr_array(rows[:, free])
    step[free], y = refine(matrices[0], gradient, matrices[1], distance, step[free], y[sides])
    try:
        measure_origin(proof, True)
        proof.count = len(sides)
        proof.row[: len(sides)], proof.y[: len(sides)] = sides, y
        with np.errstate(all="ignore"):
            return float(check(proof, False, True))
    finally:
        measure_origin(proof, False)


def _rows(model: Model, sides: Ints) -> Floats:
    """Some of the node solver's rows, other than the variables', as presolve has left them."""
    rows = np.zeros((len(sides), model.n))
    for row, side in zip(rows, sides.tolist(), strict=True):
        i = row_of(model, side)
        entries = np.arange(model.start[i], model.start[i + 1])
        if side >= model.sides:
            entries = entries[[not is_steep(model, i, k) for k in entries]]
        row[model.column[entries]] = model.value[entries]
    return rows


def _without_noise(ray: Floats, effect: Floats) -> Floats:
    sizes = np.abs(ray) * effect
    return np.where(sizes > _NOISE * sizes.max(initial=0.0), ray, 0.0)
