"""The engine behind ``auto``, ``threads`` and ``executor``: a crew for each method that the processor has."""

import weakref
from dataclasses import dataclass
from math import inf
from typing import TYPE_CHECKING, cast

import numpy as np

from fabriqp.engines.job import Method
from fabriqp.engines.workers.crew import Crew
from fabriqp.engines.workers.exact import ExactMethod
from fabriqp.engines.workers.places import HERE, THREADS, Places
from fabriqp.options import Options
from fabriqp.search.heuristics import try_guess
from fabriqp.search.search import WORK_SECONDS, Search
from fabriqp.search.subtrees import Colleague, Forecast, Subtrees

if TYPE_CHECKING:
    from fabriqp.engines.greedy.method import GreedyMethod
    from fabriqp.engines.sphere.method import SphereMethod

#: What it costs to hand a tree to the greedy step or to other threads: a fixed part, and one for each row and
#: squared variable.
START_SECONDS, FACTOR_SECONDS = 8e-3, 3e-9


@dataclass
class TeamReport:
    exact_nodes: int
    exact_iterations: int
    iterations: int
    reason: str
    placement: str = "host"


class HostTeam:
    """Implements ``search.lending.Team``. The rivals share one set of places, and the relief has another."""

    def __init__(self, options: Options) -> None:
        self._options, self._places = options, cast(list[Places], [])
        has_relief = options.threads > 1 or options.executor is not None
        self.least_mixed_work = START_SECONDS / (2 if has_relief else 1) / WORK_SECONDS

    def begin(self) -> None:
        self._rivals: list[Crew] = []
        self._relief: Crew | None = None
        for places in self._places:
            places.trouble = ""

    def rivals(self, search: Search) -> list[Colleague]:
        self._host = weakref.proxy(search)
        self._places = self._places or [
            Places(self._options.threads, self._options.executor) for _ in range(2)
        ]
        if self._options.engine == "auto":
            places = self._places[0]
            self._rivals = [self._enumerators(search, places), GreedyCrew(search, places)]
            if 2 * search.tree.p <= search.tree.n:
                self._rivals.insert(0, SwitchCrew(search, places))
        return [*self._rivals]

    def relief(self, search: Search) -> Colleague | None:
        if self._places[1].pace is not HERE and search.tree.wanted == 1:  # a worker sends only its best point
            self._relief = ExactCrew(search, self._places[1])
        return self._relief

    def report(self) -> TeamReport:
        tree, relief = self._host.tree, self._relief
        exact_nodes = tree.host_nodes + (relief.nodes if relief else 0)
        exact_iterations = tree.qp.iterations + (relief.iterations if relief else 0)
        iterations = exact_iterations + sum(rival.iterations for rival in self._rivals)
        return TeamReport(
            exact_nodes, exact_iterations, iterations, self._places[0].trouble or self._places[1].trouble
        )

    def close(self) -> None:
        for places in self._places:
            places.close()

    def _enumerators(self, search: Search, places: Places) -> "SphereCrew":
        return SphereCrew(search, places)


def _start_seconds(host: Search) -> float:
    return START_SECONDS + FACTOR_SECONDS * host.tree.rows * host.form.basis.free**2


class ExactCrew(Crew):
    """The host's own method on other processors. They are idle until then, so it starts sooner."""

    def forecast(self, rows: int) -> Forecast:
        latency = self._places.pace.latency
        return Forecast(_start_seconds(self._host) / 2 + 2 * latency, latency, needs_cutoff=False)

    def _start(self, cutoff: float) -> Subtrees:
        self._method = ExactMethod(self._host)
        return self._host.open_subtrees()


class SphereCrew(Crew):
    """Enumeration, which has a tree of its own."""

    fewest_boxes = 1
    _method: "SphereMethod"

    def forecast(self, rows: int) -> Forecast:
        tree, latency = self._host.tree, self._places.pace.latency
        start = (5 * tree.p**3 + 5e5) * WORK_SECONDS if tree.p == tree.n else _start_seconds(self._host)
        return Forecast(start + 2 * latency, latency, needs_cutoff=not (tree.hi - tree.lo).sum() < inf)

    def _start(self, cutoff: float) -> Subtrees:
        from fabriqp.engines.sphere.method import SphereMethod
        from fabriqp.engines.sphere.sharing import SharedSphereMethod

        host, places = self._host, self._places
        if places.pace is THREADS:
            pool = weakref.proxy(places)  # the threads keep the method, and must not keep themselves alive
            self._method = SharedSphereMethod(host, lambda task: pool.borrow(task))
        else:
            self._method = SphereMethod(host, places.count)
        return self._method.everything()

    def _seconds_left(self) -> float:
        """Where rows drive the tree, the host's bound rises in jumps, so no comparison would be fair."""
        tree = self._host.tree
        binding = np.count_nonzero(self._host.form.qp.touched[tree.n :])
        return (
            inf
            if binding and (self._method.is_separable or 4 * binding > tree.p)
            else super()._seconds_left()
        )


class SwitchCrew(Crew):
    """Dropping where nothing else limits the switched variables, and else the perspective bound."""

    def forecast(self, rows: int) -> Forecast:
        latency = self._places.pace.latency
        return Forecast(START_SECONDS + 4 * self._host.tree.p**3 * WORK_SECONDS + 2 * latency, latency)

    def _start(self, cutoff: float) -> Subtrees:
        from fabriqp.engines.switches import pattern, perspective, subsets

        tree = self._host.tree
        problem = pattern.recognise(tree.model)
        self._is_dropping = not len(problem.A) and bool(((problem.lo < 0) & (problem.hi > 0)).all())
        if self._is_dropping:
            self._method = method = subsets.SubsetMethod(problem)
            try_guess(self._host, method.guess())
        else:
            self._method = perspective.PerspectiveMethod(problem)
        return Subtrees(tree.lo[None].copy(), tree.hi[None].copy(), np.array([tree.root_bound]))

    def _seconds_left(self) -> float:
        """Dropping's bound rises only near its end, so it is taken to need as long again as it has had."""
        return self._seconds if self._is_dropping else inf


class GreedyCrew(Crew):
    """The greedy core's step in float32."""

    _method: "GreedyMethod"

    def forecast(self, rows: int) -> Forecast:
        """It is at best a few times faster than the host, so a tree must be longer to repay its start."""
        latency = self._places.pace.latency
        return Forecast(3 * _start_seconds(self._host) + 2 * latency, latency)

    def _start(self, cutoff: float) -> Subtrees:
        self._method = self._scaled_for(cutoff)
        return self._host.open_subtrees()

    def _method_for(self, cutoff: float) -> Method:
        """Scale it again when the gap has shrunk, or when leaves in vain have shown that it lacks rows."""
        in_vain, self._cutoff_at_leaf = cutoff == self._cutoff_at_leaf, inf
        if self._method.is_too_coarse(cutoff) or (
            in_vain and not self._method.geometry.suits(*self._host.solved_relaxation())
        ):
            self._method = self._scaled_for(cutoff)
        return self._method

    def _scaled_for(self, cutoff: float) -> "GreedyMethod":
        from fabriqp.engines.greedy.method import GreedyMethod

        return GreedyMethod.serving(self._host, cutoff)
