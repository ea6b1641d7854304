"""Work on some subtrees. A job holds all that it needs, so any thread or process can do it, or redo it."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import inf
from typing import NamedTuple, Protocol
from uuid import uuid4

from fabriqp.compiled.structs import Struct
from fabriqp.search.subtrees import Subtrees
from fabriqp.support.arrays import Floats

#: The most leaves that a job may be asked to collect.
MOST_LEAVES = 16
#: How many methods a thread keeps set up.
_KEPT = 2
_THREAD = threading.local()


class Signal(Struct):
    """What the host tells the jobs in its own process while they run."""

    cutoff: float
    #: Raised to call every running job back.
    calls: int
    #: Set once no running job's outcome is wanted any more.
    abandoned: int


class Outcome(NamedTuple):
    """Any point of the job's boxes that is in neither ``rest`` nor ``leaves`` costs at least ``bound``."""

    rest: Subtrees
    leaves: Subtrees
    bound: float
    #: Reckoned from counted work.
    seconds: float
    nodes: int
    iterations: int
    points: tuple[Floats, ...] = ()


class Worker(Protocol):
    def run(self, job: "Job", signal: Signal) -> Outcome:
        """Raises Declined."""
        ...


class Method(ABC):
    """A way to search one problem's subtrees. It can be pickled, and never changes."""

    def __init__(self) -> None:
        self.token = uuid4()

    def expected_work(self, open_boxes: Subtrees) -> int:
        """What these will take, or 0 if that is not known."""
        return 0

    @abstractmethod
    def start(self) -> Worker:
        """Set up for one thread. Raises Declined."""

    @contextmanager
    def worker(self) -> Iterator[Worker]:
        """The calling thread's. It is kept only after a use that ended well."""
        workers = vars(_THREAD).setdefault("workers", {})
        worker = workers.pop(self.token, None) or self.start()
        yield worker
        workers[self.token] = worker
        if len(workers) > _KEPT:
            del workers[next(iter(workers))]


@dataclass(frozen=True, eq=False)
class Job:
    method: Method
    boxes: Subtrees
    cutoff: float
    #: It ends at any of the three limits. After ``least_seconds`` it also ends if it has been called back.
    most_seconds: float
    most_nodes: int
    most_leaves: int
    least_seconds: float = 0.0
    #: The signal's calls when the job was made.
    calls: int = 0
    #: The seconds on the clock until the solve's time limit.
    time_left: float = inf

    def is_over(self, seconds: float, signal: Signal) -> bool:
        """Whether so much counted work ends it."""
        return seconds >= self.most_seconds or (seconds >= self.least_seconds and signal.calls != self.calls)

    def run(self, signal: Signal | None = None) -> Outcome:
        if signal is None:
            signal = Signal()
            signal.cutoff, signal.calls = self.cutoff, self.calls
        with self.method.worker() as worker:
            return worker.run(self, signal)
