"""A solver for sparse problems, which works on what substitution leaves of them."""

from collections.abc import Mapping
from threading import RLock
from typing import Any, Self, Unpack

import numpy as np

from fabriqp.compiled.stopwatch import clock
from fabriqp.errors import LinkError, ProblemError
from fabriqp.options import Keywords
from fabriqp.problem import Data, Problem
from fabriqp.result import Result
from fabriqp.solver import Solver
from fabriqp.sparse.checking import check_answer
from fabriqp.sparse.choice import choose_substitution
from fabriqp.sparse.problem import SparseProblem
from fabriqp.sparse.substitution import Substitution
from fabriqp.support import arrays


class SparseSolver:
    """Solves a :class:`SparseProblem`. It has the keywords and the methods of :class:`fabriqp.Solver`.

    Guesses, updates and results are in terms of all the variables.

    Raises
    ------
    ProblemError
        If the problem is too large even without its defined variables, and as ``Solver`` does.
    """

    def __init__(self, problem: SparseProblem, **options: Unpack[Keywords]) -> None:
        self._start = options.pop("start", None)
        self._turn = RLock()
        substitution, dense, self._setup_seconds = _reduce(problem)
        self._solver = Solver(dense, **options)
        self.problem, self._substitution = problem, substitution

    def load(self, problem: SparseProblem) -> None:
        """Take another problem of any shape, keeping the options and the engine."""
        substitution, dense, seconds = _reduce(problem)
        with self._turn:
            self._solver.load(dense)
            self.problem, self._substitution, self._setup_seconds = problem, substitution, seconds

    def update(self, **vectors: Data) -> None:
        """Change any of c, l, u, g, lb, ub and constant. If the new data is refused, the old is kept."""
        with self._turn:
            started = clock()
            problem = self.problem.replace(**vectors)
            if self._substitution:
                if not self._substitution.holds_for(problem):
                    return self.load(problem)
                vectors = self._substitution.vectors(problem)
            changed = _without_same_sides(vectors, self._solver.problem)
            seconds = clock() - started
            self._solver.update(**changed)
            self.problem, self._setup_seconds = problem, self._setup_seconds + seconds

    def solve(self, start: Data = None, **options: Unpack[Keywords]) -> Result:  # type: ignore[misc]
        """Solve the problem as it now is. The keywords override the solver's options for this solve."""
        with self._turn:
            start = self._start if start is None else start
            if start is not None and self._substitution:
                start = arrays.vector("start", start, len(self.problem.c), "variable")
                start = self._substitution.narrow(start)
            try:
                result = self._solver.solve(start, **options)
            except (LinkError, KeyboardInterrupt) as error:
                if so_far := getattr(error, "result", None):
                    self._restore(so_far, options)
                raise
            self._restore(result, options)
            return result

    def close(self) -> None:
        self._solver.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _restore(self, result: Result, options: Mapping[str, Any]) -> None:
        started, stats = clock(), result.stats
        if self._substitution and result.x is not None:
            result.x = self._substitution.restore(self.problem, result.x)
            for other in result.solutions[1:]:
                other.x = self._substitution.restore(self.problem, other.x)
            if result.duals:
                result.duals = self._substitution.restore_duals(self.problem, result.x, result.duals)
            chosen = self._solver.options.changed(options)
            check_answer(self.problem, result, self._solver.problem.constant, chosen)
        seconds = self._setup_seconds + clock() - started
        stats.setup_seconds, self._setup_seconds = stats.setup_seconds + self._setup_seconds, 0.0
        stats.seconds, stats.host_seconds = stats.seconds + seconds, stats.host_seconds + seconds
        stats.projected_seconds = {link: time + seconds for link, time in stats.projected_seconds.items()}


def _reduce(problem: SparseProblem) -> tuple[Substitution | None, Problem, float]:
    """The substitution if there is one, the dense problem, and the time that they took."""
    if not isinstance(problem, SparseProblem):
        raise ProblemError(f"expected a SparseProblem, not {type(problem).__name__}")
    started = clock()
    if substitution := choose_substitution(problem):
        return substitution, substitution.dense, clock() - started
    cost = {name: problem.sign * getattr(problem, name) for name in ("Q", "c", "constant")}
    return None, Problem(**vars(problem) | cost), clock() - started


def _without_same_sides(vectors: dict[str, Data], before: Problem) -> dict[str, Data]:
    """A solver has less to do if it is not given sides that stay as they are."""
    return {
        name: value
        for name, value in vectors.items()
        if name in ("c", "constant") or not np.array_equal(value, getattr(before, name))
    }
