"""What depends on whether the C computes in float or in double."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fabriqp.apps.mpc.control.condensed import TOLERATED
from fabriqp.apps.mpc.signals.advice import warn
from fabriqp.support.arrays import Floats

#: What the C writes for infinity. No larger number fits in its tables.
NO_LIMIT = 1e30


@dataclass(frozen=True)
class Precision:
    """A C type, and the settings that suit it. They affect the time that a solve takes, and no claim.

    Attributes
    ----------
    flat
        A variable whose curvature over its range is below this share of a typical cost gets a weight.
    conditioning
        The least weight, as a share of the variable's own curvature.
    tolerated
        How many times a plant may amplify rounding before its inputs get a feedback.
    """

    name: str
    dtype: type[np.float32] | type[np.float64]
    flat: float
    conditioning: float
    tolerated: float

    @property
    def size(self) -> int:
        return np.dtype(self.dtype).itemsize

    @property
    def epsilon(self) -> float:
        return float(np.finfo(self.dtype).eps)

    def rounded(self, values: Any) -> Floats:
        """The values as the C would be given them."""
        values = np.asarray(values, float)
        finite = np.abs(values) < NO_LIMIT
        return np.where(finite, np.where(finite, values, 0.0).astype(self.dtype), values)

    def lost(self, values: Floats) -> Floats:
        """How much of each value a pair of such numbers misses, at most, in epsilons of that value."""
        values = np.where(np.abs(values) < NO_LIMIT, values, 0.0)
        low = values - self.rounded(values)
        return (
            1.01 * np.abs(low - self.rounded(low)) / (self.epsilon * np.where(low != 0, np.abs(values), 1.0))
        )

    def warn(self, cause: str, remedy: str) -> None:
        """Say that this precision cannot hold the problem."""
        warn(f"{self.name} cannot hold this problem: {cause}. {remedy}" + ", or use double" * (self.size < 8))


PRECISIONS = {
    "double": Precision("double", np.float64, 1e-6, 1e-12, TOLERATED),
    "float": Precision("float", np.float32, 1e-3, 1e-7, 1e4),
}
