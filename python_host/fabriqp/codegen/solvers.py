"""The tables and the self-test of a solver whose vectors change."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import fabriqp
from fabriqp.apps.mpc.signals.advice import warn
from fabriqp.codegen import factors
from fabriqp.codegen.precision import Precision
from fabriqp.codegen.program import Program, gap, tolerance
from fabriqp.codegen.source import Sparse, Table, braces, enumeration
from fabriqp.errors import ProblemError
from fabriqp.options import Options
from fabriqp.problem import Problem
from fabriqp.result import Result
from fabriqp.support.arrays import INFINITY, Floats

_STATUSES = {"optimal": 0, "infeasible": 2}
_VECTORS = ("c", "lb", "ub", "l", "u", "g", "constant")
_ROUNDING = 1e-9  # a negative eigenvalue this small, on a unit diagonal, is rounding


def solver_program(
    problem: Problem, options: Options, updates: Sequence[Mapping[str, Any]], precision: Precision
) -> Program:
    """``updates`` are keywords of ``Solver.update``, which the self-test tries after the problem itself."""
    p, sense = problem.as_rows(), -1 if problem.maximize else 1
    factors.check_size(len(p.c))
    added = _added_curvature(p)
    changes = [{}, *(_changes(problem, update, precision) for update in updates)]
    cases = [problem.replace(**change) for change in changes]
    results = [_solve(case, options) for case in cases]
    solved = [(case, result.x) for case, result in zip(cases, results, strict=True) if result.x is not None]
    convex = p.Q + np.diag(added)
    larger = np.abs(p.Q) > np.diag(added)
    Q = Sparse(convex, np.where(larger, np.diag(added) - (convex - p.Q), p.Q - (convex - np.diag(added))))
    centre = np.clip(np.linalg.lstsq(p.Q, -p.c)[0], p.lb, p.ub)
    if solved:
        centre[: len(problem.c)] = solved[0][1]
    slope = p.c - added / 2 + convex @ centre  # far from zero, c itself says nothing about scale
    no_squares, sides = np.zeros((0, len(p.c))), (np.r_[p.lb, p.l], np.r_[p.ub, p.u])
    tables: dict[str, Any] = factors.tables(
        Q, no_squares, slope, p.A, sides, p.integer, precision, [centre, *(x for _, x in solved)]
    ) | {
        "c": Table(sense * p.c),
        "constant": Table(np.array([sense * p.constant])),
        "added": added,
    }
    _review(solved, tables["problem"]["curvature"][: len(problem.c)], options, precision)
    _review_equalities(p.A[(p.l == p.u) & p.A.any(axis=1)], precision)
    settings = {
        "SIZE": len(problem.c),
        "INEQUALITIES": len(problem.A),
        "EQUALITIES": len(problem.G),
        "CHOICES": len(p.c) - len(problem.c),
        "SENSE": f"({sense})",
    }
    lb, ub = p.lb, p.ub
    for case in map(Problem.as_rows, cases[1:]):
        lb, ub = np.minimum(lb, case.lb), np.maximum(ub, case.ub)
    return Program(
        "solver",
        tables,
        [tables["problem"]],
        factors.depth(lb, ub, p.integer) + 32,  # room for an update that widens the bounds
        settings,
        [enumeration("X", problem.names or ())],
        [_trial(*trial, options, precision) for trial in zip(changes, results, strict=True)],
        options,
        min(result.abs_gap for result in results),
    )


def _changes(problem: Problem, update: Mapping[str, Any], precision: Precision) -> dict[str, Any]:
    """The vectors of an update, in full and as the C is given them."""
    changed, sense = problem.replace(**update), -1 if problem.maximize else 1
    signs = {name: sense if name in ("c", "constant") else 1 for name in _VECTORS if name in update}
    return {name: precision.rounded(sign * getattr(changed, name)) for name, sign in signs.items()}


def _added_curvature(p: Problem) -> Floats:
    """The least equal curvature on the binaries that makes the cost convex, to within a factor of two."""
    binary = np.isin(np.arange(len(p.c)), p.integer) & (p.lb > -1) & (p.ub < 2)
    for amount in (0.0, *2.0 ** (np.frexp(np.abs(p.Q).max())[1] + np.arange(-13, 24))):
        Q = p.Q + np.diag(amount * binary)
        scale = np.sqrt(np.where(np.diag(Q) > 0, np.diag(Q), 1e-30))
        if np.linalg.eigvalsh(Q / np.outer(scale, scale))[0] >= -_ROUNDING:
            return np.where(binary, amount, 0.0)
    raise ProblemError("generated C needs a cost that is convex in the variables that are not binary")


def _solve(problem: Problem, options: Options) -> Result:
    result = fabriqp.solve(
        problem, engine="nnls", rel_gap=options.rel_gap, abs_gap=options.abs_gap, time_limit=60
    )
    if result.status not in _STATUSES:
        raise ProblemError(f"no self-test can be recorded: the solver's answer is {result.status}")
    return result


def _review(
    solved: list[tuple[Problem, Floats]], curvature: Floats, options: Options, precision: Precision
) -> None:
    """Warn if an optimum does not survive being rounded to the precision, or cannot be proven."""
    for problem, x in solved:
        reach = np.minimum(np.maximum(x - problem.lb, problem.ub - x), INFINITY)
        reach[problem.integer] = 0.0  # branching removes their share
        if (dent := np.minimum(curvature, 0.0) @ reach**2 / -2) > gap(problem.objective(x), options) / 2:
            warn(
                f"the cost is slightly concave, which could hide {dent:.3g} within the bounds, so the C may "
                "prove no point optimal. Make the cost convex, or tighten the bounds"
            )
            return
        rounded, j = precision.rounded(x), np.abs(x).argmax()
        step, largest = rounded - x, f"{problem.names[j] if problem.names else f'x[{j}]'} is {x[j]:.10g}"
        loss = abs(step @ (problem.Q @ (x + step / 2) + problem.c))
        terms = np.abs(x) @ (np.abs(problem.Q) @ np.abs(x) + np.abs(problem.c))
        if (np.abs(x[problem.integer]) >= 2 / precision.epsilon).any():
            cause = f"it skips whole numbers from {2 / precision.epsilon:.0f} on, and {largest}"
        elif loss > 10 * gap(problem.objective(x), options):
            cause = f"rounding the optimum changes its cost by {loss:.3g}, for {largest}"
        elif (miss := problem.violation(rounded)) > 1e-3:
            cause = f"rounding the optimum makes it miss a row by {miss:.3g}, for {largest}"
        elif (error := precision.epsilon**2 * terms) > 10 * gap(problem.objective(x), options):
            cause = f"the cost's terms cancel, and leave it unsure by {error:.3g}, for {largest}"
        else:
            continue
        precision.warn(cause, "Measure the variables from a point near the solution")
        return


def _review_equalities(rows: Floats, precision: Precision) -> None:
    """Warn if the equalities are independent, but by less than the node solver can tell."""
    if len(rows):
        values = np.linalg.svd(rows / np.linalg.norm(rows, axis=1)[:, None], compute_uv=False)
        if (least := values[values > 1e-14].min()) < 4 * precision.epsilon:
            precision.warn(
                f"its equalities are within {least:.1g} of parallel, so some solves may end without a proof",
                "Subtract such rows from each other",
            )


def _trial(change: Mapping[str, Any], result: Result, options: Options, precision: Precision) -> str:
    given = sum(1 << place for place, name in enumerate(_VECTORS) if name in change)
    cost, vectors = result.objective or 0.0, (braces(change.get(name, ()), precision) for name in _VECTORS)
    return ", ".join(
        map(str, [given, *vectors, _STATUSES[result.status], cost, tolerance(cost, result.abs_gap, options)])
    )
