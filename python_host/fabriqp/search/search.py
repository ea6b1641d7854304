"""Drive the tree's kernel: hand batches to the engine, grow the pool, watch the clock."""

from collections.abc import Callable
from math import floor, inf
from typing import Protocol, cast

import numpy as np

from fabriqp.compiled.routines import compile_now
from fabriqp.compiled.stopwatch import clock
from fabriqp.options import Options
from fabriqp.presolve import passes
from fabriqp.presolve.form import Form
from fabriqp.presolve.relaxation import Relaxation, Root
from fabriqp.proofs import curvature, review
from fabriqp.proofs.origin import measure_origin
from fabriqp.proofs.state import Proof
from fabriqp.result import Status
from fabriqp.search import kernels, state
from fabriqp.search.engine import Batch, Engine, Rounder
from fabriqp.search.nodes import MOST_UNPROVEN
from fabriqp.search.pool import PROPER, Pool
from fabriqp.search.ranking import Ranking
from fabriqp.search.state import Tree
from fabriqp.search.subtrees import Searcher, Subtrees
from fabriqp.search.tabu import wander
from fabriqp.support.arrays import Floats

LARGEST_BATCH = 128
#: The open nodes' share of memory. From half of it on, the search goes depth first.
POOL_BYTES = 160 << 20
#: The time that one unit of counted work stands for: about what it takes on one core of a server.
WORK_SECONDS = 6e-10
_NEVER = 1 << 60
#: Multiplications between two looks at the clock: a few milliseconds' worth, and the least.
_SLICE, _LEAST_SLICE = 20_000_000, 1_000_000
_PROGRESS_INTERVAL = 0.25
#: The proximal rounds after which a root is reviewed, for each review in turn.
_REVIEWS = (30, 60, 120, 240, 0)
#: An engine's set-up takes about this long for each row and squared variable.
_ENGINE_SECONDS = 3e-10
#: An engine's bounds rest on the problem without its equalities. So it gets none in which eliminating them
#: magnifies rounding more than this.
_MOST_GAIN = 1e5
_DEFEAT = (
    "rounding defeats the check of a relaxation. Look for nearly parallel rows, a nearly flat cost or very "
    "wide bounds, and rescale the problem"
)
#: Starts an engine on the host, for the rounding heuristic of a search whose own engine cannot run it.
RounderMaker = Callable[[Options, Relaxation, Root], Rounder]


class SecondOpinion(Protocol):
    """Settles what the node solver could not, by solving other problems."""

    def has_ray(self) -> bool:
        """Whether the relaxation's cost falls for ever along some direction."""
        ...

    def unbounded_or_infeasible(self) -> Status: ...

    def solve_box(self, lo: Floats, hi: Floats) -> tuple[float, Floats | None]:
        """A bound on a box of the discrete variables, and its best point if that is known."""
        ...


class Stopped(Exception):
    """The search cannot or must not go on."""

    def __init__(self, status: Status, message: str = "") -> None:
        self.status, self.message = status, message


class Search:
    """The tree of one form. Each :meth:`begin` starts it afresh."""

    def __init__(
        self, form: Form, engine: Engine | Searcher | None, host_rounder: RounderMaker | None = None
    ) -> None:
        compile_now(
            kernels.open_box,
            wander,
            passes.follow_widths,
            passes.select_rows,
            passes.imply_row_sides,
            curvature.bound_errors,
            measure_origin,
            kernels.begin,
            # These come last, to give the process that compiles them the most time.
            kernels.close_doubtful,
            kernels.advance,
        )
        self.form, self.host_rounder = form, host_rounder
        self._unfit = ""
        if engine and form.basis.gain > _MOST_GAIN:
            engine, self._unfit = None, "the equalities magnify rounding too much for an engine's bounds"
        #: An engine relaxes the nodes that the tree sends it, and a searcher is lent whole subtrees.
        self.engine = cast(Engine, engine) if hasattr(engine, "relax") else None
        self.searcher = None if self.engine else cast(Searcher | None, engine)
        engine = self.engine
        model, batch = form.model, LARGEST_BATCH if engine else 0
        self.tree = tree = Tree(n=model.n, p=model.p, rows=model.sides, batch=batch, directions=2)
        tree.model, tree.qp, tree.pool = model, form.qp, Pool(capacity=32 + 2 * batch, p=model.p)
        tree.proof = proof = Proof(n=model.n, rows=form.qp.rows, rank=form.basis.rank)
        proof.model, proof.basis, proof.cost, proof.qp = model, form.basis, form.cost, form.qp
        self._factorings = 0
        self._most_nodes = max(POOL_BYTES // (16 * model.p + 88), 4 * (model.p + LARGEST_BATCH))
        tree.crowded = self._most_nodes // 2
        if engine:
            self._batch = Batch(*(getattr(tree, f"batch_{name}") for name in Batch._fields))

    def begin(self, options: Options, started: float, second_opinion: SecondOpinion | None) -> None:
        tree = self.tree
        if (abs_gap := options.abs_gap_for(tree.model.cost_size)) != options.abs_gap:
            options = options.changed({"abs_gap": abs_gap})
        self.options, self.started, self._second_opinion = options, started, second_opinion
        self.deadline = options.deadline(started)
        self._next_progress = started + _PROGRESS_INTERVAL if options.progress else inf
        self._slice = max(int(min(_SLICE, 1e8 * (self.deadline - started))), _LEAST_SLICE)
        #: Whether the engine has begun, and whether the open nodes cover less than the whole problem.
        self.engaged = self.partial = False
        #: Why the engine was given no nodes, if it could have had some.
        self.idle_reason = self._unfit
        #: Whether a searcher has had subtrees, and the best bound that one has proven on all that is not
        #: closed.
        self.has_lent, self.lent_bound = False, -inf
        self._parked: Pool | None = None
        if self.searcher:
            self.searcher.begin()
        self._reviews = self._refinements = 0
        tree.qp.review_at = _REVIEWS[0]
        tree.rel_gap, tree.abs_gap = options.rel_gap, options.abs_gap
        tree.node_limit = _NEVER if options.node_limit is None else int(min(options.node_limit, _NEVER))
        tree.wanted = options.solutions
        if tree.wanted > 1:
            tree.ranking = Ranking(capacity=tree.wanted, n=tree.n)
        tree.order, tree.branching = state.ORDERS[options.order], state.BRANCHINGS[options.branching]
        self._open_root()

    def _open_root(self) -> None:
        if self._factorings != self.form.factorings:
            curvature.bound_errors(self.tree.proof)
            self._factorings = self.form.factorings
        measure_origin(self.tree.proof, False)
        kernels.begin(self.tree)

    def solved_relaxation(self) -> tuple[Relaxation, Root]:
        tree, basis = self.tree, self.form.basis
        relaxation, self._sides = self.form.relaxation()
        z = (tree.root_z - basis.origin)[basis.free_variable[: basis.free]]
        return relaxation, Root(z, tree.root_y[self._sides], self.form.qp.touched[self._sides] != 0)

    def engage(self) -> None:
        """Hand the solved root to the engine."""
        if not self.engine:
            return
        seconds = _ENGINE_SECONDS * self.tree.rows * self.form.basis.free**2
        if seconds > 0.1 and clock() + seconds > self.deadline:
            self.idle_reason = "the engine's set-up would have outlasted the time limit"
        else:
            relaxation, self._root = self.solved_relaxation()
            self.engine.begin(relaxation, self._root)
            self._exact_nodes_seen = self.tree.host_nodes
            self.engaged = True

    def probe(self, solves: int) -> None:
        """Solve the root if it is open, and at most so many of the probes that are."""
        self.tree.probes_left = solves
        self.explore(urgent_only=True)
        self.tree.probes_left = 0

    def explore(self, *, urgent_only: bool = False, until_work: float = inf) -> bool:
        """Search until no node is open, or else return False soon after so much counted work.

        Raises Stopped at a limit.
        """
        tree = self.tree
        while True:
            self.watch_clock()
            work = self._slice
            if until_work < inf:
                if (left := until_work - tree.qp.work) < 0 and tree.pool.urgent == 0:
                    return tree.pool.open == 0
                work = int(min(work, max(left, _LEAST_SLICE // 4)))
            event = kernels.advance(tree, 0 if urgent_only else self._capacity(), work, urgent_only)
            if event == state.RELAX:
                assert self.engine
                self.engine.relax(self._batch, tree.staged, tree.cutoff)
            elif event == state.FINISHED:
                return True
            elif event != state.RUNNING:
                self._handle(event)

    def watch_clock(self) -> None:
        """Report progress if it is due. Raises Stopped at the time limit."""
        if (now := clock()) >= self.deadline:
            raise Stopped(Status.TIME_LIMIT)
        if now >= self._next_progress:
            self._report_progress(now)

    @property
    def nodes_left(self) -> int:
        return self.tree.node_limit - self.tree.host_nodes - self.tree.engine_nodes

    def open_subtrees(self) -> Subtrees:
        """A copy of the open nodes that the proof needs."""
        pool = self.tree.pool
        nodes = np.flatnonzero(pool.kind[: pool.fresh] == PROPER)
        return Subtrees(pool.lo[nodes], pool.hi[nodes], pool.bound[nodes])

    def open_all(self, subtrees: Subtrees) -> None:
        """Open a node for each, with those of the lowest bounds first in line."""
        for at in np.argsort(-subtrees.bound, kind="stable").tolist():
            self.open_box(subtrees.lo[at], subtrees.hi[at], PROPER)
            pool = self.tree.pool
            node = pool.stack[pool.stacked - 1]
            pool.bound[node] = max(pool.bound[node], subtrees.bound[at])

    def close_all(self) -> None:
        """Drop the open nodes, for which the caller answers."""
        pool = self.tree.pool
        pool.fresh = pool.open = pool.stacked = pool.urgent = pool.heaped = 0

    def open_box(self, lo: Floats, hi: Floats, kind: int) -> None:
        """Open a node for a box of the discrete variables."""
        tree = self.tree
        if tree.pool.open == tree.pool.capacity:
            self._grow()
        tree.box_lo[: tree.p], tree.box_hi[: tree.p] = lo, hi
        kernels.open_box(tree, kind)

    def restrict(self, lo: Floats, hi: Floats) -> None:
        """Search only this box from now on, until :meth:`widen`."""
        self.partial = True
        self.close_all()
        self.open_box(lo, hi, PROPER)

    def widen(self) -> None:
        self.restrict(self.tree.lo, self.tree.hi)
        self.partial = False

    def outcome(self) -> tuple[Status, str]:
        """What a search that has run to its end has shown."""
        tree, bound = self.tree, self.bound()
        if tree.best == inf and bound == inf:
            return Status.INFEASIBLE, ""
        is_in_doubt = tree.unresolved < tree.cutoff or tree.unproven >= MOST_UNPROVEN
        if tree.wanted > 1 and tree.best < inf and is_in_doubt:
            return Status.FEASIBLE, f"one of the best points may be missing: {_DEFEAT}"
        if tree.best < inf and tree.best - bound <= max(tree.abs_gap, tree.rel_gap * abs(tree.best)):
            return Status.OPTIMAL, ""
        if not self.partial:
            if tree.best < inf:
                concavity = self.form.shifts.explain_gap()
                return Status.FEASIBLE, concavity or f"the point is not proven optimal: {_DEFEAT}"
            return Status.UNSOLVED, f"no point was found, nor a proof that there is none: {_DEFEAT}"
        if tree.best < inf:
            return Status.FEASIBLE, ""
        return Status.UNSOLVED, "the heuristic found no feasible point; the exact method may"

    def bound(self) -> float:
        """A lower bound on the optimum."""
        tree = self.tree
        best, step = tree.best, tree.model.cost_step
        bound = tree.root_bound
        if not self.partial:
            bound = min(tree.pruned, tree.unresolved, max(self.open_bound(), self.lent_bound))
        bound = min(bound - tree.model.excess if bound < inf else inf, best)
        if step and best - bound < 1e9 * step:  # every cost is a whole number of steps from the best
            bound = max(bound, best - step * floor((best - bound + 1e-9 * abs(best)) / step + 5e-4))
        return bound

    def open_bound(self) -> float:
        """The least bound of the host's own open nodes."""
        pool = self._parked or self.tree.pool
        used = slice(pool.fresh)
        return float(pool.bound[used].min(where=pool.kind[used] == PROPER, initial=inf)) if pool.open else inf

    def explore_aside(self, pool: Pool, boxes: Subtrees, work: float) -> Pool:
        """Add boxes to another pool, and search that for about so much work. Returns it, perhaps grown."""
        tree = self.tree
        self._parked, tree.pool = tree.pool, pool
        try:
            self.open_all(boxes)
            self.explore(until_work=tree.qp.work + work)
            return tree.pool
        finally:
            tree.pool, self._parked = self._parked, None

    def _capacity(self) -> int:
        """Batches grow with the tree, so that a small one wastes few nodes on a stale cutoff."""
        if not self.engaged:
            return 0
        assert self.engine
        tree = self.tree
        if tree.host_nodes != self._exact_nodes_seen:
            self._exact_nodes_seen = tree.host_nodes
            self._root.touched[:] = self.form.qp.touched[self._sides]
        tree.ceiling = self.engine.ceiling
        ramp = 16 + (tree.engine_nodes + tree.staged) // 2
        return min(self.engine.capacity(tree.cutoff), LARGEST_BATCH, ramp)

    def _handle(self, event: int) -> None:
        if event == state.NODE_LIMIT:
            raise Stopped(Status.NODE_LIMIT)
        if event == state.UNBOUNDED_ROOT:
            if self._second_opinion and self._second_opinion.has_ray():
                raise Stopped(self._second_opinion.unbounded_or_infeasible())
            self.form.qp.bounded = 1
            return None
        if event == state.NEEDS_ROOM:
            return self._grow()
        if event in (state.UNPROVEN_RAY, state.UNPROVEN_BOUND):
            return self._review(event == state.UNPROVEN_RAY)
        tree = self.tree
        if event == state.MISJUDGED:
            self._reviews += 1
            is_slow = tree.qp.rounds > 0
            return self._solve_root_again(tree.model.strictness if is_slow else None)
        if tree.p == 0 and tree.failures == 0 and self._refinements < 3:
            self._refinements += 1  # the first only gains digits; the others also tighten the tolerances
            return self._solve_root_again((tree.model.strictness, 1e-1, 1e-3)[self._refinements - 1])
        bound, z = -inf, None
        if self._second_opinion:
            bound, z = self._second_opinion.solve_box(
                tree.pool.lo[tree.doubtful], tree.pool.hi[tree.doubtful]
            )
        if z is not None:
            tree.z[:] = z
        kernels.close_doubtful(tree, bound, z is not None)

    def _review(self, is_ray: bool) -> None:
        """Check the doubtful node's proposal with more care. Unless that closes it, it is solved again."""
        tree, bounds = self.tree, self.tree.pool.bound
        if is_ray:
            bound = inf if review.is_infeasible(tree.proof, self.deadline) else -inf
        else:
            bound = review.refined_bound(tree.proof)
            tree.review_credit += 1 if bound > (bounds[tree.doubtful] + 9 * tree.qp.bound) / 10 else -1
        bounds[tree.doubtful] = max(bounds[tree.doubtful], bound)
        tree.reviewed = int(bound < tree.cutoff)
        tree.host_nodes += 1 - tree.reviewed

    def _solve_root_again(self, strictness: float | None) -> None:
        """Measure from the point that the root has reached. With a strictness, take sizes from it too."""
        tree, qp = self.tree, self.form.qp
        self.form.move_origin(tree.z)
        if strictness is not None and not self.form.resize(tree.z, strictness, self.deadline):
            raise Stopped(Status.TIME_LIMIT)
        iterations = qp.iterations
        self._open_root()
        qp.iterations, qp.review_at = iterations, _REVIEWS[self._reviews]

    def _grow(self) -> None:
        pool = self.tree.pool
        if pool.capacity >= self._most_nodes:
            raise Stopped(Status.NODE_LIMIT, "the open nodes fill their memory; bound the integer variables")
        # Untouched pages cost nothing, so the last step is a long one, which keeps the copy small.
        capacity = 4 * pool.capacity if 32 * pool.capacity < self._most_nodes else self._most_nodes
        try:
            self.tree.pool = pool.grown(capacity)
        except MemoryError:
            raise Stopped(Status.NODE_LIMIT, "there is no memory left for more open nodes") from None

    def _report_progress(self, now: float) -> None:
        assert self.options.progress
        tree, sense = self.tree, -1 if self.form.problem.maximize else 1
        self._next_progress = now + _PROGRESS_INTERVAL
        self.options.progress(
            nodes=tree.host_nodes + tree.engine_nodes,
            open_nodes=tree.pool.open,
            incumbent=sense * tree.best if tree.best < inf else None,
            bound=sense * self.bound(),
            seconds=now - self.started,
        )
