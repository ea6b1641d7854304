"""From single answers to a figure for each family, and to the headline ratios."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from statistics import fmean, geometric_mean, median
from typing import Any

from fabriqp.bench.families import BIG_TREES, DEEP_TREES, FAMILIES, HARD_TREES, THESIS
from fabriqp.bench.peers import PEERS
from fabriqp.bench.records import Answer, Trial
from fabriqp.bench.scaling import Growth

#: Below this, DAQP's time is less than the cost of a call into a Python library.
_DAQP_FLOOR = 0.2e-3
_SMALLEST = "table2-10-100-2"


@dataclass(frozen=True, kw_only=True)
class Row:
    """One solver on one family, file or closed loop. Its figures are over the problems that it solved.

    ``seconds`` and the totals in ``projected`` are geometric means. The parts in ``spent`` and ``projected``
    are arithmetic means, which add up. ``projected`` also has a ``worst_uart`` and a ``worst_pcie``.
    """

    kind: str
    group: str
    solver: str
    tried: int
    solved: int
    seconds: float | None = None
    worst_seconds: float | None = None
    #: If some problems ran out of time, the geometric mean in which they count with the time that they had.
    least_seconds: float | None = None
    nodes: float | None = None
    fabric_share: float | None = None
    bytes_per_node: float | None = None
    #: On the greedy core. The occupancy is the share of its cycles in which a lane had work.
    cycles_per_step: float | None = None
    steps_per_node: float | None = None
    lane_occupancy: float | None = None
    #: On the sphere core, over the solves that used it. Its loads' cycles count too.
    nodes_per_cycle: float | None = None
    stage_occupancy: float | None = None
    loads: float | None = None
    round_trips: float | None = None
    spent: dict[str, float] = field(default_factory=dict)
    projected: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Figure:
    """A headline. ``basis`` is measured or projected, and ``over`` counts what went into it."""

    name: str
    value: float
    basis: str
    over: str
    at_least: float | None = None
    at_most: float | None = None

    @property
    def met(self) -> bool | None:
        if self.at_least is not None:
            return self.value >= self.at_least
        return None if self.at_most is None else self.value <= self.at_most


def rows(trials: Sequence[Trial]) -> list[Row]:
    collected = defaultdict(list)
    for trial in trials:
        for solver, answer in trial.answers.items():
            collected[trial.kind, trial.group, solver].append(answer)
    return [_row(*key, answers) for key, answers in collected.items()]


def _row(kind: str, group: str, solver: str, answers: list[Answer]) -> Row:
    tried = sum(answer.status != "skipped" for answer in answers)
    good = [answer for answer in answers if answer.solved]
    late = [answer for answer in answers if answer.status == "time_limit"]
    least = geometric_mean(answer.seconds for answer in good + late) if late else None
    if not good:
        return Row(kind=kind, group=group, solver=solver, tried=tried, solved=0, least_seconds=least)
    nodes, sent = sum(answer.nodes for answer in good), sum(answer.link_bytes for answer in good)
    projected = {key: [a.projected.get(key, 0.0) for a in good] for a in good for key in a.projected}
    totals = {link: projected[link] for link in ("uart", "pcie") if all(projected.get(link, [0]))}
    worst = {f"worst_{link}": max(times) for link, times in totals.items()}
    return Row(
        kind=kind,
        group=group,
        solver=solver,
        tried=tried,
        solved=len(good),
        seconds=geometric_mean(answer.seconds for answer in good),
        worst_seconds=max(answer.seconds for answer in good),
        least_seconds=least,
        nodes=median(answer.nodes for answer in good),
        fabric_share=sum(answer.fabric_nodes for answer in good) / nodes if nodes and sent else None,
        bytes_per_node=sent / nodes if nodes and sent else None,
        spent={key: fmean(a.spent.get(key, 0.0) for a in good) for a in good for key in a.spent},
        projected={key: (geometric_mean if key in totals else fmean)(v) for key, v in projected.items()}
        | worst,
        **_greedy_counts([answer for answer in good if answer.lane_occupancy and answer.iterations]),
        **_sphere_counts([answer for answer in good if answer.stage_occupancy]),
    )


def _greedy_counts(answers: list[Answer]) -> dict[str, Any]:
    if not answers:
        return {}
    cycles, steps = sum(a.cycles for a in answers), sum(a.iterations for a in answers)
    return {
        "cycles_per_step": cycles / steps,
        "steps_per_node": steps / max(sum(a.fabric_nodes for a in answers), 1),
        "lane_occupancy": sum(a.cycles * (a.lane_occupancy or 0) for a in answers) / cycles,
    }


def _sphere_counts(answers: list[Answer]) -> dict[str, Any]:
    if not answers:
        return {}
    cycles = sum(a.cycles for a in answers)
    return {
        "nodes_per_cycle": sum(a.fabric_nodes for a in answers) / cycles,
        "stage_occupancy": sum(a.cycles * (a.stage_occupancy or 0) for a in answers) / cycles,
        "loads": fmean(a.matrix_loads for a in answers),
        "round_trips": fmean(a.round_trips for a in answers),
    }


def figures(trials: Sequence[Trial], growths: Sequence[Growth] = ()) -> list[Figure]:
    """Whichever headlines this run has the data for, with the project's goals."""
    drawn = [trial for trial in trials if trial.kind == "family"]
    solvers = list(
        dict.fromkeys(solver for trial in drawn for solver in trial.answers if solver not in PEERS)
    )
    found = [*_host_engine(drawn)]
    for solver in solvers:
        if solver != "nnls":
            found += _searcher(drawn, solver, solvers)
        if "/greedy" not in solver and "/sphere" not in solver:
            found += _fabric(drawn, solver)
    for growth in growths:
        few, many = growth.nodes
        ratio = growth.seconds_per_node[1] / growth.seconds_per_node[0]
        name = f"{growth.solver}: host time per node, long over short search"
        found.append(Figure(name, ratio, "measured", f"{few:,} and {many:,} nodes", at_most=1.5))
        if growth.peak_megabytes is not None:
            name = f"{growth.solver}: peak memory, MB"
            found.append(Figure(name, growth.peak_megabytes, "measured", f"{many:,} nodes", at_most=500))
    return found


def _host_engine(trials: Sequence[Trial]) -> Iterator[Figure]:
    slow = [row.group for row in rows(trials) if row.solver == "daqp" and (row.seconds or 0) > _DAQP_FLOOR]
    if mean := _mean(trials, slow, ("nnls", "daqp"), lambda ours, peer: ours.seconds / peer.seconds):
        yield Figure(
            "nnls: time over daqp's, where daqp takes over 0.2 ms", mean[0], "measured", mean[1], at_most=1.5
        )
    for name, groups, most in (("every family", list(FAMILIES), 0.8), (_SMALLEST, [_SMALLEST], 4)):
        if mean := _mean(trials, groups, ("nnls", "daqp"), lambda ours, peer: ours.seconds / peer.seconds):
            yield Figure(f"nnls: time over daqp's, {name}", mean[0], "measured", mean[1], at_most=most)
    for peer, goal in (("gurobi", 20), ("cplex", None)):
        if mean := _mean(trials, THESIS, ("nnls", peer), lambda ours, peer: peer.seconds / ours.seconds):
            yield Figure(
                f"nnls: speed-up over {peer}, thesis sizes", mean[0], "measured", mean[1], at_least=goal
            )


#: The speed-ups on the deep trees that are aimed at, and the most time beside nnls's on the other families.
_DEEP_GOALS = {
    ("model/greedy@ecpix5-85f", "nnls"): 5.0,
    ("auto", "nnls"): 2.0,
    ("auto", "gurobi"): 30.0,
    ("nnls x2", "nnls"): 1.6,
}
_HARD_GOALS = {("auto x2", "auto"): 1.7}
#: The hard trees that the sphere core takes.
_SPHERE_TREES = [
    name for name in HARD_TREES if name.split("-")[0] in ("ternary", "qubo", "detection", "knapsack")
]
_SPHERE_GOALS = {"model/sphere@ecpix5-85f": 2.0}
_SHALLOW_GOALS = {"model/greedy@ecpix5-85f": 1.25, "auto": 1.1}


def _searcher(trials: Sequence[Trial], solver: str, solvers: Sequence[str]) -> Iterator[Figure]:
    """An emulated board counts with its own UART, and a rival that ran out of time with its limit."""
    emulated = any(trial.answers[solver].projected for trial in trials if solver in trial.answers)
    basis = "projected" if emulated else "measured"

    def speed_up(ours: Answer, rival: Answer) -> float:
        return rival.seconds / ours.projected.get("uart", ours.seconds)

    def least(groups: Collection[str]) -> tuple[float, str] | None:
        means = {group: _mean(trials, [group], (solver, "nnls"), speed_up) for group in groups}
        return min(((mean[0], group) for group, mean in means.items() if mean), default=None)

    hosts = [name for name in solvers if name.split()[0] in ("nnls", "auto") and name != solver]
    for title, groups, goals in (("deep", DEEP_TREES, _DEEP_GOALS), ("hard", HARD_TREES, _HARD_GOALS)):
        for rival in [*hosts, "gurobi", "decoder"]:
            if mean := _mean(trials, groups, (solver, rival), speed_up, rival_may_time_out=True):
                name = f"{solver}: speed-up over {rival}, {title} trees"
                yield Figure(name, mean[0], basis, mean[1], at_least=goals.get((solver, rival)))
    for family in _SPHERE_TREES if "/sphere" in solver else ():
        if mean := _mean(trials, [family], (solver, "auto"), speed_up):
            name = f"{solver}: speed-up over auto, {family}"
            yield Figure(name, mean[0], basis, mean[1], at_least=_SPHERE_GOALS.get(solver))
    if worst := least(DEEP_TREES):
        goal = 1.0 if solver in _SHALLOW_GOALS else None
        yield Figure(
            f"{solver}: speed-up over nnls, worst deep family", worst[0], basis, worst[1], at_least=goal
        )
    if ("/greedy" in solver or "/sphere" in solver or solver == "auto") and (worst := least(FAMILIES)):
        name = f"{solver}: time over nnls's, worst other family"
        yield Figure(name, 1 / worst[0], basis, worst[1], at_most=_SHALLOW_GOALS.get(solver))


#: The speed-up over Gurobi that a board's fabric is meant to reach on a link.
_GOALS = {("ulx3s-85f", "pcie"): 2.0, ("ecpix5-85f", "uart"): 1.0}


def _fabric(trials: Sequence[Trial], solver: str) -> Iterator[Figure]:
    def host_microseconds(answer: Answer) -> float:
        return 1e6 * answer.spent["host"] / answer.fabric_nodes if answer.fabric_nodes else 0.0

    if not (host := _mean(trials, BIG_TREES, (solver,), host_microseconds)):
        return
    emulated = any(trial.answers[solver].projected for trial in trials if solver in trial.answers)
    for link in ("pcie", "uart") if emulated else ("",):

        def speed_up(ours: Answer, rival: Answer, link: str = link) -> float:
            return rival.seconds / ours.projected.get(link, ours.seconds)

        for rival in ("gurobi", "daqp", "nnls"):
            if mean := _mean(trials, BIG_TREES, (solver, rival), speed_up):
                goal = _GOALS.get((solver.partition("@")[2], link)) if rival == "gurobi" else None
                name = f"{solver} {link}".strip() + f": speed-up over {rival}, big trees"
                yield Figure(name, mean[0], "projected" if emulated else "measured", mean[1], at_least=goal)
    yield Figure(f"{solver}: host us per fabric node, big trees", host[0], "measured", host[1], at_most=10)


def _mean(
    trials: Sequence[Trial],
    groups: Collection[str],
    solvers: Sequence[str],
    value: Callable[..., float],
    *,
    rival_may_time_out: bool = False,
) -> tuple[float, str] | None:
    """The geometric mean over families of that over seeds, where all the solvers solved the same problem."""
    values, offered = defaultdict(list), 0
    for trial in trials:
        answers = [trial.answers[solver] for solver in solvers if solver in trial.answers]
        if trial.group in groups and len(answers) == len(solvers):
            offered += 1
            excused = answers[-1] if rival_may_time_out and answers[-1].status == "time_limit" else None
            if all(answer.solved or answer is excused for answer in answers) and (found := value(*answers)):
                values[trial.group].append(found)
    if not values:
        return None
    used = sum(map(len, values.values()))
    return geometric_mean(map(geometric_mean, values.values())), f"{used} of {offered} problems"
