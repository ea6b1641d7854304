"""Where the regions of a PWA plant meet: the borders at which it jumps, and overlaps that disagree."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

import fabriqp
from fabriqp.apps.mpc.formulas.leeway import Leeway, spans
from fabriqp.support.arrays import Floats, Ints

_TOUCH = 1e-6  # as a share of a row's range: the linear programs are no more exact
_SAME = 1e-9


@dataclass(frozen=True)
class Overlap:
    """Two modes that both hold a point, and map it differently."""

    first: int
    second: int
    point: Floats


class Regions:
    """Regions and maps that act on points whose last entry is 1. A region's rows are at most 0 inside it.

    ``limits`` are the points' lower and upper limits. ``inputs`` and ``whole`` are the indices of the
    entries that a controller sets, and of those that are integers.
    """

    def __init__(
        self, regions: list[Floats], maps: Floats, limits: Floats, inputs: Ints, whole: Ints
    ) -> None:
        self._maps, self._limits, self._inputs = maps, limits, inputs
        self._whole = np.isin(np.arange(limits.shape[1]), whole)
        self._widths = np.r_[spans((limits[0, :-1], limits[1, :-1])), 0.0]
        self._rows = regions  # `_is_outer` judges each row against all of them
        self._rows = [rows[[not self._is_outer(row) for row in rows]] for rows in regions]
        #: For each row: 1 if its region has a border of a jump, -1 if the region opposite has, and else 0.
        self._sides = [np.zeros(len(rows)) for rows in self._rows]
        self.overlap: Overlap | None = None
        boxes = [self.box(i, limits, Leeway()) for i in range(len(regions))]
        for i, j in combinations(range(len(regions)), 2):
            gap = np.maximum(boxes[i][0], boxes[j][0]) - np.minimum(boxes[i][1], boxes[j][1])
            if (gap <= _TOUCH * self._widths).all() and (maps[i] != maps[j]).any():
                self._compare(i, j)
        #: The regions as the plant itself has them.
        self.own = self.shifted(Leeway())
        moves = np.vstack(self.own) - np.vstack(self._rows)
        self.largest_shift = float(np.abs(moves).max(initial=0.0))

    def shifted(self, leeway: Leeway) -> list[Floats]:
        """The regions, with each border of a jump moved to its threshold."""
        regions = [rows.copy() for rows in self._rows]
        for rows, sides in zip(regions, self._sides, strict=True):
            for k in np.flatnonzero(sides):
                most, least = leeway.thresholds(self._span(rows[k]), rows[k, self._inputs].any())
                rows[k, -1] += -most if sides[k] > 0 else least
        return regions

    def box(self, mode: int, limits: Floats, leeway: Leeway) -> Floats:
        """The limits narrowed to a mode's region by interval propagation, with room for any threshold."""
        box = limits.copy()
        for row, side in zip(self._rows[mode], self._sides[mode], strict=True):
            least = -largest_terms(-row, box)
            least[-1] -= (side > 0) * leeway.resolution * self._span(row)
            for k in np.flatnonzero(row[:-1]):
                limit = -np.delete(least, k).sum() / row[k]
                if row[k] > 0:
                    box[1, k] = min(box[1, k], limit)
                else:
                    box[0, k] = max(box[0, k], limit)
        return box

    def _span(self, rows: Floats) -> Any:
        return np.abs(rows) @ self._widths

    def _is_outer(self, row: Floats) -> bool:
        """Whether a row only repeats the bounds, with no mode beyond it. It would shut out a stray state."""
        if largest_terms(row, self._limits).sum() > _SAME * self._span(row):
            return False
        free = np.where(self._widths > 0, [[-np.inf], [np.inf]], 1.0)
        beyond = -row + np.eye(len(row))[-1] * 1e-3 * self._span(row)
        return all(
            self._along(rows, row).max(initial=0) > 0
            or self._furthest(0 * row, np.vstack([rows, beyond]), free, False) is None
            for rows in self._rows
        )

    def _along(self, rows: Floats, row: Floats) -> Floats:
        """For each of the rows: 1 if it is this row, -1 if it is its opposite, and else 0."""
        scale = np.r_[self._widths[:-1], 1.0]
        unit = rows * scale / np.maximum(self._span(rows), 1e-300)[:, None]
        own = row * scale / max(self._span(row), 1e-300)
        same, opposite = (np.isclose(unit, sign * own, _SAME, _SAME).all(axis=1) for sign in (1, -1))
        return 1.0 * same - opposite

    def _compare(self, i: int, j: int) -> None:
        both, difference = np.vstack([self._rows[i], self._rows[j]]), self._maps[i] - self._maps[j]
        shared = [row for row in self._rows[i] if (self._along(self._rows[j], row) < 0).any()]
        for row in shared:
            along = np.outer(difference @ row, row) / (row @ row or 1.0)
            if np.allclose(difference, along, rtol=0, atol=_SAME * np.abs(difference).max()):
                return  # the maps agree all along this border
        # Neither a row of integers alone nor the two sides of a region without thickness can be moved.
        movable = [
            row
            for row in shared
            if row[:-1][~self._whole[:-1]].any()
            and not any({1, -1} <= set(self._along(rows, row)) for rows in (self._rows[i], self._rows[j]))
        ]
        if movable:
            if not self._sides[i][self._along(self._rows[i], movable[0]) > 0].any() and (
                self._disagreement(both, difference) is not None
            ):
                self._assign(movable[0])
        elif self.overlap is None:
            inner = both.copy()  # regions that only touch at a corner do not overlap
            thick = [
                (self._along(both, row) >= 0).all() and row[:-1][~self._whole[:-1]].any() for row in both
            ]
            inner[:, -1] += np.where(thick, 10 * _TOUCH * self._span(both), 0.0)
            if (point := self._disagreement(inner, difference)) is not None:
                self.overlap = Overlap(i, j, point)

    def _assign(self, border: Floats) -> None:
        """Give a border to the side of the first mode that lies along it."""
        sides = [self._along(rows, border) for rows in self._rows]
        owner = next(side.sum() for side in sides if side.sum())
        for mine, side in zip(self._sides, sides, strict=True):
            if side.sum():
                mine += np.sign(owner) * side

    def _disagreement(self, rows: Floats, difference: Floats) -> Floats | None:
        """A point that meets the rows and at which two maps differ, if there is one."""
        limits = np.where(np.isinf(self._limits), np.sign(self._limits) * 1e3 * self._widths, self._limits)
        for change in difference[difference.any(axis=1)]:
            for sign in (1, -1):
                point = self._furthest(sign * change, rows, limits, self._whole)
                if point is None:
                    return None
                if abs(change @ point) > _TOUCH * (self._span(change) + abs(change[-1])):
                    return point
        return None

    def _furthest(self, direction: Floats, rows: Floats, limits: Floats, whole: Any) -> Floats | None:
        """The point that meets the rows and lies furthest in a direction, if any meets them.

        It is solved in shares of each range, so that the plant's units do not decide what counts as a miss.
        """
        unit = np.where(whole, 1.0, self._widths)[:-1]
        forms = np.vstack([direction, rows])
        sizes = self._span(forms)
        forms /= np.where(sizes > 0, sizes, 1.0)[:, None]
        problem = fabriqp.Problem(
            np.zeros((len(unit), len(unit))),
            -forms[0, :-1] * unit,
            A=forms[1:, :-1] * unit,
            u=-forms[1:, -1],
            lb=limits[0, :-1] / unit,
            ub=limits[1, :-1] / unit,
            integer=np.flatnonzero(whole),
        )
        x = fabriqp.solve(problem, engine="nnls", abs_gap=_SAME).x
        return None if x is None else np.r_[x * unit, 1.0]


def largest_terms(rows: Floats, box: Floats) -> Floats:
    """The most that each coefficient times its variable can be. Zero times no limit is zero."""
    return rows * np.where(rows > 0, box[1], np.where(rows < 0, box[0], 0.0))
