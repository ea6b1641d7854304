"""Let idle threads help with the enumeration of a box, so that they need no smaller boxes than one would.

The box stays in its job, which counts the helpers' work and leaves as its own. A thread that runs out of
nodes is dealt half of another's, with no word to the host.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from math import inf
from threading import Condition, Lock
from typing import cast

import numpy as np

from fabriqp.compiled.routines import compile_now
from fabriqp.engines.job import Job, Outcome, Signal
from fabriqp.engines.sphere.method import SphereMethod, SphereWorker
from fabriqp.enumeration.boxes import CLOSED, RUNNING
from fabriqp.enumeration.dealing import deal
from fabriqp.search.search import Search
from fabriqp.search.subtrees import Subtrees
from fabriqp.support.arrays import Floats


class SharedSphereMethod(SphereMethod):
    """It cannot leave its process. ``borrow`` runs a task on an idle thread, or returns False."""

    def __init__(self, search: Search, borrow: Callable[[Callable[[], None]], bool]) -> None:
        super().__init__(search)
        self.borrow, self.posting = borrow, Lock()
        #: The lowest cutoff of any thread, and the leaves that justify it if the host may not have them yet.
        self.best = inf, Subtrees.none(search.tree.p)
        compile_now(deal)

    def start(self) -> "_SharingWorker":
        return _SharingWorker(self)


class _Share:
    """What the threads on one box have in common. It is over once none of them is busy."""

    def __init__(self, owner: "_SharingWorker", job: Job, signal: Signal, bound: float) -> None:
        self.job, self.signal, self.bound = job, signal, bound
        #: What is left of the box, once a thread has stopped short of its portion's end.
        self.rest: list[tuple] = []
        #: The leaves, work and nodes of each portion that a helper has had.
        self.helped: list[tuple[Subtrees, int, int]] = []
        self.error: BaseException | None = None
        self._threads = 1
        self._busy, self._waiting, self._changed = {owner}, list[_SharingWorker](), Condition()

    def enlist(self, start_helper: Callable[[], bool]) -> None:
        """Each busy thread may have one helper ready, so that a short search does not set up many in vain."""
        with self._changed:
            if self._threads < 2 * len(self._busy):
                self._threads += start_helper()

    def feed(self, give: Callable[["_SharingWorker"], bool]) -> None:
        """Set a waiting worker going, if ``give`` has a portion for it."""
        with self._changed:
            if self._busy and self._waiting and give(self._waiting[-1]):
                self._busy.add(self._waiting.pop())
                self._changed.notify_all()

    def wait(self, worker: "_SharingWorker") -> bool:
        """End the worker's portion, if it had one, and wait for another. False once the box is over."""
        with self._changed:
            self._busy.discard(worker)
            self._waiting.append(worker)
            if not self._busy:
                self._changed.notify_all()
            self._changed.wait_for(lambda: worker in self._busy or not self._busy)
            if not self._busy:
                self._waiting.clear()  # a cycle would keep its memory from the next solve
            return bool(self._busy)

    @contextmanager
    def ended_by_errors(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            with self._changed:
                self.error = error
                self._busy.clear()
                self._changed.notify_all()
            raise


class _SharingWorker(SphereWorker):
    _slice = 300_000

    def __init__(self, method: SharedSphereMethod) -> None:
        super().__init__(method)
        self._method = method

    def run(self, job: Job, signal: Signal) -> Outcome:
        self._job, self._others_leaves = job, list[Subtrees]()
        return super().run(job, signal)

    def _found(self) -> Subtrees:
        parts = [super()._found(), *self._others_leaves]
        points = np.concatenate([part.lo for part in parts])
        return Subtrees(points, points, np.concatenate([part.bound for part in parts]))

    def _search(self, signal: Signal, lo: Floats, hi: Floats, bound: float, notes: Floats) -> list[tuple]:
        box = self._box
        self._share = share = _Share(self, self._job, signal, bound)
        self._has_tables = True
        with share.ended_by_errors():
            self._enlist()  # a helper sets itself up while the box is relaxed
            self._finish(self._open(lo, hi, notes))
            while share.wait(self):
                self._finish(RUNNING)
        if share.error:
            raise share.error
        self._trade_cutoffs()
        box.levels.most_counted = self._job.most_nodes
        for leaves, work, nodes in share.helped:
            self._others_leaves.append(leaves)
            box.piece.work, box.levels.counted = box.piece.work + work, box.levels.counted + nodes
        return share.rest

    def help(self, share: _Share) -> None:
        box = self._box
        self._share, self._has_tables, self._others_leaves = share, False, []
        box.piece.work = box.levels.counted = box.levels.most_counted = box.leaves.size = 0
        with share.ended_by_errors():
            while share.wait(self):
                self._finish(RUNNING)
                share.helped.append((self._found(), box.piece.work, box.levels.counted))
                box.levels.most_counted -= box.levels.counted
                box.piece.work = box.levels.counted = box.leaves.size = 0

    def _finish(self, outcome: int) -> None:
        """Search the portion in hand. If it cannot be finished, the whole box is left."""
        share = self._share
        outcome = self._go_on(share.signal, outcome)
        self._trade_cutoffs()
        if outcome != CLOSED and not share.rest:
            share.rest = self._remainder(outcome, share.bound)

    def _may_go_on(self, signal: Signal) -> bool:
        share = self._share
        if share.rest or share.error or self._must_stop(signal):
            return False
        self._trade_cutoffs()
        share.feed(self._give)
        self._enlist()
        return True

    def _trade_cutoffs(self) -> None:
        """Another's cutoff is taken with its leaves, since the job that found them may never be counted."""
        method, leaves = self._method, self._box.leaves
        with method.posting:
            cutoff, found = method.best
            if leaves.cutoff < cutoff:
                method.best = leaves.cutoff, super()._found()
            elif cutoff < leaves.cutoff:
                leaves.cutoff = cutoff
                self._others_leaves.append(found)

    def _enlist(self) -> None:
        """Only once the host has no box left for an idle thread."""
        if (share := self._share).signal.calls != share.job.calls:
            share.enlist(partial(self._method.borrow, partial(_help, self._method, share)))

    def _give(self, other: "_SharingWorker") -> bool:
        """Half of the nodes that wait, and half of those that a limit leaves."""
        box, to = self._box, other._box
        if not other._has_tables:
            to.piece.copy_from(box.piece)
            to.levels.tables.copy_from(box.levels.tables)
            to.piece.work, to.bound, to.notes[:] = 0, box.bound, box.notes
            other._has_tables, other._deadline = True, self._deadline
        if not deal(box.levels, to.levels):
            return False
        nodes = (box.levels.most_counted - box.levels.counted) // 2
        box.levels.most_counted -= nodes
        to.levels.most_counted += nodes
        to.leaves.cutoff, to.leaves.overflowed = box.leaves.cutoff, 0
        to.given_up_at = to.piece.work + box.given_up_at - box.piece.work
        return True


def _help(method: SharedSphereMethod, share: _Share) -> None:
    with method.worker() as worker:
        cast(_SharingWorker, worker).help(share)
