"""Check a result's status, point, bound and gap."""

from math import inf

import numpy as np

from support.campaign import exact
from support.campaign.enumeration import best_points


def optimum(case):
    """The cost of the best exactly feasible point, or inf, and the size of that cost's terms."""
    problem = case.problem
    for z in map(case.pose, best_points(case.plain)):
        if exact.is_feasible(problem, z):
            return _cost(problem, z)
    return inf, 0.0


def _cost(problem, z):
    x = np.array(z, float)
    cost = x @ (problem.Q @ x / 2 + problem.c) + problem.constant
    terms = np.abs(x) @ (np.abs(problem.Q) @ np.abs(x) + np.abs(problem.c)) + abs(problem.constant)
    return float(cost if terms < 1e5 * (1 + abs(cost)) else exact.cost(problem, z)), terms


def _uncharged_dent(Q):
    """The negative curvature that the manual says counts as zero, if Q has some and no more."""
    root = np.sqrt(np.where(Q.diagonal() > 0, Q.diagonal(), 1.0))
    dent = -np.linalg.eigvalsh(Q / np.outer(root, root))[0]
    return dent if 0 < dent < 1.1e-12 else 0.0


def fault(case, result, options):
    """What is wrong, or None. A point that is feasible only within the promised tolerance may be returned."""
    problem, (least, terms) = case.problem, optimum(case)
    if result.status == "unbounded" or (result.status == "infeasible" and least < inf):
        return f"{result.status}, but the optimum is {least}"
    above = result.bound - least - 1e-8 * (1 + abs(least)) - 1e-15 * terms if least < inf else 0.0
    if above > 0 and above > _uncharged_dent(problem.Q) * terms:
        return f"{result.status} with the bound {result.bound}, above the optimum {least}"
    if result.x is None:
        return f"{result.status} without a point" if result.status in ("optimal", "feasible") else None
    if broken := exact.broken_promise(problem, result.x):
        return broken
    cost, _ = _cost(problem, exact.rationals(result.x))
    if abs(cost - result.objective) > 1e-8 * (1 + abs(cost)):
        return f"x costs {cost}, not {result.objective}"
    gap = result.objective - result.bound
    reported = (
        0.0
        if gap <= min(result.abs_gap, options.abs_gap)
        else gap / abs(result.objective)
        if result.objective
        else inf
    )
    if gap < 0 or result.gap != reported or (result.status == "optimal" and reported > options.rel_gap):
        return f"{result.status} at {result.objective} with the bound {result.bound} and the gap {result.gap}"
    return None
