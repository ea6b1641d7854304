import numpy as np
import pytest

from fabriqp.bench import Settings, families, peers
from fabriqp.problem import Problem
from support.lattices import KINDS, draw

EVERY_PEER = pytest.mark.parametrize("peer", [name for name in peers.PEERS if name != "decoder"])


@EVERY_PEER
def test_a_peer_is_given_every_part_of_a_problem(peer):
    # The most of 20 - |z - (3, 0.4, 1, 9)|^2. Each constraint moves the answer.
    problem = Problem(
        -2 * np.eye(4),
        [6, 0.8, 2, 18],
        20 - 91.16,
        A=[[0, 0, 0, 1]],
        l=[1],
        u=[8],
        G=[[0, 1, 1, 0]],
        g=[3],
        lb=[None, 0, None, None],
        ub=[None, 1, None, None],
        integer=[1],
        either=([[1, 0, 0, 0]], [-1], [4]),
        maximize=True,
    )
    answer = peers.solve(peer, problem, Settings())
    assert answer.status == "optimal"
    assert answer.x == pytest.approx([4, 1, 2, 8], abs=1e-4)


@EVERY_PEER
def test_a_peer_reports_infeasibility(peer):
    problem = Problem(np.eye(2), [0, 0], A=[[2, 2]], l=[0.5], u=[1.5], lb=0, ub=1, integer=[0, 1])
    assert peers.solve(peer, problem, Settings()).status == "infeasible"


def test_daqp_is_held_to_the_gap_of_the_whole_cost():
    problem = families.instance("disaggregation-2", 0)
    assert problem.objective(peers.solve("daqp", problem, Settings()).x) == pytest.approx(2090.7966, rel=1e-4)


def test_a_problem_that_a_peer_does_not_take_is_skipped():
    answer = peers.solve("daqp", families.instance("ternary-24", 0), Settings())
    assert (answer.status, answer.message) == ("skipped", "it has no general integers")


def test_the_plain_decoder_finds_the_optimum_of_what_it_takes():
    solved = set()
    for seed in range(5 * len(KINDS)):
        kind, problem, _, costs = draw(seed)
        answer = peers.solve("decoder", problem, Settings(rel_gap=0, abs_gap=0))
        assert (answer.status == "skipped") == (kind == "mixed")
        if kind not in ("mixed", "far"):  # far from zero it loses its digits
            assert problem.objective(answer.x) == pytest.approx(costs[0], rel=1e-6, abs=1e-6)
            solved.add(kind)
    assert len(solved) == len(KINDS) - 2
