"""Checks that turn what a caller passed into arrays, or into an error that names the argument."""

import math
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fabriqp.errors import ProblemError
from fabriqp.support.arrays import INFINITY, Floats, as_real

Ints: TypeAlias = NDArray[np.int64]
Limits: TypeAlias = tuple[ArrayLike, ArrayLike]

_LARGEST_SAMPLE = 1e30  # loggers write 9.9e37 or 3.4e38 for an overload


def numbers(name: str, value: Any, *, gaps: bool = False, infinite: bool = False) -> Floats:
    """``value`` as a new float array. ``gaps`` admits NaN and ``infinite`` admits infinities."""
    given = as_real(name, value)
    array = np.array(given.toarray() if hasattr(given, "toarray") else given, dtype=float)
    if gaps and infinite:
        return array
    bad = (np.isnan(array) & (not gaps)) | (np.isinf(array) & (not infinite))
    if bad.any():
        where = [int(i) for i in np.argwhere(bad)[0]]
        raise ProblemError(f"{name}{where or ''} is {array[tuple(where)]}, but must be a finite number")
    return array


def vector(
    name: str, value: Any, size: int, *, default: float = 0.0, infinite: bool = False, gaps: bool = False
) -> Floats:
    """A vector of ``size`` entries. A scalar fills it, and so does ``default`` for None.

    ``gaps`` admits all that a failed sensor may give: NaN and infinities.
    """
    if value is None:
        return np.full(size, default)
    array = numbers(name, value, gaps=gaps, infinite=infinite or gaps)
    if array.ndim == 0:
        return np.full(size, float(array))
    if array.size != size or sum(length > 1 for length in array.shape) > 1:
        raise ProblemError(f"{name} must have {size} entries, but has shape {array.shape}")
    return array.ravel()


def matrix(name: str, value: Any, rows: int | None, columns: int | None, *, gaps: bool = False) -> Floats:
    """A matrix, zero for None. A size of None is free. A flat list may stand for one row or column."""
    if value is None:
        return np.zeros((rows or 0, columns or 0))
    array = numbers(name, value, gaps=gaps, infinite=gaps)
    if array.size == 0 and not (rows and columns):
        return np.zeros((rows or 0, columns or 0))
    if array.ndim < 2:
        is_row = rows == 1 or (rows is None and columns != 1)
        array = array.reshape((1, -1) if is_row else (-1, 1))
    if array.ndim != 2 or rows not in (None, array.shape[0]) or columns not in (None, array.shape[1]):
        wanted = f"{rows} by {columns}"
        if None in (rows, columns):
            wanted = f"a matrix of width {columns}" if rows is None else f"a matrix of height {rows}"
        raise ProblemError(f"{name} must be {wanted}, but has shape {np.shape(value)}")
    return array


def limits(name: str, value: Limits | None, size: int) -> tuple[Floats, Floats]:
    """A (lower, upper) pair of vectors. None, for the pair or for one side, means no limit."""
    try:
        low, high = (None, None) if value is None else value
    except (TypeError, ValueError):
        raise ProblemError(f"{name} must be a pair (lower, upper)") from None
    lower = vector(f"the lower side of {name}", low, size, default=-np.inf, infinite=True)
    upper = vector(f"the upper side of {name}", high, size, default=np.inf, infinite=True)
    lower[lower <= -INFINITY], upper[upper >= INFINITY] = -np.inf, np.inf
    if (lower > upper).any():
        i = int(np.argmax(lower > upper))
        raise ProblemError(f"{name}[{i}] has its lower side {lower[i]:g} above its upper side {upper[i]:g}")
    return lower, upper


def samples(name: str, value: Any, *, gaps: bool = False) -> Floats:
    """A signal as a matrix with one row a sample."""
    array = numbers(name, value, gaps=gaps)
    if array.ndim not in (1, 2) or not len(array):
        raise ProblemError(f"{name} must have one row a sample, but has shape {array.shape}")
    if (np.abs(array) > _LARGEST_SAMPLE).any():
        raise ProblemError(f"{name} holds a value beyond {_LARGEST_SAMPLE:g}: mark a missing reading as NaN")
    return array[:, None] if array.ndim == 1 else array


def count(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """A whole number within limits."""
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or value < least or (most is not None and value > most):
        span = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise ProblemError(f"{name} must be a whole number {span}, not {value!r}")
    return int(value)


def positive(name: str, value: Any, *, or_zero: bool = False, most: float = math.inf) -> float:
    """A finite number above zero."""
    number = float(value) if isinstance(value, Real) else math.nan
    if not (math.isfinite(number) and 0 <= number <= most and (number > 0 or or_zero)):
        span = ("at least 0" if or_zero else "above 0") + (
            f" and at most {most:g}" if most < math.inf else ""
        )
        raise ProblemError(f"{name} must be a number {span}, not {value!r}")
    return number


def choice(name: str, value: Any, allowed: tuple[str, ...]) -> str:
    """One of a few words, in any letter case."""
    if not isinstance(value, str) or value.lower() not in allowed:
        raise ProblemError(f"{name} must be one of {', '.join(allowed)}, not {value!r}")
    return value.lower()


def positive_vector(name: str, value: Any, size: int) -> Floats:
    """A vector of numbers above zero."""
    array = vector(name, value, size)
    if (array <= 0).any():
        raise ProblemError(f"{name} must be above 0, but holds {array.min():g}")
    return array
