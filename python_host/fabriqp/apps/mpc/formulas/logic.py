"""Logic as linear rows, with each big-M value the least that the bounds allow."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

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
from fabriqp.errors import ProblemError
from fabriqp.support.arrays import check_size

#: A number for each symbol, or an array of them for many points at once.
Point = Mapping[Symbol, Any]
_ALWAYS = Affine()


@dataclass(frozen=True)
class Variable:
    """A variable that logic adds, with its prices. ``rule`` gives its value, if the signals settle that."""

    symbol: Symbol
    integer: bool = False
    rule: Callable[[Point], Any] | None = None
    linear: float = 0.0
    quadratic: float = 0.0


@dataclass(frozen=True)
class Row:
    """``excess <= 0``. It states a requirement, unless it ``defines`` a variable.

    For a requirement on real signals, ``span`` is their range. It is 0 for the other rows.
    """

    excess: Affine
    span: float = 0.0
    defines: Symbol | None = None


@dataclass(frozen=True)
class Product:
    """``factor * other``. The factor is a binary or a known signal, unless this is a square or the like.

    ``text`` is how it was written. At a ``kink``, it is part of a min, max or abs.
    """

    factor: Affine
    other: Affine
    text: str = ""
    kink: bool = False

    @property
    def gate_first(self) -> tuple[Affine, Affine]:
        """Its two sides, led by the binary if one is."""
        return (self.factor, self.other) if self.factor.binary else (self.other, self.factor)


class Logic:
    """Collects the variables and the rows of one step. Which variables it adds does not depend on the leeway.

    Attributes
    ----------
    products
        What each variable that is a product stands for.
    loose
        The products that no rows define yet. One with a known signal needs none if it reaches only a cost.
    """

    def __init__(self, leeway: Leeway) -> None:
        self._leeway = leeway
        self.variables: list[Variable] = []
        self.rows: list[Row] = []
        self.products: dict[Symbol, Product] = {}
        self.loose: set[Symbol] = set()
        self._known: dict[object, Affine] = {}
        self._defined: Symbol | None = None

    def require(self, condition: Condition) -> None:
        self._enforce(condition, _ALWAYS, yielding=True)

    def prefer(self, condition: Condition, linear: float, quadratic: float) -> None:
        """Require the condition up to a slack, which has these prices."""
        worst = max((self._excess(leaf, True).most() for leaf in leaves(condition)), default=0.0)
        slack = Symbol("a slack", 0.0, max(worst, 0.0), 0.0)
        self._add(Variable(slack, linear=linear, quadratic=quadratic))
        with self._defining(slack):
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
        flag = self._flag(steered, lambda point: sum(part.at(point) for part in parts) > len(parts) - 0.5)
        self._equate(flag, Every(tuple(map(is_one, parts))))
        return flag

    def times(self, left: Affine, right: Affine, text: str = "") -> Affine:
        """Any product. One that is not linear is refused only when a row needs it."""
        if not left.terms or not right.terms:
            return left * right.constant if left.terms else right * left.constant
        orders = ((left, right), (right, left))
        for side, other in orders:
            # (price * a) * b becomes price * (a * b), in which the price is still a coefficient.
            if (priced := [s for s in side.terms if self.is_priced(s)]) and not other.known:
                rest = Affine({s: a for s, a in side.terms.items() if s not in priced}, side.constant)
                pieces = ((self.products[symbol], side.terms[symbol]) for symbol in priced)
                parts = (self.times(p.factor, self.times(p.other, other, text), text) * a for p, a in pieces)
                return sum(parts, self.times(rest, other, text))
        for factor, other in orders:
            # A factor such as 3 * gear or 2 - on takes two values, and so is a binary in other units.
            if factor.binary:
                return self.product(factor, other, text)
            if all(Affine.of(symbol).binary for symbol in factor.terms):
                parts = (self.product(Affine.of(s), other, text) * a for s, a in factor.terms.items())
                return sum(parts, other * factor.constant)
        return self.loose_product(Product(*orders[right.known], text))

    def product(self, binary: Affine, other: Affine, text: str = "", *, kink: bool = False) -> Affine:
        """A binary expression times any other."""
        if not other.terms or not binary.terms:
            return binary * other.constant if binary.terms else other * binary.constant
        product = Product(other, binary, text, kink) if other.known else Product(binary, other, text, kink)
        z = self.loose_product(product)
        if not product.factor.known or other.binary:
            self.tie(z)
        return z

    def loose_product(self, product: Product) -> Affine:
        """A variable that stands for a product, with no rows."""
        a, b = product.factor, product.other
        if (key := ("product", a.key, b.key)) not in self._known:
            self.tie(a), self.tie(b)
            corners = [p * q if p and q else 0.0 for p in a.limits for q in b.limits]
            whole = all(side.in_whole_steps and not side.constant % 1 for side in (a, b))
            gate, other = product.gate_first
            span = other.span * (1.0 if gate.binary else gate.span)
            symbol = Symbol("a product", min(corners), max(corners), span, whole, a.steered or b.steered)
            self._known[key] = self._add(Variable(symbol, rule=lambda point: a.at(point) * b.at(point)))
            self.products[symbol] = product
            self.loose.add(symbol)
        return self._known[key]

    def is_priced(self, symbol: Symbol) -> bool:
        """Whether it is a loose product with a known signal."""
        return symbol in self.loose and self.products[symbol].factor.known

    def tie(self, expression: Affine) -> Affine:
        """Add the rows that define the loose products in an expression, and return it."""
        for symbol in [symbol for symbol in expression.terms if symbol in self.loose]:
            product = self.products[symbol]
            (on, other), z = product.gate_first, Affine.of(symbol)
            if not on.binary:
                raise ProblemError(
                    f"{product.text} is not linear: one factor must be a constant or a binary, "
                    "unless the product reaches only the cost"
                )
            low, high, off = -(-other).big_m(), other.big_m(), 1 - on
            self.loose.remove(symbol)
            with self._defining(symbol):
                self._settle(on), self._settle(other)
                for row in (z - on * high, on * low - z, z - other + off * low, other - z - off * high):
                    self._row(row)
        return expression

    def larger(self, a: Affine, b: Affine) -> Affine:
        return b + self.product(self.truth(at_most_zero(b - a, sharp=False)), a - b, kink=True)

    def evaluate(self, signals: Point) -> dict[Symbol, Any]:
        """The values of the signals, and of every variable that they settle."""
        values = dict(signals)
        for variable in self.variables:
            if variable.rule is not None:
                values[variable.symbol] = 1.0 * variable.rule(values)
        return values

    def discard(self, products: Iterable[Symbol], kept: Iterable[Affine]) -> None:
        """Remove those of these products that neither the kept expressions nor the other variables use."""
        spare, used = set(products), {symbol for expression in kept for symbol in expression.terms}
        for symbol in reversed(list(self.products)):
            rest = [row for row in self.rows if row.defines is not symbol]
            sides = [side for p in self.products.values() for side in (p.factor, p.other)]
            needs = (symbol in expression.terms for expression in (*sides, *(row.excess for row in rest)))
            if symbol in spare and symbol not in used and not any(needs):
                self.rows, self.variables = rest, [v for v in self.variables if v.symbol is not symbol]
                self.loose.discard(symbol)
                del self.products[symbol]

    def _settle(self, expression: Affine) -> Affine:
        """Make an expression exact, for a use in which it must be neither too large nor too small."""
        return self.tie(expression)

    def _test(self, inequality: Inequality) -> Affine:
        excess = self._settle(inequality.excess)
        if not excess.terms or excess.binary:
            return 1 - excess if excess.terms else Affine(constant=float(excess.constant <= 0))
        if inequality.strict:
            return 1 - self.truth(opposite(inequality))
        key = (inequality.sharp, excess.key)
        if key not in self._known:
            shifted = self._excess(inequality, True)
            self._known[key] = self._flag(excess.steered, lambda point: shifted.at(point) <= 0)
            self._equate(self._known[key], inequality)
        return self._known[key]

    def _equate(self, flag: Affine, condition: Condition) -> None:
        with self._defining(*flag.terms):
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
            excess = self.tie(self._excess(condition, bool(unless.terms)))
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

    def _flag(self, steered: bool, rule: Callable[[Point], Any] | None = None) -> Affine:
        return self._add(Variable(Symbol("a flag", 0.0, 1.0, 1.0, True, steered, sure=(0, 1)), True, rule))

    def _add(self, variable: Variable) -> Affine:
        self.variables.append(variable)
        check_size(len(self.variables), 0)
        return Affine.of(variable.symbol)

    @contextmanager
    def _defining(self, symbol: Symbol) -> Iterator[None]:
        outer, self._defined = self._defined, symbol
        try:
            yield
        finally:
            self._defined = outer

    def _row(self, row: Affine, span: float = 0.0) -> None:
        if not row.in_whole_steps or row.most() > 0:
            self.rows.append(Row(self.tie(row), span, self._defined))
            check_size(0, len(self.rows))


def _loosened(condition: Condition, slack: Affine) -> Condition:
    """The condition with a slack on its inequalities, but not on a binary that says when they apply."""
    if isinstance(condition, Inequality):
        return replace(condition, excess=condition.excess - slack)
    guarded = isinstance(condition, Some) and not all(map(is_literal, condition.parts))
    parts = (part if guarded and is_literal(part) else _loosened(part, slack) for part in condition.parts)
    return replace(condition, parts=tuple(parts))
