"""What formulas and rules mean."""

import ast
import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from itertools import pairwise

import numpy as np

from fabriqp.apps.mpc.formulas.affine import (
    Affine,
    Condition,
    Every,
    Inequality,
    Lasting,
    Some,
    at_most_zero,
    is_one,
    leaves,
    opposite,
    some,
)
from fabriqp.apps.mpc.formulas.logic import Logic, Product
from fabriqp.apps.mpc.signals.names import hint
from fabriqp.apps.mpc.signals.syntax import parse, quoting, spelling
from fabriqp.apps.mpc.signals.waveforms import FUNCTIONS
from fabriqp.errors import ProblemError
from fabriqp.support.arrays import INFINITY

LONGEST_MEMORY = 1_000
_MOST_INEQUALITIES = 5_000


@dataclass(frozen=True)
class Soft:
    """A rule that may be broken, at a price for each unit of the excess and for its square."""

    condition: Condition
    linear: float
    quadratic: float


Meaning = Affine | Condition | Soft


class Reader:
    """Gives formulas their meaning, adding to ``logic`` whatever variables and rows they need.

    ``earlier(expression, steps)`` gives an expression's value so many steps before. ``formulas`` are names
    whose texts are read only if they are used. ``rounded`` lists the numbers of steps that were not whole.
    """

    def __init__(
        self,
        logic: Logic,
        meanings: Mapping[str, Affine],
        earlier: Callable[[Affine, int], Affine],
        formulas: Mapping[str, str | float] = {},
    ) -> None:
        self._logic, self._earlier = logic, earlier
        self.formulas = {spelling(name): text for name, text in formulas.items()}
        self.rounded: list[float] = []
        self.meanings = {"pi": Affine(constant=math.pi)} | {spelling(k): v for k, v in meanings.items()}
        self._functions: dict[str, Callable[..., Meaning]] = {
            name.removeprefix("_call_"): getattr(self, name)
            for name in dir(self)
            if name.startswith("_call_")
        } | {name: partial(self._of_constant, name) for name in FUNCTIONS}

    def rule(self, tree: ast.expr) -> Condition | Soft:
        meaning = self._read(tree)
        return meaning if isinstance(meaning, Soft) else self._as_condition(meaning, tree)

    def number(self, tree: ast.expr) -> Affine:
        meaning = self._read(tree)
        value = (
            meaning if isinstance(meaning, Affine) else self._logic.truth(self._as_condition(meaning, tree))
        )
        if not all(abs(factor) < INFINITY for factor in (value.constant, *value.terms.values())):
            raise ProblemError(f"{_text(tree)} is too large")
        return value

    def linear(self, tree: ast.expr) -> Affine:
        """A number in which each product is with a binary or a known signal."""
        value = self.number(tree)
        self._logic.tie(Affine({s: 1.0 for s in value.terms if not self._logic.is_priced(s)}))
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
            raise ProblemError(f"{_text(tree)} is neither a binary nor a comparison")
        return value

    def _constant(self, tree: ast.expr | None) -> float:
        value = Affine() if tree is None else self.number(tree)
        if tree is not None and value.terms:
            raise ProblemError(f"{_text(tree)} must be a constant, or the model would not be linear")
        return value.constant

    def _read(self, tree: ast.expr) -> Meaning:
        match tree:
            case ast.Constant(value=int(number) | float(number)):
                return Affine(constant=float(min(number, INFINITY)))
            case ast.Name(id=name):
                return self._named(name)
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
                return otherwise + self._logic.times(holds, self.number(body) - otherwise, _text(tree))
            case ast.Call(func=ast.Name(id=name)):
                return self._apply(name, tree)
        raise ProblemError(f"{_text(tree)} has no meaning in a formula")

    def _named(self, name: str) -> Affine:
        if name in self.formulas:
            with quoting(f"define.{name}", text := self.formulas.pop(name)):
                self.meanings[name] = self.number(parse(text))
        if name not in self.meanings:
            known = [*self.meanings, *self.formulas]
            raise ProblemError(f"{name!r} is not known: {hint(name, known, 'the names')}")
        return self.meanings[name]

    def _arithmetic(self, tree: ast.BinOp) -> Affine:
        left = self.number(tree.left)
        if isinstance(tree.op, ast.Mult):
            right = self.number(tree.right)
            return self._logic.times(left, right, _text(tree) if left.terms and right.terms else "")
        if isinstance(tree.op, ast.Add | ast.Sub):
            return left + self.number(tree.right) * (1.0 if isinstance(tree.op, ast.Add) else -1.0)
        constant = self._constant(tree.right)
        if isinstance(tree.op, ast.Pow) and left.terms:
            if constant not in (1, 2):
                raise ProblemError(f"{_text(tree)} is not linear, and a cost may have only squares")
            return left if constant == 1 else self._logic.loose_product(Product(left, left, _text(tree)))
        try:
            if isinstance(tree.op, ast.Div):
                return left * (1 / constant)
            return Affine(constant=math.pow(left.constant, constant))
        except (ArithmeticError, ValueError):
            raise ProblemError(f"{_text(tree)} has no value") from None

    def _apply(self, name: str, call: ast.Call) -> Meaning:
        if name not in self._functions:
            raise ProblemError(f"{name!r} is no function: {hint(name, self._functions, 'the functions')}")
        function, keywords = self._functions[name], {str(k.arg): k.value for k in call.keywords}
        signature = inspect.signature(function)
        for word in keywords.keys() - signature.parameters.keys():
            raise ProblemError(f"{name} has no keyword {word!r}. Write == for equality")
        try:
            signature.bind(*call.args, **keywords)
        except TypeError as error:
            raise ProblemError(f"{name}: {error}") from None
        return function(*call.args, **keywords)

    def _of_constant(self, name: str, /, value: ast.expr) -> Affine:
        with np.errstate(all="ignore"):
            number = float(FUNCTIONS[name](self._constant(value)))
        if not math.isfinite(number):
            raise ProblemError(f"{name}({_text(value)}) has no value")
        return Affine(constant=number)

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
        return self._earlier(self.number(signal), 1 if steps is None else self._steps(steps))

    def _call_min_up_time(self, switch: ast.expr, steps: ast.expr) -> Condition:
        return self._lasts(self._switch(switch), True, self._steps(steps))

    def _call_min_down_time(self, switch: ast.expr, steps: ast.expr) -> Condition:
        return self._lasts(self._switch(switch), False, self._steps(steps))

    def _call_max_starts(self, switch: ast.expr, starts: ast.expr, steps: ast.expr) -> Condition:
        on, most = self._switch(switch), self._constant(starts)
        if most < 0:
            raise ProblemError(f"the number of starts must be at least 0, not {most:g}")
        start = self._logic.product(on, 1 - self._earlier(on, 1))
        before = (self._earlier(start, lag) for lag in range(1, self._steps(steps)))
        return at_most_zero(sum(before, start) - most)

    def _switch(self, tree: ast.expr) -> Affine:
        return self._logic.truth(is_one(self._binary(self.number(tree), tree)))

    def _lasts(self, switch: Affine, up: bool, steps: int) -> Condition:
        """It may go off only if it was on in each of the last steps. Staying as it is always meets this."""
        on = switch if up else 1 - switch
        stops = self._earlier(on, 1) - on
        parts = (at_most_zero(stops - self._earlier(on, lag)) for lag in range(2, steps + 1))
        return Lasting(tuple(parts), switch, up)

    def _steps(self, tree: ast.expr) -> int:
        steps = math.ceil(exact := round(self._constant(tree), 6))
        if not 1 <= steps <= LONGEST_MEMORY:
            raise ProblemError(f"the number of steps must be from 1 to {LONGEST_MEMORY:,}, not {steps}")
        self.rounded += [exact] * (exact != steps)
        return steps


def _text(tree: ast.expr) -> str:
    return f"{ast.unparse(tree):.60}"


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
