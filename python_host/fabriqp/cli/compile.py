"""``fabriqp compile``."""

import argparse
from importlib.util import find_spec

from fabriqp.cli.output import add_json_flag, duration, print_fields, print_json
from fabriqp.errors import ToolError

HELP = "fill the cache of compiled code, so that no later run waits for it"

#: Between them they use every kernel. The model's drivers are also those of real boards.
_ENGINES = ("nnls", "auto", "model", "gpad", "admm", "osqp")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--engine",
        action="append",
        help=f"only for this engine; repeat it for more (default: {' '.join(_ENGINES)})",
    )
    add_json_flag(parser)


def run(arguments: argparse.Namespace) -> int:
    from fabriqp.compiled.cache import can_write, kernel_folder
    from fabriqp.compiled.jit import COMPILED
    from fabriqp.compiled.stopwatch import compile_seconds

    folder, before = kernel_folder(), len(COMPILED)
    engines = arguments.engine or [name for name in _ENGINES if name != "osqp" or find_spec("osqp")]
    for engine in engines:
        _exercise(engine)
        if len(COMPILED) > before and not can_write(folder):
            raise ToolError(f"cannot write to {folder}: set FABRIQP_CACHE_DIR to another folder")
    count, seconds = len(COMPILED) - before, compile_seconds()
    if arguments.json:
        print_json({"cache": folder, "engines": engines, "compiled": count, "seconds": seconds})
    else:
        done = f"{count} kernels in {duration(seconds)}" if count else "nothing: the cache was full already"
        print_fields({"cache": folder, "engines": ", ".join(engines), "compiled": done})
    return 0


def _exercise(engine: str) -> None:
    """Kernels are compiled when they are first called, so call them as solves do."""
    import numpy as np

    from fabriqp.bench.families import best_subset, portfolio, qubo, ternary, well_conditioned
    from fabriqp.compiled.routines import compile_now
    from fabriqp.search.kernels import offer_point
    from fabriqp.solver import Solver, solve

    rng = np.random.default_rng(0)
    # A singular Hessian, a definite one and an indefinite one, with trees deep enough to reach the engine.
    for problem in (best_subset(rng, 12), ternary(rng, 24), qubo(rng, 24)):
        with Solver(problem, engine=engine, node_limit=2000) as solver:
            solver.solve()
            solver.solve(method="midway")
        solve(problem, engine=engine, core="greedy", offload="always", seed_with="dive", node_limit=2000)
    compile_now(offer_point)  # only searchers' points reach it
    if engine == "auto":
        from fabriqp.enumeration import dealing, lattice

        compile_now(dealing.deal)
        lattice.reduction(np.eye(2))
        solve(portfolio(rng, 20, 5), engine=engine, offload="always", seed_with="dive")
        solve(well_conditioned(rng, 30, 60, 20, 2, 0.3), engine=engine, offload="always", seed_with="dive")
    if engine == "model":
        from fabriqp.links.pcie import mmio

        solve(ternary(rng, 24), core="sphere", offload="always")
        bar = np.zeros(1, np.uint32)
        mmio.read_words(bar, 0, bar)
        mmio.write_words(bar, 0, bar)
        mmio.spin(bar, 0, 0, 1)
