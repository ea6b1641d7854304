"""Signals over time: one row a step, values that each hold from their own time, or a formula."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fabriqp.apps.checks import matrix, numbers
from fabriqp.apps.mpc.signals.names import Labels, Values, in_order
from fabriqp.apps.mpc.signals.waveforms import waveform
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


#: A number, one row a step, a formula of time, a schedule, or a mapping from names to any of those.
Signal: TypeAlias = Values | Schedule | str | None


def sampled(
    name: str,
    signal: Signal,
    steps: int,
    names: Labels,
    sample_time: float | None,
    *,
    elapsed: int = 0,
    gaps: bool = False,
) -> Floats:
    """Exactly ``steps`` rows of a signal with these names. A formula's clock is at ``elapsed`` steps."""
    if isinstance(signal, list | tuple) and any(isinstance(entry, str) for entry in signal):
        if len(signal) != len(names):
            raise ProblemError(
                f"{name} holds text, and so must have a formula for each of {', '.join(names)}"
            )
        signal = dict(zip(names, signal, strict=True))
    if isinstance(signal, Mapping):
        parts = [
            sampled(f"{name}.{own}", column, steps, (own,), sample_time, elapsed=elapsed, gaps=gaps)
            for own, column in zip(names, in_order(name, signal, names, 0.0), strict=True)
        ]
        return np.hstack([np.zeros((steps, 0)), *parts])
    if isinstance(signal, str):
        values = waveform(name, signal, elapsed + np.arange(steps), sample_time)
        return held(name, np.repeat(values[:, None], len(names) or 1, axis=1), steps, len(names))
    if not isinstance(signal, Schedule):
        return held(name, signal, steps, len(names), gaps=gaps)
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


def left_out(signal: Signal, names: Labels) -> Labels:
    """The names for which a signal gives nothing, and which are therefore taken as zero."""
    given = signal.values if isinstance(signal, Schedule) else signal
    if isinstance(given, Mapping):
        return tuple(name for name in names if given.get(name) is None)
    return names if given is None else ()


def held(name: str, signal: ArrayLike | None, steps: int, width: int, *, gaps: bool = False) -> Floats:
    """Exactly ``steps`` rows of a signal, holding its last row. None is zero and a scalar is constant."""
    if signal is None:
        return np.zeros((steps, width))
    given = numbers(name, signal, gaps=gaps, infinite=gaps)
    if given.ndim == 0:
        return np.full((steps, width), given)
    if not width and given.size:
        raise ProblemError(f"a {name} is given, but the model takes none")
    rows = matrix(name, given, None, width, gaps=gaps)
    if width and not len(rows):
        raise ProblemError(f"{name} is empty")
    return rows[np.minimum(np.arange(steps), len(rows) - 1)] if width else np.zeros((steps, 0))
