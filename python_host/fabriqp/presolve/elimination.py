"""Solve the equalities for some of the variables: ``z = origin + Z w``, where w is the others.

Gauss-Jordan elimination keeps each w a variable of the problem, and keeps sparse problems sparse.
"""

from math import sin

from fabriqp.compiled.routines import routine
from fabriqp.compiled.structs import Struct, floats, ints
from fabriqp.compiled.vectors import add_multiple, copy, dot, fill
from fabriqp.presolve.model import Model
from fabriqp.presolve.steep import is_steep, row_of
from fabriqp.presolve.sums import add_product, start_sum, sum_of
from fabriqp.support.arrays import Floats, Ints
from fabriqp.support.tolerances import CANCELLED as CANCELLED
from fabriqp.support.tolerances import EPSILON

_DEPENDENT = 1e-11
#: A term that cancelled in an entry of Z counts for this share in its size: it left only its own rounding.
_OWN_ROUNDING = 1e-2
#: A free variable is measured from its range, not from zero, if that lies so many widths away. For an
#: integer, one will do: its coefficients may be huge, and their rounding is multiplied by the distance.
_FAR = 1e3


class Basis(Struct):
    n: int
    sides: int
    #: The most equalities that can be independent, and how many are.
    most: int
    rank: int
    #: n - rank.
    free: int
    #: How far the elimination has come: through the sides, and then back through its own rows.
    progress: int

    #: Which sides are eliminated equalities.
    is_equality: Ints = ints("sides")
    #: The r-th independent equality, and the variable that it was solved for.
    pivot_side: Ints = ints("most")
    basic: Ints = ints("most")
    free_variable: Ints = ints("n")
    #: A free variable's index in w, or ``-1 - r`` for the r-th basic one.
    place: Ints = ints("n")
    #: The echelon rows, and in the end the basic variables' rows of Z, with the size of their terms.
    Z: Floats = floats("most", "n")
    Z_size: Floats = floats("most", "n")
    #: The largest of those sizes, with each variable measured in its width.
    gain: float
    #: ``steps[r][s]`` is the multiple of row s taken from row r; the diagonal holds the pivots.
    steps: Floats = floats("most", "most")
    #: The free variables' origin is here, unless their range is far away. Whether any is not at zero.
    near: Floats = floats("n")
    displaced: int
    origin: Floats = floats("n")
    #: The size of the terms that went into each entry of the origin, as their rounding would reach it.
    origin_size: Floats = floats("n")
    terms: Floats = floats("most")
    scratch: Floats = floats("n")


@routine
def eliminate(model: Model, basis: Basis, work: int) -> bool:
    """Go on for about so many multiplications. True once it is done."""
    while basis.progress < model.sides + basis.rank:
        if work < 0:
            return False
        i, r = basis.progress, model.sides + basis.rank - 1 - basis.progress
        basis.progress += 1
        if i >= model.sides:
            for s in range(r):
                basis.steps[s][r] = _clear(basis, s, r)
            work -= r * model.n
        elif basis.is_equality[i] and basis.rank < basis.most:
            _add_equality(model, basis, i)
            work -= basis.rank * model.n
    for j in range(model.n):
        if basis.place[j] == 0:
            basis.free_variable[basis.free], basis.place[j] = j, basis.free
            basis.free += 1
    for r in range(basis.rank):
        for f in range(basis.free):
            basis.Z[r][f] = -basis.Z[r][basis.free_variable[f]]
            cancelled = _OWN_ROUNDING * basis.Z_size[r][basis.free_variable[f]]
            basis.Z_size[r][f] = max(abs(basis.Z[r][f]), cancelled)
            gain = basis.Z_size[r][f] * model.width[basis.free_variable[f]] / model.width[basis.basic[r]]
            basis.gain = max(basis.gain, gain)
    return True


@routine
def _clear(basis: Basis, target: int, source: int) -> float:
    """Remove the source row's basic variable from the target row, and return the multiple taken."""
    row, pivot_row, taken = basis.Z[target], basis.Z[source], basis.Z_size[target]
    factor = row[basis.basic[source]]
    if factor != 0.0:
        for j in range(basis.n):
            entry = row[j] - factor * pivot_row[j]
            taken[j] = max(taken[j], abs(factor * pivot_row[j]))
            row[j] = entry if abs(entry) > CANCELLED * abs(row[j]) else 0.0
    return factor


@routine
def _add_equality(model: Model, basis: Basis, i: int) -> None:
    r = basis.rank
    row, size, continuous = basis.Z[r], 0.0, 0.0
    fill(basis.Z_size[r], 0.0, model.n)
    for j in range(model.n):
        row[j] = model.A[i - model.n][j] if i >= model.n else (1.0 if i == j else 0.0)
        size = max(size, abs(row[j]) * model.width[j])
        continuous = max(continuous, 0.0 if model.is_integer[j] else abs(row[j]) * model.width[j])
    for s in range(r):
        basis.steps[r][s] = _clear(basis, r, s)
    while True:
        pivot = _choose_pivot(model, basis, r, size, continuous if continuous > 0.0 else size)
        if pivot < 0 or abs(row[pivot]) > _inherited_rounding(basis, r, pivot):
            break
        row[pivot] = 0.0
    if pivot >= 0:
        basis.steps[r][r] = row[pivot]
        for j in range(model.n):
            row[j] /= basis.steps[r][r]
            basis.Z_size[r][j] /= abs(basis.steps[r][r])
        basis.pivot_side[r], basis.basic[r], basis.place[pivot] = i, pivot, -1 - r
        basis.rank += 1


@routine
def _inherited_rounding(basis: Basis, r: int, j: int) -> float:
    """What cancellation in the earlier rows may have left in an entry of row r."""
    size = 0.0
    for s in range(r):
        size = max(size, abs(basis.steps[r][s]) * basis.Z_size[s][j])
    return 4 * EPSILON * size


@routine
def _choose_pivot(model: Model, basis: Basis, r: int, size: float, continuous_size: float) -> int:
    """The largest continuous term, unless it has mostly cancelled and an integer's is far larger; or -1.

    Solved for the integer, ``x = 1e9 z`` would fix x only to 1e9 times the rounding of z. Continuous terms
    are measured against their own kind, so that a big M hides none.
    """
    row, continuous, integer = basis.Z[r], -1, -1
    largest, largest_integer = _DEPENDENT * continuous_size, _DEPENDENT * size
    for j in range(model.n):
        term = abs(row[j]) * model.width[j]
        if model.is_integer[j] and term > largest_integer:
            integer, largest_integer = j, term
        elif not model.is_integer[j] and term > largest:
            continuous, largest = j, term
    if continuous < 0 or integer < 0:
        return max(continuous, integer)
    has_cancelled = abs(row[continuous]) < 1e-3 * basis.Z_size[r][continuous]
    return integer if has_cancelled and largest_integer > 100 * largest else continuous


@routine
def locate_origin(model: Model, basis: Basis) -> None:
    """Place the free variables, and solve the equalities for the others to the last digit."""
    origin, change = basis.origin, basis.scratch
    basis.displaced = 0
    for j in range(model.n):
        origin[j] = basis.near[j] if basis.place[j] >= 0 else 0.0
        nearest = min(max(origin[j], model.implied_lo[j]), model.implied_hi[j])
        far = (1.0 if model.is_integer[j] and basis.rank else _FAR) * model.width[j]
        if basis.place[j] >= 0 and abs(nearest - origin[j]) > far:
            origin[j] = nearest
        basis.displaced |= origin[j] != 0.0
    for _ in range(2):
        for r in range(basis.rank):
            change[r] = _residual(model, basis, r)
        _replay(basis, change)
        for r in range(basis.rank):
            origin[basis.basic[r]] += change[r]
    for j in range(model.n):
        basis.origin_size[j] = abs(origin[j])
    # Adding up magnitudes would overstate this exponentially, so two arbitrary disturbances sample it.
    for sample in range(2):
        for r in range(basis.rank):
            change[r] = basis.terms[r] * sin(1.0 + (2.0 + 3.0 * sample) * r + sample)
        _replay(basis, change)
        for r in range(basis.rank):
            basis.origin_size[basis.basic[r]] += abs(change[r])


@routine
def _residual(model: Model, basis: Basis, r: int) -> float:
    """What the origin lacks of the r-th equality's side. It notes the size of the terms too."""
    i = basis.pivot_side[r]
    basis.terms[r] = abs(model.hi[i])
    if i < model.n:
        return model.hi[i] - basis.origin[i]
    start_sum(model.sum, model.hi[i])
    for k in range(model.start[i - model.n], model.start[i - model.n + 1]):
        if basis.origin[model.column[k]] != 0.0:
            add_product(model.sum, -model.value[k], basis.origin[model.column[k]])
            basis.terms[r] += abs(model.value[k] * basis.origin[model.column[k]])
    return sum_of(model.sum)


@routine
def _replay(basis: Basis, side: Floats) -> None:
    """Turn changes of the equalities' sides into those of the basic variables."""
    for r in range(basis.rank):
        side[r] = (side[r] - dot(basis.steps[r], side, r)) / basis.steps[r][r]
    for r in range(basis.rank - 1, 0, -1):
        for s in range(r if side[r] != 0.0 else 0):
            side[s] -= basis.steps[s][r] * side[r]


@routine
def weigh_equalities(basis: Basis, y: Floats, scratch: Floats) -> None:
    """Turn a row in the basic variables into the multiples of the equalities that add up to it."""
    copy(scratch, y, basis.rank)
    for r in range(basis.rank):
        y[r] = scratch[r]
        if y[r] != 0.0:
            add_multiple(scratch, -y[r], basis.steps[r], basis.rank)
    for r in range(basis.rank - 1, -1, -1):
        if y[r] != 0.0:
            y[r] /= basis.steps[r][r]
            add_multiple(y, -y[r], basis.steps[r], r)


@routine
def start_row(basis: Basis, reduced: Floats) -> None:
    """Begin to build ``a'Z`` from the terms of a."""
    fill(reduced, 0.0, basis.free)
    if basis.rank:
        fill(basis.scratch, 0.0, basis.free)


@routine
def add_term(basis: Basis, reduced: Floats, j: int, a: float) -> None:
    place = basis.place[j]
    if place >= 0:
        reduced[place] += a
    elif a != 0.0:
        add_multiple(reduced, a, basis.Z[-1 - place], basis.free)
        add_multiple(basis.scratch, abs(a), basis.Z_size[-1 - place], basis.free)


@routine
def finish_row(basis: Basis, reduced: Floats) -> None:
    """Make exact the zeros that cancellation left inexact."""
    size = basis.scratch
    for f in range(basis.free if basis.rank else 0):
        reduced[f] = reduced[f] if abs(reduced[f]) > CANCELLED * size[f] else 0.0


@routine
def reduce_side(model: Model, basis: Basis, i: int, reduced: Floats) -> None:
    """The row that side i has in terms of w. The companions of the steep rows follow the sides."""
    start_row(basis, reduced)
    if i < model.sides and basis.is_equality[i]:
        return
    if i < model.n:
        add_term(basis, reduced, i, 1.0)
        return
    row = row_of(model, i)
    for k in range(model.start[row], model.start[row + 1]):
        if i < model.sides or not is_steep(model, row, k):
            add_term(basis, reduced, model.column[k], model.value[k])
    finish_row(basis, reduced)
