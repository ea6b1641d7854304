"""Everything that a search keeps between two calls of its kernel."""

from fabriqp.compiled.structs import Struct, floats, ints
from fabriqp.nnls.state import QP
from fabriqp.presolve.model import Model
from fabriqp.proofs.state import Proof
from fabriqp.search.pool import Pool
from fabriqp.search.ranking import Ranking
from fabriqp.support.arrays import Floats, Ints
from fabriqp.support.tolerances import INTEGRAL as INTEGRAL

#: Why the kernel returned: the work is done or the call's share of it is; the batch wants relaxing; the
#: pool wants to grow; the node limit was reached; the root may be unbounded; `doubtful` needs a verdict; the
#: root has shown, with the point in `z`, that the set-up misjudged the variables' sizes; the check could not
#: confirm the ray or the solution of `doubtful`, which is open again.
FINISHED, RUNNING, RELAX, NEEDS_ROOM, NODE_LIMIT, UNBOUNDED_ROOT, DOUBTFUL, MISJUDGED = range(8)
UNPROVEN_RAY, UNPROVEN_BOUND = 8, 9
ORDERS = {"hybrid": 0, "depth": 1, "best": 2, "breadth": 3}
HYBRID, DEPTH, BEST, BREADTH = ORDERS.values()
BRANCHINGS = {"pseudocost": 0, "fractional": 1, "first": 2}
PSEUDOCOST, FRACTIONAL, FIRST = BRANCHINGS.values()


class Tree(Struct):
    model: Model
    qp: QP
    proof: Proof
    pool: Pool
    n: int
    p: int
    rows: int
    #: The largest batch, and 2 for down and up.
    batch: int
    directions: int

    order: int
    branching: int
    rel_gap: float
    abs_gap: float
    node_limit: int
    #: Above this many open nodes, the search goes depth first.
    crowded: int
    #: How many more probes may be solved.
    probes_left: int
    #: A dive ends as soon as it has beaten this.
    best_before_dive: float
    #: Values that the search tries first; NaN where there is none.
    guess: Floats = floats("p")

    best: float
    best_z: Floats = floats("n")
    #: How many of the best points are wanted. If several, the ranking holds them, and the last sets the
    #: cutoff.
    wanted: int
    ranking: Ranking
    cutoff: float
    #: The least bound of anything that was pruned, and of anything that defeated the node solver.
    pruned: float
    unresolved: float
    #: The box outside which the root's solution proves that there is nothing better.
    lo: Floats = floats("p")
    hi: Floats = floats("p")
    root_bound: float
    root_z: Floats = floats("n")
    root_y: Floats = floats("rows")
    #: A bound on the root, and the `Proof.slope` and `Proof.bend` that go with it.
    root_floor: float
    root_slope: Floats = floats("n")
    root_bend: float

    host_nodes: int
    engine_nodes: int
    failures: int
    #: The leaves that not even a second opinion could close.
    unproven: int
    created: int
    next_restart: int
    doubtful: int
    #: Whether the node in hand is solved exactly, and past the cutoff. It must resume so after a pause.
    exactly: int
    uncut: int
    #: Whether the node in hand has had its review, and how many more reviews of a bound may be in vain.
    reviewed: int
    review_credit: int
    #: Propagation is skipped for a while whenever it has long been in vain.
    propagation_credit: int

    #: The sum of cost rises for each unit pushed, and how many there were.
    rise: Floats = floats("directions", "p")
    trials: Floats = floats("directions", "p")
    #: Of the node just solved: its proven bound, and whether its discrete variables' values look whole.
    solved_bound: float
    is_integral: int
    values: Floats = floats("p")
    scores: Floats = floats("p")
    z: Floats = floats("n")
    box_lo: Floats = floats("n")
    box_hi: Floats = floats("n")

    #: The arrays of `search.engine.Batch`, and the node in each place.
    staged: int
    batch_node: Ints = ints("batch")
    batch_lo: Floats = floats("batch", "p")
    batch_hi: Floats = floats("batch", "p")
    batch_warm: Ints = ints("batch")
    batch_bound: Floats = floats("batch")
    batch_verdict: Ints = ints("batch")
    batch_row: Ints = ints("batch")
    batch_value: Floats = floats("batch")
    batch_down: Floats = floats("batch")
    batch_up: Floats = floats("batch")
    #: The engine's ceiling.
    ceiling: float
