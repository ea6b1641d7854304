"""Run jobs of enumeration. Boxes are in the reduced problem's variables, and leaves in the host's."""

from math import inf

import numpy as np

from fabriqp.compiled.routines import compile_now
from fabriqp.compiled.stopwatch import clock
from fabriqp.engines.job import Job, Method, Outcome, Signal
from fabriqp.engines.sphere.reduction import reduce
from fabriqp.enumeration import boxes
from fabriqp.enumeration.boxes import AGAIN, CLOSED, EXPECTED, RUNNING, SINGULAR, Box
from fabriqp.search.search import WORK_SECONDS, Search
from fabriqp.search.subtrees import Declined, Subtrees
from fabriqp.support.arrays import Floats

#: A box is enumerated if that is expected to take at most so many times the cube of its variables, which is
#: about 25 times its relaxation, and within these limits. The upper one keeps a job near a tenth of a second.
ALLOWANCE, LEAST_ALLOWANCE, MOST_ALLOWANCE = 100, 2e5, 1e8
#: Workers that cannot share a box need smaller ones to keep them all busy.
SHARED = 0.2


class SphereMethod(Method):
    """Raises Declined if enumeration does not suit the search's problem."""

    def __init__(self, search: Search, workers: int = 1) -> None:
        super().__init__()
        self.reduced, tree = reduce(search), search.tree
        self.rel_gap, self.step, self.wanted = tree.rel_gap, tree.model.cost_step, tree.wanted
        self.is_separable = np.count_nonzero(self.reduced.H) == np.count_nonzero(self.reduced.H.diagonal())
        share = 1.0 if workers == 1 else SHARED
        self.allowance = share * ALLOWANCE, LEAST_ALLOWANCE, share * MOST_ALLOWANCE
        compile_now(boxes.advance)

    def everything(self) -> Subtrees:
        reduced = self.reduced
        notes = np.zeros((1, boxes.notes_for(len(reduced.g), reduced.carried)))
        return Subtrees(reduced.lo[None], reduced.hi[None], np.array([-inf]), notes)

    def expected_work(self, open_boxes: Subtrees) -> int:
        return 0 if open_boxes.notes is None else sum(map(int, open_boxes.notes[:, EXPECTED].tolist()))

    def start(self) -> "SphereWorker":
        return SphereWorker(self)


class SphereWorker:
    """It searches a job's boxes depth first, and keeps nothing from one job to the next."""

    #: The work between two looks at the clock and the signal.
    _slice = 2_000_000

    def __init__(self, method: SphereMethod) -> None:
        self._reduced, self._allowance, self._n = method.reduced, method.allowance, len(method.reduced.g)
        self._box = Box.of(method.reduced.integers(), method.wanted)
        self._box.leaves.rel_gap, self._box.leaves.step = method.rel_gap, method.step

    def run(self, job: Job, signal: Signal) -> Outcome:
        box, leaves = self._box, self._box.leaves
        box.piece.work = box.levels.counted = leaves.size = 0
        box.levels.most_counted, leaves.cutoff = job.most_nodes, job.cutoff
        stack, self._deadline = job.boxes.stacked(), clock() + job.time_left
        while stack:
            leaves.cutoff = min(leaves.cutoff, signal.cutoff)
            if (top := stack.pop())[2] < leaves.cutoff:
                stack += self._search(signal, *top)
            if (
                job.is_over(box.piece.work * WORK_SECONDS, signal)
                or self._must_stop(signal)
                or leaves.size >= job.most_leaves
                or 2 * box.levels.counted > job.most_nodes
            ):
                break
        rest, seconds = Subtrees.of(stack, self._n), box.piece.work * WORK_SECONDS
        return Outcome(rest, self._found(), leaves.cutoff, seconds, box.levels.counted, 0)

    def _found(self) -> Subtrees:
        leaves = self._box.leaves
        points = self._reduced.origin + leaves.point[: leaves.size, : self._n] @ self._reduced.back.T
        return Subtrees(points, points, leaves.least[: leaves.size].copy())

    def _allowance_for(self, free: int) -> float:
        each, least, most = self._allowance
        return min(each * free**3 + least, most)

    def _must_stop(self, signal: Signal) -> bool:
        return bool(signal.abandoned) or clock() > self._deadline

    def _may_go_on(self, signal: Signal) -> bool:
        """Asked between two slices."""
        return not self._must_stop(signal)

    def _search(self, signal: Signal, lo: Floats, hi: Floats, bound: float, notes: Floats) -> list[tuple]:
        """What is left of a box, with the most hopeful part last."""
        outcome = self._go_on(signal, self._open(lo, hi, notes))
        return [] if outcome == CLOSED else self._remainder(outcome, bound)

    def _open(self, lo: Floats, hi: Floats, notes: Floats) -> int:
        box, piece, n = self._box, self._box.piece, self._n
        piece.box_lo[:n], piece.box_hi[:n], box.notes[:] = lo, hi, notes
        box.allowance = self._allowance_for(int(np.count_nonzero(lo < hi)))
        return boxes.advance(box, True, self._slice)

    def _go_on(self, signal: Signal, outcome: int) -> int:
        box = self._box
        while outcome == RUNNING and self._may_go_on(signal):
            box.leaves.cutoff = min(box.leaves.cutoff, signal.cutoff)
            outcome = boxes.advance(box, False, self._slice)
        if outcome == SINGULAR:
            raise Declined("the cost is too nearly singular to enumerate", final=True)
        return outcome

    def _remainder(self, outcome: int, bound: float) -> list[tuple]:
        box, piece, n = self._box, self._box.piece, self._n
        lo, hi, bound, notes = (
            piece.box_lo[:n].copy(),
            piece.box_hi[:n].copy(),
            max(bound, box.bound),
            box.notes.copy(),
        )
        if outcome in (RUNNING, AGAIN):
            return [(lo, hi, bound, notes)]
        notes[EXPECTED] /= 2
        lower_hi, upper_lo = hi.copy(), lo.copy()
        lower_hi[box.variable], upper_lo[box.variable] = box.below, box.below + 1
        return [(lo, lower_hi, bound, notes), (upper_lo, hi, bound, notes)][:: -1 if box.lower_first else 1]
