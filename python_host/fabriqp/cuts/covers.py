"""Lifted cover inequalities (Balas; Wolsey; Zemel's table for the lifting), in whole numbers throughout.

If the binaries of a cover weigh more than a row can hold, they cannot all be 1.
"""

from bisect import bisect_right
from collections.abc import Iterator
from math import inf

import numpy as np

from fabriqp.cuts.rows import Cuts, Rows
from fabriqp.support.arrays import Floats

_MOST_ROWS, _MOST_TERMS = 20, 200


def covers(rows: Rows, z: Floats) -> Cuts:
    """A cut from each of the tightest rows, with the other variables at their most harmless bounds."""
    n = len(z)
    is_binary = rows.is_integer & (rows.hi[:n] - rows.lo[:n] == 1)
    found = [cut for a, room in _knapsacks(rows, z, is_binary) if (cut := _cut(rows, z, is_binary, a, room))]
    return Cuts(np.reshape([a for a, _ in found], (-1, n)), np.array([l for _, l in found], float))


def _knapsacks(rows: Rows, z: Floats, is_binary: np.ndarray) -> Iterator[tuple[Floats, list[float]]]:
    """Rows ``a z <= sum(room)`` that are nearly tight, and whose binaries differ in weight."""
    n = len(z)
    sizes = np.abs(rows.A[:, is_binary])
    heaviest, lightest = sizes.max(axis=1, initial=0.0), sizes.min(axis=1, initial=inf, where=sizes > 0)
    reach = np.abs(rows.A[:, is_binary & (np.abs(z - np.rint(z)) > 1e-4)]).max(axis=1, initial=0.0)
    mixed = np.flatnonzero((lightest < heaviest) & (np.count_nonzero(rows.A, axis=1) <= _MOST_TERMS))
    A, both = np.concatenate([rows.A[mixed], -rows.A[mixed]]), np.tile(mixed, 2)
    side = np.concatenate([rows.hi[n + mixed], -rows.lo[n + mixed]])
    harmless = np.where(A > 0, rows.lo[:n], np.where(A < 0, rows.hi[:n], 0.0))
    slack = side - (A * np.where(is_binary, z, harmless)).sum(axis=1)
    near = np.flatnonzero(slack < reach[both])
    for i in near[np.argsort(slack[near] / heaviest[both[near]], kind="stable")[:_MOST_ROWS]]:
        yield A[i], [side[i], rows.forgiven[both[i]]]


def _cut(
    rows: Rows, z: Floats, is_binary: np.ndarray, a: Floats, room: list[float]
) -> tuple[Floats, float] | None:
    used = np.flatnonzero(a)
    rest = np.where(a[used] > 0, rows.lo[used], rows.hi[used])
    one, *numbers = _whole([1.0, *room, *a[used].tolist(), *rest.tolist()])
    terms, bounds = numbers[2 : 2 + len(used)], numbers[2 + len(used) :]
    capacity = one * sum(numbers[:2]) - sum(term * bound for term, bound in zip(terms, bounds, strict=True))
    binary = np.flatnonzero(is_binary[used])
    used, rest = used[binary], rest[binary]
    taken = np.abs(z[used] - rest)
    lifted = lifted_cover([one * abs(terms[k]) for k in binary], capacity, taken.tolist())
    if lifted is None or np.abs(rest).max() > 1e9:  # below that, the side is a sum of small whole numbers
        return None
    cut = np.zeros(len(z))
    cut[used] = -np.sign(a[used]) * lifted[0]
    return cut, float(cut[used] @ rest - lifted[1])


def _whole(values: list[float]) -> list[int]:
    """The values, times one power of two."""
    ratios = [value.as_integer_ratio() for value in values]
    common = max(below for _, below in ratios)
    return [above * (common // below) for above, below in ratios]


def lifted_cover(weights: list[int], capacity: int, x: list[float]) -> tuple[list[int], int] | None:
    """``profits x <= most`` for all binary x with ``weights x <= capacity``, made to cut off the given x."""
    order = sorted(range(len(x)), key=lambda j: (-x[j], -weights[j]))
    cover, excess = [], -capacity
    for j in order:
        if excess <= 0:
            cover.append(j)
            excess += weights[j]
    if excess <= 0 or capacity < 0:
        return None
    for j in cover[::-1]:
        if weights[j] < excess:
            cover.remove(j)
            excess -= weights[j]
    profits, most = [int(j in cover) for j in range(len(x))], len(cover) - 1
    # The least weight with which the binaries so far earn each profit or more.
    lightest = [0]
    for weight in sorted(weights[j] for j in cover)[:most]:
        lightest.append(lightest[-1] + weight)
    for j in order:
        if not profits[j] and (gain := most + 1 - bisect_right(lightest, capacity - weights[j])):
            profits[j] = gain
            lightest = [min(old, weights[j] + lightest[max(k - gain, 0)]) for k, old in enumerate(lightest)]
    return profits, most
