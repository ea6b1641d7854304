"""The seeded campaign: a short form, and a slow one. Its judge is tested too."""

import dataclasses
from math import inf

import numpy as np
import pytest

from fabriqp import Options, Status, solve
from support import campaign
from support.campaign.judge import fault, optimum


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({"engine": "nnls"}, 600),
        ({"engine": "nnls", "presolve": False, "rel_gap": 1e-7}, 150),
        ({"engine": "model", "seed_with": "none"}, 240),
        ({"engine": "gpad"}, 90),
        pytest.param({"engine": "nnls"}, 67_000, marks=pytest.mark.slow),
        pytest.param({"engine": "model"}, 13_400, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_no_answer_is_wrong_and_few_are_missing(options, count):
    tally = campaign.run(range(count), **options)
    assert not tally.wrong and len(tally.undecided) <= count / 2000
    assert (tally.on_fabric > count / 5) == (options["engine"] == "model")


@pytest.mark.parametrize("presolve", [True, False])
@pytest.mark.parametrize("seed_with", ["auto", "dive"])
def test_huge_nearly_parallel_rows_give_true_bounds(presolve, seed_with):
    """In these, rounding comes near to a cutoff, a proof of infeasibility, a tightened side or a pivot."""
    seeds = [8389, 11275, 449227, 467317, 478687, 563839, 693037, 1166437, 2028379]
    tally = campaign.run(seeds, ["large_whole"], engine="nnls", presolve=presolve, seed_with=seed_with)
    assert not tally.wrong and not tally.undecided


def test_rows_that_only_seem_dependent_deny_no_point():
    tally = campaign.run([4233], ["nearly_parallel"], engine="nnls")
    assert tally.statuses == {("nearly_parallel", "optimal"): 1} and not tally.wrong


def test_the_judge_notices_each_kind_of_wrong_answer():
    noticed = 0
    for seed in range(30):
        case = campaign.draw(seed)[1][0]
        right = solve(case.problem, engine="nnls", rel_gap=0)
        if sum(optimum(case)) < 1e6:  # it is feasible, and its terms are not so large as to blur it
            assert fault(case, right, Options()) is None
            step = 0.01 * (1 + abs(right.objective))
            outside = np.r_[case.problem.ub[0] + 1, right.x[1:]]
            for change in (
                {"status": Status.INFEASIBLE, "x": None, "objective": None, "bound": inf},
                {"status": Status.NODE_LIMIT, "x": None, "objective": None, "bound": right.bound + step},
                {"objective": right.objective - step, "bound": right.bound - step},
                {"bound": right.bound - step},
                {"x": outside, "objective": case.problem.objective(outside)},
            ):
                assert fault(case, dataclasses.replace(right, **change), Options()), (seed, change)
            noticed += 1
    assert noticed > 10
