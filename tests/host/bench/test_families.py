import numpy as np
import pytest

import fabriqp
from fabriqp.bench import Settings, families, peers
from fabriqp.errors import ProblemError


@pytest.mark.parametrize("name", families.FAMILIES)
def test_a_family_is_convex_and_set_by_its_seed(name):
    first, again, other = (families.instance(name, seed) for seed in (0, 0, 1))
    assert np.linalg.eigvalsh(first.Q)[0] > -1e-9 * np.abs(first.Q).max()
    assert len(first.integer)
    assert np.array_equal(first.c, again.c)
    assert not np.array_equal(first.c, other.c)


# Gurobi and CPLEX agree on these. A change would make old and new figures incomparable.
@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("table2-50-25-5", -33.545323753),
        ("subset-24", 8.080951088),
        ("pwa-5", 0.070007651),
        ("disaggregation-2", 2090.796639),
        ("ternary-24", 27.655698019),
    ],
)
def test_the_instances_stay_what_they_were(name, optimum):
    problem = families.instance(name, 0)
    assert problem.objective(peers.solve("cplex", problem, Settings()).x) == pytest.approx(optimum, rel=1e-4)


# Recorded with nnls, for the first seed.
@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("ternary-40", 46.94941879),
        ("qubo-56", -5584),
        ("detection-44", 88.34161379),
        ("knapsack-48", 101.975257),
        ("fir-48", 888263.4345),
        ("subset-40", 16.80075496),
        ("portfolio-60", 0.3199285732),
    ],
)
def test_the_deep_trees_stay_what_they_were_and_the_greedy_core_proves_them(name, optimum):
    result = fabriqp.solve(families.instance(name, 0), core="greedy", board="ecpix5-85f")
    assert (result.status, result.placement) == ("optimal", "fabric")
    assert result.objective == pytest.approx(optimum, rel=1e-4)


def test_families_are_chosen_by_group_or_pattern():
    assert families.select("ternary-*") == ["ternary-24", "ternary-30"]
    assert families.select("qubo*") == ["qubo-56"] and len(families.select("deep-trees")) == 7
    assert families.select("*-140") == ["qubo-140"] and len(families.select("hard-trees")) == 7
    assert len(families.select("thesis")) == 16
    with pytest.raises(ProblemError, match="big-trees"):
        families.select("nothing")
