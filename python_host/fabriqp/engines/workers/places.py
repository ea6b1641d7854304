"""Where jobs run: on the calling thread, on threads of our own, or on the caller's executor."""

import os
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import suppress
from math import inf
from queue import Empty, SimpleQueue
from threading import Lock
from time import monotonic
from typing import Any, NamedTuple

from fabriqp.engines.job import MOST_LEAVES, Job, Outcome, Signal
from fabriqp.search.subtrees import Declined

#: A job on an executor is given to another after so many seconds, and so many times its own length.
OVERDUE_SECONDS, OVERDUE_LENGTHS = 3.0, 8.0
#: An executor is given up for the rest of a solve once so many jobs for each worker have failed in a row.
MOST_FAILURES = 3


class Pace(NamedTuple):
    """The shortest and longest job, the most leaves that one collects, and the time to get one going."""

    shortest: float
    longest: float
    leaves: int
    latency: float


#: The calling thread must soon be back at its limits, and a job in another process must repay its journey.
HERE, THREADS, AWAY = Pace(1e-3, 0.02, 1, 1e-4), Pace(3e-3, 0.05, 1, 3e-4), Pace(0.05, 1.0, MOST_LEAVES, 0.02)


class Places:
    """Every job that is started comes back from :meth:`collect` once, with an outcome or without."""

    signal: Signal

    def __init__(self, threads: int, executor: Executor | None) -> None:
        self._threads, self._executor = int(threads), executor
        #: What has gone wrong with the executor, if anything.
        self.trouble = ""
        self._own: ThreadPoolExecutor | None = None
        self._running: dict[Future, tuple[Job, float]] = {}
        #: Jobs that were given up for lost, but may still hold a worker.
        self._overdue: set[Future] = set()
        self._borrowed, self._borrowing = list[Future](), Lock()
        self.count, self.pace = self._threads, AWAY if executor else THREADS if threads > 1 else HERE

    def begin(self) -> None:
        """Forget all jobs, and count the workers again."""
        self.abandon()
        self._failures = 0
        self._done: SimpleQueue[Future] = SimpleQueue()
        if self._executor and self._threads == 1:
            self.count = _workers_of(self._executor)

    @property
    def jobs(self) -> list[Job]:
        return [job for job, _ in self._running.values()]

    @property
    def free(self) -> int:
        """How many more jobs may be started. If none may and none is running, the caller must do one."""
        if self.pace is HERE or self._failures >= MOST_FAILURES * self.count:
            return 0
        return self.count - len(self._running) - len(self._overdue)

    def start(self, job: Job) -> None:
        future: Future = Future()
        if self._executor:
            try:
                future = self._executor.submit(job.run)
            except Exception as error:
                future.set_exception(error)
        else:
            self._own = self._own or _thread_pool(self.count)
            future = self._own.submit(job.run, self.signal)
        allowed = OVERDUE_SECONDS + OVERDUE_LENGTHS * job.most_seconds if self._executor else inf
        self._running[future] = job, monotonic() + allowed
        future.add_done_callback(self._done.put)

    def borrow(self, task: Callable[[], None]) -> bool:
        """Run a task on one of our threads, if one is idle. A running job may call this."""

        def after_the_caller() -> None:
            with self._borrowing:  # else a new thread keeps the interpreter while the caller waits for it
                pass
            task()

        with self._borrowing:
            self._borrowed = [future for future in self._borrowed if not future.done()]
            if not self._own or len(self._running) + len(self._borrowed) >= self.count:
                return False
            self._borrowed.append(self._own.submit(after_the_caller))
            return True

    def collect(self, seconds: float) -> tuple[Job, Outcome | None] | None:
        """The next job to end or to be lost, if one does within this time. Raises Declined."""
        with suppress(Empty):
            future = self._done.get(timeout=max(seconds, 0.0))
            self._overdue.discard(future)
            if future in self._running:
                return self._running.pop(future)[0], self._outcome(future)
        for future, (_, due) in self._running.items():
            if monotonic() > due and not future.done():
                self._overdue.add(future)
                self.trouble = "a job on the executor was overdue, and was done again"
                return self._running.pop(future)[0], None
        return None

    def abandon(self) -> None:
        """Jobs that cannot be called back or cancelled end by themselves."""
        for future in [*self._running, *self._overdue]:
            self.signal.calls += 1
            self.signal.abandoned = 1
            future.cancel()
        self._running, self._overdue, self.signal = {}, set(), Signal()

    def close(self) -> None:
        """The caller's executor stays open."""
        self.abandon()
        if self._own:
            self._own.shutdown(wait=False)

    def _outcome(self, future: Future) -> Outcome | None:
        try:
            outcome = future.result()
        except Exception as error:
            if isinstance(error, Declined) or not self._executor:
                raise
            self._failures += 1
            self.trouble = f"a job on the executor failed, and was done again ({error!r:.200})"
            return None
        self._failures = 0
        return outcome


def _thread_pool(count: int) -> ThreadPoolExecutor:
    """If there is a thread for every core, each keeps to one.

    Linux tends to wake a thread on the core of the thread that woke it, and may leave two there for
    milliseconds while another core is idle. With cores to spare, other programs may want any of them.
    """
    cores = list(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []

    def keep_to_a_core() -> None:
        with suppress(OSError):
            os.sched_setaffinity(0, {cores.pop()})

    return ThreadPoolExecutor(count, "fabriqp", keep_to_a_core if len(cores) == count else None)


def _workers_of(executor: Any) -> int:
    """No public name tells this. The standard executors and Dask's have these private ones."""
    with suppress(Exception):
        return max(int(executor._max_workers), 1)
    with suppress(Exception):
        return max(sum(executor._client.nthreads().values()), 1)
    return os.cpu_count() or 1
