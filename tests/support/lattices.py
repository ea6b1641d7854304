"""Seeded problems for enumeration, each with all of its good points and their exact costs."""

import itertools
from fractions import Fraction

import numpy as np

from fabriqp import Problem

KINDS = ("plain", "binary", "skewed", "far", "rows", "equalities", "unbounded", "mixed", "linear")
#: So many of the best points are listed.
LISTED = 12


def draw(seed):
    """The kind, the problem, and the integers and costs of its best feasible points, best first."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    n = int(rng.integers(9, 14) if kind in ("binary", "linear") else rng.integers(3, 8))
    lb = rng.integers(-2, 1, n) * 1.0
    ub = lb + (1 if kind in ("binary", "linear") else rng.integers(1, 5, n))
    F = rng.normal(size=(n + 1, n)) * 10 ** rng.uniform(-0.5, 0.5, n)
    if kind == "skewed":
        F = np.linalg.qr(F)[0] * 10 ** rng.uniform(-4, 0, n) @ np.linalg.qr(rng.normal(size=(n, n)))[0]
    if kind == "far":
        offset = np.rint(10 ** rng.uniform(3, 8, n)) * rng.choice([-1, 1], n)
        lb, ub = lb + offset, ub + offset
    target, Q = rng.uniform(lb - 0.7, ub + 0.7), F.T @ F * 10 ** rng.uniform(-3, 3)
    if kind == "binary":
        Q = Q - np.diag(Q.diagonal() * rng.uniform(0, 2, n))
    Q = (Q + Q.T) / 2 * (kind != "linear")
    data = {"c": -Q @ target + rng.normal(size=n) * (kind == "linear"), "constant": target @ Q @ target / 2}
    points = np.array(list(itertools.product(*map(np.arange, lb, ub + 1))))
    if kind in ("rows", "equalities", "linear"):
        A = rng.integers(-9, 10, (int(rng.integers(1, 4)), n)) / rng.choice([1, 8])
        middle = A @ points[rng.integers(len(points))]
        width = rng.choice([0, 3] if kind == "equalities" else [0.5, 4, np.inf], len(A))
        data |= {"A": A, "l": middle - width, "u": middle + np.minimum(width, 2)}
        points = points[((data["l"] <= points @ A.T) & (points @ A.T <= data["u"])).all(axis=1)]
    if kind == "unbounded":
        return kind, *_sheared(rng, n)
    if kind == "mixed":
        return kind, *_with_continuous(rng, points, lb, ub)
    problem = Problem(Q, **data, lb=lb, ub=ub, integer=range(n))
    away = points - np.rint(target)
    rough = ((away @ Q) * away).sum(axis=1) / 2 + away @ (problem.c + Q @ np.rint(target))
    return kind, problem, *_best(problem, points[np.argsort(rough)[: 5 * LISTED]])


def _best(problem, points):
    exactly = np.vectorize(Fraction, otypes=[object])
    Q, c, z = exactly(problem.Q), exactly(problem.c), exactly(points)
    costs = (((z @ Q) * z).sum(axis=1) / 2 + z @ c + Fraction(problem.constant)).astype(float)
    order = np.argsort(costs, kind="stable")[:LISTED]
    return points[order][:, problem.integer], costs[order]


def _sheared(rng, n):
    """A nearly round cost, seen through a whole change of variables that makes it very skewed."""
    n, U = min(n, 5), np.eye(min(n, 5))
    for i, j in (rng.choice(n, 2, replace=False) for _ in range(3 * n)):
        U[i] += rng.choice([-2, -1, 1, 2]) * U[j]
    F, target = (np.eye(n) + 0.05 * rng.normal(size=(n, n))), rng.uniform(-0.5, 0.5, n)
    back = np.rint(np.linalg.inv(U))
    Q = (F @ U).T @ (F @ U)
    problem = Problem((Q + Q.T) / 2, -Q @ back @ target, integer=range(n))
    near = np.array(list(itertools.product(range(-2, 3), repeat=n)))
    near = near[np.argsort(np.square((near - target) @ F.T).sum(axis=1))[: 3 * LISTED]]
    return problem, *_best(problem, near @ back.T)


def _with_continuous(rng, points, lb, ub):
    """Four continuous variables come first. Equalities tie up to two of them, and their bounds are idle."""
    n, q = 4 + len(lb), int(rng.integers(3))
    F, G = rng.normal(size=(n + 2, n)), rng.normal(size=(q, n))
    Q, c, g = F.T @ F, 3 * rng.normal(size=n), rng.normal(size=q)
    system = np.block([[Q[:4, :4], G[:, :4].T], [G[:, :4], np.zeros((q, q))]])
    x = np.linalg.solve(system, np.c_[-c[:4] - points @ Q[4:, :4], g - points @ G[:, 4:].T].T)[:4].T
    z = np.c_[x, points]
    sides = {"lb": np.r_[[-1e4] * 4, lb], "ub": np.r_[[np.inf] * 4, ub]} | ({"G": G, "g": g} if q else {})
    problem = Problem(Q, c, integer=range(4, n), **sides)
    return problem, *_best(problem, z[np.argsort(((z @ Q) * z).sum(axis=1) / 2 + z @ c)[: 2 * LISTED]])
