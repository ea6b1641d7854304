"""Sums of products in twice the precision, for the few places where large terms cancel."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from fabriqp.compiled.routines import routine
from fabriqp.compiled.structs import Struct
from fabriqp.support.arrays import Floats

#: Splits a float64 into two halves whose products are exact (Dekker, 1971).
_SPLITTER = 2.0**27 + 1


class Sum(Struct):
    """``rounded + lost``, where the second is what rounding has taken from the first."""

    rounded: float
    lost: float
    #: The size of the terms. The error of a sum of n is below ``(n EPSILON)^2`` times this.
    terms: float


@routine
def start_sum(total: Sum, first: float) -> None:
    total.rounded, total.lost, total.terms = first, 0.0, abs(first)


@routine
def add_product(total: Sum, a: float, b: float) -> None:
    a_high, b_high = _SPLITTER * a - (_SPLITTER * a - a), _SPLITTER * b - (_SPLITTER * b - b)
    a_low, b_low, product = a - a_high, b - b_high, a * b
    before, after = total.rounded, total.rounded + product
    added = after - before
    total.rounded = after
    total.terms += abs(product)
    total.lost += (before - (after - added)) + (product - added)
    total.lost += ((a_high * b_high - product) + a_high * b_low + a_low * b_high) + a_low * b_low


@routine
def sum_of(total: Sum) -> float:
    return total.rounded + total.lost


def less_products(sides: Floats, rows: Floats, values: Floats) -> Floats:
    """``sides - rows @ values``, by the same arithmetic on whole columns. Infinite sides stay so."""
    finite = np.isfinite(sides)
    total: Any = SimpleNamespace(rounded=np.where(finite, sides, 0.0), lost=np.zeros(sides.shape), terms=0.0)
    for j in np.flatnonzero(values):
        add_product(total, rows[:, j], -values[j])  # type: ignore[arg-type]
    return np.where(finite, total.rounded + total.lost, sides)
