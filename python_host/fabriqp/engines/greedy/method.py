"""Scale a relaxation for the greedy step in float32, and run jobs on it."""

from math import sqrt
from typing import Self

import numpy as np

from fabriqp.compiled.routines import compile_now
from fabriqp.engines.greedy.lane import FAR, OVERSTEP, Lane, search
from fabriqp.engines.greedy.sweeps import MOST_ROWS, WIDTH, key_of, singles
from fabriqp.engines.greedy.timing import NODE_STEPS, step_seconds
from fabriqp.engines.job import MOST_LEAVES, Job, Method, Outcome, Signal
from fabriqp.fabric.greedy.scaling.geometry import lagrangian, place, root_multipliers
from fabriqp.fabric.greedy.scaling.quantise import FLOAT_MARGIN
from fabriqp.presolve.relaxation import Relaxation, Root, root_cost
from fabriqp.search.perspective import tightest
from fabriqp.search.search import Search
from fabriqp.search.subtrees import Declined, Subtrees
from fabriqp.support.arrays import Floats

#: A node branches once no move is above this share of the radius, or after so many steps for each row.
TOLERANCE, CAP = 0.02, 4
#: The share where binaries have no curvature of their own, which makes the moves small; and that for a leaf.
FLAT_TOLERANCE, FINE_TOLERANCE = 0.008, 3e-4
#: The problem is scaled again once the gap has shrunk by this factor.
SHRINKAGE = 8.0
#: A tighter relaxation may leave no gap. It is scaled for at least this share of the host's.
LEAST_GAP = 0.01
#: What a multiplier has beyond so many radii stays in the cost, so that float32 can resolve the rest.
LARGEST_MULTIPLIER = 64.0
#: Each side gives way by this share of the radius, which covers the rounding of a proof however large y is.
SIDE_MARGIN = 1e-9


class GreedyMethod(Method):
    """A relaxation as a lane takes it. Raises Declined if the greedy step does not suit it.

    A discrete row is measured in its own units from an integer, so its sides are exact, and any other in
    radii. A multiplier is ``scale`` times the y of its frame, so a step on y is as long as the row's miss.
    """

    def __init__(self, relaxation: Relaxation, root: Root, cutoff: float) -> None:
        super().__init__()
        if relaxation.discrete > MOST_ROWS:
            raise Declined(f"the greedy step takes at most {MOST_ROWS} discrete variables", final=True)
        self.geometry = geometry = place(relaxation, root, cutoff, MOST_ROWS)
        self._root_cost, self._p = root_cost(relaxation, root), relaxation.discrete
        self._gap = gap = cutoff - self._root_cost
        self._cutoff, self._tolerance, self._pivot = cutoff, TOLERANCE, 0.5
        rows, discrete, radius = geometry.rows, geometry.discrete, sqrt(2 * gap)
        lo, hi = relaxation.lo[rows], relaxation.hi[rows]
        unit = radius * geometry.norms
        unit[:discrete] = 1.0
        M, norms = geometry.M / unit[:, None], geometry.norms / unit
        scale = OVERSTEP / norms**2

        wanted = root_multipliers(geometry, relaxation, root)
        at, most = lagrangian(geometry, relaxation, root, wanted), LARGEST_MULTIPLIER * radius * norms
        y = np.clip(wanted * unit / scale, -most, most)
        beyond = np.where(np.abs(y) == most, wanted - y * scale / unit, 0.0)
        side = np.where(beyond > 0, hi, np.where(beyond < 0, lo, at.activity))
        kept = float(beyond @ (at.activity - side) - np.abs(beyond) @ at.noise)
        self._base = at.cost + kept - FLOAT_MARGIN * gap

        anchor = at.activity.copy()
        self._anchor = anchor[:discrete] = np.rint(anchor[:discrete])
        t, noise = (at.activity - anchor) / unit, at.noise / unit + SIDE_MARGIN * radius * norms
        if not ((radius * norms > 1e-9) & (radius * norms < 1e5) & (noise < radius * norms)).all():
            raise Declined("the gap is too narrow or too wide for float32")
        self._rows = -(-len(rows) // WIDTH) * WIDTH
        sides = _above(np.array([anchor - lo, hi - anchor]) / unit)
        sides[:, :discrete] = np.floor(sides[:, :discrete])
        self._root = self._padded([t, y, -sides[0], sides[1]])
        self._origin = self._padded([y, t - noise, t + noise, scale])
        self._columns = -(M @ M.T) * scale[:, None]
        self._columns[np.abs(self._columns) < 1e-25] = 0.0  # subnormal numbers are slow
        self._weight = 1 / (radius * norms)
        # A triangle with the same products of rows halves the work of a proof.
        triangle = np.asarray(np.linalg.qr(M.T, mode="r")).T
        self._factor = triangle * (scale * sqrt((1 + FLOAT_MARGIN) / 2))[:, None]

    @classmethod
    def serving(cls, host: Search, cutoff: float) -> Self:
        """For the tightest relaxation of a search's problem."""
        relaxation, root = tightest(host)
        least = root_cost(relaxation, root) + LEAST_GAP * (cutoff - host.tree.root_bound)
        method = cls(relaxation, root, max(cutoff, least))
        method._cutoff = cutoff
        if host.form.qp.proximal:
            # Such a binary's value does not tell which child is cheaper, but the host has measured it.
            down, up = host.tree.rise.sum(axis=1) / np.maximum(host.tree.trials.sum(axis=1), 1)
            method._tolerance = FLAT_TOLERANCE
            method._pivot = min(max(up / (down + up), 0.2), 0.8) if down + up > 0 else 0.5
        compile_now(search)
        return method

    def is_too_coarse(self, cutoff: float) -> bool:
        return cutoff < self._cutoff and SHRINKAGE * (cutoff - self._root_cost) < self._gap

    def start(self) -> "_Worker":
        rows, (count, size), geometry = self._rows, self._factor.shape, self.geometry
        discrete, blocks = geometry.discrete, -(-size // WIDTH)
        depth = 2 * discrete + 32
        words = {"words": rows // 2, "frame": 2 * rows, "parts": 4 * rows, "block": WIDTH * rows}
        lane = Lane(
            rows=rows,
            **words,
            blocks=blocks,
            discrete=discrete,
            p=self._p,
            depth=depth,
            room=depth + MOST_LEAVES,
        )
        singles(lane.columns)[:count, :count] = self._columns
        singles(lane.weight)[:count] = self._weight
        singles(lane.worth)[:discrete] = np.maximum(geometry.weight / geometry.weight.max(), 1e-20)
        singles(lane.root)[:], lane.origin[:], lane.base = self._root, self._origin, self._base
        factor = np.zeros((rows, blocks * WIDTH))
        factor[:count, :size] = self._factor
        lane.factor[:] = factor.reshape(rows, blocks, WIDTH).swapaxes(0, 1).reshape(blocks, -1)
        lane.variable[:], lane.anchor[:] = geometry.rows[:discrete], self._anchor
        lane.cap, lane.overhead, lane.pivot = CAP * rows, NODE_STEPS, self._pivot
        return _Worker(lane, self._root_cost, self._gap, self._tolerance)

    def _padded(self, vectors: list[Floats]) -> Floats:
        matrix = np.zeros((len(vectors), self._rows))
        matrix[:, : len(vectors[0])] = vectors
        return matrix.ravel()


def _above(sides: Floats) -> Floats:
    """Rounded up to float32, and never subnormal."""
    return np.nextafter(np.clip(sides + 1e-25, -FAR, FAR).astype(np.float32), np.float32(np.inf))


class _Worker:
    def __init__(self, lane: Lane, root_cost: float, gap: float, tolerance: float) -> None:
        self._lane, self._root_cost, self._gap, self._tolerance = lane, root_cost, gap, tolerance

    def run(self, job: Job, signal: Signal) -> Outcome:
        lane, each = self._lane, step_seconds(self._lane.rows)
        lane.signal, lane.boxes = signal, len(job.boxes.bound)
        lane.lo, lane.hi, lane.bound = (np.array(part) for part in job.boxes[:3])
        shrinkage = sqrt(max((signal.cutoff - self._root_cost) / self._gap, 1 / SHRINKAGE))
        lane.rough, lane.fine = key_of(self._tolerance * shrinkage), key_of(FINE_TOLERANCE * shrinkage)
        least, most = (int(seconds / each) + 1 for seconds in (job.least_seconds, job.most_seconds))
        search(lane, least, most, job.most_nodes, job.most_leaves, job.calls)
        out = lane.out_lo, lane.out_hi, lane.out_bound
        leaves = Subtrees(*(part[: lane.leaves].copy() for part in out))
        rest = Subtrees(
            *(
                np.concatenate([part[lane.leaves : lane.reported], given[lane.started :]])
                for part, given in zip(out, job.boxes[:3], strict=True)
            )
        )
        seconds = each * (lane.steps + NODE_STEPS * lane.nodes)
        return Outcome(rest, leaves, signal.cutoff, seconds, lane.nodes, lane.steps)
