"""A quadratic that is never above the cost, however the steps that led to it were rounded.

It is ``h'Mh / 2``, where h is the variables' distance from an origin, followed by a 1. Each step keeps a
bound on how far every entry of M is from its exact value, and the last takes that from the diagonal.
"""

from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, lstsq, solve_triangular

from fabriqp.enumeration.piece import rounding
from fabriqp.support.arrays import Floats, Ints
from fabriqp.support.tolerances import EPSILON

#: A unit of an equality's miss costs so many times the largest curvature.
_PENALTY = 30.0
_exactly = np.vectorize(Fraction, otypes=[object])


class Quadratic(NamedTuple):
    M: Floats
    error: Floats

    @classmethod
    def about(cls, Q: Floats, c: Floats, constant: float, origin: Floats) -> "Quadratic":
        """Far from zero the terms cancel, and then they are added exactly."""
        n, size = len(c), np.abs(origin)
        M, error = np.empty((n + 1, n + 1)), np.zeros((n + 1, n + 1))
        slope, terms = Q @ origin + c, np.abs(Q) @ size + np.abs(c)
        value, value_terms = float(constant + origin @ (slope + c) / 2), float(abs(constant) + size @ terms)
        if rounding(n) * value_terms > 1e-6 * np.abs(Q.diagonal()).mean() > 0:
            point, linear = _exactly(origin), _exactly(c)
            exact = _exactly(Q) @ point + linear
            slope, value = exact.astype(float), float(Fraction(constant) + point @ (exact + linear) / 2)
            terms, value_terms = np.abs(slope) / (n + 4), abs(value) / (n + 4)
        M[:n, :n], M[n, n], error[n, n] = Q, 2 * value, 2 * rounding(n) * value_terms
        M[n, :n] = M[:n, n] = slope
        error[n, :n] = error[:n, n] = rounding(n) * terms
        return cls(M, error)

    def part(self, kept: Ints) -> "Quadratic":
        """With the other variables at the origin."""
        both = np.ix_(kept, kept)
        return Quadratic(self.M[both], self.error[both])

    def plus_product(self, left: Floats, right: Floats, right_error: Floats) -> "Quadratic":
        """Add ``(left h)'(right h)``, which is zero wherever the exact ``right h`` is."""
        product = left.T @ right
        error = np.abs(left).T @ (right_error + rounding(len(left)) * np.abs(right))
        M = self.M + (product + product.T)
        return Quadratic(M, self.error + error + error.T + 2 * EPSILON * np.abs(M))

    def on_equalities(self, E: Floats, error: Floats, allowed: Floats, continuous: int) -> "Quadratic":
        """The same cost where ``E h = 0``, and a steep one elsewhere. The first variables are continuous.

        Where an equality has none of them and misses by what is ``allowed``, it is no higher either.
        """
        x, curvature = slice(continuous), np.abs(self.M[:-1]).max() or 1.0
        norm = np.linalg.norm(E[:, :-1], axis=1)
        weight = (0.5 * _PENALTY * curvature / norm**2)[:, None]
        result = self.plus_product(weight * E, E, error)
        if (mixed := E[:, x].any(axis=1)).any():
            # With the multipliers of their best values, which are linear in the integers, the continuous
            # variables gain nothing by leaving the equalities.
            scale = (curvature / norm[mixed])[:, None]
            rows = scale * E[mixed]
            system = np.block([[result.M[x, x], rows[:, x].T], [rows[:, x], np.zeros((len(rows),) * 2)]])
            others = np.concatenate([result.M[x, continuous:], rows[:, continuous:]])
            multipliers = np.zeros_like(rows)
            multipliers[:, continuous:] = -lstsq(
                system, others, 1e-11, check_finite=False, lapack_driver="gelsy"
            )[0][continuous:]
            result = result.plus_product(scale * multipliers, E[mixed], error[mixed])
        result.M[-1, -1] -= 2 * (slack := float(weight[~mixed, 0] @ allowed[~mixed] ** 2))
        result.error[-1, -1] += 2 * slack + EPSILON * abs(result.M[-1, -1])
        return result

    def without_continuous(self, count: int) -> "Quadratic | None":
        """At the best values of the first variables. None unless they have curvature in every direction."""
        x, rest, n = slice(count), slice(count, None), len(self.M)
        own = self.M.diagonal()[x]
        if not (own > 0).all():
            return None
        typical = np.ones(n)
        typical[x] = np.sqrt((np.abs(self.M.diagonal()[count:-1]).max() or 1.0) / own)
        M = self.M - np.diag(1.01 * (self.error @ typical) / typical)
        # With this much less on its diagonal, the exact block is no smaller than its computed factors'
        # product.
        block = M[x, x] - np.diag(n * rounding(n) * own)
        factor, failed = lapack.dpotrf(block, lower=1)
        if failed or (factor.diagonal() ** 2 < 1e-9 * own).any():
            return None
        W = solve_triangular(factor, M[x, rest], lower=True, check_finite=False)
        S = M[rest, rest] - W.T @ W
        S = np.tril(S) + np.tril(S, -1).T
        return Quadratic(
            S,
            np.diag(n * rounding(n) * np.square(W).sum(axis=0))
            + 2 * EPSILON * (np.abs(S) + np.abs(M[rest, rest])),
        )

    def transformed(self, T: Floats) -> "Quadratic":
        """In the variables for which h is ``T`` times them."""
        size, M = np.abs(T), T.T @ self.M @ T
        error = size.T @ (self.error + rounding(2 * len(T)) * np.abs(self.M)) @ size
        return Quadratic((M + M.T) / 2, error)

    def lowered(self) -> tuple[Floats, Floats]:
        """A matrix whose form is never above the exact one, and what was taken from its diagonal."""
        taken = 1.01 * self.error.sum(axis=1)
        taken += 2 * EPSILON * np.abs(self.M.diagonal()) * (taken > 0)
        return self.M - np.diag(taken), taken
