"""What the tree and a searcher of whole subtrees know of each other."""

from collections.abc import Sequence
from math import inf
from typing import Any, NamedTuple, Protocol

import numpy as np

from fabriqp.presolve.relaxation import Relaxation, Root
from fabriqp.support.arrays import Floats


class Subtrees(NamedTuple):
    """Boxes of the discrete variables, one for each leading index, with a proven bound on each."""

    lo: Floats
    hi: Floats
    bound: Floats
    #: A row for each box of whatever its searcher wants to remember about it.
    notes: Floats | None = None

    @classmethod
    def none(cls, discrete: int) -> "Subtrees":
        return cls(np.zeros((0, discrete)), np.zeros((0, discrete)), np.zeros(0))

    @classmethod
    def of(cls, boxes: Sequence[tuple], discrete: int) -> "Subtrees":
        """From the fields of each box."""
        return cls(*map(np.array, zip(*boxes, strict=True))) if boxes else cls.none(discrete)

    def stacked(self) -> list[tuple]:
        """The fields of each box, with the first box last."""
        return list(zip(*(field for field in self if field is not None), strict=True))[::-1]

    def hull(self) -> "Subtrees":
        """One box that holds them all."""
        return Subtrees(self.lo.min(axis=0)[None], self.hi.max(axis=0)[None], self.bound.min()[None])


class Spell(NamedTuple):
    """What a searcher has done since it was last asked."""

    nodes: int
    #: Boxes that it could not settle. Every better point that it has come across is in one of them.
    leaves: Subtrees
    #: Whatever else it has closed holds no point that costs less than this, which is at least the cutoff.
    bound: float
    finished: bool
    #: The time that this took, reckoned from counted work and never from a clock, so that runs repeat.
    seconds: float
    #: Whatever it still holds has no point that costs less than this.
    open_bound: float = -inf
    #: The time that a sample of its tree says the rest will take, if it has drawn one.
    seconds_left: float = inf
    #: Points that another tree's exact node solver has found. The host checks them as it does its own.
    points: tuple[Floats, ...] = ()


class Forecast(NamedTuple):
    """What a searcher needs in order to take a problem on."""

    start_seconds: float
    #: What it costs to stop the searcher for a leaf and start it again.
    spell_seconds: float = 1e-3
    needs_cutoff: bool = True
    #: Why it would do badly whatever the times say, if it would.
    objection: str = ""


class Declined(Exception):
    """The searcher cannot go on, and what it was lent is the host's again. The message says why.

    If ``final``, asking again in this search is pointless.
    """

    def __init__(self, message: str, *, final: bool = False) -> None:
        super().__init__(message)
        self.final = final


class _Searching(Protocol):
    def forecast(self, rows: int) -> Forecast:
        """For a problem of about so many rows."""
        ...

    def search(self, cutoff: float, most_nodes: int, most_seconds: float) -> Spell:
        """Go on for a while, and return soon after a leaf. The cutoff never rises. Raises Declined."""
        ...


class Searcher(_Searching, Protocol):
    """A device that searches subtrees under a cutoff. Only the host makes an incumbent of a leaf."""

    def begin(self) -> None:
        """A search starts. This must cost next to nothing, since most trees end before anything is lent."""
        ...

    def lend(self, relaxation: Relaxation, root: Root, subtrees: Subtrees, cutoff: float) -> None:
        """Drop any earlier subtrees and take these, or boxes that hold them. Raises Declined."""
        ...

    def recall(self) -> Subtrees:
        """Stop, and return all that is still open. Raises Declined."""
        ...

    def report(self) -> Any:
        """A dataclass of `placement`, `reason` and fields of `Stats`, counted since the last `begin`."""
        ...

    def close(self) -> None: ...


class Colleague(_Searching, Protocol):
    """A searcher on the host's own processors. It sees the search, and tells its bound with every spell."""

    def join(self, cutoff: float) -> None:
        """Drop any earlier subtrees, and take on all that is open. Raises Declined."""
        ...

    def leave(self) -> None:
        """Stop, without waiting."""
        ...
