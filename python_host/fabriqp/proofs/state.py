"""A proposal, what the check makes of it, and what the check keeps for a whole search."""

from fabriqp.compiled.structs import Struct, floats, ints
from fabriqp.nnls.state import QP
from fabriqp.presolve.elimination import Basis
from fabriqp.presolve.model import Model
from fabriqp.presolve.reduction import Cost
from fabriqp.support.arrays import Floats, Ints

#: The share of the curvature that pays for a residual. The rest is left for the node's children.
SPENT = 1e-3


class Proof(Struct):
    model: Model
    basis: Basis
    cost: Cost
    qp: QP
    n: int
    rows: int
    rank: int

    #: The proposal: a point, as a step from the origin, and multipliers for some of the node solver's rows.
    step: Floats = floats("n")
    count: int
    row: Ints = ints("rows")
    y: Floats = floats("rows")
    #: The multipliers of the bounds on the variables that the equalities define.
    pivots: Floats = floats("rank")

    #: The Hessian times the step, the Lagrangian's gradient there, and the size of that gradient's terms.
    product: Floats = floats("n")
    residual: Floats = floats("n")
    terms: Floats = floats("n")
    #: The most that rounding takes from a sum of this check, as a share of its terms.
    rounding: float
    #: The Lagrangian, less all that rounding can have added to it.
    value: float

    #: Beside the bound, a point of the node pays ``slope_j`` for each unit that variable j is from the
    #: proposal's, and ``bend / 2`` times the square of its distance in the node solver's x.
    slope: Floats = floats("n")
    bend: float
    #: Whether a ray would be a proof but for variables without a near bound.
    is_open: int

    #: The node solver's origin, unless a review has moved it, and how many of its entries are not zero.
    origin: Floats = floats("n")
    moved: int
    #: At the origin: a lower bound on the cost, its gradient, and the size of that gradient's terms.
    origin_cost: float
    origin_gradient: Floats = floats("n")
    origin_terms: Floats = floats("n")
    #: The product of the last with ``reach``, and `origin.off_equalities`, which is negative until known.
    tilt: float
    origin_off: float
    #: Each row's value at the origin: two parts, and a bound on their error, which is negative until known.
    offset: Floats = floats("rows")
    offset_rest: Floats = floats("rows")
    offset_error: Floats = floats("rows")
    #: See `origin.from_origin`.
    error: float
    #: Row j of the Hessian has only its diagonal from this column on.
    extent: Ints = ints("n")

    #: See `curvature`.
    firmness: float
    reach: Floats = floats("n")
    stiffness: float
    distortion: float
    spread: float
    influence: Floats = floats("rank")
