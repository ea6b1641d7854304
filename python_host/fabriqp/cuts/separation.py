"""Choose the cuts that one round adds."""

from math import inf

import numpy as np

from fabriqp.cuts.covers import covers
from fabriqp.cuts.rounding import Corner, rounded, single_rows, tableau_rows
from fabriqp.cuts.rows import Cuts, Rows
from fabriqp.support.arrays import Floats

#: A cut must pass this far from the point, and the cosine of its angle to a deeper one be below this.
_LEAST_DEPTH, _PARALLEL = 1e-4, 0.98
_MOST_CUTS = 50


def separate(rows: Rows, z: Floats, y: Floats) -> Cuts:
    """The deepest cuts at a point, of which no two are nearly parallel."""
    with np.errstate(all="ignore"):  # what overflows proves no side
        corner = Corner(rows, z)
        single, tableau = single_rows(corner), tableau_rows(corner, y != 0)
        cuts = covers(rows, z).join(rounded(corner, np.concatenate([single, tableau])))
        # What the continuous variables ask of the integers, such as so many hours of heating in all.
        needs = np.concatenate([tableau, y[None, len(z) :]]) * rows.A[:, ~rows.is_integer].any(axis=1)
        sums = np.concatenate([single, needs[needs.any(axis=1)]])
        for towards in (1, -1):
            cuts = cuts.join(rounded(Corner(rows, z, towards), sums))
        length = np.linalg.norm(cuts.A, axis=1)
        depth = (cuts.l - cuts.A @ z) / length
    deep = np.flatnonzero((depth > _LEAST_DEPTH) & (depth < inf))
    deep = deep[np.argsort(-depth[deep], kind="stable")]
    normals = cuts.A[deep] / length[deep, None]
    is_parallel, is_open = normals @ normals.T > _PARALLEL, np.ones(len(deep), bool)
    chosen: list[int] = []
    while is_open.any() and len(chosen) < _MOST_CUTS:
        chosen.append(first := int(is_open.argmax()))
        is_open &= ~is_parallel[first]
    cuts = cuts.take(deep[chosen])
    scale = 2.0 ** -np.rint(np.log2(np.abs(cuts.A).max(axis=1)))  # which is exact
    return Cuts(cuts.A * scale[:, None], cuts.l * scale)
