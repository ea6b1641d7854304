"""Signals over time: one row a step, or values that each hold from their own time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fabriqp.apps.checks import matrix, numbers, vector
from fabriqp.apps.mpc.signals.names import Labels, Values, in_order
from fabriqp.errors import ProblemError
from fabriqp.support.arrays import Floats


@dataclass(frozen=True)
class Schedule:
    """A signal given at its changes: each row of ``values`` holds from its time until the next.

    The times are seconds if the plant has a sample time, and otherwise steps. The first row also holds
    before its time. A change between two steps is seen at the second.
    """

    times: ArrayLike
    values: Values


#: A number, one row a step, a mapping from names to either, or a schedule.
Signal: TypeAlias = Values | Schedule | None


def sampled(name: str, signal: Signal, steps: int, names: Labels, sample_time: float | None) -> Floats:
    """Exactly ``steps`` rows of a signal with these names."""
    if isinstance(signal, Mapping):
        columns = zip(names, in_order(name, signal, names, 0.0), strict=True)
        parts = [sampled(f"{name}.{own}", column, steps, (own,), sample_time) for own, column in columns]
        return np.hstack([np.zeros((steps, 0)), *parts])
    if not isinstance(signal, Schedule):
        return held(name, signal, steps, len(names))
    times = numbers(f"{name}.times", signal.times).ravel()
    if not len(times) or (np.diff(times) < 0).any():
        raise ProblemError(f"{name}.times must hold at least one time, and must not fall")
    for column in signal.values.values() if isinstance(signal.values, Mapping) else [signal.values]:
        given = numbers(f"{name}.values", column)
        if len(times) > 1 and (given.ndim == 0 or len(given) != len(times)):
            raise ProblemError(f"{name}.values must have a row for each of the {len(times)} times")
    values = sampled(f"{name}.values", signal.values, len(times), names, sample_time)
    begun = np.searchsorted(times / (sample_time or 1.0), np.arange(steps) + 1e-4, side="right")
    return values[np.maximum(begun - 1, 0)]


def held(name: str, signal: ArrayLike | None, steps: int, width: int) -> Floats:
    """Exactly ``steps`` rows of a signal, holding its last row. None is zero and a scalar is constant."""
    if signal is None or numbers(name, signal).ndim == 0:
        return np.tile(vector(name, signal, width), (steps, 1))
    if not width and np.size(numbers(name, signal)):
        raise ProblemError(f"a {name} is given, but the model takes none")
    rows = matrix(name, signal, None, width)
    if width and not len(rows):
        raise ProblemError(f"{name} is empty")
    return rows[np.minimum(np.arange(steps), len(rows) - 1)] if width else np.zeros((steps, 0))
