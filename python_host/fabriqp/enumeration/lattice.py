"""Lattice reduction (Lenstra, Lenstra and Lovász, 1982): new whole variables that the cost couples less."""

from math import hypot

import numpy as np
from scipy.linalg import lapack

from fabriqp.compiled.jit import kernel
from fabriqp.compiled.structs import Struct, borrowed
from fabriqp.compiled.vectors import add_multiple
from fabriqp.support.arrays import Floats

#: Two vectors change places if that shortens the first, squared, to this share.
_LOVASZ = 0.99
#: Entries of the change of variables stay below this, so that their products are exact.
_LARGEST = 2.0**24


class _Basis(Struct):
    n: int
    #: Each row is a vector of the lattice: in orthogonal axes that make this a lower triangle, and in the old
    #: basis.
    L: Floats = borrowed(2)
    U: Floats = borrowed(2)


def reduction(H: Floats) -> Floats | None:
    """A whole U with a whole inverse, for which ``U'HU`` is nearer to diagonal. None if it gains little.

    Rounding can only make it a poorer choice: U is built from exact exchanges and whole multiples.
    """
    factor, failed = lapack.dpotrf(H, lower=1)
    if failed:
        return None
    basis = _Basis()
    basis.n, basis.L, basis.U = len(H), np.ascontiguousarray(factor), np.eye(len(H))
    _reduce(basis, 200 * len(H) ** 2)
    gain = np.log(H.diagonal() / np.square(basis.L).sum(axis=1)).sum()
    return basis.U.T if gain > 1 + len(H) / 8 else None


@kernel
def _reduce(basis: _Basis, most_steps: int) -> None:
    n, L, U, k = basis.n, basis.L, basis.U, 1
    for _ in range(most_steps):
        if k >= n:
            return
        for j in range(k - 1, -1, -1):
            times = np.rint(L[k][j] / L[j][j])
            if times != 0.0:
                for i in range(n):
                    if not abs(U[k][i] - times * U[j][i]) < _LARGEST:
                        return
                add_multiple(L[k], -times, L[j], j + 1)
                add_multiple(U[k], -times, U[j], n)
        length = hypot(L[k][k - 1], L[k][k])
        if length * length >= _LOVASZ * L[k - 1][k - 1] ** 2:
            k += 1
            continue
        cosine, sine = L[k][k - 1] / length, L[k][k] / length
        for i in range(n):
            L[k][i], L[k - 1][i], U[k][i], U[k - 1][i] = L[k - 1][i], L[k][i], U[k - 1][i], U[k][i]
        for i in range(k - 1, n):
            first, second = L[i][k - 1], L[i][k]
            L[i][k - 1], L[i][k] = cosine * first + sine * second, cosine * second - sine * first
        k = max(k - 1, 1)
