"""The memory of the levels serves one solve after another, whatever was left in it."""

import gc
import threading

import numpy as np
import pytest

import fabriqp
from fabriqp.bench.families import instance
from fabriqp.compiled import spares


class Borrower:
    pass


def test_an_array_is_lent_again_only_once_its_borrower_has_died():
    spares._SPARES.clear()
    first, second = Borrower(), Borrower()
    one, two = spares.lend_singles(1000, first), spares.lend_singles(1000, second)
    assert len(one) == 1000 and one.ctypes.data % 64 == 0 and not np.shares_memory(one, two)
    del first
    assert np.shares_memory(spares.lend_singles(900, second), one)


def test_threads_give_their_memory_back_without_a_collection():
    problem, before = instance("ternary-40", 0), set(threading.enumerate())
    gc.collect()
    spares._SPARES.clear()
    gc.disable()
    try:
        fabriqp.solve(problem, engine="auto", offload="always", threads=2)
        for thread in set(threading.enumerate()) - before:
            thread.join(20)
        assert spares._SPARES
    finally:
        gc.enable()


@pytest.mark.parametrize("junk", [np.nan, -np.inf, -1e30, 3.0])
@pytest.mark.parametrize("family", ["ternary-40", "qubo-56", "knapsack-48"])
def test_old_numbers_change_no_search(family, junk):
    def search_after(number):
        gc.collect()
        spares._SPARES.clear()
        left = spares.lend_singles(2_000_000, Borrower())
        left[:] = number
        result = fabriqp.solve(instance(family, 1), engine="auto", offload="always", solutions=3)
        assert left.view(np.int32).min() < left.view(np.int32).max()  # the search used it
        return result.stats.nodes, [solution.objective for solution in result.solutions]

    assert search_after(junk) == search_after(0.0)
