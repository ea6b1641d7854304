"""What a controller must keep to beside its model's bounds: polytopes, and rules written as text."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fabriqp.apps.checks import count, matrix, numbers, positive
from fabriqp.apps.mpc.formulas.affine import Affine, Condition, Every, Inequality, Symbol
from fabriqp.apps.mpc.formulas.language import Soft, softened
from fabriqp.apps.mpc.plants.plant import Bounds, Matrix
from fabriqp.errors import ProblemError
from fabriqp.support.arrays import Floats, Ints


@dataclass(frozen=True, kw_only=True)
class Polytope:
    """``H x + J u + Hw w <= K``. A matrix that is left out is zero.

    With a ``price`` or a ``quadratic`` price it is soft: each step at which its worst row is exceeded by
    ``s`` costs ``price * s + quadratic * s**2``.
    """

    K: ArrayLike
    H: Matrix = None
    J: Matrix = None
    Hw: Matrix = None
    price: float | None = None
    quadratic: float | None = None


#: Rules as text and polytopes: one, or a list.
Rules: TypeAlias = str | Polytope | Sequence[str | Polytope]


@dataclass(frozen=True, kw_only=True)
class Restrictions:
    """The keywords of :class:`Controller` that shape its MIQP, beside the bounds.

    Attributes
    ----------
    cautious
        Whether a recovery gives up if the state is beyond its reach, or the terminal set is.
    bending
        Whether a recovery may break even the rules that tie an input to a state or a disturbance.
    offsets
        For an observer: the columns by which its offsets add to the next state and to the output.
    last_row
        Whether the last state's rules have a row of disturbances to themselves, or share the one before.
    """

    constraints: Rules | None = None
    terminal_set: Rules | None = None
    input_change_bounds: Bounds = None
    border_margin: float = 0.0
    recovery: float = 0.0
    control_horizon: int | None = None
    blocking: Sequence[int] | int | None = None
    integer_horizon: int | None = None
    cautious: bool = True
    bending: bool = False
    offsets: tuple[Floats, Floats] | None = None
    last_row: bool = True

    def moves(self, horizon: int) -> Ints:
        """The steps at which the inputs may change."""
        last = horizon if self.control_horizon is None else count("control_horizon", self.control_horizon)
        steps = np.arange(min(last, horizon))
        if not isinstance(self.blocking, list | tuple | np.ndarray):
            return steps[:: 1 if self.blocking is None else count("blocking", self.blocking)]
        lengths = [min(count("each length in blocking", length), horizon) for length in self.blocking]
        return np.intersect1d(steps, np.cumsum([0, *lengths[:-1]]))


def listed(what: str, rules: Any) -> Sequence[Any]:
    if isinstance(rules, str | Polytope):
        return [rules]
    if rules is not None and not isinstance(rules, Sequence):
        raise ProblemError(f"{what} must be a list of rules and polytopes")
    return rules or ()


def polytope_rule(polytope: Polytope, x: list[Symbol], u: list[Symbol], w: list[Symbol]) -> Condition | Soft:
    K = numbers("K", polytope.K).ravel()
    groups = {"H": x, "J": u, "Hw": w}
    blocks = [matrix(key, getattr(polytope, key), len(K), len(group)) for key, group in groups.items()]
    rows: Floats = np.column_stack([*blocks, -K])
    if not rows[:, :-1].any():
        raise ProblemError("it restricts nothing: give H, J or Hw")
    inside = Every(tuple(Inequality(Affine.from_row(row, x + u + w)) for row in rows))
    if polytope.price is None and polytope.quadratic is None:
        return inside
    prices = (positive(key, getattr(polytope, key) or 0, or_zero=True) for key in ("price", "quadratic"))
    return softened(inside, *prices)
