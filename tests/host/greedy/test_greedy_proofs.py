"""No subtree that the core closes holds a better point, whatever the word length. Checked by enumeration."""

from math import inf

import numpy as np
import pytest

import fabriqp
from fabriqp.fabric.cores import model
from fabriqp.fabric.greedy.driver import engine as driver
from fabriqp.search.subtrees import Declined, Subtrees
from support.greedy import listable, small_board


def lent_cases(board, seeds, monkeypatch):
    """Engines that hold a whole problem, under a cutoff that some of its points are below."""
    monkeypatch.setattr(driver, "MOST_TOO_FINE", 1.0)
    for seed in seeds:
        problem, points, costs = listable(seed)
        rank = min(int(np.random.default_rng(seed).integers(0, 6)), len(costs) - 1)
        cutoff = np.sort(costs)[rank] + 1e-7
        with fabriqp.Solver(problem, engine="nnls", seed_with="none", presolve=False) as solver:
            if solver.solve(node_limit=1).status != "node_limit":
                continue
            relaxation, root = solver._search.solved_relaxation()
        whole = Subtrees(
            relaxation.lo[None, : points.shape[1]], relaxation.hi[None, : points.shape[1]], np.array([-inf])
        )
        engine = driver.GreedyEngine(model(board), board)
        try:
            engine.lend(relaxation, root, whole, cutoff)
            yield engine, cutoff, points, costs
        except Declined:
            continue


def inside(boxes, points):
    return ((boxes.lo[:, None] <= points) & (points <= boxes.hi[:, None])).all(axis=2)


def check_bounds(boxes, points, costs):
    least = np.where(inside(boxes, points), costs, inf).min(axis=1, initial=inf)
    assert (boxes.bound <= least + 1e-9).all()


@pytest.mark.parametrize(
    "shape", [{}, {"bits": 16, "width": 2, "lanes": 3}, {"bits": 12}, {"depth": 2}], ids=str
)
def test_every_point_under_the_cutoff_comes_back_in_a_leaf(shape, monkeypatch):
    searched = closed = 0
    for engine, cutoff, points, costs in lent_cases(small_board(**shape), range(120), monkeypatch):
        returned, finished, bound = np.zeros(len(points), bool), False, inf
        while not finished:
            spell = engine.search(cutoff, 10**6, inf)
            check_bounds(spell.leaves, points, costs)
            returned |= inside(spell.leaves, points).any(axis=0)
            finished, bound = spell.finished, min(bound, spell.bound)
        assert bound >= cutoff and (costs[~returned] >= bound - 1e-9).all()
        searched, closed = searched + 1, closed + np.mean(~returned)
    assert searched > 80 and closed > searched / 4


@pytest.mark.parametrize("bits", [18, 12])
def test_a_recall_at_any_moment_loses_no_point_and_gives_none_twice(bits, monkeypatch):
    board, open_boxes = small_board(bits=bits, queue_words=64), 0
    for number, (engine, cutoff, points, costs) in enumerate(lent_cases(board, range(200, 320), monkeypatch)):
        spell = engine.search(cutoff, 10**6, (2 + number) * 30 / board.clock_hz)
        rest = engine.recall()
        check_bounds(rest, points, costs)
        times = inside(spell.leaves, points).sum(axis=0) + inside(rest, points).sum(axis=0)
        assert (times[costs < cutoff] == 1).all()
        open_boxes += len(rest.bound)
    assert open_boxes > 200


def test_several_subtrees_are_searched_and_nothing_between_them(monkeypatch):
    found = 0
    for engine, cutoff, points, costs in lent_cases(small_board(), range(0, 80, 2), monkeypatch):
        engine.search(cutoff, 10**6, 1e-5)
        rest = engine.recall()
        some = Subtrees(*(part[::2][:3] for part in rest[:3]))
        if len(some.bound) > 1:
            engine.lend(engine._relaxation, engine._root, some, cutoff)
            times, finished = np.zeros(len(points), int), False
            while not finished:
                spell = engine.search(cutoff, 10**6, inf)
                times, finished = times + inside(spell.leaves, points).sum(axis=0), spell.finished
            assert (times == inside(some, points).sum(axis=0))[costs < cutoff].all()
            found += times.sum()
    assert found > 10
