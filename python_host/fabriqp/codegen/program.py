"""What is generated for a controller or a solver, before it becomes files."""

from dataclasses import dataclass, replace
from typing import Any

from fabriqp.options import Options

#: A check that bounds its own rounding cannot close a gap of zero, so these stand in for one.
LEAST_REL_GAP, LEAST_ABS_GAP = 1e-9, 1e-12


@dataclass(frozen=True)
class Program:
    """The parts that differ between a controller and a solver.

    Attributes
    ----------
    kind
        The folder of its own C files, and the default for its name.
    tables, problems, depth
        The fields of its constant data, the MIQPs among them, and the longest path through their trees.
    settings, enumerations
        For its configuration header.
    trials
        The initialisers of its self-test.
    abs_gap
        The least that was in force in any of those.
    reals
        How many numbers it keeps beside the workspace.
    """

    kind: str
    tables: dict[str, Any]
    problems: list[dict[str, Any]]
    depth: int
    settings: dict[str, Any]
    enumerations: list[str]
    trials: list[str]
    options: Options
    abs_gap: float
    reals: int = 0


def gap(cost: float, options: Options) -> float:
    """By how much a cost that is called optimal may exceed the least."""
    return max(options.abs_gap or LEAST_ABS_GAP, max(options.rel_gap, LEAST_REL_GAP) * abs(cost))


def tolerance(cost: float, abs_gap: float, options: Options) -> str:
    """By how much the self-test lets the C's cost differ from fabriqp's: the gap, and a float's rounding."""
    return f"{gap(cost, replace(options, abs_gap=abs_gap)) + 5e-7 * abs(cost):.4g}"
