"""Symmetric matrices of which only the lower triangle is kept, in rows that are whole cache lines long.

Each routine works on the leading ``m`` rows and columns. What lies above the diagonal is arbitrary.
"""

from fabriqp.compiled.routines import routine
from fabriqp.compiled.structs import LINE, Matrix
from fabriqp.compiled.vectors import add_multiple, copy, dot, set_multiple
from fabriqp.support.arrays import Floats


@routine
def lines(length: int) -> int:
    """The length rounded up to whole cache lines, which spares a loop its tail."""
    return (length + LINE - 1) & -LINE


@routine
def copy_triangle(target: Matrix, source: Matrix, m: int) -> None:
    for i in range(m):
        copy(target[i], source[i], lines(i + 1))


@routine
def read_column(K: Matrix, j: int, m: int, column: Floats) -> None:
    """It is padded with zeros."""
    copy(column, K[j], lines(j))
    for i in range(j, m):
        column[i] = K[i][j]
    for i in range(m, lines(m)):
        column[i] = 0.0


@routine
def add_outer(K: Matrix, factor: float, column: Floats, m: int) -> None:
    for i in range(m):
        add_multiple(K[i], factor * column[i], column, lines(i + 1))


@routine
def multiply(K: Matrix, vector: Floats, m: int, result: Floats) -> None:
    for i in range(m):
        result[i] = dot(K[i], vector, i + 1)
        add_multiple(result, vector[i], K[i], i)


@routine
def invert(K: Matrix, m: int, column: Floats) -> bool:
    """Replace a matrix by its inverse, one exchange of a variable at a time. False unless it is definite."""
    for j in range(m):
        read_column(K, j, m, column)
        pivot = column[j]
        if not pivot > 0.0:
            return False
        add_outer(K, -1 / pivot, column, m)
        set_multiple(K[j], 1 / pivot, column, lines(j))
        for i in range(j + 1, m):
            K[i][j] = column[i] / pivot
        K[j][j] = -1 / pivot
    for i in range(m):
        set_multiple(K[i], -1.0, K[i], lines(i + 1))
    return True


@routine
def eliminate_last(K: Matrix, m: int, column: Floats) -> None:
    """Leave the Schur complement of the last variable in the rows before it, and its row in ``column``."""
    read_column(K, m - 1, m, column)
    add_outer(K, -1 / column[m - 1], column, m - 1)


@routine
def has_positive_pivots(K: Matrix, m: int, column: Floats) -> bool:
    """Whether elimination runs to its end. It destroys the matrix."""
    while m > 0 and K[m - 1][m - 1] > 0.0:
        eliminate_last(K, m, column)
        m -= 1
    return m == 0


@routine
def swap(vector: Floats, i: int, j: int) -> None:
    vector[i], vector[j] = vector[j], vector[i]


@routine
def swap_variables(K: Matrix, i: int, j: int, m: int) -> None:
    """Exchange rows and columns i and j, where i comes first."""
    for k in range(i):
        K[i][k], K[j][k] = K[j][k], K[i][k]
    for k in range(i + 1, j):
        K[k][i], K[j][k] = K[j][k], K[k][i]
    for k in range(j + 1, m):
        swap(K[k], i, j)
    K[i][i], K[j][j] = K[j][j], K[i][i]
