"""The compiled steps of the set-up, in the order in which it takes them."""

from fabriqp.compiled.jit import kernel
from fabriqp.compiled.structs import Struct, floats, ints
from fabriqp.nnls.state import QP
from fabriqp.presolve import cholesky, lattice, reduction, scaling, tightening
from fabriqp.presolve.elimination import Basis, eliminate, reduce_side
from fabriqp.presolve.model import Model, compress_rows
from fabriqp.presolve.reduction import Cost
from fabriqp.presolve.steep import find_steep_rows
from fabriqp.support.arrays import Floats, Ints


@kernel
def compress(model: Model, first: int, last: int) -> None:
    compress_rows(model, first, last)


@kernel
def analyse(model: Model, first: bool, propagate: bool, big_m_gain: float) -> bool:
    """Presolve the sides, and at first the rows too. False proves the model infeasible."""
    tightening.reset_sides(model)
    if first:
        scaling.estimate_widths(model)
        scaling.size_rows(model)
    scaling.set_tolerances(model)
    if not tightening.sides_are_ordered(model) or (propagate and not tightening.tighten_sides(model)):
        return False
    if first:
        if model.column_start[model.n] > 0:
            tightening.tighten_big_m(model, big_m_gain)
        if model.tightened:
            scaling.estimate_widths(model)
            scaling.size_rows(model)
        find_steep_rows(model)
        if model.tightened or model.steep:
            scaling.set_tolerances(model)
    model.cost_step = lattice.cost_step(model) if propagate and model.p > 0 else 0.0
    return True


@kernel
def follow_widths(model: Model) -> None:
    scaling.size_rows(model)
    scaling.set_tolerances(model)


@kernel
def solve_equalities(model: Model, basis: Basis, work: int) -> bool:
    return eliminate(model, basis, work)


@kernel
def reduce_cost(model: Model, basis: Basis, cost: Cost, qp: QP, first: int, last: int) -> None:
    """Reduce these rows of the Hessian. After the last, choose proximal weights for the flat variables."""
    reduction.reduce_hessian(model, basis, cost, first, last)
    if last == model.n:
        reduction.reduce_linear_cost(model, basis, cost)
        reduction.weigh_variables(model, basis, cost, qp.relative_weight)
        reduction.weigh_flat_variables(basis, cost, qp)


@kernel
def reduce(model: Model, basis: Basis, cost: Cost, qp: QP, first: int, last: int) -> None:
    """Fill these rows of M, and with the first of them ``cost.factor``, ready to be factored."""
    if first == 0:
        reduction.add_weights(basis, cost, qp)
    for i in range(first, last):
        reduce_side(model, basis, i, qp.M[i])


@kernel
def divide(cost: Cost, qp: QP, first: int, last: int) -> bool:
    """Divide these rows of M by the factor, which is made with the first. False if there is none."""
    if first == 0 and not cholesky.factorise(cost):
        return False
    cholesky.divide(cost, qp.M, first, last)
    return True


@kernel
def index(basis: Basis, cost: Cost, qp: QP) -> bool:
    """Prepare M for use. False if the Hessian that was factored is too nearly singular."""
    reduction.index_rows(qp)
    for f in range(basis.free):
        if not qp.norm[basis.free_variable[f]] ** 2 * cost.nominal[f] < 1e2 / reduction.FLAT:
            return False
    return True


@kernel
def load(model: Model, basis: Basis, cost: Cost, qp: QP) -> None:
    scaling.size_cost(model)
    reduction.load_vectors(model, basis, cost, qp)


class Selection(Struct):
    """Some of a model's sides, and their rows in the free variables."""

    count: int
    free: int
    side: Ints = ints("count")
    A: Floats = floats("count", "free")


@kernel
def select_rows(model: Model, basis: Basis, chosen: Selection) -> None:
    for k in range(chosen.count):
        reduce_side(model, basis, chosen.side[k], chosen.A[k])


@kernel
def imply_row_sides(model: Model) -> None:
    tightening.imply_row_sides(model)
