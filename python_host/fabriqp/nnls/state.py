"""A node's relaxation as a least-distance problem, and the active-set method's state."""

from fabriqp.compiled.structs import Struct, floats, ints
from fabriqp.support.arrays import Floats, Ints

#: How a solve ends. With CUT_OFF the bound reached the cutoff. With INFEASIBLE, ``column`` holds a ray
#: for the members and the row after them, which is excused. Until `proximal.finish`, another call goes on.
SOLVED, CUT_OFF, INFEASIBLE, UNBOUNDED, PAUSED, FAILED = range(6)


class QP(Struct):
    """``min 1/2 |x|^2 + cost'x + constant - 1/2 sum(weight_j (M_j x)^2)`` with ``lo <= Mx + offset <= hi``.

    With ``R'R`` the Hessian plus the diagonal ``weight`` that makes it definite, ``x = Rw`` and M is the
    rows times ``R^-1``. The first n rows are the problem's variables.
    """

    n: int
    rows: int
    #: The length of x, padded with zeros, and one more.
    size: int
    positions: int
    #: Room for the nonzeros of M's sparse rows.
    entries: int

    M: Floats = floats("rows", "size")
    norm: Floats = floats("rows")
    offset: Floats = floats("rows")
    lo: Floats = floats("rows")
    hi: Floats = floats("rows")
    #: The miss at which a row counts as violated, and the largest that does not prove infeasibility.
    tolerance: Floats = floats("rows")
    forgiven: Floats = floats("rows")
    cost: Floats = floats("size")
    constant: float
    #: Where a sparse row's nonzeros begin and end; a dense row ends at -1.
    sparse_start: Ints = ints("rows")
    sparse_end: Ints = ints("rows")
    sparse_column: Ints = ints("entries")
    sparse_value: Floats = floats("entries")

    #: The variables that have a proximal weight.
    proximal: int
    proximal_row: Ints = ints("n")
    weight: Floats = floats("n")
    centre: Floats = floats("n")
    #: A weight's share of its variable's own cost.
    relative_weight: float
    #: Whether it is known that the cost cannot fall for ever.
    bounded: int
    #: Bounds that the variables obey at every integral point, and their typical sizes.
    floor: Floats = floats("n")
    ceiling: Floats = floats("n")
    width: Floats = floats("n")
    #: The linear term of the present proximal problem, and its norm.
    g: Floats = floats("size")
    g_norm: float

    #: The working set: its rows are ``T' basis``, with orthonormal ``basis`` and triangular T. ``T[j]`` is
    #: column j. ``x = basis' h - g`` holds those rows at ``target``, and ``T y = -h``.
    active: int
    member: Ints = ints("positions")
    target: Floats = floats("positions")
    basis: Floats = floats("positions", "size")
    T: Floats = floats("positions", "size")
    h: Floats = floats("positions")
    x: Floats = floats("size")
    #: Multipliers of the right signs. ``sign`` is 1 on an upper side, -1 on a lower one, 0 on an equality.
    y: Floats = floats("positions")
    sign: Floats = floats("positions")
    #: For each row: 0, or `IN_SET`, or the number of the solve in which its tiny miss was forgiven.
    excused: Ints = ints("rows")
    #: The distance that x has moved since it was last computed afresh, and since it was last refined.
    drift: float
    unrefined: float
    #: The largest ``norm / tolerance``: how much an error in x matters.
    sensitivity: float

    #: The rows that can bind. The first ``hot`` have been active and are priced first.
    live: int
    hot: int
    order: Ints = ints("rows")
    touched: Ints = ints("rows")
    #: No cold row is violated while x is nearer to the anchor than that row's clearance.
    anchor: Floats = floats("size")
    clearance: Floats = floats("rows")

    #: The cost at x, and the bound on the node that the multipliers seem to prove.
    value: float
    bound: float
    #: See `penalties`.
    rise_down: float
    rise_up: float
    apart: Floats = floats("positions")
    solves: int
    iterations: int
    #: Iterations and proximal rounds of this attempt at the node, over all its pauses.
    spent: int
    rounds: int
    retrying: int
    #: The round after which to pause so that the weights can be reviewed; 0 for never.
    review_at: int
    #: Whether the multipliers are wanted, for which the proximal term must cease to pull.
    wants_multipliers: int
    #: A count of multiplications, and the count at which to pause.
    work: int
    pause_at: int
    column: Floats = floats("positions")
    direction: Floats = floats("size")
    previous: Floats = floats("size")
    descent: Floats = floats("size")
    product: Floats = floats("size")


IN_SET = -1
