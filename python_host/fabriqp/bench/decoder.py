"""A baseline: Schnorr and Euchner's textbook sphere decoder, compiled, one node at a time in float64.

It has no shift, no fees and no heuristic. The variables go in the order of their conditional variances, as in
V-BLAST, and rows are checked only at the leaves. It allows nothing for rounding, so it is no proof.
"""

import time
from math import inf

import numpy as np
from scipy.linalg import lapack, solve_triangular

from fabriqp.bench.records import Answer, Settings
from fabriqp.compiled.jit import kernel
from fabriqp.compiled.routines import compile_now, routine
from fabriqp.compiled.structs import Struct, borrowed, floats
from fabriqp.compiled.vectors import copy, dot
from fabriqp.problem import Problem
from fabriqp.support.arrays import Floats

_NODES_BETWEEN_LOOKS = 1 << 20


class _Decoder(Struct):
    """The cost is a constant and ``sum_k weight_k (z_k - start_k + L[k] @ z[:k])^2``."""

    n: int
    m: int
    L: Floats = borrowed(2)
    start: Floats = borrowed()
    weight: Floats = borrowed()
    lo: Floats = borrowed()
    hi: Floats = borrowed()
    A: Floats = borrowed(2)
    l: Floats = borrowed()
    u: Floats = borrowed()
    rel_gap: float
    abs_gap: float
    cutoff: float
    nodes: int
    level: int
    z: Floats = floats("n")
    best: Floats = floats("n")
    #: For each level: the cost above it, its centre, and the next values to try below and above that.
    above: Floats = floats("n")
    centre: Floats = floats("n")
    down: Floats = floats("n")
    up: Floats = floats("n")


def solve(problem: Problem, settings: Settings) -> Answer:
    """For a problem of rows alone."""
    if len(problem.integer) < len(problem.c):
        return Answer(status="skipped", message="it takes no continuous variables")
    compile_now(_search)
    began = time.perf_counter()
    if (prepared := _prepare(problem)) is None:
        return Answer(status="skipped", message="it needs a definite cost, or binaries alone")
    decoder, order = prepared
    decoder.rel_gap, decoder.abs_gap, decoder.cutoff = settings.rel_gap, settings.abs_gap, inf
    while decoder.level >= 0 and time.perf_counter() - began < settings.time_limit:
        _search(decoder, decoder.nodes + _NODES_BETWEEN_LOOKS)
    x = decoder.best[np.argsort(order)] if decoder.cutoff < inf else None
    status = "time_limit" if decoder.level >= 0 else "infeasible" if x is None else "optimal"
    return Answer(status=status, seconds=time.perf_counter() - began, x=x, nodes=decoder.nodes)


def _prepare(problem: Problem) -> tuple[_Decoder, Floats] | None:
    Q, c, lo, hi, n = problem.Q, problem.c, np.ceil(problem.lb), np.floor(problem.ub), len(problem.c)
    constant = problem.constant
    if lapack.dpotrf(Q)[1] and (hi - lo == 1).all():  # z^2 is linear on two values
        shift = 1e-6 * np.abs(Q).max() + 1e-9 - 1.05 * np.linalg.eigvalsh(Q)[0]
        Q, c, constant = Q + shift * np.eye(n), c - shift * (lo + hi) / 2, constant + shift * (lo @ hi) / 2
    if lapack.dpotrf(Q)[1]:
        return None
    K = np.linalg.inv(Q)
    w, order = -K @ c, np.zeros(n, int)
    for k in range(n):
        variance = K.diagonal().copy()
        variance[order[:k]] = inf
        order[k] = j = np.argmin(variance)
        K = K - np.outer(K[j], K[j] / K[j, j])
    R = np.linalg.cholesky(np.linalg.inv(Q)[np.ix_(order, order)])
    L = solve_triangular(R / R.diagonal(), np.eye(n), lower=True)
    decoder = _Decoder(n=n, m=len(problem.A))
    decoder.L, decoder.start, decoder.weight = np.ascontiguousarray(L), L @ w[order], 0.5 / R.diagonal() ** 2
    decoder.lo, decoder.hi, decoder.A = lo[order], hi[order], np.ascontiguousarray(problem.A[:, order])
    decoder.l, decoder.u, decoder.above[0] = problem.l - 1e-7, problem.u + 1e-7, constant + c @ w / 2
    return decoder, order


@kernel
def _search(decoder: _Decoder, until_nodes: int) -> None:
    k, z, down, up = decoder.level, decoder.z, decoder.down, decoder.up
    if decoder.nodes == 0:
        _enter(decoder, 0)
    while k >= 0 and decoder.nodes < until_nodes:
        centre = decoder.centre[k]
        downwards = down[k] >= decoder.lo[k] and (up[k] > decoder.hi[k] or centre - down[k] <= up[k] - centre)
        z[k] = down[k] if downwards else up[k]
        cost = decoder.above[k] + decoder.weight[k] * (z[k] - centre) ** 2
        if z[k] > decoder.hi[k] or cost >= decoder.cutoff:
            k -= 1
            continue
        down[k], up[k] = down[k] - downwards, up[k] + (not downwards)
        decoder.nodes += 1
        if k + 1 < decoder.n:
            k += 1
            decoder.above[k] = cost
            _enter(decoder, k)
        elif _meets_rows(decoder):
            decoder.cutoff = cost - max(decoder.abs_gap, decoder.rel_gap * abs(cost))
            copy(decoder.best, z, decoder.n)
    decoder.level = k


@routine
def _enter(decoder: _Decoder, k: int) -> None:
    centre = decoder.centre[k] = decoder.start[k] - dot(decoder.L[k], decoder.z, k)
    decoder.down[k] = min(max(np.floor(centre), decoder.lo[k] - 1), decoder.hi[k])
    decoder.up[k] = decoder.down[k] + 1


@routine
def _meets_rows(decoder: _Decoder) -> bool:
    meets = True
    for r in range(decoder.m):
        meets = meets and decoder.l[r] <= dot(decoder.A[r], decoder.z, decoder.n) <= decoder.u[r]
    return meets
