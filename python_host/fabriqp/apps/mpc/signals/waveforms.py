"""Signals that are formulas of time."""

import ast
from collections.abc import Callable, Mapping
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from fabriqp.apps.mpc.signals.names import hint
from fabriqp.apps.mpc.signals.syntax import parse, quoting
from fabriqp.errors import ProblemError
from fabriqp.support.arrays import INFINITY, Floats

#: Functions of one number. A plant's formulas may apply them to constants.
FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    name: getattr(np, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "floor", "ceil", "sign")
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    **{ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide},
    **{ast.Pow: np.power, ast.Mod: np.mod, ast.FloorDiv: np.floor_divide},
    **{ast.USub: np.negative, ast.UAdd: np.positive, ast.Not: np.logical_not},
    **{ast.And: np.logical_and, ast.Or: np.logical_or, ast.Eq: np.equal, ast.NotEq: np.not_equal},
    **{ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal},
}
_OF_ONE, _OF_MANY = FUNCTIONS | {"abs": np.abs}, {"min": np.minimum, "max": np.maximum}


def waveform(what: str, text: str, steps: Any, sample_time: float | None) -> Floats:
    """A formula's value at each of these steps. ``t`` is in seconds, or in steps without a sample time."""
    # Fourteen digits put the third step of 0.1 at 0.3, where a comparison expects it.
    digits = 13 - int(np.log10(max(steps[-1], 1) * (sample_time or 1.0)))
    t = np.round(steps * (sample_time or 1.0), digits)
    names = {"t": t, "k": steps, "pi": np.pi} | ({"sample_time": sample_time} if sample_time else {})
    with quoting(what, text), np.errstate(all="ignore"):
        values = _value(parse(text), names) + 0 * t
        if not np.isfinite(values).all():
            raise ProblemError(f"it has no value at t = {t[~np.isfinite(values)][0]:g}")
    return values


def _value(tree: ast.expr, names: Mapping[str, Any]) -> Floats:
    def of(*parts: ast.expr) -> list[Floats]:
        return [_value(part, names) for part in parts]

    value: Any
    match tree:
        case ast.Constant(value=int(number) | float(number)):
            value = number if number < INFINITY else np.inf
        case ast.Name(id=name):
            if name not in names:
                raise ProblemError(f"{name!r} is not known: {hint(name, names, 'the names')}")
            value = names[name]
        case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _OPERATORS:
            value = _OPERATORS[type(sign)](*of(operand))
        case ast.BinOp(op=operator, left=left, right=right) if type(operator) in _OPERATORS:
            value = _OPERATORS[type(operator)](*of(left, right))
        case ast.BoolOp(op=word, values=operands):
            value = reduce(_OPERATORS[type(word)], of(*operands))
        case ast.Compare(left=left, ops=signs, comparators=rest) if set(map(type, signs)) <= set(_OPERATORS):
            tests = zip(signs, pairwise(of(left, *rest)), strict=True)
            value = reduce(np.logical_and, (_OPERATORS[type(sign)](*sides) for sign, sides in tests))
        case ast.IfExp(test=test, body=body, orelse=other):
            holds, first, second = of(test, body, other)
            value = np.where(holds, first, second)
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in _OF_ONE:
            value = _OF_ONE[name](*of(argument))
        case ast.Call(func=ast.Name(id=name), args=[_, *_] as arguments, keywords=[]) if name in _OF_MANY:
            value = reduce(_OF_MANY[name], of(*arguments))
        case ast.Call(func=ast.Name(id=name)) if name not in (known := [*_OF_ONE, *_OF_MANY]):
            raise ProblemError(f"{name!r} is no function: {hint(name, known, 'the functions')}")
        case _:
            raise ProblemError(f"{ast.unparse(tree):.60} has no meaning in a formula of time")
    return np.asarray(value, float)
