"""``fabriqp bench``."""

import argparse
from collections.abc import Iterator
from contextlib import closing, nullcontext
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

import fabriqp
from fabriqp.cli import INTERRUPTED
from fabriqp.cli.output import ProgressLine, add_json_flag, print_json
from fabriqp.errors import ProblemError
from fabriqp.fabric.boards import CORES, DEFAULT_BOARD

if TYPE_CHECKING:
    from fabriqp.bench import Entrant, Settings, Task
    from fabriqp.bench.report import Report

HELP = "time the benchmark families, closed loops or your own files beside the installed peers"

#: The exit status if one of fabriqp's own answers fails its check.
WRONG_ANSWER = 1
_PICTURES = (".png", ".svg", ".pdf")
_TARGET_BOARDS = ("ulx3s-85f", "ecpix5-85f")
_SCALING_NODES = 10_000
_MOST = 10_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    what = parser.add_argument_group("problems (by default, every family but the deep and the hard trees)")
    what.add_argument(
        "files", nargs="*", type=Path, metavar="PATH", help="a problem file, or a folder of them"
    )
    what.add_argument(
        "--family",
        action="append",
        metavar="F",
        help="a name, a pattern, all, thesis, big-trees, deep-trees or hard-trees",
    )
    what.add_argument(
        "--seeds", type=int, default=3, metavar="N", help="instances of each family (default 3)"
    )
    what.add_argument("--first-seed", type=int, default=0, metavar="S", help="number them from S (default 0)")
    what.add_argument("--loop", action="append", metavar="L", help="a closed MPC loop, or all")
    what.add_argument("--steps", type=int, default=50, metavar="N", help="steps of each loop (default 50)")
    what.add_argument(
        "--scaling", type=int, metavar="NODES", help="stop one search at NODES, and at ten times that"
    )
    what.add_argument("--throughput", action="store_true", help="each fabric's rate with its lanes full")
    what.add_argument("--targets", action="store_true", help="run just what the headline figures need")
    what.add_argument("--list", action="store_true", help="name the families, loops and peers, and stop")
    who = parser.add_argument_group("solvers (each flag may be repeated)")
    who.add_argument("--engine", action="append", metavar="E", help="default: nnls and model")
    who.add_argument(
        "--board", action="append", metavar="B", help=f"for model and rtl (default {DEFAULT_BOARD})"
    )
    who.add_argument("--core", action="append", choices=list(CORES), help="for model and rtl (default gpad)")
    who.add_argument(
        "--threads", action="append", type=int, metavar="N", help="for nnls and auto (default 1)"
    )
    who.add_argument(
        "--peer",
        action="append",
        metavar="P",
        help="daqp, gurobi, cplex, decoder or none (default: all installed)",
    )
    how = parser.add_argument_group("method")
    how.add_argument("--rel-gap", type=float, default=1e-4, metavar="GAP", help="default 1e-4")
    how.add_argument("--abs-gap", type=float, default=1e-6, metavar="GAP", help="default 1e-6")
    how.add_argument(
        "--time-limit", type=float, default=60.0, metavar="S", help="for each solve (default 60)"
    )
    how.add_argument(
        "--repeats", type=int, default=5, metavar="N", help="keep the fastest of up to N (default 5)"
    )
    how.add_argument(
        "--jobs", type=int, default=1, metavar="N", help="processes; more than 1 disturbs the times"
    )
    add_json_flag(parser)
    parser.add_argument("--output", type=Path, metavar="FILE", help="also save the JSON")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the times, as .png, .svg or .pdf")


def run(arguments: argparse.Namespace) -> int:
    from fabriqp.bench import Settings
    from fabriqp.bench.report import Report

    if arguments.list:
        return _list(arguments.json)
    _check(arguments)
    settings = Settings(
        rel_gap=arguments.rel_gap,
        abs_gap=arguments.abs_gap,
        time_limit=arguments.time_limit,
        repeats=arguments.repeats,
    )
    entrants = _entrants(arguments)
    tasks, report = list(_tasks(arguments, entrants, settings)), Report(settings)
    for entrant in entrants:
        _try_out(entrant, arguments.jobs)
    try:
        _measure(report, tasks, entrants, arguments)
    except KeyboardInterrupt:
        _publish(report, arguments)
        return INTERRUPTED
    except OSError:
        # A lost board should not cost the figures so far. Under --json, only the error is printed.
        _publish(report, arguments, quiet=arguments.json)
        raise
    _publish(report, arguments)
    return WRONG_ANSWER if report.wrong else 0


def _list(as_json: bool) -> int:
    from fabriqp.bench import families, peers, tasks

    names = {
        "families": list(families.EVERY),
        "loops": list(tasks.LOOPS),
        "peers": peers.installed(),
    }
    if as_json:
        print_json(names)
    else:
        print("\n".join(f"{kind}:\n  " + "\n  ".join(listed or ["none"]) for kind, listed in names.items()))
    return 0


def _check(arguments: argparse.Namespace) -> None:
    """Refuse now whatever would otherwise fail after minutes of measuring."""
    from fabriqp.formats import files

    for name in ("seeds", "steps", "jobs"):
        if not 1 <= getattr(arguments, name) <= _MOST:
            raise ProblemError(f"--{name} must be from 1 to {_MOST:,}, not {getattr(arguments, name)}")
    if arguments.first_seed < 0:
        raise ProblemError(f"--first-seed must be at least 0, not {arguments.first_seed}")
    if any(count < 1 for count in arguments.threads or []):
        raise ProblemError("--threads must be at least 1")
    if arguments.scaling is not None and arguments.scaling < 1:
        raise ProblemError(f"--scaling must be at least 1, not {arguments.scaling}")
    for path in filter(None, (arguments.output, arguments.plot)):
        with files.blaming(path):
            files.check_writable(path)
            if path is arguments.plot:
                files.require_extension(path, _PICTURES)
    if arguments.plot:
        import_module("fabriqp.bench.plot")


def _entrants(arguments: argparse.Namespace) -> tuple["Entrant", ...]:
    from fabriqp.bench.records import EMULATED, Entrant

    boards = arguments.board or (_TARGET_BOARDS if arguments.targets else [DEFAULT_BOARD])
    engines = arguments.engine or ["nnls", "model"]
    entrants = []
    for engine in engines:
        if engine in EMULATED:
            entrants += [
                Entrant(engine, board, core) for core in arguments.core or ["gpad"] for board in boards
            ]
        else:
            counts = arguments.threads if arguments.threads and engine in ("nnls", "auto") else [1]
            entrants += [Entrant(engine, threads=count) for count in counts]
    return tuple(dict.fromkeys(entrants))


def _try_out(entrant: "Entrant", jobs: int) -> None:
    """An unknown engine or a missing board shows here, and not as every problem being skipped."""
    if jobs > 1 and ":" in entrant.engine:
        raise ProblemError(f"{entrant.engine} is one device, so it needs --jobs 1")
    fabriqp.solve(fabriqp.Problem([[1]], [0.3], integer=[0]), **entrant.options)


def _peers(chosen: list[str] | None) -> tuple[str, ...]:
    from fabriqp.bench import peers

    names = peers.installed() if chosen is None else [name for name in chosen if name != "none"]
    return tuple(map(peers.require, dict.fromkeys(names)))


def _tasks(
    arguments: argparse.Namespace, entrants: tuple["Entrant", ...], settings: "Settings"
) -> Iterator["Task"]:
    from fabriqp.bench import families
    from fabriqp.bench.tasks import LOOPS, Task

    peers = _peers(arguments.peer)
    others = arguments.files or arguments.loop or arguments.scaling or arguments.throughput
    by_default = arguments.targets or not others
    patterns = arguments.family or (["all"] if by_default else [])
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    for name in dict.fromkeys(name for pattern in patterns for name in families.select(pattern)):
        # The GPAD core's goals are about big trees only, and emulating it on the rest takes longest.
        spared = arguments.targets and name not in families.BIG_TREES
        chosen = tuple(
            entrant for entrant in entrants if not (spared and entrant.board and entrant.core == "gpad")
        )
        yield from (Task("family", name, seed, chosen, peers, settings) for seed in seeds if chosen)
    for name in LOOPS if "all" in (arguments.loop or []) else dict.fromkeys(arguments.loop or []):
        if name not in LOOPS:
            raise ProblemError(f"unknown loop {name!r}; choose from all, {', '.join(LOOPS)}")
        yield Task("loop", name, arguments.steps, entrants, peers, settings)
    for path in dict.fromkeys(file for given in arguments.files for file in _problem_files(given)):
        yield Task("file", str(path), 0, entrants, peers, settings)


def _problem_files(given: Path) -> list[Path]:
    from fabriqp.formats import PROBLEM_FORMATS, files

    if not given.exists():
        raise ProblemError(f"{given}: no such file or folder")
    if not given.is_dir():
        return [given]
    found = [path for path in given.rglob("*") if files.extension(path) in PROBLEM_FORMATS and path.is_file()]
    if not found:
        raise ProblemError(f"{given}: the folder holds no {', '.join(PROBLEM_FORMATS)} file")
    return sorted(found)


def _measure(
    report: "Report", tasks: list["Task"], entrants: tuple["Entrant", ...], arguments: argparse.Namespace
) -> None:
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor

    from fabriqp.bench import scaling, sweep, throughput

    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(arguments.jobs, context) if arguments.jobs > 1 else nullcontext()
    with pool as executor, ProgressLine(delay=0.2) as line, closing(sweep(tasks, executor)) as outcomes:
        for done, task in enumerate(tasks):
            line.show(f"{done + 1}/{len(tasks)}  {task.name}")
            report.trials += next(outcomes)
        if arguments.targets or arguments.throughput:
            fabrics = [entrant for entrant in entrants if entrant.board or ":" in entrant.engine]
            report.rates += filter(None, map(throughput.measure, fabrics))
        if nodes := arguments.scaling or (_SCALING_NODES if arguments.targets else 0):
            for entrant in {entrant.engine: entrant for entrant in reversed(entrants)}.values():
                line.show(f"growing a tree to {10 * nodes:,} nodes on {entrant.label}")
                report.growths.append(scaling.measure(entrant, nodes))
    report.complete = True


def _publish(report: "Report", arguments: argparse.Namespace, quiet: bool = False) -> None:
    from fabriqp.cli.bench_tables import print_report
    from fabriqp.formats import files
    from fabriqp.support.strict_json import to_json

    if arguments.output and (report.trials or report.figures):
        files.write_bytes(arguments.output, to_json(report.record()).encode() + b"\n")
    if arguments.plot and report.trials:
        from fabriqp.bench import plot

        files.write_bytes(arguments.plot, plot.render(report.rows, files.extension(arguments.plot)))
    if not quiet:
        print_json(report.record()) if arguments.json else print_report(report)
