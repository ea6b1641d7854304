"""What a controller must keep to beside its model's bounds: polytopes, and rules written as text."""

from __future__ import annotations

import ast
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fabriqp.apps.checks import matrix, numbers, positive
from fabriqp.apps.mpc.formulas.affine import (
    Affine,
    Condition,
    Every,
    Inequality,
    Symbol,
    as_rows,
    leaves,
    symbols,
)
from fabriqp.apps.mpc.formulas.language import Reader, Soft, names_in, parse, quoting, softened, spelling
from fabriqp.apps.mpc.formulas.leeway import Leeway
from fabriqp.apps.mpc.formulas.logic import Logic
from fabriqp.apps.mpc.plants.mld import MLD
from fabriqp.apps.mpc.plants.plant import Matrix
from fabriqp.apps.mpc.signals.names import numbered
from fabriqp.errors import ProblemError
from fabriqp.support.arrays import Floats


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


class StageRules:
    """Rules as the rows of one step.

    ``kind`` is "steered" for those that involve an input or a variable of the model, "given" for those on
    states and disturbances alone, and "terminal" for a set in which all must be of the second kind.

    Attributes
    ----------
    rows
        They are at most 0, and act on (x, u, d, z, w), the new variables, earlier inputs and 1.
    variables, spans
        As in :class:`Logic`.
    earlier
        Which input each column of an earlier one is, and how many steps ago.
    """

    def __init__(self, model: MLD, rules: Rules | None, leeway: Leeway, kind: str) -> None:
        self._model, names = model, model.names
        # Where the plant does not jump, a rule needs only to tell a strict inequality from its opposite.
        self._logic = Logic(replace(leeway, clearance=min(leeway.clearance, 1.0), margin=0.0))
        nd, nz = model.binaries, model.auxiliaries
        self._x = symbols(names.states, model.state_bounds, leeway)
        self._u = symbols(names.inputs, model.input_bounds, whole=model.integer_inputs)
        self._w = symbols(names.disturbances, model.disturbance_bounds, leeway)
        d = symbols(numbered("d", nd), (np.zeros(nd), np.ones(nd)), whole=range(nd))
        self._columns = self._x + self._u + d + symbols(numbered("z", nz), model.auxiliary_bounds) + self._w
        self._past: dict[tuple[int, int], Symbol] = {}
        self._reader = Reader(self._logic, self._meanings() if rules else {}, self._earlier)
        what = "terminal_set" if kind == "terminal" else "constraints"
        for i, rule in enumerate([rules] if isinstance(rules, str | Polytope) else _listed(what, rules)):
            with quoting(f"{what}[{i}]", rule if isinstance(rule, str) else Polytope.__name__):
                self._add(rule, kind)
        self.variables, self.spans = self._logic.variables, np.array(self._logic.spans)
        self.earlier = list(self._past)
        added = [variable.symbol for variable in self.variables]
        self.rows = as_rows(self._logic.rows, [*self._columns, *added, *self._past.values()])

    def _meanings(self) -> dict[str, Affine]:
        m = self._model
        outputs = [
            Affine.from_row(row, self._columns)
            for row in np.column_stack([m.C, m.D1, m.D2, m.D3, m.Dw, m.D5])
        ]
        meanings = dict(zip(numbered("y", m.outputs), outputs, strict=True))
        for letter, group in (("x", self._x), ("u", self._u), ("w", self._w)):
            meanings |= zip(numbered(letter, len(group)), map(Affine.of, group), strict=True)
        if m.sample_time:
            meanings["sample_time"] = Affine(constant=m.sample_time)
        meanings |= zip(m.names.outputs, outputs, strict=True)
        meanings |= {symbol.name: Affine.of(symbol) for symbol in self._columns}
        return meanings | {name: Affine.from_row(row, self._columns) for name, row in m.definitions.items()}

    def _earlier(self, value: Affine, steps: int) -> Affine:
        terms = {}
        for symbol, factor in value.terms.items():
            if symbol not in self._u:
                raise ProblemError(f"a controller remembers only its inputs, and not {symbol.name}")
            key = (self._u.index(symbol), steps)
            terms[self._past.setdefault(key, replace(symbol))] = factor
        return Affine(terms, value.constant)

    def _add(self, rule: Any, kind: str) -> None:
        source = self._polytope(rule) if isinstance(rule, Polytope) else parse(rule)
        if isinstance(source, ast.expr):
            known = self._reader.meanings
            steered = any(known[name].steered for name in map(spelling, names_in(source)) if name in known)
        else:
            condition = source.condition if isinstance(source, Soft) else source
            steered = any(leaf.excess.steered for leaf in leaves(condition))
        if steered and kind == "terminal":
            raise ProblemError("a terminal set may involve only states and disturbances")
        if steered == (kind == "steered"):
            meaning = self._reader.rule(source) if isinstance(source, ast.expr) else source
            if isinstance(meaning, Soft):
                self._logic.prefer(meaning.condition, meaning.linear, meaning.quadratic)
            else:
                self._logic.require(meaning)

    def _polytope(self, polytope: Polytope) -> Condition | Soft:
        K = numbers("K", polytope.K).ravel()
        groups = {"H": self._x, "J": self._u, "Hw": self._w}
        blocks = [matrix(key, getattr(polytope, key), len(K), len(group)) for key, group in groups.items()]
        rows: Floats = np.column_stack([*blocks, -K])
        if not rows[:, :-1].any():
            raise ProblemError("it restricts nothing: give H, J or Hw")
        inside = Every(tuple(Inequality(Affine.from_row(row, self._x + self._u + self._w)) for row in rows))
        if polytope.price is None and polytope.quadratic is None:
            return inside
        prices = (positive(key, getattr(polytope, key) or 0, or_zero=True) for key in ("price", "quadratic"))
        return softened(inside, *prices)


def _listed(what: str, rules: Any) -> Sequence[Any]:
    if rules is not None and not isinstance(rules, Sequence):
        raise ProblemError(f"{what} must be a list of rules and polytopes")
    return rules or ()
