"""The open subtrees that no job holds."""

from heapq import heappop, heappush
from itertools import count
from math import inf

import numpy as np

from fabriqp.search.subtrees import Subtrees
from fabriqp.support.arrays import Floats

#: The boxes that are kept in order may fill so much memory. Any more go on a stack, which is emptied first.
HEAP_BYTES = 40 << 20


class Backlog:
    """Gives out the boxes of the lowest bounds first, until there are so many that it must go depth first."""

    def __init__(self, boxes: Subtrees) -> None:
        self._discrete, self._serial, self._has_notes = boxes.lo.shape[1], count(), boxes.notes is not None
        self._width = 2 * self._discrete + (0 if boxes.notes is None else boxes.notes.shape[1])
        self._room = HEAP_BYTES // (8 * self._width + 250)
        self._heap: list[tuple[float, int, Floats]] = []
        self._stack: list[tuple[float, int, Floats]] = []
        self.add(boxes)

    def __len__(self) -> int:
        return len(self._heap) + len(self._stack)

    def add(self, boxes: Subtrees) -> None:
        sides = np.concatenate([boxes.lo, boxes.hi] + ([] if boxes.notes is None else [boxes.notes]), axis=1)
        entries = zip(boxes.bound.tolist(), self._serial, map(np.ndarray.copy, sides), strict=False)
        for entry in sorted(entries):
            if len(self._heap) < self._room and not self._stack:
                heappush(self._heap, entry)
            else:
                self._stack.append(entry)

    def take(self, most: int, shares: int = 1) -> Subtrees:
        """One of so many shares. They are dealt like cards, since the lowest bounds hide the most work."""
        if self._stack:
            return self._boxes([self._stack.pop() for _ in range(min(most, len(self._stack)))])
        dealt = [heappop(self._heap) for _ in range(min(most * shares, len(self._heap)))]
        mine = dealt[::shares]
        del dealt[::shares]
        for entry in dealt:
            heappush(self._heap, entry)
        return self._boxes(mine)

    def overflows(self) -> bool:
        """Depth first, only unbounded integers can fill the stack. The tree's own pool is about as large."""
        return len(self._stack) > 8 * self._room

    def clear(self) -> None:
        self._heap, self._stack = [], []

    def bound(self) -> float:
        return min(self._heap[:1] + self._stack, default=(inf,))[0]

    def _boxes(self, entries: list[tuple[float, int, Floats]]) -> Subtrees:
        rows, p = np.array([entry[2] for entry in entries]).reshape(len(entries), self._width), self._discrete
        bounds, notes = (
            np.array([entry[0] for entry in entries]),
            rows[:, 2 * p :] if self._has_notes else None,
        )
        return Subtrees(rows[:, :p].copy(), rows[:, p : 2 * p].copy(), bounds, notes)
