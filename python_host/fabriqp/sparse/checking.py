"""Judge a restored answer by the caller's own data."""

from math import inf

import numpy as np

from fabriqp.options import Options
from fabriqp.result import Result, Solution, Status
from fabriqp.sparse.problem import SparseProblem
from fabriqp.support.arrays import Floats
from fabriqp.support.tolerances import CANCELLED, EPSILON

#: A restored point may miss a constraint by this share of its activity, as any answer may.
_ALLOWED_MISS = 1e-6
#: Rounding in the cost may take this share of the gap, and this share of the cost in any case.
_GAP_SHARE, _COST_SHARE = 0.1, 1e-9


def check_answer(problem: SparseProblem, result: Result, constant: float, options: Options) -> None:
    """Cost the point afresh, and withdraw what rounding has spoilt. ``constant`` is the dense problem's."""
    assert result.x is not None and result.objective is not None
    points = [result.x, *(other.x for other in result.solutions[1:])]
    result.solutions = [Solution(x=x, objective=problem.objective(x)) for x in points]
    if (miss := max(_miss(problem, x) for x in points)) > _ALLOWED_MISS:
        result.x, result.objective, result.duals, result.gap = None, None, None, inf
        result.status, result.solutions = Status.UNSOLVED, []
        result.message = f"with its defined variables restored, the point misses a constraint by {miss:.1g}"
        return
    objective = result.solutions[0].objective
    error = abs(objective - result.objective) + EPSILON * abs(constant)
    result.objective, sign = objective, problem.sign
    result.bound = sign * min(sign * result.bound, sign * objective)
    gap = max(result.abs_gap, options.rel_gap * abs(objective))
    if error > max(_GAP_SHARE * gap, _COST_SHARE * (1 + abs(objective))):
        result.bound -= sign * 10 * error
        result.gap = abs((objective - result.bound) / objective) if objective else inf
        if result.status is Status.OPTIMAL:
            result.status, result.duals = Status.FEASIBLE, None
            result.message = "the cost is a small difference of large terms; subtract the data's mean"


def _miss(problem: SparseProblem, z: Floats) -> float:
    """Like ``problem.violation``, but forgiving the rounding of a row whose large terms cancel."""
    misses = [np.maximum(problem.lb - z, z - problem.ub) / (1 + np.abs(z))]
    for rows, lower, upper in ((problem.A, problem.l, problem.u), (problem.G, problem.g, problem.g)):
        t, rounding = rows @ z, CANCELLED * (abs(rows) @ np.abs(z))
        misses.append((np.maximum(lower - t, t - upper) - rounding) / (1 + np.abs(t)))
    return float(np.concatenate(misses).max())
