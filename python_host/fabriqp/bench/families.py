"""Seeded families of problems. ``instance(name, seed)`` gives the same problem on every machine.

The ``table`` and ``midway`` sizes are those of V. V. Naik, "Mixed-Integer Quadratic Programming
Algorithms for Embedded Control and Estimation", IMT Lucca, 2018: Tables 2 and 4, and section 2.6.4.
The order of the random draws defines the instances, so it must not change.
"""

from collections.abc import Callable
from fnmatch import fnmatchcase
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

from fabriqp.errors import ProblemError
from fabriqp.problem import Problem
from fabriqp.support.arrays import Floats

#: ``(lower, rows, upper)``; a side may be one number for all the rows.
Block = tuple[Any, Any, Any]


def _squared_error(model: Floats, target: Floats, linear: Any = 0.0, **constraints: Any) -> Problem:
    """Minimise ``|model z - target|^2 + linear'z``."""
    return Problem(2 * model.T @ model, linear - 2 * target @ model, float(target @ target), **constraints)


def _leading_binaries(variables: int, binaries: int) -> dict[str, Any]:
    binary = np.arange(variables) < binaries
    return {"lb": np.where(binary, 0, -np.inf), "ub": np.where(binary, 1, np.inf), "integer": binary}


def _rows(blocks: list[Block]) -> dict[str, Any]:
    """A, l and u."""
    matrices = [np.atleast_2d(rows) for _, rows, _ in blocks]
    l, u = (
        np.concatenate(
            [np.broadcast_to(b[side], len(rows)) for b, rows in zip(blocks, matrices, strict=True)]
        )
        for side in (0, 2)
    )
    return {"A": np.vstack(matrices), "l": l, "u": u}


def well_conditioned(rng: Generator, n: int, m: int, p: int, q: int, slack: float | None = None) -> Problem:
    """A Hessian of condition 10, with m rows, p binaries and q equalities that one point satisfies.

    The rows are wide and seldom active, unless they are to pass within ``slack`` of that point.
    """
    basis, _ = np.linalg.qr(rng.standard_normal((n, n)))
    hessian = basis * np.geomspace(10**-0.5, 10**0.5, n) @ basis.T
    A = 0.05 * rng.standard_normal((m, n))
    G = rng.standard_normal((q, n))
    point = np.concatenate([rng.integers(2, size=p), rng.standard_normal(n - p)])
    below, above = (slack or 100) * rng.random((2, m))
    middle = A @ point if slack else 0
    rows = _rows([(middle - below, A, middle + above), (G @ point, G, G @ point)])
    return Problem(hessian, rng.standard_normal(n), **rows, **_leading_binaries(n, p))


def all_positive(rng: Generator, n: int, m: int, p: int) -> Problem:
    """Entries from [0, 1), which make the Hessian ill-conditioned and the rows nearly parallel."""
    entries, lots = rng.random((2, n, n))
    factor = np.where(lots < 0.7, entries, 0)
    A = rng.random((m, n))
    l, u = rng.random((2, m)) + np.array([[-2], [2]])
    return Problem(factor @ factor.T, rng.standard_normal(n), A=A, l=l, u=u, **_leading_binaries(n, p))


def ternary(rng: Generator, n: int) -> Problem:
    """Least squares over {-1, 0, 1}: the switch positions of a three-level converter."""
    model = rng.standard_normal((n + 4, n))
    return _squared_error(model, model @ rng.uniform(-1, 1, n), lb=-1, ub=1, integer=range(n))


def best_subset(rng: Generator, features: int) -> Problem:
    """Regression that pays 0.7 for each coefficient it uses. The binaries have no curvature."""
    samples = rng.standard_normal((2 * features, features))
    truth = rng.uniform(-1, 1, features)
    truth[rng.random(features) >= 0.3] = 0
    response = samples @ truth + 0.3 * rng.standard_normal(2 * features)
    weight, used = np.split(np.eye(2 * features), 2)
    binary = used.any(axis=0)
    rows = _rows([(-np.inf, weight - used, 0), (0, weight + used, np.inf)])
    return _squared_error(
        samples @ weight, response, 0.7 * binary, **rows, lb=binary - 1, ub=1, integer=binary
    )


def disaggregation(rng: Generator, samples: int) -> Problem:
    """Explain a meter by four appliances, each off or at one of two powers, and seldom switched."""
    watts = np.array([[260, 4700], [128, 200], [120, 800], [39, 1900]]).ravel()

    def draw_states() -> Floats:
        modes = np.array([[rng.integers(3)] for _ in range(4)])
        return (modes == [1, 2]).ravel().astype(float)

    previous, readings = draw_states(), []
    for _ in range(samples):
        states = previous if rng.random() < 0.6 else draw_states()
        readings.append(watts @ states + 10 * rng.standard_normal())
    on = np.eye(8 * samples).reshape(samples, 8, -1)
    changes = np.vstack(list(np.diff(on, axis=0, prepend=0)))
    return _squared_error(
        np.vstack([watts @ on, 20 * changes]),
        np.concatenate([readings, 20 * np.pad(previous, (0, 8 * samples - 8))]),
        A=on.reshape(4 * samples, 2, -1).sum(axis=1),
        u=1,
        lb=0,
        ub=1,
        integer=range(8 * samples),
    )


def pwa_regression(rng: Generator, window: int) -> Problem:
    """Fit two affine models to 60 labelled samples and a window of unlabelled ones."""
    history, big_m = 60, 10
    draws = np.array(
        [[rng.uniform(-1, 2), rng.uniform(-1, 1), rng.normal(0, 0.025)] for _ in range(history + window)]
    )
    regressors = np.column_stack([np.ones(len(draws)), draws[:, :2]])
    planes = regressors @ np.array([[-0.1, 0.8, 0.4], [0.2, 0.5, 1.0]]).T
    labels, outputs = planes.argmax(axis=1), planes.max(axis=1) + draws[:, 2]

    z = np.eye(6 + 4 * window)
    predictions = np.einsum("tk,mkz->tmz", regressors, z[:6].reshape(2, 3, -1))
    residual, chosen = np.split(z[6:], 2)
    explained = predictions[history:].reshape(2 * window, -1) + residual
    recent, gate = outputs[history:].repeat(2), big_m * chosen
    rows = _rows(
        [
            (-np.inf, residual - gate, 0),
            (0, residual + gate, np.inf),
            (-np.inf, explained + gate, recent + big_m),
            (recent - big_m, explained - gate, np.inf),
            (1, chosen[::2] + chosen[1::2], 1),
        ]
    )
    counts = [6, 2 * window, 2 * window]
    return _squared_error(
        np.vstack([predictions[range(history), labels[:history]], 10**0.5 * residual]),
        np.pad(outputs[:history], (0, 2 * window)),
        **rows,
        lb=np.repeat([-5, -big_m, 0], counts),
        ub=np.repeat([5, big_m, 1], counts),
        integer=chosen.any(axis=0),
    )


def switched_mpc(rng: Generator, horizon: int) -> Problem:
    """One step of tracking a sine with the switched system of Bemporad and Morari (Automatica, 1999).

    Each stage has an input, a mode and the turned state. Only the input's effect has curvature.
    """
    initial, phase, big_m = rng.uniform(-2, 2, 2), rng.uniform(0, 30), 22
    cos, sin = 0.8 * np.cos(np.pi / 3), 0.8 * np.sin(np.pi / 3)
    left = np.array([[cos, -sin], [sin, cos]])
    # Affine expressions: the last column is the constant term.
    terms = np.eye(4 * horizon + 1)
    one, state = terms[-1], np.outer(initial, terms[-1])
    blocks: list[Block] = []
    tracked = []
    for push, mode, *turned in terms[:-1].reshape(horizon, 4, -1):
        blocks.append((-10, state[0] - 10 * mode, 0))
        for turn, inactive in ((left, one - mode), (left.T, mode)):
            miss = turned - turn @ state
            blocks += [(-np.inf, miss - big_m * inactive, 0), (0, miss + big_m * inactive, np.inf)]
        state = np.array([turned[0], turned[1] + push])
        blocks.append((-10, state[1], 10))
        tracked.append(state[1, :-1])
    rows = _rows(blocks)
    A, shift = rows["A"][:, :-1], rows["A"][:, -1]
    return _squared_error(
        np.array(tracked),
        np.sin((phase + np.arange(horizon)) / 5),
        A=A,
        l=rows["l"] - shift,
        u=rows["u"] - shift,
        lb=[-1, 0, -10, -11] * horizon,
        ub=[1, 1, 10, 11] * horizon,
        integer=range(1, 4 * horizon, 4),
    )


def cartpole(rng: Generator, horizon: int) -> Problem:
    """One step of balancing a pole, on a cart that is heading for a soft wall."""
    from fabriqp.apps.mpc import examples

    state = rng.uniform([-0.3, -0.03, -0.9, -0.1], [0, 0.03, -0.5, 0.1])
    with examples.cartpole(horizon).controller(engine="nnls") as controller:
        return controller.problem(state)


def qubo(rng: Generator, n: int) -> Problem:
    """An indefinite quadratic form in binaries, with whole coefficients up to 100."""
    couplings = np.triu(rng.integers(-100, 101, (n, n)), 1)
    return Problem(couplings + couplings.T, rng.integers(-100, 101, n), lb=0, ub=1, integer=range(n))


def detection(rng: Generator, n: int) -> Problem:
    """A receiver with as many antennas as senders recovers their four-level symbols from noise."""
    channel, symbols = rng.standard_normal((n, n)), rng.integers(0, 4, n)
    received = channel @ symbols + 0.26 * np.sqrt(n) * rng.standard_normal(n)
    return _squared_error(channel, received, lb=0, ub=3, integer=range(n))


def knapsack(rng: Generator, n: int, m: int) -> Problem:
    """Least squares over binaries, with m capacities that each hold 45% of the items' weight."""
    model = rng.standard_normal((n + 8, n))
    target, weights = model @ rng.random(n), rng.integers(1, 40, (m, n))
    capacity = np.floor(0.45 * weights.sum(axis=1))
    return _squared_error(model, target, A=weights, u=capacity, lb=0, ub=1, integer=range(n))


def fir(rng: Generator, n: int) -> Problem:
    """The 8-bit coefficients of a symmetric low-pass filter with 2n taps."""
    corner, frequencies = rng.uniform(0.6, 1.6), np.linspace(0, np.pi, 16 * n)
    passed, stopped = frequencies < corner, frequencies > corner + 5 / n
    response = np.cos(frequencies[passed | stopped, None] * (np.arange(n) + 0.5))
    return _squared_error(
        response, np.where(passed, 250.0, 0.0)[passed | stopped], lb=-128, ub=127, integer=range(n)
    )


def correlated_subset(rng: Generator, features: int) -> Problem:
    """Best-subset regression with few samples, and neighbouring regressors correlated by 0.6."""
    index = np.arange(features)
    correlation = 0.6 ** np.abs(index - index[:, None])
    samples = rng.standard_normal((features + 10, features)) @ np.linalg.cholesky(correlation).T
    truth = rng.uniform(-1, 1, features)
    truth[rng.random(features) >= 0.4] = 0
    response = samples @ truth + 0.6 * rng.standard_normal(features + 10)
    weight, used = np.split(np.eye(2 * features), 2)
    binary = used.any(axis=0)
    rows = _rows([(-np.inf, weight - 1.5 * used, 0), (0, weight + 1.5 * used, np.inf)])
    bounds = {"lb": np.where(binary, 0, -np.inf), "ub": np.where(binary, 1, np.inf)}
    return _squared_error(samples @ weight, response, 0.7 * binary, **rows, **bounds, integer=binary)


def portfolio(rng: Generator, assets: int, most_held: int) -> Problem:
    """The least risk for a return of 10%, in a market of five factors, with at most 30% in one asset."""
    loadings = 0.12 * rng.standard_normal((5, assets))
    loadings[0] += 0.15
    covariance = loadings.T @ loadings + np.diag(rng.uniform(0.1, 0.3, assets) ** 2)
    returns, (share, held) = rng.uniform(0.04, 0.14, assets), np.split(np.eye(2 * assets), 2)
    blocks: list[Block] = [(-np.inf, share - 0.3 * held, 0), (1, share.sum(axis=0), 1)]
    rows = _rows([*blocks, (-np.inf, held.sum(axis=0), most_held), (0.1, returns @ share, np.inf)])
    risk = 200 * share.T @ covariance @ share
    return Problem(risk, np.zeros(2 * assets), **rows, lb=0, ub=1, integer=held.any(axis=0))


# Variables, rows, binaries and equalities.
_TABLE_2 = [
    (10, 100, 2, 2),
    (50, 25, 5, 3),
    (50, 150, 10, 5),
    (100, 50, 2, 5),
    (100, 200, 15, 5),
    (150, 100, 5, 5),
    (150, 200, 20, 5),
    (200, 50, 15, 6),
]
_TABLE_4 = [
    (10, 5, 2),
    (10, 100, 2),
    (50, 25, 5),
    (50, 200, 10),
    (100, 50, 2),
    (100, 200, 15),
    (150, 100, 5),
    (150, 300, 20),
]

FAMILIES: dict[str, Callable[[Generator], Problem]] = {
    **{f"table2-{n}-{m}-{p}": partial(well_conditioned, n=n, m=m, p=p, q=q) for n, m, p, q in _TABLE_2},
    **{f"table4-{n}-{m}-{p}": partial(all_positive, n=n, m=m, p=p) for n, m, p in _TABLE_4},
    "tight-50-100-20": partial(well_conditioned, n=50, m=100, p=20, q=5, slack=0.3),
    "midway-60-60-50": partial(well_conditioned, n=60, m=60, p=50, q=8),
    "midway-90-80-70": partial(well_conditioned, n=90, m=80, p=70, q=8),
    "ternary-24": partial(ternary, n=24),
    "ternary-30": partial(ternary, n=30),
    "subset-24": partial(best_subset, features=24),
    "disaggregation-2": partial(disaggregation, samples=2),
    "pwa-5": partial(pwa_regression, window=5),
    "switched-mpc-10": partial(switched_mpc, horizon=10),
    "cartpole-6": partial(cartpole, horizon=6),
}

#: The sizes on which the thesis reports.
THESIS = [name for name in FAMILIES if name.startswith("table")]
#: Thousands of nodes a solve, which is where a fabric can pay.
BIG_TREES = ["midway-60-60-50", "midway-90-80-70", "ternary-24", "ternary-30", "subset-24"]
#: Tens of thousands of nodes and more, which repay the set-up of a searcher of subtrees. Peers can take
#: minutes on them, so they are not part of ``all``.
DEEP_TREES: dict[str, Callable[[Generator], Problem]] = {
    "ternary-40": partial(ternary, n=40),
    "qubo-56": partial(qubo, n=56),
    "detection-44": partial(detection, n=44),
    "knapsack-48": partial(knapsack, n=48, m=5),
    "fir-48": partial(fir, n=48),
    "subset-40": partial(correlated_subset, features=40),
    "portfolio-60": partial(portfolio, assets=60, most_held=7),
}
#: Beyond solvers that relax every node.
HARD_TREES: dict[str, Callable[[Generator], Problem]] = {
    "ternary-64": partial(ternary, n=64),
    "qubo-140": partial(qubo, n=140),
    "detection-84": partial(detection, n=84),
    "knapsack-72": partial(knapsack, n=72, m=5),
    "fir-92": partial(fir, n=92),
    "subset-60": partial(correlated_subset, features=60),
    "portfolio-200": partial(portfolio, assets=200, most_held=10),
}
EVERY = FAMILIES | DEEP_TREES | HARD_TREES
GROUPS = {
    "all": list(FAMILIES),
    "thesis": THESIS,
    "big-trees": BIG_TREES,
    "deep-trees": list(DEEP_TREES),
    "hard-trees": list(HARD_TREES),
}


def select(pattern: str) -> list[str]:
    """The families in a group, or those whose names match a pattern such as ``table2-*``.

    A pattern reaches the deep trees only if it matches no smaller family, and likewise the hard ones.
    """
    for names in (FAMILIES, DEEP_TREES, HARD_TREES):
        if found := GROUPS.get(pattern) or [name for name in names if fnmatchcase(name, pattern)]:
            return found
    raise ProblemError(f"no family matches {pattern!r}; choose from {', '.join([*GROUPS, *EVERY])}")


def instance(name: str, seed: int) -> Problem:
    """The problem of that family and seed."""
    if name not in EVERY:
        raise ProblemError(f"unknown family {name!r}; the families are {', '.join(EVERY)}")
    return EVERY[name](np.random.default_rng(seed))
