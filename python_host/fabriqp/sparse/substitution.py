"""The dense problem that stands for a sparse one, and the way back from its answers."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from fabriqp.problem import Problem, distinct
from fabriqp.proofs.duals import balanced
from fabriqp.result import Duals
from fabriqp.sparse.definitions import Definitions
from fabriqp.sparse.expansion import Expansion, product
from fabriqp.sparse.problem import SparseProblem
from fabriqp.sparse.squares import Squares
from fabriqp.support.arrays import MAX_VARIABLES, MOST_ENTRIES, Floats, check_size
from fabriqp.support.tolerances import CANCELLED


class Substitution:
    """A problem without its defined variables. Rows are numbered through A and then G.

    The dense problem has the variables that stay, and then a few that stand for the defined variables'
    squares in the cost. Its A has the remaining rows of A, and then the defined variables' bounds. Its G has
    the remaining rows of G, and then the definitions of the new variables.
    """

    def __init__(self, problem: SparseProblem, rows: csr_array, definitions: Definitions) -> None:
        self._rows, self._definitions = rows, definitions
        self._expansion = expansion = Expansion(rows, definitions)
        defined, Z = expansion.defined, expansion.Z
        is_bounded = problem.is_bounded()[defined]
        self._bounded, self._unbounded = defined[is_bounded], defined[~is_bounded]
        self._whole = np.isin(defined, problem.integer)
        others = np.setdiff1d(np.arange(rows.shape[0]), definitions.rows, assume_unique=True)
        m = len(problem.l)
        self._of_A, self._of_G = others[others < m], others[others >= m] - m
        check_size(len(expansion.kept), len(others) + len(self._bounded), len(problem.either.Abar))
        bounds = sparse.eye_array(len(problem.c), format="csr")[self._bounded]
        self._constraints = sparse.vstack(
            [problem.A[self._of_A], bounds, problem.G[self._of_G]], format="csr"
        )
        self._Z_transposed = Z.T.tocsr()
        self._magnitudes, self._Z_magnitudes = abs(self._constraints), abs(self._Z_transposed)
        self._compress_squares(problem)
        self.dense = self._dense_problem(problem)

    def holds_for(self, problem: SparseProblem) -> bool:
        """Whether it also serves a problem with the same matrices and other vectors."""
        lower, upper = (side[self._definitions.rows] for side in problem.sides())
        return bool(
            (lower == upper).all()
            and not problem.is_bounded()[self._unbounded].any()
            and not (upper[self._whole] % self._expansion.pivots[self._whole]).any()
        )

    def vectors(self, problem: SparseProblem) -> dict[str, Any]:
        """The dense problem's vectors, as ``Problem.replace`` takes them."""
        origin, kept = self._origin(problem), self._expansion.kept
        within, outside = self._squares.split(self._roots * origin[self._squared])
        slope, new = self._Q @ origin, np.ones(len(within))
        shift, size = self._constraints @ origin, self._magnitudes @ np.abs(origin)
        g = problem.g[self._of_G]
        lower = np.concatenate((problem.l[self._of_A], problem.lb[self._bounded], g)) - shift
        upper = np.concatenate((problem.u[self._of_A], problem.ub[self._bounded], g)) - shift
        gradient = problem.c + slope
        c = self._Z_transposed @ gradient
        # What rounding leaves of a zero could make a row infeasible, or a flat direction unbounded.
        for sums, terms in ((lower, size), (upper, size), (c, self._Z_magnitudes @ np.abs(gradient))):
            sums[np.abs(sums) <= CANCELLED * terms] = 0.0
        m = len(lower) - len(g)
        return {
            "c": problem.sign * np.concatenate((c, 0 * new)),
            "constant": problem.sign * (problem.constant + origin @ (problem.c + slope / 2) + outside / 2),
            "l": lower[:m],
            "u": upper[:m],
            "g": np.concatenate((upper[m:], within)),
            "lb": np.concatenate((problem.lb[kept], -np.inf * new)),
            "ub": np.concatenate((problem.ub[kept], np.inf * new)),
        }

    def narrow(self, guess: Floats) -> Floats:
        """A guess at the problem's variables, as one at the dense problem's."""
        return np.concatenate((guess[self._expansion.kept], np.full(len(self._squares.R), np.nan)))

    def restore(self, problem: SparseProblem, point: Floats) -> Floats:
        """The problem's point for one of the dense problem."""
        z = self._expansion.Z @ point[: len(self._expansion.kept)] + self._origin(problem)
        z[problem.integer] = np.rint(z[problem.integer])
        return z

    def restore_duals(self, problem: SparseProblem, z: Floats, duals: Duals) -> Duals:
        """The problem's multipliers at its optimum z, for those of the dense problem."""
        kept, m, remaining = self._expansion.kept, len(problem.l), len(self._of_A)
        y, bounds = np.zeros(self._rows.shape[0]), np.zeros(len(z))
        y[self._of_A], y[m + self._of_G] = duals.rows[:remaining], duals.equalities[: len(self._of_G)]
        bounds[kept], bounds[self._bounded] = duals.bounds[: len(kept)], duals.rows[remaining:]
        gradient = problem.Q @ z + problem.c + y @ self._rows + bounds
        y[self._definitions.rows] = self._expansion.multipliers(gradient)
        return balanced(problem, z, Duals(rows=y[:m], equalities=y[m:], bounds=bounds))

    def _origin(self, problem: SparseProblem) -> Floats:
        return self._expansion.origin(problem.sides()[1][self._definitions.rows])

    def _compress_squares(self, problem: SparseProblem) -> None:
        """Take the defined variables' plain squares out of Q, if there is room for what replaces them."""
        defined, Z = self._expansion.defined, self._expansion.Z
        squared = defined[problem.is_squared()[defined]]
        held = Z[squared]
        used = np.count_nonzero(np.bincount(held.indices))
        room = MAX_VARIABLES - Z.shape[1] - len(problem.either.Abar)
        if min(used, len(squared)) > room or len(squared) * used > max(MOST_ENTRIES, 3 * held.nnz):
            squared, held = squared[:0], held[:0]
        self._squared, self._roots = squared, np.sqrt(problem.Q.diagonal()[squared])
        self._squares = Squares(held, self._roots)
        self._Q = problem.Q.copy()
        self._Q.data[self._Q.indptr[squared]] = 0.0
        self._Q.eliminate_zeros()

    def _dense_problem(self, problem: SparseProblem) -> Problem:
        kept, Z, R = self._expansion.kept, self._expansion.Z, self._squares.R
        new, (Abar, lbar, ubar) = len(R), problem.either
        H = np.pad(product(self._Z_transposed, product(self._Q, Z)).toarray(), (0, new))
        H[len(kept) :, len(kept) :] = np.eye(new)
        rows = np.pad(product(self._constraints, Z).toarray(), ((0, 0), (0, new)))
        m = len(rows) - len(self._of_G)
        names = problem.variable_names
        return Problem(
            problem.sign * (H + H.T) / 2,
            A=rows[:m],
            G=np.vstack([rows[m:], np.hstack([-R, np.eye(new)])]),
            integer=np.isin(np.r_[kept, [-1] * new], problem.integer),
            either=(np.pad(Abar[:, kept], ((0, 0), (0, new))), lbar, ubar),
            maximize=problem.maximize,
            names=distinct([*(names[j] for j in kept), *(f"square{i}" for i in range(new))]),
            **self.vectors(problem),
        )
