"""The root's shift for a tree that relaxes every node. On two-valued variables it changes no point's cost."""

import numpy as np

from fabriqp.compiled.jit import kernel
from fabriqp.compiled.structs import padded
from fabriqp.enumeration import shift
from fabriqp.enumeration.piece import Integers, Piece, cut_out
from fabriqp.support.arrays import Floats

#: The sweeps, and the barrier as a multiple of what rounding costs for each variable.
SWEEPS, BARRIER = 8, 0.2


def best_shift(H: Floats, centre: Floats) -> Floats | None:
    """For ``(z - centre)'H(z - centre) / 2`` over zeros and ones. H stays definite with it."""
    n, whole = len(centre), Integers()
    piece = Piece(room=padded(n), rows=0)
    whole.n, whole.H, whole.g = n, H, -H @ centre
    whole.A, whole.side, piece.whole, piece.box_hi[:n] = np.zeros((0, n)), np.zeros(0), whole, 1.0
    found = _sweep(piece) and np.isfinite(piece.shift).all()
    return piece.shift[:n].copy() if found else None


@kernel
def _sweep(piece: Piece) -> bool:
    cut_out(piece)
    if not shift.start(piece):
        return False
    least = 0.0
    for turn in range(SWEEPS):
        loss = shift.rounding_loss(piece)
        least = least if turn else 0.05 * loss
        piece.barrier = BARRIER * max(loss, least) / piece.n
        if not piece.barrier > 0.0:
            return False
        shift.sweep(piece)
    return True
