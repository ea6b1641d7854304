"""The rows that cuts are derived from, and the bound that proves a cut despite rounding."""

from dataclasses import dataclass
from math import inf
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fabriqp.presolve.model import Model
from fabriqp.support.arrays import Floats
from fabriqp.support.tolerances import EPSILON

#: Far above all that products can lose by underflow, even when a bound of 1e20 multiplies the loss.
_UNDERFLOW = 1e-250


class Cuts(NamedTuple):
    """``A z >= l``."""

    A: Floats
    l: Floats

    def take(self, chosen: NDArray) -> "Cuts":
        return Cuts(self.A[chosen], self.l[chosen])

    def join(self, other: "Cuts") -> "Cuts":
        return Cuts(np.concatenate([self.A, other.A]), np.concatenate([self.l, other.l]))


@dataclass(frozen=True)
class Rows:
    """``lo <= (z, Az) <= hi``. Each entry of that vector is a side, so the variables are the first sides."""

    A: Floats
    lo: Floats
    hi: Floats
    is_integer: NDArray[np.bool_]
    #: What each row may miss by. Cuts allow for it, as the search does, so that 0.1 + 0.2 <= 0.3 stays true.
    forgiven: Floats

    @classmethod
    def of(cls, model: Model) -> "Rows":
        """The presolved rows, with the bounds that they imply."""
        n, m, entries = model.n, model.m, slice(model.start[model.m])
        A = np.zeros((m, n))
        A[np.repeat(np.arange(m), np.diff(model.start)), model.column[entries]] = model.value[entries]
        lo = np.concatenate([model.implied_lo[:n], model.lo[n:]])
        hi = np.concatenate([model.implied_hi[:n], model.hi[n:]])
        return cls(A, lo, hi, model.is_integer != 0, model.forgiven[n:].copy())

    def with_cuts(self, cuts: Cuts) -> "Rows":
        A, lo, hi = (self.A, cuts.A), (self.lo, cuts.l), (self.hi, inf + cuts.l)
        forgiven = np.pad(self.forgiven, (0, len(cuts.l)))
        return Rows(np.concatenate(A), np.concatenate(lo), np.concatenate(hi), self.is_integer, forgiven)

    def sides(self, z: Floats) -> Floats:
        return np.concatenate([z, self.A @ z])

    def least(self, cost: Floats, y: Floats, extra: Floats, side: Floats, weight: Floats) -> Floats:
        """For each row of ``cost``, a number that ``cost z`` is not below where ``extra z >= side`` too.

        Any multipliers y and ``weight >= 0`` will do, since ``cost z = y Az + weight extra z + rest z``, and
        each term has a least value. A sum of k products is off by less than ``k EPSILON`` times the sum of
        their sizes, in any order (Higham), which brackets the rest and then the total. The method is that of
        Neumaier and Shcherbina (2004).
        """
        m, n = self.A.shape
        pushed = weight[:, None] * extra
        rest = cost - y @ self.A - pushed
        error = (m + 4) * EPSILON * (np.abs(cost) + np.abs(y) @ np.abs(self.A) + np.abs(pushed))
        lo, hi = self.lo[:n], self.hi[:n]
        terms = np.column_stack(
            [
                np.minimum(_least_products(rest - error, lo, hi), _least_products(rest + error, lo, hi)),
                _least_products(y, self.lo[n:] - self.forgiven, self.hi[n:] + self.forgiven),
                weight * side,
            ]
        )
        total = terms.sum(axis=1) - (m + n + 4) * EPSILON * np.abs(terms).sum(axis=1) - _UNDERFLOW
        return np.where(np.isnan(total), -inf, total)


def _least_products(factor: Floats, lo: Floats, hi: Floats) -> Floats:
    return factor * np.where(factor > 0, lo, np.where(factor < 0, hi, 0.0))
