"""Share the time between the host's own tree and a searcher, so that neither can be a bad choice.

The host starts alone, and works for as long as the searcher will take to start. Then both search all that is
open, and share the incumbent, and the first to finish ends the solve. They take growing turns. The one that
is ahead gets `LEAD` times the other's time, so whatever the problem, a solve takes at most about ``LEAD + 1``
times as long as the better of the two would have. The host keeps its own nodes all along, so a limit, Ctrl-C
or a lost board always leaves a true bound.

All time here is reckoned from counted work, so the same problem grows the same tree on any computer and
device.
"""

from bisect import bisect_left
from math import expm1, inf, log
from typing import Protocol, cast

from fabriqp.search.loan import Loan
from fabriqp.search.search import WORK_SECONDS, Search, Stopped
from fabriqp.search.subtrees import Colleague, Searcher

LEAD = 15
#: A turn adds at most this share to a runner's time, so that the lead is soon judged again.
GROWTH = 0.25
#: Where neither is expected to finish within so many seconds, the better bound counts for more.
HORIZON = 1e4
#: A searcher that has taken so many times the longest that it ever expected gets only an equal share.
OVERDUE = 4
#: A tree that takes less work is over before any searcher could start, and is spared even the thought. Only
#: enumeration of whole variables alone starts as soon as the first.
LEAST_WORK, LEAST_MIXED_WORK = 1_000_000, 6_000_000
_TOO_SMALL = "the tree was too small to be worth handing over"


class Team(Protocol):
    """An engine with several searchers."""

    #: None of them starts sooner on a problem with continuous variables.
    least_mixed_work: float

    def rivals(self, search: Search) -> list[Colleague]:
        """Those that may race the host. The next one takes over when one gives up."""
        ...

    def relief(self, search: Search) -> Colleague | None:
        """One that runs the host's own method on more processors."""
        ...


def explore(search: Search, engine: Searcher | Team, *, forced: bool) -> None:
    """Search until nothing is open. ``forced`` gives a searcher all the time as soon as it can start."""
    if forced:
        search.probe(0)
    is_whole = search.tree.p == search.tree.n
    least_work = LEAST_WORK if is_whole else getattr(engine, "least_mixed_work", LEAST_MIXED_WORK)
    if search.explore(until_work=0 if forced else least_work):
        search.idle_reason = _TOO_SMALL * (search.tree.host_nodes > 1)
        return
    search.idle_reason = _TOO_SMALL
    rivals, relief = [cast(Searcher | Colleague, engine)], None
    if hasattr(engine, "rivals"):
        team = cast(Team, engine)
        rivals, relief = [*team.rivals(search)], team.relief(search)
    # Nodes are shared too, so that many cheap ones cannot use up a limit that the host would keep.
    loans = [Loan(search, rival, node_share=1.0 if forced else 0.5) for rival in rivals]
    race = _Race(search, loans, Loan(search, relief, node_share=1.0) if relief else None, forced)
    try:
        race.run()
    except Stopped:
        for loan in race.loans:
            loan.recall()
        raise
    finally:
        for loan in race.loans:
            loan.leave()


class _Record:
    """The bound that a runner had proven after each of its turns."""

    def __init__(self) -> None:
        self.seconds: list[float] = []
        self._bounds: list[float] = []

    def note(self, seconds: float, bound: float) -> None:
        self.seconds.append(seconds)
        self._bounds.append(bound)

    def bound_after(self, seconds: float) -> float:
        return self._bounds[min(bisect_left(self.seconds, seconds), len(self._bounds) - 1)]

    def seconds_until(self, bound: float) -> float:
        """A guess at the time left, if the bound goes on rising as it has with each doubling of the time."""
        now = self.seconds[-1]
        then = bisect_left(self.seconds, now / 4)
        then -= then > 0 and self.seconds[then] == now
        if not (self._bounds[-1] > self._bounds[then] > -inf and now > self.seconds[then]):
            return inf
        steps = (bound - self._bounds[-1]) / (self._bounds[-1] - self._bounds[then])
        return now * expm1(min(steps * log(now / self.seconds[then]), 100.0))


class _Race:
    def __init__(self, search: Search, rivals: list[Loan], relief: Loan | None, forced: bool) -> None:
        self._search, self._rivals, self._relief, self._forced = search, rivals, relief, forced
        self.loans = [*rivals, relief] if relief else [*rivals]
        #: The time and the nodes of the host's method, wherever it ran.
        self._seconds, self._nodes = max(search.tree.qp.work, 1) * WORK_SECONDS, search.tree.host_nodes
        self._host, self._rival = _Record(), _Record()
        self._host.note(self._seconds / 4, search.tree.root_bound)
        self._host.note(self._seconds, search.open_bound())

    def run(self) -> None:
        while not self._take_turn():
            while self._rivals and self._rivals[0].has_retired:
                self._rivals, self._rival = self._rivals[1:], _Record()

    def _take_turn(self) -> bool:
        """True if that has ended the search."""
        rival = self._rivals[0] if self._rivals else None
        if rival is None or not rival.is_ready():
            return self._host_turn(inf, is_behind=False)
        if self._seconds < rival.due_seconds and (rival.has_declined or not self._forced):
            return self._host_turn(rival.due_seconds, is_behind=not rival.has_declined)
        share = inf if self._forced else self._share_of(rival)
        if rival.seconds > share * self._seconds:
            return self._host_turn((1 + GROWTH) * rival.seconds / share, is_behind=share > 1)
        finished = rival.turn((1 + GROWTH) * share * self._seconds - rival.seconds)
        if not rival.is_open:  # it has declined for now, and may do better with what the host learns
            rival.due_seconds = 4 * max(self._seconds, rival.seconds)
        elif rival.nodes:
            self._rival.note(rival.seconds, rival.bound)
        return finished

    def _share_of(self, rival: Loan) -> float:
        """By the best evidence that it gives: its tree's size, its bound, or else its count of nodes."""
        if not self._rival.seconds:
            return LEAD
        host_left = self._host.seconds_until(self._search.tree.cutoff)
        if rival.seconds_left < inf and min(rival.seconds_left, host_left) < HORIZON:
            leads = rival.seconds_left < host_left
            if leads and rival.seconds > OVERDUE * rival.longest_promise:
                return 1.0
        elif rival.bound == -inf:
            leads = rival.nodes * self._seconds > self._nodes * rival.seconds
        else:
            both = min(self._seconds, rival.seconds)
            leads = self._rival.bound_after(both) > self._host.bound_after(both)
        return LEAD if leads else 1 / LEAD

    def _host_turn(self, until_seconds: float, *, is_behind: bool) -> bool:
        search, tree, relief = self._search, self._search.tree, self._relief
        growth = 1.0 if until_seconds < inf and not search.has_lent else GROWTH
        seconds = max(min(until_seconds - self._seconds, growth * self._seconds), 0.0)
        is_due = relief and not is_behind and (self._forced or self._seconds >= relief.due_seconds)
        if relief and (relief.is_open or is_due) and relief.is_ready():
            before, nodes, reason = relief.seconds, relief.nodes, search.idle_reason
            finished = relief.turn(inf if until_seconds == inf else seconds)
            self._seconds, self._nodes = (
                self._seconds + relief.seconds - before,
                self._nodes + relief.nodes - nodes,
            )
            if not search.idle_reason and any(
                rival.has_declined for rival in self.loans if rival is not relief
            ):
                search.idle_reason = reason
            self._host.note(self._seconds, max(relief.bound, search.open_bound()))
            return finished
        work, nodes = tree.qp.work, tree.host_nodes
        if search.explore(until_work=work + seconds / WORK_SECONDS):
            if any(rival.is_open for rival in self._rivals):
                search.idle_reason = "the subtrees went slowly, and the host finished first"
            return True
        self._seconds += (tree.qp.work - work) * WORK_SECONDS
        self._nodes += tree.host_nodes - nodes
        self._host.note(self._seconds, search.open_bound())
        return False
