"""A controller's circuit, as the reference and the gateware both read it."""

import hashlib
import json
import math
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fabriqp.codegen.circuit.chips import Chip
from fabriqp.codegen.circuit.operands import Port, full_scale
from fabriqp.codegen.circuit.schedule import LOOP, Schedule
from fabriqp.codegen.circuit.windows import held_limits
from fabriqp.codegen.circuit.words import Words
from fabriqp.codegen.switching import Switching
from fabriqp.support.arrays import Ints


@dataclass(frozen=True)
class Check:
    """A truth table that each value of an input must pass, with an axis for each variable that it reads.

    ``ages`` counts back from the variable being decided, which has age 0.
    """

    input: int
    ages: tuple[int, ...]
    allowed: Any


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Circuit:
    """The design of a controller for one plant, chip and clock. :func:`design` makes it.

    Attributes
    ----------
    deadline
        The most cycles from the start of a step to its input.
    iterations
        The most iterations of GPAD in a step. It stops sooner once it has converged.
    """

    form: Switching
    chip: Chip
    clock_hz: int
    deadline: int
    iterations: int
    schedule: Schedule
    constants: Words

    @property
    def bits(self) -> int:
        return self.chip.bits

    @property
    def ports(self) -> tuple[Port, ...]:
        return self.constants.ports

    @property
    def full_scale(self) -> int:
        """The word of a reading at its upper bound."""
        return full_scale(self.bits)

    @property
    def input_bits(self) -> int:
        """Width of an input's value, with its sign."""
        return max(int(max(level, ~level)).bit_length() for level in self.form.levels.flat) + 1

    @property
    def rounding(self) -> float:
        """The most by which a proven plan can cost more than the best."""
        return self.constants.rounding

    @cached_property
    def spans(self) -> tuple[int, ...]:
        """Each input's greatest value, counted from its least."""
        return tuple(np.ptp(self.form.levels, axis=0).tolist())

    @property
    def values(self) -> int:
        """The most levels of any input."""
        return max(self.spans) + 1

    @cached_property
    def checks(self) -> tuple[Check, ...]:
        """The levels, the limits on changes and the rules."""
        form, m = self.form, self.form.inputs
        checks = []
        for i, span in enumerate(self.spans):
            change = np.arange(span + 1) - np.arange(span + 1)[:, None]
            checks.append(Check(i, (m, 0), (form.changes[0, i] <= change) & (change <= form.changes[1, i])))
        for rule in form.rules:
            decided = max((i for i, lag in rule.reads if not lag), default=0)
            checks.append(Check(decided, tuple(decided - i + lag * m for i, lag in rule.reads), rule.allowed))
        return tuple(checks)

    @property
    def table_variables(self) -> int:
        """How many variables share a table of sums, which then fills one block RAM."""
        room = (10 if self.bits > 16 else 8) - (self.form.variables - 1).bit_length()
        return max(1, room // (self.values - 1).bit_length())

    @property
    def _tables(self) -> int:
        return math.ceil(max(self.form.variables - 2, 0) / self.table_variables)

    @property
    def _family(self) -> int:
        """Bits of an entry of the stack."""
        n, child = self.form.variables, self.constants.scores.cost_bits + self.bits
        return self.values * child + n * (self.values - 1).bit_length() + n.bit_length() + 1

    @property
    def block_rams(self) -> int:
        """An estimate. Only the smallest chips have no other RAM for the vectors."""
        width, words, vectors = (36, 1024, 1) if self.bits > 16 else (16, 256, 6)
        lanes = self.schedule.lanes * math.ceil(2 * self.schedule.pass_cycles / words)
        return lanes + self._tables + math.ceil(self._family / width) + vectors

    @property
    def held(self) -> tuple[str, ...]:
        """The limits on states that every plan keeps, and when."""
        limits = held_limits(self.form)
        when = {0: "now", 1: "at the next sample"}
        return tuple(
            dict.fromkeys(
                f"{label} {when.get(sample, f'{sample} samples ahead')}"
                for label, sample in zip(limits.labels, limits.sample.tolist(), strict=True)
            )
        )

    @cached_property
    def digest(self) -> str:
        """A hash of everything that shapes the gateware, and of no float, whose last bits vary."""

        def exact(items: list[tuple[str, Any]]) -> dict[str, Any]:
            return {name: value for name, value in items if not isinstance(value, float)}

        parts: list[Any] = [self.schedule, self.constants, *self.checks]
        described = [self.deadline, self.iterations, self.form.levels, self.form.initial_input]
        described += [asdict(part, dict_factory=exact) for part in parts]
        return hashlib.sha256(json.dumps(described, default=lambda a: a.tolist()).encode()).hexdigest()

    def __repr__(self) -> str:
        return f"Circuit({self.chip.name}, {self.clock_hz} Hz, {self.digest[:24]})"

    def words(self, state: ArrayLike, reference: Any = None, disturbance: Any = None) -> Ints:
        """The ports' words for these finite signals. None is zero."""
        signals = {"state": state, "reference": reference, "disturbance": disturbance}
        values = [0.0 if signals[p.kind] is None else np.ravel(signals[p.kind])[p.index] for p in self.ports]
        counts = [(float(value) - p.offset) / p.scale for value, p in zip(values, self.ports, strict=True)]
        return np.rint(np.clip(counts, -(2 ** (self.bits - 1)), 2 ** (self.bits - 1) - 1)).astype(int)

    def figures(self) -> dict[str, Any]:
        """The design in numbers. LUTs and block RAMs are estimates."""
        schedule, cost_bits = self.schedule, self.constants.scores.cost_bits
        return {
            "clock_mhz": self.clock_hz / 1e6,
            "deadline_cycles": self.deadline,
            "least_cycles": schedule.first_plan(min(2, self.iterations)),
            "iterations": self.iterations,
            "iteration_cycles": schedule.pass_cycles,
            "level_cycles": LOOP,
            "bits": self.bits,
            "cost_bits": cost_bits,
            "multipliers": schedule.lanes + self.values,
            "block_rams": self.block_rams,
            "luts": round(
                70 * schedule.lanes + 40 * self._tables + 12 * self._family + 150 * schedule.windows, -2
            ),
            "steady_rounding": self.constants.steady_rounding,
            "rounding": self.rounding,
            "held": list(self.held),
            "margins": {window.label: window.margin for window in self.constants.windows},
        }

    def summary(self) -> list[str]:
        """The figures as lines of text."""
        f, micros = self.figures(), 1e6 / self.clock_hz
        lines = [
            f"circuit for the {self.chip.name} at {f['clock_mhz']:g} MHz: {self.form.variables} variables, "
            f"words of {f['bits']} bits, costs of {f['cost_bits']}",
            f"cycles: about {f['least_cycles']:,} in an easy step ({f['least_cycles'] * micros:.3g} us), "
            f"never more than {self.deadline:,} ({round(self.deadline * micros, 1):,.10g} us)",
            f"GPAD: at most {self.iterations} iterations of {f['iteration_cycles']} cycles; "
            f"search: one stage, a node a cycle, {LOOP} cycles a level",
            f"resources: {f['multipliers']} multipliers; about {f['block_rams']} block RAMs "
            f"and {f['luts']:,} LUTs",
            f"rounding: a proven plan costs at most {self.rounding:.2g} more than the best, "
            f"and {f['steady_rounding']:.2g} while no input presses on its bounds",
            *(f"held: {limit}" for limit in self.held),
            *(
                f"margin: plans within {margin:.2g} of {label} may be excluded"
                for label, margin in f["margins"].items()
            ),
        ]
        if (self.form.limits.last >= self.form.inputs).any():
            lines.append("not held: limits later in the horizon, until the present input decides them")
        return lines
