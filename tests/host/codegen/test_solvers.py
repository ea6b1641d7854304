"""Generated solvers against fabriqp's own, on random problems whose vectors change."""

import ctypes
import itertools
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest

import fabriqp
from fabriqp import Problem, ProblemError
from fabriqp.codegen import generate
from support.generated import Library, compile_c, run_selftest

OPTIMAL, FEASIBLE, INFEASIBLE, UNSOLVED = range(4)
KINDS = ("definite", "singular", "linear", "indefinite", "free")


def random_problem(rng, kind):
    """Four binaries, two integers and five reals, with big-M, ranged, equality and two-valued rows."""
    n = 11
    root = rng.normal(size=({"singular": 4, "linear": 0}.get(kind, n + 2), n))
    lb, ub = np.r_[np.zeros(4), -3, -3, np.full(5, -4.0)], np.r_[np.ones(4), 3, 3, np.full(5, 4.0)]
    if kind == "free":  # one real has neither curvature nor bounds, and only the equality holds it
        root[:, -1], lb[-2:], ub[-2:] = 0.0, -np.inf, np.inf
    Q = root.T @ root
    if kind == "indefinite":
        Q[:4, :4] -= 30 * np.ones((4, 4))
    A = np.vstack([rng.normal(size=(5, n)) * (rng.random((5, n)) < 0.6), np.eye(3, n, 6) - 4 * np.eye(3, n)])
    sense = rng.choice([-1, 1])
    return Problem(
        sense * Q,
        5 * rng.normal(size=n),
        1.5,
        A=A,
        l=np.r_[-rng.uniform(0, 3, 5), np.full(3, -np.inf)],
        u=np.r_[rng.uniform(0, 3, 5), np.zeros(3)],
        G=rng.normal(size=(1, n)) + 3 * np.eye(1, n, n - 1),
        g=[0.5],
        lb=lb,
        ub=ub,
        integer=range(6),
        either=(rng.normal(size=(1, n)), [-1], [1]),
        maximize=bool(sense < 0),
    )


def compare(folder, kind, seed, real, updates):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    problem = random_problem(rng, kind)
    library, x, statuses = Library(generate(problem, folder, real=real)), None, []
    loose = 2e-4 if real == "double" else 1e-3
    for _ in range(updates):
        shift = rng.normal(size=8) * rng.choice([0.3, 3])
        vectors = {"c": 5 * rng.normal(size=11), "l": problem.l + shift, "u": problem.u + shift}
        vectors |= {
            "g": rng.normal(size=1),
            "ub": problem.ub - (rng.random(11) < 0.15),
            "constant": rng.normal(),
        }
        changed = problem.replace(**vectors)
        expected = fabriqp.solve(changed, engine="nnls", rel_gap=1e-8)
        status, x = library.solve(11, x, **vectors)
        statuses.append(status)
        assert status == {"optimal": OPTIMAL, "infeasible": INFEASIBLE}[expected.status]
        if status == OPTIMAL:
            assert changed.violation(x) < (1e-7 if real == "double" else 2e-4)
            assert not (x[:6] % 1).any()
            for cost in (library.last.cost, changed.objective(x)):
                assert cost == pytest.approx(expected.objective, rel=loose, abs=loose)
    assert OPTIMAL in statuses


@pytest.mark.parametrize(
    ("kind", "real"), [("linear", "double"), ("indefinite", "double"), ("free", "float")]
)
def test_a_generated_solver_agrees_as_its_vectors_change(tmp_path, kind, real):
    compare(tmp_path, kind, 0, real, 30)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 4))
@pytest.mark.parametrize("real", ["double", "float"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_campaign_of_random_problems(tmp_path, kind, real, seed):
    compare(tmp_path, kind, seed, real, 100)


def layout(rng, boxes=4):
    """Boxes near their targets that must not overlap. Their distances have a price, and no upper bound."""
    pairs, size = list(itertools.combinations(range(boxes), 2)), rng.uniform(2, 7, (2, boxes))
    first, n = 2 * boxes + 2 * len(pairs), 2 * boxes + 6 * len(pairs)
    e, rows, sides = np.eye(n), [], []
    for (k, (i, j)), axis, sign in itertools.product(enumerate(pairs), (0, 1), (1, -1)):
        apart = sign * (e[axis * boxes + i] - e[axis * boxes + j])
        rows += [apart - e[2 * boxes + 2 * k + axis], apart + 30 * e[first + 4 * k + 2 * axis + (sign > 0)]]
        sides += [0, 30 - size[axis, [i, j]].mean()]
    weight, counts = np.tile(rng.uniform(100, 800, boxes), 2), (2 * boxes, 2 * len(pairs), n - first)
    c = np.r_[-weight * rng.uniform(3, 15, 2 * boxes), rng.uniform(100, 300, counts[1]), np.zeros(counts[2])]
    one_side = {"G": e[first:].reshape(len(pairs), 4, n).sum(axis=1), "g": np.ones(len(pairs))}
    bounds = {"lb": 0, "ub": np.repeat([28, np.inf, 1], counts), "integer": range(first, n)}
    return Problem(np.diag(np.pad(weight, (0, n - 2 * boxes))), c, A=rows, u=sides, **one_side, **bounds)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 10))])
def test_in_float_a_layout_with_priced_slacks_is_proven(tmp_path, seed):
    rng = np.random.default_rng(seed)
    problem = layout(rng)
    library = Library(generate(problem, tmp_path, real="float"), "-O1")
    for c in np.float32(problem.c * rng.uniform(0.7, 1.3, (20, len(problem.c)))).astype(float):
        expected = fabriqp.solve(problem.replace(c=c), engine="nnls").objective
        assert library.solve(len(c), c=c)[0] == OPTIMAL
        assert library.last.cost == pytest.approx(expected, rel=1e-4)


def test_a_solver_brings_its_updates_and_its_selftest_is_clean_under_the_sanitizers(tmp_path):
    with fabriqp.Solver(random_problem(np.random.default_rng(0), "singular"), engine="nnls") as solver:
        solver.update(c=np.ones(11))
        updates = [{"c": -np.ones(11)}, {"g": [1e3]}]
        generated = generate(solver, tmp_path, name="mix", updates=updates)
    done = run_selftest(generated, "-fsanitize=address,undefined", "-fno-sanitize-recover=all")
    assert (done.returncode, done.stderr) == (0, "") and "3 of 3" in done.stdout


def test_the_examples_in_the_manual_run(tmp_path, monkeypatch):
    text, names = (Path(__file__).parents[3] / "docs/codegen.md").read_text(encoding="utf-8"), {}
    monkeypatch.chdir(tmp_path)
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(code, names)
    (tmp_path / "main.c").write_text(re.findall(r"```c\n(#include \"solver.h.*?)```", text, re.DOTALL)[0])
    program = compile_c([*names["code"].sources, "main.c"], tmp_path / "main", "-Ibuild")
    assert subprocess.run([program], capture_output=True, text=True).stdout == "0: x = 3, 0.25\n"


def test_limits_and_bad_values_are_reported(tmp_path):
    library = Library(
        generate(Problem(np.zeros((2, 2)), [1, -1], A=[[-2, 2]], u=[1], lb=0, ub=9, integer=[0, 1]), tmp_path)
    )
    assert library.solve(2)[0] == OPTIMAL and library.last.cost == 0
    assert library.solve(2, c=[np.nan, 1])[0] == library.solve(2, u=[np.nan])[0] == UNSOLVED
    assert library.solve(2, lb=[0.2, 0], ub=[0.8, 9])[0] == library.solve(2, u=[-np.inf])[0] == INFEASIBLE
    assert library.solve(2, c=[-1, 0], ub=[np.inf, 9])[0] in (FEASIBLE, UNSOLVED)  # it is unbounded
    library.call("limit_nodes", ctypes.c_long(1))
    assert library.solve(2)[0] == UNSOLVED and library.last.nodes == 1


@pytest.mark.parametrize(
    ("problem", "message"),
    [(Problem(-np.eye(1), [0], lb=0, ub=5), "convex"), (Problem(None, np.ones(1001), lb=0), "too large")],
)
def test_what_the_c_cannot_solve_is_refused(tmp_path, problem, message):
    with pytest.raises(ProblemError, match=message):
        generate(problem, tmp_path)
    assert not list(tmp_path.iterdir())
