"""Express a model in its free variables, and load it into the node solver."""

from math import exp, inf, log, sqrt

import numpy as np

from fabriqp.compiled.routines import routine
from fabriqp.compiled.structs import Struct, floats, ints
from fabriqp.compiled.vectors import add_multiple, copy, dot, fill
from fabriqp.nnls.state import QP
from fabriqp.presolve.elimination import Basis, add_term, finish_row, locate_origin, start_row
from fabriqp.presolve.model import Model, cost, sum_slope
from fabriqp.presolve.steep import is_steep, row_of
from fabriqp.presolve.sums import sum_of
from fabriqp.support.arrays import Floats, Ints
from fabriqp.support.tolerances import (
    ABSOLUTE_TOLERANCE,
    ACCUMULATED,
    CANCELLED,
    INFEASIBLE_MISS,
    RELATIVE_TOLERANCE,
)

#: A curvature below this share of a variable's nominal proximal weight counts as none.
FLAT = 1e-2


class Cost(Struct):
    """``1/2 w'Hw + c'w + constant``, with ``1/2 shift_j (z_j - base_j)(z_j - top_j)`` added.

    That term is zero for a variable that can only be ``base_j`` or ``top_j``.
    """

    n: int
    size: int
    H: Floats = floats("size", "size")
    c: Floats = floats("size")
    shift: Floats = floats("n")
    base: Floats = floats("n")
    top: Floats = floats("n")
    #: The proximal weight that each free variable gets if it needs one.
    nominal: Floats = floats("size")
    #: The cost of a typical move when the weights were set, and how many times that it now is.
    typical: float
    growth: float
    #: The size of the cost's terms near the solution, which no typical move exceeds; 0 until it is known.
    scale: float
    #: H plus the proximal weights, and then its factor; see `cholesky`.
    factor: Floats = floats("size", "size")
    is_diagonal: int
    #: ``D^-1/2``, and at the start of each line of U's columns, the first row in which they are not zero.
    scale_of_column: Floats = floats("size")
    first_row: Ints = ints("size")
    #: The rows of QZ that belong to basic variables.
    most: int
    QZ: Floats = floats("most", "size")


@routine
def _reduce_hessian_row(model: Model, basis: Basis, reduced: Cost, j: int, row: Floats) -> None:
    start_row(basis, row)
    for f in range(basis.free):
        row[f] = model.Q[j][basis.free_variable[f]]
    for r in range(basis.rank):
        add_term(basis, row, basis.basic[r], model.Q[j][basis.basic[r]])
    add_term(basis, row, j, reduced.shift[j])
    finish_row(basis, row)


@routine
def reduce_hessian(model: Model, basis: Basis, reduced: Cost, first: int, last: int) -> None:
    """Make these of the n rows, of which those of QZ come before those of H."""
    for r in range(first, min(last, basis.rank)):
        _reduce_hessian_row(model, basis, reduced, basis.basic[r], reduced.QZ[r])
    for f in range(max(first - basis.rank, 0), last - basis.rank):
        row = reduced.H[f]
        _reduce_hessian_row(model, basis, reduced, basis.free_variable[f], row)
        size = abs(row[f])
        for r in range(basis.rank):
            if basis.Z[r][f] != 0.0:
                add_multiple(row, basis.Z[r][f], reduced.QZ[r], basis.free)
                size += abs(basis.Z[r][f] * reduced.QZ[r][f])
        if abs(row[f]) <= CANCELLED * size:
            row[f] = 0.0


@routine
def reduce_linear_cost(model: Model, basis: Basis, reduced: Cost) -> float:
    """Set c for the present vectors, and return the constant."""
    origin = basis.origin
    locate_origin(model, basis)
    _round_fixed_integers(model, basis)
    constant = cost(model, origin)
    start_row(basis, reduced.c)
    for j in range(model.n):
        if basis.displaced:
            sum_slope(model, j, origin, 1.0)
            slope = sum_of(model.sum)
        else:
            slope = model.c[j] + (dot(model.Q[j], origin, model.n) if basis.rank else 0.0)
        above, below = origin[j] - reduced.base[j], origin[j] - reduced.top[j]
        constant += 0.5 * reduced.shift[j] * above * below
        add_term(basis, reduced.c, j, slope + 0.5 * reduced.shift[j] * (above + below))
    finish_row(basis, reduced.c)
    return constant


@routine
def _round_fixed_integers(model: Model, basis: Basis) -> None:
    """An integer that the equalities fix near enough to a whole number is that number, for every engine."""
    for r in range(basis.rank):
        j = basis.basic[r]
        if model.is_integer[j] and dot(basis.Z[r], basis.Z[r], basis.free) == 0.0:
            whole = np.rint(basis.origin[j])
            if abs(basis.origin[j] - whole) <= model.forgiven[j] + ACCUMULATED * basis.origin_size[j]:
                basis.origin[j] = whole


@routine
def _own_cost(model: Model, basis: Basis, reduced: Cost, f: int) -> float:
    width = model.width[basis.free_variable[f]]
    return (abs(reduced.c[f]) + abs(reduced.H[f][f]) * width) * width


@routine
def _typical_cost(model: Model, basis: Basis, reduced: Cost) -> float:
    logarithms, count = 0.0, 0
    for f in range(basis.free):
        if _own_cost(model, basis, reduced, f) > 0.0:
            logarithms += log(_own_cost(model, basis, reduced, f))
            count += 1
    return exp(logarithms / max(count, 1))


@routine
def weigh_variables(model: Model, basis: Basis, reduced: Cost, relative_weight: float) -> None:
    """A proximal weight is a small share of what a typical move of the variable costs, or of another's."""
    reduced.typical = _typical_cost(model, basis, reduced)
    for f in range(basis.free):
        size = max(_own_cost(model, basis, reduced, f), reduced.typical)
        size = min(size, reduced.scale) if reduced.scale else size
        reduced.nominal[f] = relative_weight * size / model.width[basis.free_variable[f]] ** 2


@routine
def weigh_flat_variables(basis: Basis, reduced: Cost, qp: QP) -> None:
    """Give a proximal weight to each variable that has next to no curvature, and shares none."""
    for f in range(basis.free):
        flat = 0.0 <= reduced.H[f][f] < FLAT * reduced.nominal[f]
        for other in range(basis.free if flat else 0):
            flat = flat and (other == f or reduced.H[f][other] == 0.0)
        qp.weight[basis.free_variable[f]] = reduced.nominal[f] if flat else 0.0


@routine
def add_weights(basis: Basis, reduced: Cost, qp: QP) -> None:
    qp.proximal = 0
    for f in range(reduced.size):
        copy(reduced.factor[f], reduced.H[f], reduced.size)
        if f >= basis.free:
            reduced.factor[f][f] = 1.0
        elif qp.weight[basis.free_variable[f]] > 0.0:
            reduced.factor[f][f] += qp.weight[basis.free_variable[f]]
            qp.proximal_row[qp.proximal] = basis.free_variable[f]
            qp.proximal += 1


@routine
def index_rows(qp: QP) -> None:
    """Find the norms of M's rows, and list the nonzeros of those that have few."""
    used = 0
    for i in range(qp.rows):
        row, count = qp.M[i], 0
        qp.norm[i] = sqrt(dot(row, row, qp.size))
        for f in range(qp.size):
            count += row[f] != 0.0
        qp.sparse_start[i], qp.sparse_end[i] = used, -1
        if 12 * count <= qp.size and used + count <= qp.entries:
            for f in range(qp.size):
                if row[f] != 0.0:
                    qp.sparse_column[used], qp.sparse_value[used] = f, row[f]
                    used += 1
            qp.sparse_end[i] = used


@routine
def load_vectors(model: Model, basis: Basis, reduced: Cost, qp: QP) -> None:
    """Bring the node solver's cost and sides up to date."""
    qp.constant = reduce_linear_cost(model, basis, reduced)
    reduced.growth = _typical_cost(model, basis, reduced) / reduced.typical if qp.proximal else 1.0
    fill(qp.cost, 0.0, qp.size)
    for f in range(basis.free):
        add_multiple(qp.cost, reduced.c[f], qp.M[basis.free_variable[f]], qp.size)
    qp.bounded = 0
    copy(qp.floor, model.implied_lo, model.n)
    copy(qp.ceiling, model.implied_hi, model.n)
    copy(qp.width, model.width, model.n)
    copy(qp.tolerance, model.tolerance, model.sides)
    copy(qp.forgiven, model.forgiven, model.sides)
    for place in range(model.steep):
        side, companion = model.n + model.steep_row[place], model.sides + place
        qp.tolerance[side] = max(qp.tolerance[side], RELATIVE_TOLERANCE * model.size[side])
        qp.tolerance[companion] = min(RELATIVE_TOLERANCE * model.light[side - model.n], ABSOLUTE_TOLERANCE)
        qp.forgiven[side] = INFEASIBLE_MISS * qp.tolerance[side]
        qp.forgiven[companion] = INFEASIBLE_MISS * qp.tolerance[companion]
    for i in range(qp.rows):
        qp.forgiven[i] += ACCUMULATED * _set_offset(model, basis, qp, i)


@routine
def _set_offset(model: Model, basis: Basis, qp: QP, i: int) -> float:
    """Find a row's value at the origin, and return the size of the terms behind that."""
    if i < model.n:
        qp.offset[i] = basis.origin[i]
        return basis.origin_size[i]
    row, offset, size = row_of(model, i), 0.0, 0.0
    first, last = model.start[row], model.start[row + 1]
    by_basics = last - first == model.n and not basis.displaced  # the row is full, and the others are at zero
    for place in range(basis.rank if by_basics else last - first if basis.rank or basis.displaced else 0):
        k = first + (basis.basic[place] if by_basics else place)
        if i < model.sides or not is_steep(model, row, k):
            offset += model.value[k] * basis.origin[model.column[k]]
            size += abs(model.value[k]) * basis.origin_size[model.column[k]]
    qp.offset[i] = offset
    return size


@routine
def _can_bind(qp: QP, i: int) -> bool:
    """A row without variables does if it misses its sides. It is then a ray, to be checked like any other."""
    if qp.norm[i] > 0.0:
        return qp.lo[i] > -inf or qp.hi[i] < inf
    return not qp.lo[i] - qp.forgiven[i] <= qp.offset[i] <= qp.hi[i] + qp.forgiven[i]


@routine
def reset_solver(model: Model, qp: QP) -> None:
    """Forget the last search, so that each one depends on the problem alone."""
    copy(qp.lo, model.lo, model.sides)
    copy(qp.hi, model.hi, model.sides)
    copy(qp.g, qp.cost, qp.size)
    copy(qp.centre, qp.offset, qp.n)
    fill(qp.clearance, 0.0, qp.rows)
    qp.live = qp.iterations = qp.spent = qp.rounds = qp.retrying = 0
    qp.solves += 1
    qp.sensitivity = 0.0
    for i in range(model.sides, qp.rows):
        qp.lo[i], qp.hi[i] = -inf, inf
    for varying in range(1, -1, -1):  # first the rows whose sides change from node to node
        qp.hot = qp.live
        for i in range(qp.rows):
            qp.touched[i] = 0
            in_turn = varying == (model.is_integer[i] if i < model.n else int(i >= model.sides))
            if in_turn and (varying or _can_bind(qp, i)):
                qp.order[qp.live] = i
                qp.live += 1
                qp.sensitivity = max(qp.sensitivity, qp.norm[i] / qp.tolerance[i])
