"""When cuts are tried, and what a search keeps when it starts again with them."""

import numpy as np
import pytest

from fabriqp import Problem, Solver, Status, solve
from fabriqp.apps.mpc import Controller, Cost, Equations
from fabriqp.bench.families import instance
from fabriqp.cuts import restart, rounds
from fabriqp.search import search
from support import campaign
from support.campaign import exact
from support.campaign.enumeration import best_points


def heating(hours=32, start=36.0):
    """A room that cools by 1% an hour stays between 35 and 38 degrees, at the least cost."""
    price = np.round(1.6 + 0.6 * np.cos(np.arange(hours) / 9) + np.arange(hours) % 3 / 50, 2)
    A = 0.665 * np.tril(0.99 ** np.subtract.outer(np.arange(hours), np.arange(hours)))
    unheated = 10 + (start - 10) * 0.99 ** np.arange(1, hours + 1)
    return Problem(None, price, A=A, l=35 - unheated, u=38 - unheated, lb=0, ub=1, integer=range(hours))


def optimum(problem):
    from scipy.optimize import milp

    rows, bounds = (problem.A, problem.l, problem.u), (problem.lb, problem.ub)
    whole = np.isin(np.arange(len(problem.c)), problem.integer)
    found = milp(problem.c, integrality=whole, bounds=bounds, constraints=rows, options={"mip_rel_gap": 0})
    return found.fun + problem.constant


@pytest.mark.parametrize(
    "options", [{"engine": "nnls"}, {"engine": "auto"}, {"engine": "nnls", "threads": 2}], ids=str
)
def test_cuts_prove_a_schedule_that_branching_alone_does_not(options, restarts, monkeypatch):
    problem = heating()
    result = solve(problem, node_limit=10_000, **options)
    assert result.status == "optimal" and result.objective == pytest.approx(optimum(problem), rel=1e-4)
    assert len(restarts) == 1 and len(result.x) == len(problem.c)
    assert 0 < result.stats.exact_nodes <= result.stats.nodes == result.stats.host_nodes
    monkeypatch.setattr(restart, "MOST_ENTRIES", 0)
    assert solve(problem, node_limit=10_000, **options).status == "node_limit"


def test_a_heat_pump_with_a_tank_is_proven_for_half_a_day():
    plant = Equations(
        states={"room": (10, 30), "tank": (25, 55)},
        inputs={"on": "binary", "heat": (0, 7)},
        disturbances={"price": (0, 1)},
        derivatives={"room": "(heat - 0.19 * room) / 18000", "tank": "(7 * on - heat - 0.004 * tank) / 3000"},
        sample_time=900,
    )
    rules = ["min_up_time(on, 3)", "heat <= 0.4 * (tank - room)", "soft(room >= 20, 2)"]
    with Controller(plant, Cost(formula="price * on"), 48, constraints=rules, node_limit=1000) as controller:
        for room in (20.5, 20.3):
            decision = controller.step([room, 40], disturbance=[0.2])
            assert decision.source == "optimal"


def test_an_update_leaves_no_cut_behind(restarts):
    """A warm room needs fewer hours of heating than the cold one's cuts demand."""
    with Solver(heating(start=35.2), engine="nnls") as solver:
        for start in (35.2, 37.4, 36.0):
            problem = heating(start=start)
            solver.update(l=problem.l, u=problem.u)
            assert solver.solve().objective == pytest.approx(optimum(problem), rel=1e-4)
    assert len(restarts) == 3


def test_a_solve_repeats_itself():
    with Solver(heating(), engine="nnls") as solver:
        assert solver.solve().stats.nodes == solver.solve().stats.nodes


def test_node_limits_count_both_searches(restarts):
    problem = heating(44)
    best, needed = optimum(problem), solve(problem, engine="nnls", rel_gap=0).stats.nodes
    for limit in [*range(1, needed, needed // 6), needed - 1]:
        result = solve(problem, engine="nnls", rel_gap=0, node_limit=limit)
        assert result.status == "node_limit" and result.stats.nodes == result.stats.exact_nodes == limit
        assert result.bound <= best + 1e-9
    assert len(restarts) > 1


def test_progress_never_goes_back(monkeypatch, restarts):
    monkeypatch.setattr(search, "_PROGRESS_INTERVAL", 0.0)
    seen = []
    result = solve(heating(), engine="nnls", progress=lambda **now: seen.append(now))
    assert restarts and seen[-1]["nodes"] <= result.stats.nodes
    known = [now for now in seen if now["incumbent"] is not None]
    for name, sense in (("nodes", 1), ("bound", 1), ("incumbent", -1), ("seconds", 1)):
        assert (sense * np.diff([now[name] for now in known]) >= -1e-9).all(), name
    assert known == seen[-len(known) :]


@pytest.mark.parametrize(
    "place", [(rounds, "separate"), (restart._Heir, "__init__"), (restart._Heir, "explore")]
)
def test_ctrl_c_keeps_the_point_and_the_bound(monkeypatch, place):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(*place, interrupt)
    problem = heating()
    result = solve(problem, engine="nnls")
    assert result.status == "interrupted" and result.stats.nodes > 1
    assert 0 < result.bound <= optimum(problem) <= result.objective + 1e-9


def test_the_time_limit_ends_the_rounds(monkeypatch):
    separate, calls = rounds.separate, []

    def slow(*given):
        calls.append(given)
        monkeypatch.setattr(search, "clock", lambda: np.inf)
        return separate(*given)

    monkeypatch.setattr(rounds, "separate", slow)
    result = solve(heating(), engine="nnls", time_limit=1e4)
    assert result.status == "time_limit" and len(calls) == 1 and result.bound <= optimum(heating())


def test_if_rounding_defeats_the_search_with_cuts_the_plain_one_resumes(monkeypatch, restarts):
    def outcome(heir):
        return search.Search.outcome(heir) if len(restarts) > 1 else (Status.FEASIBLE, "")

    monkeypatch.setattr(restart._Heir, "outcome", outcome)
    problem = heating(22)
    result = solve(problem, engine="nnls")
    assert result.status == "optimal" and result.objective == pytest.approx(optimum(problem), rel=1e-4)
    assert restarts[1].problem is problem


def test_the_best_few_points_survive_a_restart(eager, restarts):
    for seed in range(40):
        (case,) = campaign.draw(seed, ["schedules"])[1]
        points = (z for z in best_points(case.plain) if exact.is_feasible(case.plain, z))
        costs = [float(exact.cost(case.plain, z)) for z, _ in zip(points, range(4), strict=False)]
        result = solve(case.problem, **eager | {"seed_with": "dive"}, solutions=4, rel_gap=1e-7)
        assert [found.objective for found in result.solutions] == pytest.approx(costs, rel=1e-5), seed
    assert len(restarts) > 10


def test_cuts_that_are_not_promising_come_late(monkeypatch, restarts):
    monkeypatch.setattr(restart.CuttingSearch, "_is_promising", lambda _: False)
    assert solve(heating(), engine="nnls", node_limit=5000).status == "node_limit" and not restarts
    for options in ({"engine": "nnls"}, {"engine": "nnls", "threads": 2}):
        assert solve(heating(), node_limit=200_000, **options).status == "optimal"
    assert len(restarts) == 2


def test_small_trees_and_other_engines_do_no_separation(monkeypatch):
    monkeypatch.delattr(restart, "Rounds")
    for family in ("subset-24", "switched-mpc-10", "cartpole-6", "pwa-5", "midway-60-60-50"):
        assert solve(instance(family, 0), engine="auto").status in ("optimal", "infeasible")
    for seed in range(4):  # their gap is mostly linear, but their rows are only switches
        assert solve(instance("subset-40", seed), engine="nnls", node_limit=500).status == "node_limit"
    for options in ({"engine": "gpad"}, {"engine": "nnls", "presolve": False}):
        assert solve(heating(), node_limit=1500, **options).status == "node_limit"
