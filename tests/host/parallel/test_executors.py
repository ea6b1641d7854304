"""Subtrees on the workers of executors, some of which fail."""

import os
import re
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from pathlib import Path

import pytest

import fabriqp
from fabriqp.bench.families import instance
from fabriqp.engines.workers import places

FORCED = {"offload": "always", "rel_gap": 0}


@pytest.fixture(autouse=True)
def short_jobs(monkeypatch):
    monkeypatch.setattr(places, "AWAY", places.AWAY._replace(shortest=1e-3, longest=4e-3))


class Faulty(Executor):
    """Runs each job at once, except that the numbered ones meet a fate."""

    def __init__(self, fate, numbers):
        self.fate, self.numbers, self.futures = fate, numbers, []

    def submit(self, function):
        self.futures.append(future := Future())
        if len(self.futures) not in self.numbers:
            future.set_result(function())
        elif self.fate == "refused":
            raise RuntimeError("cannot schedule new futures after shutdown")
        elif self.fate == "failed":
            function()
            future.set_exception(OSError("the worker died"))
        elif self.fate == "cancelled":
            future.cancel()
        return future


@pytest.mark.parametrize("engine", ["auto", "nnls"])
@pytest.mark.parametrize("workers", [1, 3])
def test_any_number_of_workers_gives_one_objective_and_the_executor_stays_open(deep, engine, workers):
    with ThreadPoolExecutor(workers) as executor:
        with fabriqp.Solver(deep[0], engine=engine, executor=executor, **FORCED) as solver:
            result = solver.solve()
            assert (
                solver._engine._places[engine == "nnls"].count == workers
                and solver._search.tree.engine_nodes > 1000
            )
        assert result.status == "optimal" and result.objective == pytest.approx(deep[1], rel=1e-12)
        assert executor.submit(abs, -1).result() == 1


def test_workers_are_used_when_the_root_costs_far_more_than_later_nodes():
    with ThreadPoolExecutor(2) as executor:
        result = fabriqp.solve(instance("portfolio-60", 0), engine="nnls", executor=executor, node_limit=3000)
    assert result.reason == ""


@pytest.mark.parametrize("fate", ["refused", "failed", "cancelled", "silent"])
@pytest.mark.parametrize(
    ("engine", "numbers"), [("nnls", (1, 3)), ("auto", range(2, 10**6))], ids=["some", "all"]
)
def test_lost_jobs_are_done_again(deep, engine, fate, numbers, monkeypatch):
    monkeypatch.setattr(places, "OVERDUE_SECONDS", 0.0)
    executor = Faulty(fate, numbers)
    result = fabriqp.solve(deep[0], engine=engine, executor=executor, threads=3, **FORCED)
    assert result.status == "optimal" and result.objective == pytest.approx(deep[1], rel=1e-12)
    assert ("overdue" if fate == "silent" else "failed") in result.reason
    assert fate == "refused" or all(future.done() for future in executor.futures)


def test_a_time_limit_does_not_wait_for_silent_workers(deep, monkeypatch):
    monkeypatch.setattr(places, "OVERDUE_SECONDS", 1e6)
    executor = Faulty("silent", range(10**6))
    result = fabriqp.solve(deep[0], engine="nnls", executor=executor, time_limit=0.5, **FORCED)
    assert result.status == "time_limit" and result.bound <= deep[1]
    assert all(future.cancelled() for future in executor.futures)


def test_what_is_not_an_executor_is_refused(deep):
    class Client:
        get_executor = None

    for wrong, words in ((4, "concurrent.futures.Executor"), (Client(), r"client\.get_executor\(\)")):
        with pytest.raises(fabriqp.ProblemError, match=words):
            fabriqp.solve(deep[0], engine="auto", executor=wrong)


def test_a_dask_worker_is_killed_in_mid_solve_and_nothing_is_lost(deep, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(places, "OVERDUE_SECONDS", 1e6)  # so that the host does no job itself
    grave, submitted = tmp_path / "grave", []

    def die_once(job):
        outcome = job()
        if not grave.exists():
            grave.write_text(str(os.getpid()))
            os._exit(1)
        return outcome

    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    local |= {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster:
        with distributed.Client(cluster) as client, client.get_executor() as executor:
            pids, submit = client.run(os.getpid).values(), executor.submit

            def submit_with_a_death(job):
                submitted.append(job)
                return submit(die_once, job) if len(submitted) == 4 else submit(job)

            executor.submit = submit_with_a_death
            result = fabriqp.solve(deep[0], engine="auto", executor=executor, **FORCED)
    assert int(grave.read_text()) in pids and len(submitted) > 4
    assert result.status == "optimal" and result.objective == pytest.approx(deep[1], rel=1e-12)


def test_the_manuals_first_examples_run():
    page, names = Path(__file__).parents[3] / "docs" / "parallel.md", {"__name__": "manual"}
    for code in re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
        if "distributed" not in code:
            exec(code, names)
    assert names["result"].status == "optimal"
