"""How a switch is written for the solver: where its threshold lies, and how far its big-M values reach.

Where a plant jumps at ``g = 0``, both the plant and its controller must know which side the border is on, in
spite of rounding. So the plant switches at ``g = split``, a little above zero, and plans keep clear of that.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fabriqp.support.arrays import Floats


@dataclass(frozen=True)
class Leeway:
    """The defaults describe the plant itself.

    Attributes
    ----------
    widening
        By how many of their widths a state or disturbance may lie outside its bounds.
    resolution
        The split, as a share of the range of ``g`` within the bounds.
    clearance, margin
        How far a plan stays from the split: a multiple of the split, and an amount in the units of ``g``.
    measured
        Whether the state is known, so that a plan need only keep clear where its input moves ``g``.
    """

    widening: float = 0.0
    resolution: float = 1e-6
    clearance: float = 0.0
    margin: float = 0.0
    measured: bool = False

    def thresholds(self, span: float, steered: bool) -> tuple[float, float]:
        """The most that ``g`` may be on the side that has the border, and the least on the other."""
        split = self.resolution * span
        gap = self.clearance * split + self.margin if steered or not self.measured else 0.0
        return split - gap, split + gap

    def widened(self, bounds: tuple[Floats, Floats], whole: Sequence[int] = ()) -> tuple[Floats, Floats]:
        reach = self.widening * widths(bounds)
        reach[list(whole)] = 0.0
        return bounds[0] - reach, bounds[1] + reach


def widths(bounds: tuple[Floats, Floats]) -> Floats:
    """The width of each interval. Where that is zero or infinite, the size of its finite end, or 1."""
    width = bounds[1] - bounds[0]
    return np.where(np.isfinite(width) & (width > 0), width, np.maximum(_finite_size(bounds), 1.0))


def finite(bounds: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
    """Intervals of those widths within the bounds."""
    width = widths(bounds)
    lower = np.where(np.isfinite(bounds[0]), bounds[0], np.minimum(bounds[1] - width, -width / 2))
    return lower, np.minimum(lower + width, bounds[1])


def spans(bounds: tuple[Floats, Floats]) -> Floats:
    """The ranges that thresholds are a share of. Far from zero, rounding grows with a value's size."""
    return np.maximum(widths(bounds), _finite_size(bounds) / 10)


def _finite_size(bounds: tuple[Floats, Floats]) -> Floats:
    return np.abs(np.nan_to_num(np.array(bounds), posinf=0.0, neginf=0.0)).max(axis=0, initial=0.0)
