"""Rounds of cuts: separate at the root's solution, add the best, and solve the root again."""

import copy
from math import inf

import numpy as np

from fabriqp.cuts.rows import Cuts, Rows
from fabriqp.cuts.separation import separate
from fabriqp.errors import ProblemError
from fabriqp.presolve.form import Form
from fabriqp.problem import Either
from fabriqp.search.search import Search, Stopped

MOST_ROUNDS = 20
#: The rounds end when so many have each added less than this share to the gain.
STALLS, LEAST_STEP = 2, 0.03
#: Cuts pay if they close this share of the gap at the root, and more than all branching so far has.
LEAST_CLOSED = 0.05


class Rounds:
    """The cuts that bind at the root of a search, which they leave as it is."""

    def __init__(self, host: Search) -> None:
        tree = host.tree
        self._host, self._rows = host, Rows.of(host.form.model)
        self._z, self._y = tree.root_z, tree.root_y
        self.cuts, self.bound = Cuts(np.zeros((0, tree.n)), np.zeros(0)), tree.root_bound
        self._rounds = self._stalls = 0

    def add(self) -> bool:
        """One more round. False if another would be in vain. Raises Stopped at the time limit."""
        new = separate(self._rows.with_cuts(self.cuts), self._z, self._y)
        self._host.watch_clock()
        cuts = self.cuts.join(new)
        if not len(new.l) or (trial := self._solved_root(cuts)) is None:
            return False
        before, self.bound = self.bound, trial.bound()
        if trial.tree.pool.open == 0 or self.bound >= self._host.tree.cutoff:
            self.cuts = cuts
            return False
        y, on_cuts = np.split(trial.tree.root_y, [self._host.tree.rows])
        self._z, self._y = trial.tree.root_z, np.concatenate([y, on_cuts[on_cuts != 0]])
        self.cuts = cuts.take(on_cuts != 0)
        self._rounds += 1
        gain = max(self.bound, self._bound_that_pays()) - self._host.tree.root_bound
        self._stalls += self.bound - before <= LEAST_STEP * gain
        return self._stalls < STALLS and self._rounds < MOST_ROUNDS

    def form(self) -> Form | None:
        """The problem with the cuts, if they pay."""
        return self._form(self.cuts) if len(self.cuts.l) and self.bound > self._bound_that_pays() else None

    def _bound_that_pays(self) -> float:
        """The highest bound of an open node stands for the optimum, as an early incumbent can be poor."""
        tree, root = self._host.tree, self._host.tree.root_bound
        target = min(tree.cutoff, self._host.open_subtrees().bound.max(initial=root))
        trifle = max(tree.abs_gap, tree.rel_gap * abs(root))
        return max(root + LEAST_CLOSED * (target - root), root + trifle, self._host.bound())

    def _form(self, cuts: Cuts) -> Form | None:
        """The host's variables and rows in the host's order, and then the cuts."""
        model, problem = self._host.form.model, copy.copy(self._host.form.problem)
        n = model.n
        problem.Q, problem.c, problem.integer = model.Q, model.c.copy(), model.integer
        problem.A, problem.G, problem.g = np.concatenate([model.A, cuts.A]), model.A[:0], np.zeros(0)
        problem.lb, problem.l = model.lower[:n].copy(), np.concatenate([model.lower[n:], cuts.l])
        problem.ub, problem.u = model.upper[:n].copy(), np.concatenate([model.upper[n:], inf + cuts.l])
        problem.either, problem.names, problem.row_names = Either(problem.G, problem.g, problem.g), None, None
        try:
            form = Form(problem, deadline=self._host.deadline)
        except ProblemError:
            return None
        if not form.ready or not form.feasible or form.model.excess or form.model.shortfall:
            return None
        form.model.cost_step, form.model.cost_size = model.cost_step, model.cost_size  # the same cutoffs
        return form

    def _solved_root(self, cuts: Cuts) -> Search | None:
        """None if the cuts are too much for the node solver."""
        if (form := self._form(cuts)) is None:
            return None
        host, trial = self._host, Search(form, None)
        trial.begin(host.options.changed({"progress": None, "node_limit": 1}), host.started, None)
        try:
            trial.probe(0)
        except Stopped:
            host.watch_clock()
        return trial if trial.bound() > -inf else None
