"""The largest diagonal that a definite Hessian can spare. For a factor model it is the specific variances."""

import numpy as np

from fabriqp.compiled.jit import kernel
from fabriqp.compiled.structs import Struct, floats, padded
from fabriqp.enumeration.triangle import add_outer, read_column
from fabriqp.support.arrays import Floats

#: The barrier falls from the first share of a variable's own curvature to the last, in so many sweeps.
FIRST, LAST, SWEEPS = 0.9, 0.003, 16


class _Spare(Struct):
    n: int
    room: int
    #: The inverse of the Hessian less the diagonal, as a lower triangle.
    K: Floats = floats("room", "room")
    #: What each variable could take if the others took nothing, and what it has.
    alone: Floats = floats("n")
    taken: Floats = floats("n")
    column: Floats = floats("room")


def largest_diagonal(Q: Floats) -> Floats:
    """It maximises ``sum(taken / alone) + barrier log det(Q - diag(taken))``, one variable at a time."""
    n = len(Q)
    spare = _Spare(n=n, room=padded(n))
    spare.K[:n, :n] = np.linalg.inv(Q)
    spare.alone[:] = 1 / spare.K.diagonal()[:n]
    for barrier in np.geomspace(FIRST, LAST, SWEEPS).tolist():
        _sweep(spare, barrier)
    return spare.taken.copy()


@kernel
def _sweep(spare: _Spare, barrier: float) -> None:
    for j in range(spare.n):
        variance = spare.K[j][j]
        possible = 1 / variance + spare.taken[j]
        left = min(barrier * spare.alone[j], 0.99 * possible)
        spare.taken[j] = possible - left
        read_column(spare.K, j, spare.n, spare.column)
        add_outer(spare.K, (1 / left - variance) / (variance * variance), spare.column, spare.n)
