"""A searcher's part in a search: what it was lent, what it has proven, and the leaves that it sent back."""

from math import inf
from typing import cast

import numpy as np

from fabriqp.compiled.stopwatch import clock
from fabriqp.search.kernels import offer_point
from fabriqp.search.perspective import tightest
from fabriqp.search.pool import Pool
from fabriqp.search.search import WORK_SECONDS, Search
from fabriqp.search.subtrees import Colleague, Declined, Searcher, Spell, Subtrees

#: With fewer nodes left under a limit, a searcher that works on many at once might pass it.
FEWEST_NODES = 200


class Loan:
    """The searcher may use a share of the nodes that a limit leaves."""

    def __init__(self, search: Search, searcher: Searcher | Colleague, *, node_share: float) -> None:
        self._search, self._most_nodes = search, int(node_share * search.nodes_left)
        self._colleague = cast(Colleague, searcher) if hasattr(searcher, "join") else None
        self._searcher, self._forecast = cast(Searcher, searcher), searcher.forecast(_likely_rows(search))
        #: The time that the host must have spent before the searcher starts.
        self.due_seconds = self._forecast.start_seconds
        #: Its time so far, with the host's for its leaves; its nodes; and its bound on all that is not
        #: closed.
        self.seconds, self.nodes, self.bound = 0.0, 0, -inf
        #: The time that it expects for the rest, and the longest that it ever did.
        self.seconds_left, self.longest_promise = inf, 0.0
        self.is_open = self.has_declined = self.has_retired = False

    def is_ready(self) -> bool:
        tree = self._search.tree
        if (tree.cutoff == inf and self._forecast.needs_cutoff) or tree.root_bound == -inf:
            self._search.idle_reason = "no feasible point was found in time to give the subtrees a cutoff"
            return False
        return not self.has_retired

    def turn(self, seconds: float) -> bool:
        """Go on for a spell of at most about so long. True once all is closed."""
        search = self._search
        search.watch_clock()
        try:
            if self._nodes_left() < FEWEST_NODES:
                self.recall()
                raise Declined("" if self.nodes else "the node limit was too near", final=True)
            if not self.is_open:
                self._lend()
            if self._leaves.open:
                self._settle(Subtrees.none(search.tree.p), seconds)
            else:
                self._take(
                    self._searcher.search(
                        search.tree.cutoff, self._nodes_left(), min(seconds, search.deadline - clock())
                    )
                )
        except Declined as refusal:
            self.leave()
            search.idle_reason, self.has_declined, self.has_retired = str(refusal), True, refusal.final
            return False
        if self._leaves.open:
            return False
        self._prove(inf if self._spell.finished else self._spell.open_bound)
        return self._spell.finished

    def recall(self) -> None:
        """Ask a device what it has left, for the sake of the bound."""
        if self.is_open and not self._colleague:
            self.is_open = False
            self._prove(min(float(self._searcher.recall().bound.min(initial=inf)), self._leaves_bound))

    def leave(self) -> None:
        if self._colleague and self.is_open:
            self._colleague.leave()
        self.is_open = False

    def _nodes_left(self) -> int:
        return min(self._search.nodes_left, self._most_nodes - self.nodes)

    def _prove(self, bound: float) -> None:
        self.bound = max(self.bound, bound)
        self._search.lent_bound = max(self._search.lent_bound, bound)

    def _lend(self) -> None:
        search, searcher, cutoff = self._search, self._searcher, self._search.tree.cutoff
        if objection := searcher.forecast(_likely_rows(search)).objection:
            raise Declined(objection, final=True)
        self.seconds += self._forecast.start_seconds
        if self._colleague:
            self._colleague.join(cutoff)
        else:
            # A tighter relaxation follows the vectors, so updates would reload it.
            relaxation, root = search.solved_relaxation() if search.form.reusable else tightest(search)
            searcher.lend(relaxation, root, search.open_subtrees(), cutoff)
        search.idle_reason, search.has_lent, self.is_open = "", True, True
        self._leaves, self._leaves_bound = Pool(capacity=32, p=search.tree.p), inf
        #: The time at which it was lent, and what has gone since on leaves without a better point.
        self._lent_at, self._vain_seconds = self.seconds, 0.0

    def _take(self, spell: Spell) -> None:
        tree, leaves = self._search.tree, spell.leaves
        self._spell, self.seconds, self.nodes = spell, self.seconds + spell.seconds, self.nodes + spell.nodes
        self.seconds_left = spell.seconds_left
        if spell.seconds_left < inf:
            self.longest_promise = max(self.longest_promise or self.seconds, spell.seconds_left)
        tree.engine_nodes += spell.nodes
        tree.pruned = min(tree.pruned, spell.bound)
        for point in spell.points:
            tree.z[:] = point
            offer_point(tree)
        if not len(leaves.bound):
            return
        if tree.p == tree.n and (leaves.lo == leaves.hi).all():  # there is nothing to solve for
            for point in leaves.lo:
                tree.z[tree.model.integer] = point
                offer_point(tree)
        else:
            self._settle(leaves, self.seconds)

    def _settle(self, leaves: Subtrees, seconds: float) -> None:
        """Search the leaves on the host. Raises Declined if that has been mostly in vain."""
        search, tree = self._search, self._search.tree
        work, cutoff = tree.qp.work, tree.cutoff
        self._leaves_bound = min(self._leaves_bound, float(leaves.bound.min(initial=inf)))
        self._leaves = search.explore_aside(self._leaves, leaves, min(seconds, self.seconds) / WORK_SECONDS)
        spent = (tree.qp.work - work) * WORK_SECONDS
        self.seconds += spent
        if not self._leaves.open:
            self._leaves_bound = inf
        if tree.cutoff == cutoff:
            self._vain_seconds += spent + self._forecast.spell_seconds * bool(len(leaves.bound))
        if self._vain_seconds > max((self.seconds - self._lent_at) / 2, 2 * self._forecast.start_seconds):
            raise Declined("too much of the subtrees came back unsettled")


def _likely_rows(search: Search) -> int:
    """The discrete rows, and the others that have been active."""
    tree, touched = search.tree, search.form.qp.touched
    return int(tree.p + np.count_nonzero(touched) - np.count_nonzero(touched[tree.model.integer]))
