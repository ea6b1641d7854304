"""An open FPGA co-processor for mixed-integer quadratic programs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fabriqp import moved
from fabriqp.errors import LinkError, ProblemError, ToolError
from fabriqp.version import __version__

if TYPE_CHECKING:
    from fabriqp.formats import read, write, write_solution
    from fabriqp.options import Options
    from fabriqp.problem import Problem
    from fabriqp.result import Duals, Result, Solution, Stats, Status
    from fabriqp.solver import Solver, solve

__all__ = [
    "Duals",
    "LinkError",
    "Options",
    "Problem",
    "ProblemError",
    "Result",
    "Solution",
    "Solver",
    "Stats",
    "Status",
    "ToolError",
    "__version__",
    "read",
    "solve",
    "write",
    "write_solution",
]

moved.install()

# Imported on first use, so that a command which solves nothing does not wait for numba.
_MODULES = {
    "formats": ("read", "write", "write_solution"),
    "options": ("Options",),
    "problem": ("Problem",),
    "result": ("Duals", "Result", "Solution", "Stats", "Status"),
    "solver": ("Solver", "solve"),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            globals()[name] = getattr(import_module(f"fabriqp.{module}"), name)
            return globals()[name]
    return moved.find_name(__name__, name)


def __dir__() -> list[str]:
    return __all__
