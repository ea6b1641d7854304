"""Threads that share one box find just what one thread finds."""

import gc
import threading
import time
from collections import Counter

import numpy as np
import pytest

import fabriqp
from fabriqp.bench.families import instance
from fabriqp.engines.sphere.sharing import _SharingWorker


@pytest.fixture
def deals(monkeypatch):
    """Short slices, and a pause after each of the first, so that even one core sees many deals.

    `deals.mishap` is called with the worker that has just been dealt a portion.
    """
    seen, give, may_go_on = Counter(), _SharingWorker._give, _SharingWorker._may_go_on
    seen.mishap = lambda worker: None

    def counted(worker, other):
        if given := give(worker, other):
            seen["made"] += 1
            seen.mishap(other)
        return given

    def slowly(worker, signal):
        if seen["made"] < 8:
            time.sleep(1e-3)
        return may_go_on(worker, signal)

    monkeypatch.setattr(_SharingWorker, "_slice", 3000)
    monkeypatch.setattr(_SharingWorker, "_give", counted)
    monkeypatch.setattr(_SharingWorker, "_may_go_on", slowly)
    return seen


def enumerated(problem, **options):
    return fabriqp.solve(problem, engine="auto", offload="always", **options)


def best_costs(problem, **options):
    result = enumerated(problem, solutions=12, rel_gap=0, **options)
    assert result.status == "optimal"
    return [solution.objective for solution in result.solutions]


@pytest.mark.parametrize("is_given_up", [False, True])
@pytest.mark.parametrize("family", ["ternary-40", "qubo-56", "knapsack-48"])
def test_portions_hold_every_good_point(family, is_given_up, deals):
    def give_up(worker):
        if deals["made"] in (1, 3):
            worker._box.given_up_at = 0

    if is_given_up:
        deals.mishap = give_up
    problem = instance(family, 3)
    np.testing.assert_allclose(best_costs(problem, threads=3), best_costs(problem), rtol=1e-12)
    assert deals["made"] > 1


@pytest.mark.parametrize("threads", [2, 5])
def test_dealing_neither_loses_nor_repeats_a_node(threads, deals):
    problem = instance("ternary-40", 0)
    optimum = fabriqp.solve(problem, engine="auto").x
    alone = enumerated(problem, start=optimum).stats.nodes
    assert enumerated(problem, start=optimum, threads=threads).stats.nodes == alone > 5000
    assert deals["made"] > 1


def test_a_short_search_sets_up_few_of_many_threads(monkeypatch):
    made, set_up = [], _SharingWorker.__init__
    monkeypatch.setattr(_SharingWorker, "__init__", lambda *given: made.append(set_up(*given)))
    assert enumerated(instance("ternary-30", 0), threads=64).status == "optimal"
    assert 1 <= len(made) <= 8


def test_helpers_keep_to_the_node_limit(deals):
    problem = instance("ternary-64", 60)
    optimum = fabriqp.solve(problem, engine="auto").objective
    result = enumerated(problem, threads=3, node_limit=1_000_000)
    assert result.status == "node_limit" and deals["made"]
    assert 400_000 < result.stats.nodes <= 1_000_000
    assert result.bound <= optimum <= result.objective + 1e-9


def test_a_helper_s_error_is_raised_and_leaves_no_thread_waiting(deals):
    def fail(worker):
        worker._finish = lambda outcome: 1 / 0

    deals.mishap, before = fail, set(threading.enumerate())
    with pytest.raises(ZeroDivisionError):
        enumerated(instance("ternary-40", 0), threads=3)
    gc.collect()
    for thread in set(threading.enumerate()) - before:
        thread.join(20)
        assert not thread.is_alive()


def test_a_cutoff_is_taken_with_the_leaves_that_justify_it(deals, monkeypatch):
    run, outcomes = _SharingWorker.run, []

    def noted(worker, job, signal):
        outcome = run(worker, job, signal)
        outcomes.append((outcome, signal.cutoff))
        return outcome

    monkeypatch.setattr(_SharingWorker, "run", noted)
    monkeypatch.setattr(_SharingWorker, "_slice", 100_000)
    enumerated(instance("ternary-64", 63), threads=3, rel_gap=0)
    lowered = [outcome for outcome, cutoff in outcomes if outcome.bound < cutoff]
    assert len(lowered) > 1
    assert all(outcome.leaves.bound.min() <= outcome.bound for outcome in lowered)
