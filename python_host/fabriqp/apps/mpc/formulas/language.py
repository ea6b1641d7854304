"""Formulas and rules written as text. They have Python's syntax, but are only parsed and never run."""

import ast
import inspect
import math
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Any

from fabriqp.apps.mpc.formulas.affine import (
    Affine,
    Condition,
    Every,
    Inequality,
    Some,
    at_most_zero,
    is_one,
    leaves,
    opposite,
    some,
)
from fabriqp.apps.mpc.formulas.logic import Logic
from fabriqp.apps.mpc.signals.names import hint
from fabriqp.errors import ProblemError
from fabriqp.support.arrays import INFINITY

LONGEST_TEXT = 5_000
LONGEST_MEMORY = 1_000
_MOST_INEQUALITIES = 5_000


@dataclass(frozen=True)
class Soft:
    """A rule that may be broken, at a price for each unit of the excess and for its square."""

    condition: Condition
    linear: float
    quadratic: float


Meaning = Affine | Condition | Soft


@contextmanager
def quoting(what: str, text: Any) -> Iterator[None]:
    """Make an error say which formula it is about."""
    try:
        yield
    except ProblemError as error:
        raise ProblemError(f"{what}, {text!r:.100}: {error}") from None
    except RecursionError:
        raise ProblemError(f"{what}, {text!r:.100}: it is nested too deeply") from None


def parse(text: Any) -> ast.expr:
    if isinstance(text, int | float) and not isinstance(text, bool):
        return ast.Constant(text)
    if not isinstance(text, str) or len(text) > LONGEST_TEXT:
        raise ProblemError(f"this must be a text of at most {LONGEST_TEXT:,} characters")
    text = text.replace("\N{LESS-THAN OR EQUAL TO}", "<=").replace("\N{GREATER-THAN OR EQUAL TO}", ">=")
    try:
        return ast.parse(" ".join(text.replace("^", "**").split()), mode="eval").body
    except (SyntaxError, ValueError, MemoryError) as error:
        advice = ". Write == for equality" if " = " in text else ""
        raise ProblemError(f"this is not a formula ({getattr(error, 'msg', error)}){advice}") from None


def spelling(name: str) -> str:
    """A name as the parser spells it."""
    return unicodedata.normalize("NFKC", name)


def names_in(tree: ast.expr) -> set[str]:
    called = {node.func for node in ast.walk(tree) if isinstance(node, ast.Call)}
    return {node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and node not in called}


class Reader:
    """Gives formulas their meaning, adding to ``logic`` whatever variables and rows they need.

    ``earlier(expression, steps)`` gives an expression's value so many steps before.
    """

    def __init__(
        self,
        logic: Logic,
        meanings: Mapping[str, Affine],
        earlier: Callable[[Affine, int], Affine] | None = None,
    ) -> None:
        self._logic, self._earlier = logic, earlier
        self.meanings = {"pi": Affine(constant=math.pi)} | {spelling(k): v for k, v in meanings.items()}
        self._functions: dict[str, Callable[..., Meaning]] = {
            name.removeprefix("_call_"): getattr(self, name)
            for name in dir(self)
            if name.startswith("_call_")
        }

    def rule(self, tree: ast.expr) -> Condition | Soft:
        meaning = self._read(tree)
        return meaning if isinstance(meaning, Soft) else self._as_condition(meaning, tree)

    def number(self, tree: ast.expr) -> Affine:
        meaning = self._read(tree)
        value = (
            meaning if isinstance(meaning, Affine) else self._logic.truth(self._as_condition(meaning, tree))
        )
        if not all(abs(factor) < INFINITY for factor in (value.constant, *value.terms.values())):
            raise ProblemError(f"{ast.unparse(tree):.60} is too large")
        return value

    def _condition(self, tree: ast.expr) -> Condition:
        return self._as_condition(self._read(tree), tree)

    def _as_condition(self, meaning: Meaning, tree: ast.expr) -> Condition:
        if isinstance(meaning, Soft):
            raise ProblemError("soft(...) must enclose the whole rule")
        if isinstance(meaning, Affine):
            return is_one(self._binary(meaning, tree))
        if len(leaves(meaning)) > _MOST_INEQUALITIES:
            raise ProblemError(f"it stands for more than {_MOST_INEQUALITIES:,} inequalities")
        return meaning

    def _binary(self, value: Affine, tree: ast.expr) -> Affine:
        if not value.binary:
            raise ProblemError(f"{ast.unparse(tree):.60} is neither a binary nor a comparison")
        return value

    def _constant(self, tree: ast.expr | None) -> float:
        value = Affine() if tree is None else self.number(tree)
        if tree is not None and value.terms:
            raise ProblemError(
                f"{ast.unparse(tree):.60} must be a constant, or the model would not be linear"
            )
        return value.constant

    def _read(self, tree: ast.expr) -> Meaning:
        match tree:
            case ast.Constant(value=int(number) | float(number)):
                return Affine(constant=float(min(number, INFINITY)))
            case ast.Name(id=name):
                if name not in self.meanings:
                    raise ProblemError(f"{name!r} is not known: {hint(name, self.meanings, 'the names')}")
                return self.meanings[name]
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return opposite(self._condition(operand))
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return self.number(operand) * (-1.0 if isinstance(sign, ast.USub) else 1.0)
            case ast.BinOp(op=ast.Add() | ast.Sub() | ast.Mult() | ast.Div() | ast.Pow()):
                return self._arithmetic(tree)
            case ast.BoolOp(op=word, values=operands):
                parts = tuple(map(self._condition, operands))
                return Every(parts) if isinstance(word, ast.And) else some(parts)
            case ast.Compare(left=left, ops=signs, comparators=rest):
                sides = pairwise(map(self.number, [left, *rest]))
                parts = tuple(_comparison(sign, a - b) for sign, (a, b) in zip(signs, sides, strict=True))
                return Every(parts) if len(parts) > 1 else parts[0]
            case ast.IfExp(test=test, body=body, orelse=other):
                holds, otherwise = self._logic.truth(self._condition(test)), self.number(other)
                return otherwise + self._logic.product(holds, self.number(body) - otherwise)
            case ast.Call(func=ast.Name(id=name)):
                return self._apply(name, tree)
        raise ProblemError(f"{ast.unparse(tree):.60} has no meaning in a formula")

    def _arithmetic(self, tree: ast.BinOp) -> Affine:
        if isinstance(tree.op, ast.Div | ast.Pow):
            try:
                if isinstance(tree.op, ast.Div):
                    return self.number(tree.left) * (1 / self._constant(tree.right))
                base, power = self._constant(tree.left), self._constant(tree.right)
                return Affine(constant=math.pow(base, power))
            except ProblemError:
                raise
            except (ArithmeticError, ValueError):
                raise ProblemError(f"{ast.unparse(tree):.60} has no value") from None
        left, right = self.number(tree.left), self.number(tree.right)
        if not isinstance(tree.op, ast.Mult):
            return left + right if isinstance(tree.op, ast.Add) else left - right
        if not left.terms or not right.terms:
            return left * right.constant if left.terms else right * left.constant
        for factor, other in ((left, right), (right, left)):
            # A factor such as 3 * gear or 2 - on takes two values, and so is a binary in other units.
            if factor.binary:
                return self._logic.product(factor, other)
            if all(Affine.of(symbol).binary for symbol in factor.terms):
                parts = (self._logic.product(Affine.of(s), other) * a for s, a in factor.terms.items())
                return sum(parts, other * factor.constant)
        raise ProblemError(
            f"{ast.unparse(tree):.60} is not linear: one factor must be a constant or a binary"
        )

    def _apply(self, name: str, call: ast.Call) -> Meaning:
        if name not in self._functions:
            raise ProblemError(f"{name!r} is no function: {hint(name, self._functions, 'the functions')}")
        function, keywords = self._functions[name], {str(k.arg): k.value for k in call.keywords}
        try:
            inspect.signature(function).bind(*call.args, **keywords)
        except TypeError as error:
            raise ProblemError(f"{name}: {error}") from None
        return function(*call.args, **keywords)

    def _call_max(self, first: ast.expr, *others: ast.expr) -> Affine:
        return reduce(self._logic.larger, map(self.number, others), self.number(first))

    def _call_min(self, first: ast.expr, *others: ast.expr) -> Affine:
        return -reduce(self._logic.larger, (-self.number(other) for other in others), -self.number(first))

    def _call_abs(self, value: ast.expr) -> Affine:
        number = self.number(value)
        return self._logic.larger(number, -number)

    def _call_implies(self, premise: ast.expr, conclusion: ast.expr) -> Condition:
        return some([opposite(self._condition(premise)), self._condition(conclusion)])

    def _call_iff(self, one: ast.expr, other: ast.expr) -> Condition:
        a, b = self._condition(one), self._condition(other)
        return Every((some([opposite(a), b]), some([a, opposite(b)])))

    def _call_exactly_one(self, first: ast.expr, *others: ast.expr) -> Condition:
        return _comparison(ast.Eq(), self._count(first, *others) - 1)

    def _call_at_most_one(self, first: ast.expr, *others: ast.expr) -> Condition:
        return at_most_zero(self._count(first, *others) - 1)

    def _count(self, *choices: ast.expr) -> Affine:
        return sum((self._logic.truth(self._condition(choice)) for choice in choices), Affine())

    def _call_avoid(self, first: ast.expr, *others: ast.expr) -> Condition:
        return opposite(Every(tuple(map(self._condition, (first, *others)))), sharp=False)

    def _call_soft(
        self, rule: ast.expr, price: ast.expr | None = None, quadratic: ast.expr | None = None
    ) -> Soft:
        return softened(self._condition(rule), self._constant(price), self._constant(quadratic))

    def _call_previous(self, signal: ast.expr, steps: ast.expr | None = None) -> Affine:
        return self._before(self.number(signal), 1 if steps is None else self._steps(steps))

    def _call_min_up_time(self, switch: ast.expr, steps: ast.expr) -> Condition:
        return self._lasts(self._binary(self.number(switch), switch), self._steps(steps))

    def _call_min_down_time(self, switch: ast.expr, steps: ast.expr) -> Condition:
        return self._lasts(1 - self._binary(self.number(switch), switch), self._steps(steps))

    def _lasts(self, on: Affine, steps: int) -> Condition:
        """It may go off only if it was on in each of the last steps. Staying as it is always meets this."""
        stops = self._before(on, 1) - on
        return Every(tuple(at_most_zero(stops - self._before(on, lag)) for lag in range(2, steps + 1)))

    def _steps(self, tree: ast.expr) -> int:
        steps = math.ceil(round(self._constant(tree), 6))
        if not 1 <= steps <= LONGEST_MEMORY:
            raise ProblemError(f"the number of steps must be from 1 to {LONGEST_MEMORY:,}, not {steps}")
        return steps

    def _before(self, value: Affine, steps: int) -> Affine:
        if self._earlier is None:
            raise ProblemError("only a controller's constraints can refer to earlier steps")
        return self._earlier(value, steps)


def softened(condition: Condition, linear: float, quadratic: float) -> Soft:
    if min(linear, quadratic) < 0 or not linear + quadratic:
        raise ProblemError("a soft constraint needs a price above 0, and none below")
    return Soft(condition, linear, quadratic)


def _comparison(sign: ast.cmpop, difference: Affine) -> Condition:
    def below(excess: Affine) -> Inequality:
        return at_most_zero(excess, strict=isinstance(sign, ast.Lt | ast.Gt | ast.NotEq))

    match sign:
        case ast.Lt() | ast.LtE():
            return below(difference)
        case ast.Gt() | ast.GtE():
            return below(-difference)
        case ast.Eq():
            return Every((below(difference), below(-difference)))
        case ast.NotEq():
            return Some((below(difference), below(-difference)))
    raise ProblemError("a comparison is one of <, <=, ==, !=, >= and >")
