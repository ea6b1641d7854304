"""Nothing that a job closes holds a better point, by enumeration; and the vector code is what it claims."""

import pickle
import platform
from math import inf

import numba
import numpy as np
import pytest
from llvmlite import binding

import fabriqp
from fabriqp.engines.greedy import sweeps
from fabriqp.engines.greedy.method import GreedyMethod
from fabriqp.engines.job import Job
from fabriqp.engines.workers import backlog
from fabriqp.engines.workers.exact import ExactMethod
from fabriqp.search.subtrees import Declined, Subtrees
from support.greedy import listable


def cases(kind, seeds):
    """A method, the root's box and a cutoff that some points are just below, with all points and costs."""
    for seed in seeds:
        problem, points, costs = listable(seed)
        cutoff = np.sort(costs)[min(seed % 6, len(costs) - 1)] + 1e-9
        with fabriqp.Solver(problem, engine="nnls", seed_with="none", presolve=False, rel_gap=0) as solver:
            if solver.solve(node_limit=1).status != "node_limit":
                continue
            search = solver._search
        box = Subtrees(*(side[None, problem.integer] for side in (problem.lb, problem.ub)), np.array([-inf]))
        try:
            method = (
                ExactMethod(search) if kind == "exact" else GreedyMethod(*search.solved_relaxation(), cutoff)
            )
        except Declined:
            continue
        yield method, box, cutoff, points, costs


def times_inside(boxes, points, costs):
    inside = ((boxes.lo[:, None] <= points) & (points <= boxes.hi[:, None])).all(axis=2)
    assert (boxes.bound <= np.where(inside, costs, inf).min(axis=1, initial=inf) + 1e-9).all()
    return inside.sum(axis=0)


@pytest.mark.parametrize("drift", [0.0, 0.05])
@pytest.mark.parametrize("most_nodes", [3, 10**6])
def test_each_point_under_the_cutoff_is_in_one_leaf_however_far_float32_drifts(drift, most_nodes):
    searched = closed = 0
    for method, boxes, cutoff, points, costs in cases("greedy", range(60)):
        method._columns *= 1 + drift * np.random.default_rng(0).normal(size=method._columns.shape)
        times = np.zeros(len(points), int)
        while len(boxes.bound):
            outcome = Job(method, boxes, cutoff, 1.0, most_nodes, 4).run()
            boxes, times = outcome.rest, times + times_inside(outcome.leaves, points, costs)
            assert outcome.nodes <= most_nodes and outcome.bound == cutoff
            assert ((times + times_inside(boxes, points, costs))[costs < cutoff] == 1).all()
        searched, closed = searched + 1, closed + np.mean(times == 0)
    assert searched > 40 and closed > searched / (3 if drift else 2)


def test_an_exact_job_sends_its_point_again_if_an_outcome_was_lost():
    searched = 0
    for method, boxes, cutoff, _, costs in cases("exact", range(40)):
        job = pickle.loads(pickle.dumps(Job(method, boxes, cutoff + 1e-3, 1.0, 10**6, 4)))
        for outcome in (job.run(), job.run()):
            assert method._problem.objective(*outcome.points) == pytest.approx(costs.min(), abs=2e-6)
            assert len(outcome.rest.bound) == 0 and outcome.bound <= costs.min() + 1e-9
        searched += 1
    assert searched > 25


def test_workers_are_dealt_the_lowest_bounds_in_turn():
    bounds = np.arange(7.0)
    waiting = backlog.Backlog(Subtrees(bounds[:, None], bounds[:, None], bounds))
    hands = [waiting.take(3, shares).bound.tolist() for shares in (2, 1, 1)]
    assert hands == [[0, 2, 4], [1, 3, 5], [6]] and not waiting


def test_a_crowded_backlog_goes_depth_first_and_loses_nothing(monkeypatch):
    monkeypatch.setattr(backlog, "HEAP_BYTES", 1000)
    waiting = backlog.Backlog(Subtrees.none(1))
    for bounds in ([4.0, 3.0, 5.0], [1.0], [7.0]):
        waiting.add(Subtrees(*[np.array(bounds)[:, None]] * 2, np.array(bounds)))
    assert waiting.bound() == 1 and len(waiting) == 5
    assert [waiting.take(1).lo.item() for _ in range(5)] == [7, 1, 3, 4, 5] and not waiting
    assert not waiting.overflows()
    waiting.add(Subtrees(np.zeros((30, 1)), np.zeros((30, 1)), np.zeros(30)))
    assert waiting.overflows()


@pytest.fixture(scope="module")
def compiled_sweeps():
    if numba.config.DISABLE_JIT:
        pytest.skip("nothing is compiled")
    from fabriqp.engines.greedy.lane import Lane

    def all_sweeps(lane):
        frame, rows = lane.frames[0], lane.rows
        first = sweeps.look(frame, lane.moves, lane.weight, rows)
        second = sweeps.step(frame, lane.moves, lane.weight, rows, 21, lane.columns[0])
        linear = sweeps.price(frame, lane.origin, lane.change, rows)
        squares = sweeps.squares(lane.factor[0], lane.change, 16, rows)
        return (
            first % 1024,
            second % 1024,
            sweeps.choose(frame, lane.worth, rows) % 1024,
            linear,
            squares,
        )

    def random_lane(seed):
        lane = Lane(
            rows=48, words=24, frame=96, parts=192, block=768, blocks=1, discrete=1, p=1, depth=1, room=1
        )
        rng = np.random.default_rng(seed)
        for words in (lane.frames, lane.weight, lane.worth, lane.columns):
            sweeps.singles(words)[:] = rng.integers(-200, 200, sweeps.singles(words).shape) / 64
        lane.origin[:], lane.factor[:] = rng.normal(size=192), rng.normal(size=768)
        return lane

    return numba.njit(all_sweeps), random_lane


def test_the_vector_code_agrees_with_its_specification(compiled_sweeps):
    compiled, random_lane = compiled_sweeps
    for seed in range(50):
        ours, plain = random_lane(seed), random_lane(seed)
        assert compiled(ours) == pytest.approx(compiled.py_func(plain), rel=1e-12)
        assert (sweeps.singles(ours.frames) == sweeps.singles(plain.frames)).all()


@pytest.mark.skipif(platform.machine() != "x86_64", reason="it reads x86 assembly")
def test_the_step_uses_the_widest_registers(compiled_sweeps):
    compiled, random_lane = compiled_sweeps
    compiled(random_lane(0))
    has = binding.get_host_cpu_features()
    register = "%zmm" if has["avx512f"] else "%ymm" if has["avx"] else "%xmm"
    lines = [line for line in compiled.inspect_asm(compiled.signatures[0]).splitlines() if "minps" in line]
    assert lines and all(register in line for line in lines)
