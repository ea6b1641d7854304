"""An MIQP whose matrices are fixed, and whose vectors are affine in some parameters."""

from functools import cached_property
from typing import Any

import numpy as np

import fabriqp
from fabriqp.apps.mpc.control.layout import Sparse, stacked
from fabriqp.support.arrays import Floats, Ints, check_size

#: Up to so many entries, a dense matrix multiplies a vector faster than a sparse one.
_SMALL = 40_000


class Parametric:
    """With s for (variables, parameters), and p for the parameters, whose last is 1::

        minimise    |root s|^2 + linear's + s' products p
        subject to  lower <= rows s <= upper,  lb <= variables <= ub,  and those in ``integer`` whole.

    The matrices are given sparse, and their attributes are dense. The terms of the cost in which no variable
    appears are *sunk*. They are no part of the gap.
    """

    def __init__(
        self,
        cost: tuple[Sparse, Floats, Sparse | None],
        constraints: tuple[Sparse, Floats, Floats],
        bounds: tuple[Floats, Floats],
        integer: Ints,
    ) -> None:
        (self.lb, self.ub), self.integer = bounds, integer
        n = self.variables = len(self.lb)
        self._root, self.linear, products = cost
        self._products = Sparse((len(self.linear), len(self.linear) - n)) if products is None else products
        self._rows, self.lower, self.upper = _join_opposites(*constraints)
        check_size(n, len(self.lower))
        F = self._root[:, :n]
        self._moving = np.diff(F.indptr) > 0
        self._F = F[self._moving].toarray()
        parts = [self._rows[:, n:], self._root[:, n:], self._products]
        self._by_parameters, self._ends = (
            quickest(stacked(*parts)),
            np.cumsum([p.shape[0] for p in parts]),
        )

    @cached_property
    def root(self) -> Floats:
        return self._root.toarray()

    @cached_property
    def squares(self) -> Floats:
        """``root' root``."""
        return self.root.T @ self.root

    @cached_property
    def products(self) -> Floats:
        return self._products.toarray()

    @cached_property
    def rows(self) -> Floats:
        return self._rows.toarray()

    def felt(self, *, linear: bool = True) -> Any:
        """For each parameter, whether a constraint or a square depends on it, or else the ``linear`` cost."""
        felt = self._rows.getnnz(axis=0) + self._root.getnnz(axis=0) > 0
        if linear:
            felt |= (self._products.getnnz(axis=1) > 0) | (self.linear != 0)
            felt[self.variables :] |= self._products.getnnz(axis=0) > 0
        return felt[self.variables :]

    def without_sunk(self, parameters: Floats) -> tuple[dict[str, Any], float]:
        """The keywords of ``Solver.update`` with the sunk cost left out, and that cost."""
        shift, offsets, slopes = self._at(parameters)
        n, moving, idle = self.variables, offsets[self._moving], offsets[~self._moving]
        vectors = {
            "c": 2 * (moving @ self._F) + slopes[:n],
            "constant": float(moving @ moving),
            "l": self.lower - shift,
            "u": self.upper - shift,
        }
        return vectors, float(idle @ idle + slopes[n:] @ parameters)

    def vectors(self, parameters: Floats) -> dict[str, Any]:
        """Everything that depends on the parameters, as keywords of ``Solver.update``."""
        vectors, sunk = self.without_sunk(parameters)
        return vectors | {"constant": vectors["constant"] + sunk}

    def problem(self, parameters: Floats) -> "fabriqp.Problem":
        """The MIQP for one parameter vector."""
        return self._problem.replace(**self.vectors(parameters))

    def typical_problem(self) -> "fabriqp.Problem":
        """An MIQP to set a solver up with, from which it learns the sizes of the variables."""
        return self.problem(np.eye(1, len(self.linear) - self.variables)[0, ::-1])

    def rounding(self, variables: Floats, parameters: Floats) -> float:
        """About how far rounding may put a solver's cost out, at this point or at a whole one beside it."""
        size = np.abs(variables)
        size[self.integer] += 1.0
        terms = np.abs(self._F) @ size + np.abs(self._at(parameters)[1][self._moving])
        return float(np.finfo(float).eps * (terms @ terms + np.abs(self.linear[: len(size)]) @ size))

    @cached_property
    def _problem(self) -> "fabriqp.Problem":
        n = self.variables
        limits: dict[str, Any] = {"l": self.lower, "u": self.upper, "lb": self.lb, "ub": self.ub}
        A = self._rows[:, :n].toarray()
        return fabriqp.Problem(2 * (self._F.T @ self._F), np.zeros(n), A=A, integer=self.integer, **limits)

    def _at(self, parameters: Floats) -> tuple[Floats, Floats, Floats]:
        """What the parameters add to the rows and to the root, and the slope of the rest of the cost."""
        values, (rows, squares, _) = self._by_parameters @ parameters, self._ends
        return values[:rows], values[rows:squares], values[squares:] + self.linear


def quickest(matrix: Sparse) -> Any:
    """A matrix in the form in which it multiplies a vector fastest."""
    return matrix.toarray() if matrix.shape[0] * matrix.shape[1] <= _SMALL + 4 * matrix.nnz else matrix


def _join_opposites(rows: Sparse, lower: Floats, upper: Floats) -> tuple[Sparse, Floats, Floats]:
    """Merge rows that are equal up to sign. MLD form spends two rows where the fabric needs one."""
    rows = rows.sorted_indices()
    lengths = np.diff(rows.indptr)
    flip = (lengths > 0) & (np.r_[rows.data, 0.0][rows.indptr[:-1]] < 0)
    rows.data *= np.where(flip, -1.0, 1.0).repeat(lengths)
    lower, upper = np.where(flip, -upper, lower), np.where(flip, -lower, upper)
    first_of: dict[bytes, int] = {}
    kept = []
    for i in np.flatnonzero((lengths > 0) | (lower > 0) | (upper < 0)).tolist():
        own = slice(rows.indptr[i], rows.indptr[i + 1])
        first = first_of.setdefault(rows.indices[own].tobytes() + rows.data[own].tobytes(), i)
        low, high = max(lower[first], lower[i]), min(upper[first], upper[i])
        if first == i or low > high:  # contradictory rows stay apart, for the solver to report
            kept.append(i)
        else:
            lower[first], upper[first] = low, high
    return rows[kept], lower[kept], upper[kept]
