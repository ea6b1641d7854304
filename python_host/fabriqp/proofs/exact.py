"""Check a ray in exact arithmetic, where variables without bounds leave no room for any rounding."""

from fractions import Fraction
from math import inf
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lstsq, svdvals

from fabriqp.compiled.stopwatch import clock
from fabriqp.support.arrays import Floats

#: Python's own integers, of any length.
Wholes = NDArray[Any]
#: A sum this much smaller than its terms was meant to be zero.
MEANT_ZERO = 1e-7
#: The bits that a ray is given to be refined in.
_SPARE_BITS = 128
#: With more equations than this, elimination in whole numbers is slow, and is avoided if it can be.
_FEW = 30


def least_over(weights: Wholes, lo: Floats, hi: Floats) -> Fraction | float:
    """The least of ``weights'v`` with ``lo <= v <= hi``."""
    used = np.flatnonzero(weights)
    ends = np.where(weights[used] > 0, lo[used], hi[used])
    if not np.isfinite(ends).all():
        return -inf
    whole, unit = _as_wholes(ends)
    return int(weights[used] @ whole) * unit


class Combination:
    """Multiples of a matrix's rows, moved as little as will make their sum vanish in some columns.

    An entry of the matrix that is not whole may be off by the share ``rounding``, and a sum that this
    explains counts as zero.
    """

    def __init__(self, matrix: Floats, rounding: float | Floats, deadline: float) -> None:
        self._matrix, self._deadline = matrix, deadline
        self._whole, self.unit = _as_wholes(matrix)
        self._doubt = np.abs(matrix) * (matrix != np.rint(matrix)) * rounding

    def cancel(self, y: Floats, wanted: NDArray[np.bool_]) -> tuple[Wholes, Wholes]:
        """Whole multiples near to a multiple of y, and their sums in ``unit``.

        Those of the wanted sums that nearly vanish for y vanish, unless time runs out.
        """
        terms, used = np.abs(y) @ np.abs(self._matrix), np.flatnonzero(y)
        columns = np.flatnonzero(wanted & (terms > 0) & (np.abs(y @ self._matrix) <= MEANT_ZERO * terms))
        whole, shares = self._whole[np.ix_(used, columns)], (self._matrix[np.ix_(used, columns)].T * y[used])
        shares /= terms[columns, None]
        multiples, unit = _as_wholes(y[used], _SPARE_BITS)
        doubt = (np.abs(y) @ self._doubt)[columns] / terms[columns]

        def left() -> Floats:
            return _as_floats(multiples @ whole, unit * self.unit) / terms[columns]

        if (np.abs(off := left()) > doubt).any():
            # The multiple that matters most stays, or else the least change would be to make them all zero.
            moving = np.arange(len(used)) != np.abs(shares).sum(axis=0).argmax()
            for _ in range(2 if moving.any() else 0):
                change = lstsq(shares[:, moving], -off, cond=1e-14, lapack_driver="gelsy")[0]
                multiples[moving] += multiples[moving] * _rounded(change * 2.0**_SPARE_BITS) >> _SPARE_BITS
                off = left()
            if len(columns) > _FEW and _has_solution_at_hand(shares[:, moving], off):
                doubt[:] = inf
        result = np.zeros(len(y), object)
        result[used] = multiples
        sums = result @ self._whole
        if (np.abs(off) > doubt).any():
            strict = (doubt == 0) | (np.abs(off) > doubt)
            result[used], scale = self._eliminate(whole[:, strict].T, multiples, shares[strict])
            multiples, unit, sums = result[used], unit / scale, result @ self._whole
            off = left()
        sums[columns[(np.abs(off) <= doubt) & (doubt > 0)]] = 0
        return result, sums

    def _eliminate(self, equations: Wholes, multiples: Wholes, shares: Floats) -> tuple[Wholes, int]:
        """Solve the equations for some of the multiples, which are all scaled by a factor to stay whole."""
        equations, pivots, weight = equations.copy(), [], np.abs(shares).max(axis=0)
        sizes = np.abs(multiples)
        for at, equation in enumerate(equations):
            if clock() >= self._deadline:
                return multiples, 1
            if not (present := np.flatnonzero(equation)).size:
                continue
            equation //= np.gcd.reduce(equation[present])
            effect = np.abs(equation[present]) * sizes[present]
            pivot = max(present[effect * 16 >= effect.max()], key=weight.__getitem__)
            others = np.setdiff1d(np.flatnonzero(equations[:, pivot]), at, assume_unique=True)
            block = equations[others] * equation[pivot] - np.outer(equations[others, pivot], equation)
            equations[others] = block // np.maximum(np.gcd.reduce(block, axis=1), 1)[:, None]
            pivots.append((at, pivot))
        scale = abs(np.lcm.reduce(np.array([1, *(equations[place] for place in pivots)], object)))
        solved = multiples * scale
        for at, pivot in pivots:
            solved[pivot] -= equations[at] @ multiples * scale // equations[at, pivot]
        return solved, scale


def _has_solution_at_hand(equations: Floats, off: Floats) -> bool:
    """Whether they are clearly independent, so that a change far below any tolerance solves them exactly."""
    if len(equations) > equations.shape[1]:
        return False
    least = svdvals(equations)[-1]
    return bool(least > 1e-10 and np.linalg.norm(off) < 1e-20 * least)


def _as_wholes(values: Floats, spare_bits: int = 0) -> tuple[Wholes, Fraction]:
    """Whole numbers, and the power of two that turns them into exactly these."""
    fractions, exponents = np.frexp(values)
    least = int(exponents.min(where=values != 0, initial=1024)) - spare_bits
    digits = np.ldexp(fractions, 53).astype(np.int64).astype(object)
    return digits << np.maximum(exponents - least, 0).astype(object), Fraction(2) ** (least - 53)


def _as_floats(wholes: Wholes, unit: Fraction) -> Floats:
    return (wholes * unit.numerator / unit.denominator).astype(float)


def _rounded(values: Floats) -> Wholes:
    return np.array([int(value) for value in np.nan_to_num(values)], object)
