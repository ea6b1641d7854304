"""Logic as linear rows, with each big-M value the least that the bounds allow."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from fabriqp.apps.mpc.formulas.affine import (
    Affine,
    Condition,
    Every,
    Inequality,
    Some,
    Symbol,
    at_most_zero,
    is_literal,
    is_one,
    leaves,
    opposite,
)
from fabriqp.apps.mpc.formulas.leeway import Leeway
from fabriqp.support.arrays import check_size

Point = Mapping[Symbol, float]
_ALWAYS = Affine()


@dataclass(frozen=True)
class Variable:
    """A variable that logic adds, with its prices. ``rule`` gives its value, if the signals settle that."""

    symbol: Symbol
    integer: bool = False
    rule: Callable[[Point], float] | None = None
    linear: float = 0.0
    quadratic: float = 0.0


class Logic:
    """Collects the variables and the rows of one step. Which variables it adds does not depend on the leeway.

    Attributes
    ----------
    rows
        Expressions that must be at most zero.
    spans
        For each row that states a requirement on real signals, their range. It is 0 for the other rows.
    """

    def __init__(self, leeway: Leeway) -> None:
        self._leeway = leeway
        self.variables: list[Variable] = []
        self.rows: list[Affine] = []
        self.spans: list[float] = []
        self._known: dict[object, Affine] = {}

    def require(self, condition: Condition) -> None:
        self._enforce(condition, _ALWAYS, yielding=True)

    def prefer(self, condition: Condition, linear: float, quadratic: float) -> None:
        """Require the condition up to a slack, which has these prices."""
        worst = max((self._excess(leaf, True).most() for leaf in leaves(condition)), default=0.0)
        slack = Symbol("a slack", 0.0, max(worst, 0.0), 0.0)
        self._add(Variable(slack, linear=linear, quadratic=quadratic))
        self._enforce(_loosened(condition, Affine.of(slack)), _ALWAYS)

    def truth(self, condition: Condition) -> Affine:
        """An expression that is 1 if the condition holds, and 0 if not."""
        if isinstance(condition, Inequality):
            return self._test(condition)
        if isinstance(condition, Some):
            return 1 - self.truth(opposite(condition))
        parts = [self.truth(part) for part in condition.parts]
        if len(parts) == 1:
            return parts[0]
        steered = any(part.steered for part in parts)
        flag = self._flag(steered, lambda point: all(part.at(point) > 0.5 for part in parts))
        self._equate(flag, Every(tuple(map(is_one, parts))))
        return flag

    def product(self, binary: Affine, other: Affine) -> Affine:
        """A binary expression times any other."""
        if not other.terms or not binary.terms:
            return binary * other.constant if binary.terms else other * binary.constant
        key = ("product", _key(binary), _key(other))
        if key not in self._known:
            low, high = -(-other).big_m(), other.big_m()
            whole, steered = other.in_whole_steps and not other.constant % 1, binary.steered or other.steered
            symbol = Symbol("a product", min(low, 0.0), max(high, 0.0), other.span, whole, steered)
            z = self._add(Variable(symbol, rule=lambda point: binary.at(point) * other.at(point)))
            off = 1 - binary
            for row in (z - binary * high, binary * low - z, z - other + off * low, other - z - off * high):
                self._row(row)
            self._known[key] = z
        return self._known[key]

    def larger(self, a: Affine, b: Affine) -> Affine:
        return b + self.product(self.truth(at_most_zero(b - a, sharp=False)), a - b)

    def _test(self, inequality: Inequality) -> Affine:
        excess = inequality.excess
        if not excess.terms or excess.binary:
            return 1 - excess if excess.terms else Affine(constant=float(excess.constant <= 0))
        if inequality.strict:
            return 1 - self.truth(opposite(inequality))
        key = (inequality.sharp, _key(excess))
        if key not in self._known:
            shifted = self._excess(inequality, True)
            self._known[key] = self._flag(excess.steered, lambda point: shifted.at(point) <= 0)
            self._equate(self._known[key], inequality)
        return self._known[key]

    def _equate(self, flag: Affine, condition: Condition) -> None:
        self._enforce(condition, 1 - flag)
        self._enforce(opposite(condition), flag)

    def _enforce(self, condition: Condition, unless: Affine, yielding: bool = False) -> None:
        """Make the condition hold wherever ``unless``, a whole number that is never negative, is 0."""
        if isinstance(condition, Every):
            for part in condition.parts:
                self._enforce(part, unless, yielding)
        elif isinstance(condition, Some):
            # A binary that holds is an excuse for the rest. Each other choice but the last needs a new one.
            *others, last = sorted(condition.parts, key=is_literal, reverse=True)
            chosen = Affine()
            for part in others:
                if is_literal(part):
                    unless += self.truth(part)
                else:
                    flag = self._flag(True)
                    self._enforce(part, 1 - flag, yielding)
                    chosen += flag
            self._row(chosen - 1)
            self._enforce(last, unless + chosen, yielding)
        else:
            excess = self._excess(condition, bool(unless.terms))
            big = max(excess.big_m(), 0.0) if unless.terms else 0.0
            if unless.constant < 1 or unless.terms:
                span = excess.span if yielding and not excess.in_whole_steps else 0.0
                self._row(excess - unless * big, span)

    def _excess(self, inequality: Inequality, conditional: bool) -> Affine:
        """The excess over the threshold at which the inequality is taken to hold."""
        excess = inequality.excess
        if not inequality.sharp or not (conditional or inequality.strict):
            return excess
        most, least = self._leeway.thresholds(excess.span, excess.steered)
        return excess + least if inequality.strict else excess - most

    def _flag(self, steered: bool, rule: Callable[[Point], float] | None = None) -> Affine:
        return self._add(Variable(Symbol("a flag", 0.0, 1.0, 1.0, True, steered), True, rule))

    def _add(self, variable: Variable) -> Affine:
        self.variables.append(variable)
        check_size(len(self.variables), 0)
        return Affine.of(variable.symbol)

    def _row(self, row: Affine, span: float = 0.0) -> None:
        if not row.in_whole_steps or row.most() > 0:
            self.rows.append(row)
            self.spans.append(span)
            check_size(0, len(self.rows))


def _key(expression: Affine) -> object:
    return frozenset(expression.terms.items()), expression.constant


def _loosened(condition: Condition, slack: Affine) -> Condition:
    """The condition with a slack on its inequalities, but not on a binary that says when they apply."""
    if isinstance(condition, Inequality):
        return replace(condition, excess=condition.excess - slack)
    guarded = isinstance(condition, Some) and not all(map(is_literal, condition.parts))
    parts = (part if guarded and is_literal(part) else _loosened(part, slack) for part in condition.parts)
    return type(condition)(tuple(parts))
