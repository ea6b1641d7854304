"""What a controller's step returns."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum

import fabriqp
from fabriqp.support.arrays import Floats


class Source(StrEnum):
    """Where an input came from, in order of preference."""

    OPTIMAL = "optimal"  #: a new plan, proven optimal
    FEASIBLE = "feasible"  #: a new plan from a heuristic, or the best one when time ran out
    RECOVERY = "recovery"  #: no plan meets the limits on states and outputs, and this one misses them least
    PREVIOUS_PLAN = "previous_plan"  #: the next input of the last plan
    SAFE_INPUT = "safe_input"  #: no plan is left


@dataclass(frozen=True)
class Plan:
    """A predicted trajectory, one row a step. ``states`` has one more row than the others."""

    inputs: Floats
    binaries: Floats
    auxiliaries: Floats
    states: Floats
    outputs: Floats
    cost: float


@dataclass(frozen=True)
class Decision:
    """One step of a controller.

    Attributes
    ----------
    input
        What to apply now.
    plan, age
        The plan that the input is taken from, if any, and how many steps ago it was made.
    result
        The solver's answer, or None if the step did not solve.
    seconds, late
        The wall time of the step, and whether the time budget ran out.
    estimate, offsets
        With an observer, the state that the step began from, and the offsets that it allowed for.
    """

    input: Floats
    source: Source
    plan: Plan | None
    age: int
    result: fabriqp.Result | None
    seconds: float
    late: bool
    estimate: Floats | None = None
    offsets: Floats | None = None
