"""``fabriqp build``."""

import argparse
import shlex
import shutil
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from fabriqp.cli.circuits import add_plant_flags, loop_command, wants_plant
from fabriqp.cli.options import add_core_flag
from fabriqp.cli.output import add_json_flag, plain, print_fields, print_json
from fabriqp.errors import ProblemError
from fabriqp.fabric.boards import BOARDS
from fabriqp.links.bridges import MACOS_ADVICE, MACOS_BAUD
from fabriqp_boards.commands.options import BOARD_HELP, add_rates, bridge_objection, with_rates
from fabriqp_boards.commands.plants import with_plant
from fabriqp_boards.commands.progress import BuildProgress
from fabriqp_boards.programmer import find_programmer, program
from fabriqp_boards.report import Report, Timing
from fabriqp_boards.target import Target, find_target

HELP = "make a board's bitstream, and load it with --program"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("board", metavar="BOARD", help=BOARD_HELP)
    add_core_flag(parser, default=None)
    parser.add_argument(
        "--link",
        choices=("uart", "pcie"),
        default="uart",
        help="how the host reaches it; pcie is for the Versa (default: %(default)s)",
    )
    parser.add_argument("--program", action="store_true", help="load the bitstream with openFPGALoader")
    parser.add_argument(
        "--loader", metavar="OPTIONS", help="replace the board's options for it: --loader='-c ft4232 -f'"
    )
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help="copy the bitstream here")
    parser.add_argument("--seed", type=int, help="the placer's seed (default: the board's)")
    add_rates(parser)
    add_json_flag(parser)
    add_plant_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    from fabriqp_boards import flow
    from fabriqp_boards.clocks import pll_for
    from fabriqp_boards.top import PcieTop, Top

    # Whatever can be refused is refused before the minutes of routing.
    target = _chosen_target(arguments)
    pll_for(target.platform(), target.board.clock_hz)
    if arguments.output is not None and not arguments.output.parent.is_dir():
        raise ProblemError(f"the folder {arguments.output.parent} does not exist")
    if arguments.program:
        find_programmer()

    top = PcieTop(target) if arguments.link == "pcie" else Top(target)
    with BuildProgress() as progress:
        report = flow.build(target, top, progress=progress)
    timings = {name: Timing(hz / 1e6, report.timing_of(hz, name).fmax_mhz) for name, hz in top.clocks.items()}
    if arguments.output is not None:
        report = replace(report, bitstream=Path(shutil.copy(report.bitstream, arguments.output)))
    if arguments.program:
        program(report.bitstream, board=target.board.name, options=target.loader)

    circuit = getattr(target.board.shape, "circuit", None)
    if arguments.json:
        record = _record(target, report, timings) | {"link": arguments.link, "programmed": arguments.program}
        print_json(record | ({"controller": circuit.figures()} if circuit else {}))
    else:
        if circuit:
            print(*map(plain, circuit.summary()), "", sep="\n")
        print_fields(_summary(target, report, timings, arguments.link))
        if arguments.program:
            print(f"\nThe board is programmed. {_next_step(target, arguments)}")
    return 0


def _chosen_target(arguments: argparse.Namespace) -> Target:
    target = find_target(arguments.board)
    target = with_plant(target, arguments) if wants_plant(arguments) else target.for_core(arguments.core)
    over_uart = arguments.link == "uart"
    target = target if over_uart else target.for_pcie()
    target = replace(target, board=with_rates(target.board, arguments))
    if over_uart and (objection := bridge_objection(target.board)):
        raise ProblemError(objection)
    if over_uart and sys.platform == "darwin" and target.board.baud > MACOS_BAUD:
        warnings.warn(f"this bitstream is for {target.board.baud:,} baud; {MACOS_ADVICE}", stacklevel=1)
    if arguments.seed is not None:
        target = replace(target, seed=arguments.seed)
    if arguments.loader is not None:
        try:
            target = replace(target, loader=tuple(shlex.split(arguments.loader)))
        except ValueError as error:
            raise ProblemError(f"--loader: {error}") from error
    return target


def _next_step(target: Target, arguments: argparse.Namespace) -> str:
    if arguments.link == "pcie":
        return (
            "Restart the host, find the address with `lspci -D -d ::1200`, and check it with: "
            "fabriqp selftest --engine pcie:ADDRESS"
        )
    baud = target.board.baud
    rate = "" if any(baud == board.baud for board in BOARDS.values()) else f"@{baud}"
    check = loop_command(arguments) if arguments.plant else "fabriqp selftest"
    return (
        "Find its port with `fabriqp boards --connected`, and check it with: "
        f"{check} --engine serial:PORT{rate}"
    )


def _record(target: Target, report: Report, timings: dict[str, Timing]) -> dict[str, Any]:
    board = target.board
    return {
        "board": board.name,
        "core": board.shape.core,
        "bitstream": report.bitstream,
        "clock_mhz": board.clock_hz / 1e6,
        "fmax_mhz": round(timings["core"].fmax_mhz, 2),
        "clocks": {
            name: {"clock_mhz": it.clock_mhz, "fmax_mhz": round(it.fmax_mhz, 2)}
            for name, it in timings.items()
        },
        "baud": board.baud,
        **{name: usage.used for name, usage in report.resources.items()},
        "available": {name: usage.available for name, usage in report.resources.items()},
        "seed": target.seed,
        "log": report.log,
    }


def _summary(target: Target, report: Report, timings: dict[str, Timing], link: str) -> dict[str, Any]:
    board = target.board
    labels = {"luts": "LUTs", "block_rams": "block RAMs", "large_rams": "SPRAMs", "flip_flops": "flip-flops"}
    return {
        "board": board.name,
        "core": board.shape.core,
        **{
            "clock" if name == "core" else f"{name} clock": (
                f"{it.clock_mhz:g} MHz, routed at {it.fmax_mhz:.1f} MHz"
            )
            for name, it in timings.items()
        },
        **({"PCIe": "one lane at 2.5 GT/s"} if link == "pcie" else {"UART": f"{board.baud:,} baud"}),
        **{
            labels.get(name, name): f"{usage.used:,} of {usage.available:,}"
            for name, usage in report.resources.items()
        },
        "bitstream": report.bitstream,
        "log": report.log,
    }
