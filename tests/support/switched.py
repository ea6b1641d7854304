"""Seeded problems in which binaries switch variables off, written in the many ways that people write them."""

import itertools

import numpy as np

import fabriqp
from fabriqp import Problem

#: Either sign by two rows, or through a bound on the magnitude; one sign, perhaps with a least size; and with
#: a budget.
FORMS = ("either", "magnitude", "positive", "negative", "least", "budget")


def draw(seed):
    """The form and the problem: switched variables, two that are always on, helpers, and the binaries."""
    rng, form = np.random.default_rng(seed), FORMS[seed % len(FORMS)]
    p = int(rng.integers(4, 8))
    x, helpers = p + 2, p * (form == "magnitude")
    n, unit = x + helpers + p, np.eye(x + helpers + p)
    F = rng.normal(size=(x + 3, x)) + rng.choice([0, 3]) * rng.normal(size=(x + 3, 1))
    F, size = F * 10 ** rng.uniform(-1, 1, x), 10 ** rng.uniform(-2, 2)
    target = F @ rng.normal(size=x) * size
    Q, c = np.pad(F.T @ F, (0, n - x)), np.r_[-F.T @ target, np.zeros(n - x)]
    off = rng.random(p) < 0.3  # these binaries switch off at 1
    c[-p:] = size**2 * rng.uniform(-0.05, 1, p) * rng.choice([0, 1, 10]) * (1 - 2 * off)
    lb, ub, rows = np.r_[np.full(n - p, -np.inf), np.zeros(p)], np.r_[np.full(n - p, np.inf), np.ones(p)], []

    def at_most(terms, times_on, k):
        """``terms <= times_on * on_k``, scaled and perhaps turned round."""
        scale = rng.choice([-4, -1, 0.5, 1])
        row, side = scale * (terms - times_on * (1 - 2 * off[k]) * unit[n - p + k]), scale * times_on * off[k]
        rows.append((row, -np.inf, side) if scale > 0 else (row, side, np.inf))

    for k in range(p):
        big, sign = size * rng.choice([1, 4, 64]), -1 if form == "negative" else 1
        if form == "magnitude":
            rows += [(unit[k] - unit[x + k], -np.inf, 0), (unit[k] + unit[x + k], 0, np.inf)]
            at_most(unit[x + k], big, k)
            continue
        at_most(sign * unit[k], big, k)
        if form in ("either", "least"):
            at_most(-unit[k], big if form == "either" else -big / 16, k)
        else:
            lb[k], ub[k] = sorted([0, sign * np.inf])
    if form == "budget":
        rows += [(unit[:x].sum(axis=0), size, size), (rng.normal(size=x) @ unit[:x], 0, np.inf)]
    if rng.random() < 0.7:
        most = int(rng.integers(1, p))
        rows.append(((1 - 2 * off) @ unit[n - p :], rng.choice([0, most]) - off.sum(), most - off.sum()))
    A, l, u = zip(*rows, strict=True)
    if rng.random() < 0.3:  # the residuals are variables, which come last
        m, G = len(F), np.c_[F, np.zeros((len(F), n - x)), -np.eye(len(F))]
        Q, c = np.diag(np.r_[np.zeros(n), np.ones(m)]), np.r_[np.zeros(x), c[x:], np.zeros(m)]
        sides = {"l": l, "u": u, "lb": np.r_[lb, [-np.inf] * m], "ub": np.r_[ub, [np.inf] * m]}
        return form, Problem(
            Q, c, A=np.pad(A, ((0, 0), (0, m))), G=G, g=target, integer=range(n - p, n), **sides
        )
    return form, Problem(Q, c, target @ target / 2, A=A, l=l, u=u, lb=lb, ub=ub, integer=range(n - p, n))


def every_subset(problem):
    """The feasible values of the binaries, and the least cost of each by ``nnls``, best first."""
    found = []
    with fabriqp.Solver(problem, engine="nnls", rel_gap=0, abs_gap=0) as solver:
        for values in itertools.product((0, 1), repeat=len(problem.integer)):
            lb, ub = problem.lb.copy(), problem.ub.copy()
            lb[problem.integer] = ub[problem.integer] = values
            solver.update(lb=lb, ub=ub)
            if (cost := solver.solve().objective) is not None:
                found.append((cost, values))
    costs, points = zip(*sorted(found), strict=True)
    return np.array(points), np.array(costs)
