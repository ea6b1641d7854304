"""Whole solves with ``engine="auto"`` and with ``threads``."""

import json
import os
import subprocess
import sys
import threading

import numpy as np
import pytest

import fabriqp
from fabriqp.bench.families import best_subset, correlated_subset, instance, ternary
from fabriqp.cli import main
from fabriqp.engines.greedy import method, timing
from fabriqp.engines.workers import places
from fabriqp.engines.workers.crew import Crew
from support import campaign

CREWS = [{"engine": "auto"}, {"engine": "auto", "threads": 3}, {"engine": "nnls", "threads": 2}]
each_crew = pytest.mark.parametrize("crew", CREWS, ids=str)


def lent_nodes(solver):
    return solver._search.tree.engine_nodes


def before_spell(monkeypatch, number, action):
    real, count = Crew.search, iter(range(1, 10**9))

    def search(*arguments):
        if next(count) == number:
            action()
        return real(*arguments)

    monkeypatch.setattr(Crew, "search", search)


@each_crew
def test_a_deep_tree_leaves_the_host_and_has_the_same_optimum(deep, crew):
    with fabriqp.Solver(deep[0], rel_gap=0, **crew) as solver:
        result = solver.solve()
        stats = result.stats
        assert (result.status, result.placement, result.reason) == ("optimal", "host", "")
        assert result.objective == pytest.approx(deep[1], rel=1e-12) and result.bound <= deep[1]
        assert lent_nodes(solver) > stats.nodes / 2 and stats.fabric_nodes == 0
        assert (stats.exact_nodes == stats.nodes) == (crew["engine"] == "nnls")


@pytest.mark.parametrize(("cores", "kept"), [({4, 9}, [{4}, {9}]), ({4, 9, 11}, [])])
def test_threads_keep_to_their_cores_only_if_there_is_one_for_every_core(monkeypatch, cores, kept):
    calls = {}

    def note(_, wanted):
        calls[threading.get_ident()] = wanted

    monkeypatch.setattr(os, "sched_getaffinity", lambda _: cores, raising=False)
    monkeypatch.setattr(os, "sched_setaffinity", note, raising=False)
    together = threading.Barrier(2, timeout=60)
    with places._thread_pool(2) as pool:
        list(pool.map(lambda _: together.wait(), range(2)))
    assert sorted(calls.values(), key=min) == kept and threading.get_ident() not in calls


def test_on_one_thread_runs_repeat(deep):
    first, second = (fabriqp.solve(deep[0], engine="auto").stats for _ in range(2))
    assert (first.nodes, first.iterations) == (second.nodes, second.iterations)


@each_crew
@pytest.mark.parametrize("count", [80, pytest.param(13_400, marks=pytest.mark.slow)])
def test_the_seeded_campaign(crew, count, monkeypatch):
    lent, real = [], Crew.join
    monkeypatch.setattr(Crew, "join", lambda *arguments: lent.append(real(*arguments)))
    tally = campaign.run(range(count), offload="always", seed_with="dive", **crew)
    assert not tally.wrong and len(tally.undecided) <= count / 2000 and len(lent) > count / 20


def test_a_small_problem_is_solved_as_by_nnls_and_loads_no_searcher():
    script = """
import fabriqp
from fabriqp.bench.families import instance
auto, nnls = (fabriqp.solve(instance("table2-50-150-10", 0), engine=name) for name in ("auto", "nnls"))
assert (auto.stats.nodes, auto.stats.iterations) == (nnls.stats.nodes, nnls.stats.iterations)
assert not {"fabriqp.engines.greedy.lane", "fabriqp.enumeration.boxes"} & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-c", f"import sys; sys.path[:] = {sys.path!r}" + script], check=True)


@pytest.mark.parametrize("threads", [1, 2])
def test_what_the_greedy_step_declines_is_searched_exactly_on_every_thread(threads):
    problem = instance("switched-mpc-10", 0)
    with fabriqp.Solver(
        problem, engine="auto", threads=threads, offload="always", seed_with="dive"
    ) as solver:
        result = solver.solve()
        assert "flat" in result.reason and result.stats.exact_nodes == result.stats.nodes
        assert (lent_nodes(solver) > 0) == (threads > 1)
    assert result.objective == pytest.approx(fabriqp.solve(problem, engine="nnls").objective, rel=1e-4)


@pytest.mark.parametrize("threads", [1, 2])
def test_greedy_steps_that_prove_slow_get_little_time(threads, monkeypatch, greedy_step):
    problem = correlated_subset(np.random.default_rng(0), 36)
    monkeypatch.setattr(method, "step_seconds", lambda rows: 300 * timing.step_seconds(rows))
    result, alone = (fabriqp.solve(problem, engine=name, threads=threads) for name in ("auto", "nnls"))
    share = 0.9 if threads == 1 else 0.5  # with threads, the count depends on when jobs end
    assert share * result.stats.nodes < result.stats.exact_nodes < result.stats.nodes
    assert result.objective == pytest.approx(alone.objective, rel=1e-4)


@pytest.mark.parametrize("threads", [1, 2])
def test_greedy_steps_search_a_tree_whose_continuous_variables_meet_their_bounds(threads):
    rng = np.random.default_rng(0)
    F = rng.normal(size=(54, 50))
    problem = fabriqp.Problem(F.T @ F, -F.T @ F @ rng.uniform(-1.3, 1.3, 50), lb=-1, ub=1, integer=range(40))
    result, alone = (
        fabriqp.solve(problem, engine="auto", threads=threads),
        fabriqp.solve(problem, engine="nnls"),
    )
    assert result.stats.iterations > 2 * result.stats.exact_iterations
    assert result.objective == pytest.approx(alone.objective, rel=1e-4)


@pytest.mark.parametrize("engine", ["auto", "nnls"])
def test_threads_share_a_proof_of_infeasibility(engine):
    A = np.random.default_rng(0).integers(0, 100, (3, 16))
    problem = fabriqp.Problem(
        np.eye(16), np.zeros(16), G=A, g=A.sum(axis=1) // 2, lb=0, ub=1, integer=range(16)
    )
    points = np.arange(2**16)[:, None] >> np.arange(16) & 1
    assert not (points @ A.T == problem.g).all(axis=1).any()
    with fabriqp.Solver(problem, engine=engine, threads=2, offload="always") as solver:
        assert solver.solve().status == "infeasible" and lent_nodes(solver) > 0


@each_crew
def test_the_node_limit_is_kept_and_the_bound_rises(deep, crew):
    early, late = (fabriqp.solve(deep[0], node_limit=n, offload="always", **crew) for n in (300, 4000))
    assert early.status == late.status == "node_limit"
    assert early.stats.nodes <= 300 and 3700 < late.stats.nodes <= 4000
    assert early.bound < late.bound <= deep[1] <= late.objective + 1e-9


@each_crew
@pytest.mark.parametrize("status", ["time_limit", "interrupted"])
def test_the_clock_or_ctrl_c_leaves_a_true_bound_and_a_solver_that_works(deep, crew, status, monkeypatch):
    def stop():
        if status == "interrupted":
            raise KeyboardInterrupt
        solver._search.deadline = 0.0

    before_spell(monkeypatch, 2, stop)
    with fabriqp.Solver(deep[0], offload="always", **crew) as solver:
        result = solver.solve()
        assert result.status == status and -np.inf < result.bound <= deep[1] <= result.objective + 1e-9
        assert solver.solve().objective == pytest.approx(deep[1], rel=1e-4)


@each_crew
@pytest.mark.parametrize("family", [ternary, best_subset])
def test_workers_follow_updates(crew, family):
    rng = np.random.default_rng(2)
    problem = family(rng, 20)
    with fabriqp.Solver(problem, offload="always", **crew) as solver:
        for _ in range(4):
            expected = fabriqp.solve(solver.problem, engine="nnls").objective
            assert solver.solve().objective == pytest.approx(expected, rel=1e-4) and lent_nodes(solver) > 0
            solver.update(c=problem.c * rng.uniform(0.8, 1.2, len(problem.c)))


def test_closing_ends_the_threads(deep):
    before = set(threading.enumerate())
    with fabriqp.Solver(deep[0], engine="auto", threads=2) as solver:
        solver.solve()
        started = set(threading.enumerate()) - before
    for thread in started:
        thread.join(30)
    assert started and not any(thread.is_alive() for thread in started)


@pytest.mark.parametrize("threads", [0, -1, 1.5, "2", True, None, 10**6])
def test_a_bad_number_of_threads_is_refused(deep, threads):
    with pytest.raises(fabriqp.ProblemError, match="threads must be a whole number from 1 to 1024"):
        fabriqp.solve(deep[0], engine="auto", threads=threads)


def test_other_engines_warn_that_they_use_one_thread(deep):
    with pytest.warns(UserWarning, match="gpad uses one thread"):
        fabriqp.Solver(deep[0], engine="gpad", threads=2).close()


def test_the_command_and_cvxpy_take_both(deep, tmp_path, capsys):
    cp, problem = pytest.importorskip("cvxpy"), deep[0]
    from fabriqp.cvxpy import FABRIQP

    fabriqp.write(problem, file := tmp_path / "deep.npz")
    assert main(["solve", str(file), "--engine", "auto", "--threads", "2", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["objective"] == pytest.approx(deep[1], rel=1e-4)

    x = cp.Variable(len(problem.c), integer=True, bounds=[-1, 1])
    model = cp.Problem(cp.Minimize(cp.quad_form(x, problem.Q) / 2 + problem.c @ x + problem.constant))
    with FABRIQP(engine="auto", threads=2) as solver:
        assert model.solve(solver=solver) == pytest.approx(deep[1], rel=1e-4)
    stats = model.solver_stats.extra_stats.stats
    assert stats.exact_nodes < stats.nodes
