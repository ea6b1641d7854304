"""Second opinions: what the node solver cannot settle is posed as a problem of its own."""

import copy
import weakref
from math import inf

import numpy as np

from fabriqp.errors import ProblemError
from fabriqp.options import DEFAULTS
from fabriqp.presolve import convexity
from fabriqp.presolve.form import PROXIMAL_WEIGHT, Form
from fabriqp.presolve.sums import less_products
from fabriqp.problem import Either, Problem
from fabriqp.proofs.review import falls_for_ever
from fabriqp.result import Status
from fabriqp.search.search import Search, Stopped
from fabriqp.support.arrays import Floats

_PROXIMAL_WEIGHTS = (PROXIMAL_WEIGHT, 1e-4, 1e-8, 1e-2)


class AuxiliarySolver:
    """Works on the host, within what is left of a search's limits."""

    def __init__(self, search: Search) -> None:
        self._search = weakref.proxy(search)  # the search holds this solver
        #: The search that solved the last leaf.
        self.last: Search | None = None

    def has_ray(self) -> bool:
        """Seek the steepest flat direction that no side ever stops, by a bounded linear program."""
        form = self._search.form
        model, free = form.model, form.basis.free
        n, width, curvature, slope = model.n, model.width, model.Q, model.c.copy()
        if not convexity.is_convex(model.Q):  # then it may be flat only along the equalities
            variables = form.basis.free_variable[:free]
            curvature, slope = np.zeros((free, n)), np.zeros(n)
            curvature[:, variables], slope[variables] = form.cost.H[:free, :free], form.cost.c[:free]
        lo, hi = np.where(model.lower > -inf, 0.0, -inf), np.where(model.upper < inf, 0.0, inf)
        rays = _continuous(form.problem)
        rays.Q, rays.c, rays.constant = np.zeros((n, n)), slope, 0.0
        rays.A, rays.l, rays.u, rays.G, rays.g = model.A, lo[n:], hi[n:], curvature, np.zeros(len(curvature))
        rays.lb, rays.ub = np.maximum(lo[:n], -width), np.minimum(hi[:n], width)
        _, aside = self._solve_continuous(rays, {})
        if aside is None or not (np.abs(ray := aside.tree.best_z) > width / 2).any():
            return False  # which claims nothing: a bound needs a proof of its own
        return falls_for_ever(model, ray, curvature, slope, self._search.deadline)

    def unbounded_or_infeasible(self) -> Status:
        """With rational data, a problem that has a ray is unbounded unless it has no point at all."""
        problem = copy.copy(self._search.form.problem)
        width = self._search.form.model.width[: len(problem.c)]
        problem.Q, problem.c, problem.constant = np.diag(width**-2), 0 * problem.c, 0.0
        status, aside = self._solve(Form(problem, deadline=self._search.deadline), {"abs_gap": 1e300})
        return Status.UNBOUNDED if aside and aside.tree.best < inf else status

    def solve_box(self, lo: Floats, hi: Floats) -> tuple[float, Floats | None]:
        """Solve a leaf with its integers substituted, which rids it of their big Ms."""
        if (lo != hi).any():
            return -inf, None
        problem, options = self._search.form.problem, self._search.options
        whole, upper = np.split(lo, [len(problem.integer)])
        Abar, lbar, ubar = problem.either
        leaf = _continuous(problem)
        leaf.lb, leaf.ub = problem.lb.copy(), problem.ub.copy()
        leaf.lb[problem.integer] = leaf.ub[problem.integer] = whole
        leaf.A, leaf.G = problem.A.copy(), np.concatenate([problem.G, Abar])
        leaf.l, leaf.u = less_products(np.array([problem.l, problem.u]), leaf.A[:, problem.integer], whole)
        g = np.concatenate([problem.g, np.where(upper, ubar, lbar)])
        leaf.g = less_products(g, leaf.G[:, problem.integer], whole)
        leaf.A[:, problem.integer] = leaf.G[:, problem.integer] = 0.0
        gaps = {"abs_gap": options.abs_gap / 2, "rel_gap": options.rel_gap / 2}
        try:
            bound, self.last = self._solve_continuous(leaf, gaps, strict=len(lo) > 0)
        except ProblemError:  # curvature that was slight beside the integers' may not be so by itself
            return -inf, None
        return bound, None if self.last is None else np.concatenate([self.last.tree.best_z, upper])

    def _solve_continuous(
        self, problem: Problem, gaps: dict[str, float], strict: bool = False
    ) -> tuple[float, Search | None]:
        """The best bound that some proximal weight proves, and the search that found the best point."""
        bound, best = -inf, None
        for weight in _PROXIMAL_WEIGHTS:
            form = Form(problem, proximal_weight=weight, strict=strict, deadline=self._search.deadline)
            status, aside = self._solve(form, gaps)
            if status is Status.INFEASIBLE:
                return inf, None
            if status not in (Status.OPTIMAL, Status.FEASIBLE, Status.UNSOLVED):
                raise Stopped(status)
            assert aside
            if status is Status.OPTIMAL or (status is Status.FEASIBLE and form.shifts.ranges is not None):
                return aside.bound(), aside
            bound = max(bound, aside.bound())
            if aside.tree.best < (best.tree.best if best else inf):
                best = aside
        return bound, best

    def _solve(self, form: Form, gaps: dict[str, float]) -> tuple[Status, Search | None]:
        if not form.ready:
            return Status.TIME_LIMIT, None
        if not form.feasible:
            return Status.INFEASIBLE, None
        limits = self._search.options
        options = DEFAULTS.changed({"time_limit": limits.time_limit, "node_limit": limits.node_limit, **gaps})
        aside = Search(form, None)
        aside.begin(options, self._search.started, None)
        try:
            aside.explore()
        except Stopped as stop:
            return stop.status, aside
        return aside.outcome()[0], aside


def _continuous(problem: Problem) -> Problem:
    """A shallow copy without the discrete constraints."""
    relaxed, (Abar, lbar, ubar) = copy.copy(problem), problem.either
    relaxed.integer, relaxed.either = problem.integer[:0], Either(Abar[:0], lbar[:0], ubar[:0])
    return relaxed
