"""The names of a plant's signals, and values that are given by name."""

import difflib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fabriqp.apps.checks import count, limits, vector
from fabriqp.errors import ProblemError
from fabriqp.support.arrays import Floats

Labels = tuple[str, ...]
#: One value for each signal of a kind, in order or by name.
Values: TypeAlias = ArrayLike | Mapping[str, Any]


@dataclass(frozen=True)
class Names:
    """What a plant's signals are called. Those that were given no name are x1, u1, y1, w1 and so on."""

    states: Labels
    inputs: Labels
    outputs: Labels
    disturbances: Labels


def numbered(letter: str, size: int) -> Labels:
    return tuple(f"{letter}{i + 1}" for i in range(size))


def labels(what: str, given: Sequence[str] | None, letter: str, size: int) -> Labels:
    """The checked names of one kind of signal."""
    if given is None:
        return numbered(letter, size)
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, Collection) or not all(isinstance(name, str) and name for name in names):
        raise ProblemError(f"{what} must be a list of names, not {given!r:.60}")
    if len(names) != size or len(set(names)) != size:
        raise ProblemError(f"{what} must hold {size} different names, but is {list(names)!r:.100}")
    return tuple(names)


def hint(word: str, known: Collection[str], what: str) -> str:
    """The end of a message about a word that is not known."""
    near = difflib.get_close_matches(str(word), known, n=1)
    return f"did you mean {near[0]!r}?" if near else f"{what} are {', '.join(known) or 'none':.400}"


def in_order(what: str, value: Any, names: Labels, missing: Any = None) -> Any:
    """A mapping from names as a list in the signals' order. Any other value is returned as it is.

    A name that is left out gets ``missing``, or is an error if that is None.
    """
    if not isinstance(value, Mapping):
        return value
    for name in value:
        if name not in names:
            raise ProblemError(f"{what} has the unknown name {name!r}: {hint(name, names, 'its names')}")
    if missing is None and (absent := [name for name in names if name not in value]):
        raise ProblemError(f"{what} lacks a value for {absent[0]!r}")
    return [value.get(name, missing) for name in names]


def named_vector(what: str, value: Any, names: Labels, missing: float | None = None) -> Floats:
    return vector(what, in_order(what, value, names, missing), len(names))


def named_limits(what: str, value: Any, names: Labels) -> tuple[Floats, Floats]:
    """A (lower, upper) pair of vectors, from such a pair or from a mapping of names to pairs."""
    if not isinstance(value, Mapping):
        return limits(what, value, len(names))
    pairs = zip(names, in_order(what, value, names, (None, None)), strict=True)
    lower, upper = np.reshape([limits(f"{what}.{name}", pair, 1) for name, pair in pairs], (-1, 2)).T
    return lower.copy(), upper.copy()


def whole_inputs(given: Any, names: Labels) -> list[int]:
    """The indices of the integer inputs, from their indices or names."""
    listed = np.ravel(np.array(given, object)).tolist()
    in_order("integer_inputs", {entry: 0 for entry in listed if isinstance(entry, str)}, names, 0)
    indices = [names.index(entry) if isinstance(entry, str) else entry for entry in listed]
    return sorted({count("an integer input", i, 0, len(names) - 1) for i in indices})
