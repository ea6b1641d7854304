"""Search subtrees with the exact node solver, in a tree of the worker's own."""

from math import inf

from fabriqp.compiled.stopwatch import clock
from fabriqp.engines.job import Job, Method, Outcome, Signal
from fabriqp.options import DEFAULTS
from fabriqp.presolve.form import Form
from fabriqp.result import Status
from fabriqp.search.auxiliary import AuxiliarySolver
from fabriqp.search.search import WORK_SECONDS, Search, Stopped
from fabriqp.search.subtrees import Declined, Subtrees

#: The counted work between two looks at the signal.
_SLICE = 1_000_000


class ExactMethod(Method):
    """The host's problem, with what its tree has learnt about branching."""

    def __init__(self, search: Search) -> None:
        super().__init__()
        _require_true_cost(search.form)
        tree, names = search.tree, ("rel_gap", "abs_gap", "branching", "presolve")
        # The order among the boxes is the host's business. Within one, depth first leaves the fewest open.
        chosen = {name: getattr(search.options, name) for name in names} | {"order": "depth"}
        self._problem, self._options = search.form.problem, DEFAULTS.changed(chosen)
        self._rise, self._trials, self._cost_step = tree.rise.copy(), tree.trials.copy(), tree.model.cost_step

    def start(self) -> "_Worker":
        form = Form(self._problem, presolve=self._options.presolve)
        _require_true_cost(form)
        form.model.cost_step = self._cost_step  # so that a point gives the worker and the host one cutoff
        try:
            if not form.feasible:
                raise Stopped(Status.INFEASIBLE)
            search = Search(form, None)
            search.begin(self._options, clock(), AuxiliarySolver(search))
            search.probe(0)
        except Stopped as stop:
            raise Declined(f"a worker's root ended as {stop.status}", final=True) from None
        search.tree.rise[:], search.tree.trials[:] = self._rise, self._trials
        return _Worker(search)


def _require_true_cost(form: Form) -> None:
    if form.model.excess or form.model.shortfall:
        raise Declined("the cost is not quite convex, so workers' bounds could not be compared", final=True)


class _Worker:
    """Its prunes may rest on its own best point, so it sends that until the host's cutoff is as low."""

    def __init__(self, search: Search) -> None:
        self._search = search

    def run(self, job: Job, signal: Signal) -> Outcome:
        search, tree = self._search, self._search.tree
        work, nodes, iterations = tree.qp.work, tree.host_nodes, tree.qp.iterations
        tree.node_limit = nodes + job.most_nodes
        search.close_all()
        try:
            search.open_all(job.boxes)
            self._explore(job, signal)
        except Stopped as stop:
            if search.nodes_left > 0:
                raise Declined(f"a worker ended as {stop.status}", final=True) from None
        return Outcome(
            search.open_subtrees(),
            Subtrees.none(tree.p),
            min(tree.pruned, tree.unresolved),
            (tree.qp.work - work) * WORK_SECONDS,
            tree.host_nodes - nodes,
            tree.qp.iterations - iterations,
            (tree.best_z.copy(),) if tree.best < inf and tree.cutoff < signal.cutoff else (),
        )

    def _explore(self, job: Job, signal: Signal) -> None:
        tree, first = self._search.tree, self._search.tree.qp.work
        while True:
            tree.cutoff = min(tree.cutoff, signal.cutoff)
            if self._search.explore(until_work=tree.qp.work + _SLICE):
                return
            seconds = (tree.qp.work - first) * WORK_SECONDS
            if job.is_over(seconds, signal) or (job.most_leaves == 1 and tree.cutoff < signal.cutoff):
                return
