"""Unstable plants and long horizons, against the Riccati recursion and problems that keep their states."""

import numpy as np
import pytest

from fabriqp import ProblemError
from fabriqp.apps.mpc import MLD, Controller, Cost, DesignWarning, Equations, Scenario, Source

pytestmark = pytest.mark.filterwarnings("error::fabriqp.apps.mpc.DesignWarning")
PENDULUM = [[0, 0, 1, 0], [0, 0, 0, 1], [0, 9.81, 0, 0], [0, 65.4, 0, 0]], [[0], [0], [2], [20 / 3]]


def pendulum(sample_time=0.1, **keywords):
    return MLD(*PENDULUM, continuous=True, sample_time=sample_time, **{"input_bounds": (-10, 10)} | keywords)


def riccati(A, B, Q, R, horizon, x):
    """The least cost and the first input, with the states of steps 1 to N weighted."""
    P = 0 * A
    for _ in range(horizon):
        S = P + Q
        K = np.linalg.solve(R + B.T @ S @ B, B.T @ S @ A)
        P = K.T @ R @ K + (A - B @ K).T @ S @ (A - B @ K)
    return x @ P @ x, -K @ x


def assert_step(controller, x, cost, first, **given):
    decision = controller.step(x, **given)
    assert decision.source is Source.OPTIMAL
    assert decision.plan.cost == pytest.approx(cost, rel=1e-7)
    assert decision.input == pytest.approx(first, rel=1e-6, abs=1e-8)


@pytest.mark.parametrize("horizon", [5, 10, 20, 40, 100])
@pytest.mark.parametrize(
    ("plant", "x"),
    [
        (pendulum(), [0, 0.1, 0, 0]),
        (pendulum(0.02), [1, 0.1, 0, 0]),
        (MLD(2, 1, input_bounds=(-2, 2)), [1]),
        (MLD(-10, 1, input_bounds=(-20, 20)), [1]),
        (MLD(np.eye(4, k=1), [0, 0, 0, 1], continuous=True, sample_time=1), [1, 0, 0, 0]),
    ],
)
def test_the_cost_and_the_first_input_are_riccatis(plant, x, horizon):
    expected = riccati(plant.A, plant.B1, np.eye(len(x)), 0.1 * np.eye(1), horizon, np.array(x))
    assert_step(Controller(plant, Cost(state=1, input=0.1), horizon), x, *expected)


@pytest.mark.parametrize("seed", range(12))
def test_so_they_are_for_random_plants_in_any_units(seed):
    rng = np.random.default_rng(seed)
    nx, nu, horizon = rng.integers(2, 6), rng.integers(1, 3), int(rng.integers(10, 101))
    A, B, x = rng.normal(size=(nx, nx)), rng.normal(size=(nx, nu)), rng.normal(size=nx)
    A *= rng.uniform(1.05, 2) / np.abs(np.linalg.eigvals(A)).max()
    cost, first = riccati(A, B, np.eye(nx), np.eye(nu), horizon, x)
    s, t = 10 ** rng.uniform(-2, 2, nx), 10 ** rng.uniform(-2, 2, nu)
    plant = MLD(A * s[:, None] / s, B * s[:, None] / t)
    assert_step(Controller(plant, Cost(state=s**-2, input=t**-2), horizon), s * x, cost, t * first)


def test_so_they_are_around_a_point_that_is_far_from_zero():
    plant = MLD(2, 1, B5=-300, state_bounds=(295, 305), input_bounds=(-2, 2))
    controller = Controller(plant, Cost(state=1, input=0.1, state_target=300), 100)
    controller.step(300)
    assert_step(controller, 301, *riccati(*np.array([2, 1, 1, 0.1]).reshape(4, 1, 1), 100, np.ones(1)))


def test_a_dead_time_is_fed_back_through():
    plant = Equations(
        states={"x": (None, None)}, inputs={"u": (-50, 50)}, next={"x": "1.5 * x + previous(u, 2)"}
    )
    A, B = np.array([[1.5, 0, 1], [0, 0, 0], [0, 1, 0]]), np.array([[0], [1], [0]])
    expected = riccati(A, B, np.diag([1, 0, 0]), np.eye(1), 90, np.array([1, 0.3, -0.2]))
    assert_step(Controller(plant, Cost(state=1, input=1), 90), [1], *expected, previous_input=[-0.2, 0.3])


def test_a_plant_that_is_driven_through_a_product_is_held_too():
    inputs = {"on": "binary", "u": (-5, 5)}
    plant = Equations(states={"x": (-9, 9)}, inputs=inputs, next={"x": "1.6 * x + on * u"})
    cost, first = riccati(*np.array([1.6, 1, 1, 1]).reshape(4, 1, 1), 45, np.ones(1))
    controller = Controller(plant, Cost(state=1, input={"u": 1}), 45, constraints="on")
    assert_step(controller, [1], cost, [1, *first])


@pytest.mark.parametrize("blocking", [1, 2])
def test_bounds_that_bind_give_the_plan_of_a_problem_that_keeps_its_states(blocking):
    cp = pytest.importorskip("cvxpy")
    plant, start, N = pendulum(0.05, input_bounds=(-2.2, 2.2), state_bounds=(-2, 2)), [0, 0.15, 0, 0], 80
    x, moves = cp.Variable((4, N + 1)), cp.Variable(N // blocking)
    u = np.repeat(np.eye(N // blocking), blocking, axis=0) @ moves
    rules = [x[:, 0] == start, x[:, 1:] == plant.A @ x[:, :-1] + cp.outer(plant.B1[:, 0], u)]
    cost = cp.sum_squares(x[:, 1:]) + 0.1 * cp.sum_squares(u)
    best = cp.Problem(cp.Minimize(cost), [*rules, cp.abs(u) <= 2.2, cp.abs(x) <= 2]).solve(solver="CLARABEL")
    decision = Controller(plant, Cost(state=1, input=0.1), N, blocking=blocking).step(start)
    assert (decision.source, decision.plan.cost) == (Source.OPTIMAL, pytest.approx(best, rel=1e-6))
    assert decision.plan.inputs[:, 0] == pytest.approx(u.value, abs=1e-3)
    assert decision.input == pytest.approx(-2.2)


@pytest.mark.parametrize("seed", range(3))
def test_so_does_a_cost_without_squares(seed):
    cp, rng = pytest.importorskip("cvxpy"), np.random.default_rng(seed)
    A, B, start, N = rng.normal(size=(2, 2)), rng.normal(size=(2, 1)), 0.1 * rng.normal(size=2), 70
    A *= 1.5 / np.abs(np.linalg.eigvals(A)).max()
    x, u = cp.Variable((2, N + 1)), cp.Variable((1, N))
    rules = [x[:, 0] == start, x[:, 1:] == A @ x[:, :-1] + B @ u, cp.abs(u) <= 10]
    best = cp.Problem(cp.Minimize(cp.sum(cp.abs(x[:, :-1])) + cp.norm1(u[0])), rules).solve(solver="CLARABEL")
    controller = Controller(MLD(A, B, input_bounds=(-10, 10)), Cost(formula="abs(x1) + abs(x2) + abs(u1)"), N)
    assert controller.step(start).plan.cost == pytest.approx(best, rel=1e-4)


def test_the_loop_settles_also_when_it_follows_its_plans_or_begins_outside_its_bounds():
    plant = pendulum(state_bounds=([-5, -0.05, -9, -9], [5, 0.05, 9, 9]), input_bounds=(-4, 4))
    design = {"model": plant, "cost": Cost(state=1, input=0.1), "horizon": 40, "steps": 80}
    run = Scenario(**design, initial_state=[0, 0.2, 0, 0], replan_every=4).run()
    assert run.steps[0].source is Source.RECOVERY
    assert np.abs(run.states[-1]).max() < 1e-2


def test_whole_inputs_stay_the_variables_and_lost_digits_are_not_called_optimal():
    plant = MLD(2, 1, input_bounds=(-1, 1), integer_inputs=[0])
    controller = Controller(plant, Cost(state=1), 8)
    decision = controller.step(0.3)
    assert decision.source is Source.OPTIMAL
    assert decision.result.x.tolist() == decision.plan.inputs.ravel().tolist()
    with pytest.warns(DesignWarning, match="rounding grows.*horizon of about 14") as caught:
        decision = Controller(plant, Cost(state=1), 30, node_limit=2000).step(0.3)
    assert decision.source is not Source.OPTIMAL and len(caught) == 1
    with pytest.raises(ProblemError, match="grows without limit in 900 steps"):
        Controller(plant, Cost(state=1), 900)


@pytest.mark.parametrize("small", [1e-6, 1e-9, 1e-12])
def test_weights_that_lie_far_apart_are_solved(small):
    plant = MLD(np.eye(3, k=1), [0, 0, 1], input_bounds=(-1, 1), continuous=True, sample_time=1)
    cost = Cost(state=small * np.array([1e4, 1, 1e-4]), input=small, terminal=1e6)
    rules = ["soft(-1 <= x2 <= 1, quadratic=1e6)", "-1 <= x3 <= 1"]
    run = Scenario(
        model=plant, cost=cost, horizon=10, constraints=rules, initial_state=[-5, 0, 0], steps=40
    ).run()
    assert {step.source for step in run.steps} == {Source.OPTIMAL}
    assert np.abs(run.states[-1]).max() < 1e-6


def test_a_long_set_up_goes_on_in_the_steps_and_can_be_finished():
    plant = MLD(0.5, 1, state_bounds=(-9, 9), input_bounds=(-1, 1))
    with Controller(plant, Cost(state=1, input=1), 750, time_budget=1e-6, recovery=0) as controller:
        decision = controller.step(1)
        assert (decision.source, decision.result.message) == (Source.SAFE_INPUT, "the set-up is not finished")
        controller.finish_set_up()
        assert "set-up" not in controller.step(1).result.message
