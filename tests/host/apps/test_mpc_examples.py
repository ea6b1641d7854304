"""Each plant file in examples/apps, written again in CVXPY and solved by Gurobi at every step."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import scipy.signal

import fabriqp
from fabriqp.apps.mpc import Source, read_scenario

pytestmark = pytest.mark.filterwarnings("error::fabriqp.apps.mpc.DesignWarning")
EXAMPLES = Path(__file__).parents[3] / "examples" / "apps"


@pytest.fixture
def cp():
    pytest.importorskip("gurobipy")
    return pytest.importorskip("cvxpy")


def held(A, B, seconds):
    A, B = np.array(A, float), np.array(B, float)
    return scipy.signal.cont2discrete((A, B, np.eye(len(A)), 0 * B), seconds)[:2]


def assert_same_costs(cp, run, cost, rules, place):
    """``place(k)`` sets the parameters of the independent model to the situation at step k."""
    problem = cp.Problem(cp.Minimize(cost), rules)
    for k, step in enumerate(run.steps):
        place(k)
        problem.solve(solver="GUROBI", MIPGap=1e-7, IntFeasTol=1e-8, Threads=1)
        assert step.source is Source.OPTIMAL
        assert step.plan.cost == pytest.approx(problem.value, rel=1e-4, abs=2e-6), k


def test_the_thermostat_matches_an_independent_model_at_every_step(cp):
    run, N = read_scenario(EXAMPLES / "thermostat.toml").run(), 10
    A, B = held([[-1 / 9000 - 1 / 7200, 1 / 9000], [1 / 900, -1 / 900]], [[0, 1 / 7200], [0.05, 0]], 300)
    start, outside, before = cp.Parameter(2), cp.Parameter(N), cp.Parameter(3)
    x, on = cp.Variable((2, N + 1)), cp.Variable(N, boolean=True)
    whole = cp.hstack([before, on])
    rules = [x[:, 0] == start, x[:, 1:] == A @ x[:, :-1] + B @ cp.vstack([on, outside])]
    rules += [x >= 5, x[0] <= 30, x[1] <= 90]
    for k in range(1, N + 2):  # a start keeps it on for the next two steps, and a stop off for the next one
        rules += [whole[j] >= whole[k] - whole[k - 1] for j in range(k + 1, min(k + 3, N + 3))]
        rules += [1 - whole[k + 1] >= whole[k - 1] - whole[k]]
    cost = cp.sum_squares(x[0, :-1] - 21) + 0.3 * cp.sum(on) + 20 * cp.sum(cp.pos(19 - x[0, 1:]))
    history = np.r_[0, 0, 0, run.inputs[:, 0]]

    def place(k):
        start.value, before.value = run.states[k], history[k : k + 3]
        outside.value = np.where(np.arange(k, k + N) < 30, 5, -2)

    assert_same_costs(cp, run, cost, rules, place)
    spells = [(value, len(list(group))) for value, group in itertools.groupby(run.inputs[:, 0])][:-1]
    assert {value: min(n for v, n in spells if v == value) for value in (0, 1)} == {0: 2, 1: 3}
    assert fabriqp.solve(run.problem(33), engine="nnls").objective == pytest.approx(run.steps[33].plan.cost)


def test_the_gearbox_matches_an_independent_model_at_every_step(cp):
    run, N = read_scenario(EXAMPLES / "gearbox.toml").run(), 5
    a, b = (block.item() for block in held([[-0.04]], [[1]], 1))
    start, wanted, before = cp.Parameter(), cp.Parameter(N), cp.Parameter((4, 1))
    v, gear, share = cp.Variable(N + 1), cp.Variable((3, N), boolean=True), cp.Variable((3, N))
    throttle = cp.sum(share, axis=0)
    change = cp.diff(cp.hstack([before, cp.vstack([throttle, gear])]), axis=1)
    rules = [v[0] == start, v[1:] == a * v[:-1] + b * np.array([4, 2.6, 1.7]) @ share, v >= 0, v <= 35]
    rules += [cp.sum(gear, axis=0) == 1, cp.abs(share) <= gear, cp.abs(change[0]) <= 0.5]
    rules += [v[:-1] >= np.array([0, 7, 16]) @ gear - 1e-7, v[:-1] <= np.array([10, 20, 35]) @ gear + 1e-7]
    cost = cp.sum_squares(v[:-1] - wanted) + 2 * cp.sum_squares(throttle)
    cost += cp.sum_squares(change[0]) + 3 * cp.sum_squares(change[1:])
    history = np.vstack([[0, 1, 0, 0], run.inputs])

    def place(k):
        start.value, before.value = run.states[k, 0], history[k][:, None]
        wanted.value = np.where(np.arange(k, k + N) < 24, 26, 3)

    assert_same_costs(cp, run, cost, rules, place)
    assert [gear for gear, _ in itertools.groupby(run.inputs[:, 1:].argmax(axis=1))] == [0, 1, 2, 1, 0]


def test_the_vehicle_matches_an_independent_model_at_every_step(cp):
    run, N = read_scenario(EXAMPLES / "obstacle.toml").run(), 8
    start, u, side = cp.Parameter(4), cp.Variable((2, N)), cp.Variable((4, N), boolean=True)
    p, v = cp.Variable((2, N + 1)), cp.Variable((2, N + 1))
    x, y, off = p[0, 1:], p[1, 1:], 30 * (1 - side)
    rules = [cp.hstack([p[:, 0], v[:, 0]]) == start, p[:, 1:] == p[:, :-1] + v[:, :-1] / 2 + u / 8]
    rules += [v[:, 1:] == v[:, :-1] + u / 2, cp.abs(u) <= 1.5, cp.abs(v[:, 1:]) <= 2, cp.abs(v[:, -1]) <= 0.5]
    rules += [x >= -1, x <= 12, cp.abs(y) <= 5, cp.sum(side, axis=0) >= 1]
    rules += [x <= 4 + off[0], x >= 6 - off[1], y <= -2 + off[2], y >= 2 - off[3]]
    cost = cp.sum_squares(p[0, :-1] - 10) + cp.sum_squares(p[1, :-1] - 1.5) + 0.5 * cp.sum_squares(u)
    assert_same_costs(cp, run, cost, rules, lambda k: setattr(start, "value", run.states[k]))
    assert run.states[-1, :2] == pytest.approx([10, 1.5], abs=0.01)


def test_the_heat_pump_matches_an_independent_model_at_every_step(cp):
    run, N = read_scenario(EXAMPLES / "heat_pump.toml").run(), 12
    drive = np.array([[0, 1, 0.2, 0], [3.2, -1, 0, 0.045]]) / [[20000], [3350]]
    A, B = held(np.diag([-0.2 / 20000, -0.003 / 3350]), drive, 1800)
    start, outside, price = cp.Parameter(2), cp.Parameter(N), cp.Parameter(N)
    was_on, started = cp.Parameter(2), cp.Parameter(11)
    x, on = cp.Variable((2, N + 1)), cp.Variable(N, boolean=True)
    power, heat, starts = cp.Variable(N), cp.Variable(N), cp.Variable(N, nonneg=True)
    (room, tank), whole, every = (x[0], x[1]), cp.hstack([was_on, on]), cp.hstack([started, starts])
    rules = [x[:, 0] == start, x[:, 1:] == A @ x[:, :-1] + B @ cp.vstack([power, heat, outside, np.ones(N)])]
    rules += [room >= 10, room <= 30, tank[1:] >= 25, tank[1:] <= 55, 0.9 * on <= power, power <= 3 * on]
    rules += [heat >= 0, heat <= 8, heat <= 0.4 * (tank - room)[:-1], on >= cp.diff(whole)[:-1]]
    rules += [starts >= cp.diff(whole)[1:], *(cp.sum(every[k : k + 12]) <= 2 for k in range(N))]
    cost = 0.5 * price @ power + 0.002 * cp.sum_squares(power) + 0.001 * cp.sum_squares(heat)
    cost += 2 * cp.sum(cp.pos(cp.abs(room[1:] - 21) - 1))
    hours, history = np.arange(48 + N) / 2, np.r_[np.zeros(12), run.inputs[:, 0]]
    tariff = np.repeat([0.14, 0.36, 0.24, 0.08, 0.22, 0.45, 0.17], [12, 6, 4, 8, 4, 8, 18])

    def place(k):
        start.value, price.value = run.states[k], tariff[k : k + N]
        outside.value = 2 - 4 * np.cos(2 * np.pi * (hours[k : k + N] - 4) / 24)
        was_on.value, started.value = history[k + 10 : k + 12], 1.0 * (np.diff(history[k : k + 12]) > 0)

    assert_same_costs(cp, run, cost, rules, place)
    assert not run.inputs[tariff[:48] > 0.3, 0].any() and run.states[:, 0].min() > 20 - 1e-4
    assert fabriqp.solve(run.problem(23), engine="nnls").objective == pytest.approx(
        run.steps[23].plan.cost, 2e-4
    )


def test_the_battery_matches_an_independent_model_at_every_step(cp):
    run, N = read_scenario(EXAMPLES / "battery.toml").run(), 16
    start, price, load = cp.Parameter(), cp.Parameter(N, nonneg=True), cp.Parameter(N)
    charge, discharge, bought, sold = (cp.Variable(N, nonneg=True) for _ in range(4))
    charging, energy = cp.Variable(N, boolean=True), start + cp.cumsum(0.95 * charge - discharge / 0.95)
    rules = [bought - sold == load + charge - discharge, bought <= 5, sold <= 5, energy >= 1, energy <= 10]
    rules += [charge <= 4 * charging, discharge <= 4 * (1 - charging)]
    cost = price @ bought - 0.05 * cp.sum(sold) - 0.1 * energy[-1]
    cost += 0.004 * (cp.sum_squares(charge) + cp.sum_squares(discharge))
    hour = np.arange(36 + N) % 24
    tariff = np.repeat([0.12, 0.27, 0.42, 0.27], [6, 11, 4, 3])[hour]
    demand = 0.6 + 2.2 * np.exp(-(((hour - 19) / 2) ** 2)) + 1.2 * np.exp(-(((hour - 7) / 1.5) ** 2))
    net = demand - np.maximum(0, -2.6 * np.cos(np.pi * hour / 12) - 0.5)

    def place(k):
        start.value, price.value, load.value = run.states[k, 0], tariff[k : k + N], net[k : k + N]

    assert_same_costs(cp, run, cost, rules, place)
    assert len(run.problem(0).integer) == N
    assert run.outputs[tariff[:36] > 0.4].max() < 0.2


def test_the_oven_matches_an_independent_filter_and_model_and_ends_with_no_offset(cp):
    run, N = read_scenario(EXAMPLES / "oven.toml").run(), 15
    rates = np.array([[-0.012, 0.012], [0.012, -0.018]]) / [[0.9], [4]]
    A, B = held(rates, [[1 / 0.9, 0], [0, 0.03]], 30)
    start, before, bias = cp.Parameter(2), cp.Parameter(1), cp.Parameter()
    x, moves = cp.Variable((2, N + 1)), cp.Variable(5)
    u = cp.hstack([before, np.repeat(np.eye(5), [1, 1, 2, 3, 8], axis=0) @ moves])
    rules = [x[:, 0] == start, x[:, 1:] == A @ x[:, :-1] + B @ cp.vstack([u[:-1] + bias, np.ones(N)])]
    rules += [moves >= 0, moves <= 3, x[:, 1:] >= 0, x[0, 1:] <= 420, x[1, 1:] <= 300]
    cost = cp.sum_squares(x[1, :-1] - 180) + 20 * cp.sum_squares(cp.diff(u))
    # The filter's third state is an offset of the power. Its noises are the defaults.
    F, noise = np.block([[A, B[:, :1]], [0, 0, 1]]), np.array([6, 3, 0.3 / np.linalg.norm(B[:, 0] / [6, 3])])
    P = np.eye(3)
    for _ in range(2000):
        gain = P[1] / (P[1, 1] + 3**2)
        P = F @ (P - np.outer(gain, P[1])) @ F.T + np.diag(noise**2)
    estimates, history = [np.array([0, 20.0, 0])], np.r_[0, run.inputs[:, 0]]
    for applied, air in zip(history, run.measurements[1:, 0], strict=False):
        predicted = F @ estimates[-1] + np.r_[B @ [applied, 1], 0]
        estimates.append(predicted + gain * (air - predicted[1]))

    def place(k):
        start.value, bias.value, before.value = estimates[k][:2], estimates[k][2], history[k : k + 1]

    assert_same_costs(cp, run, cost, rules, place)
    assert run.states[-1, 1] == pytest.approx(180, abs=0.002)


def test_the_pendulum_matches_an_independent_model_at_every_step(cp):
    run, N = read_scenario(EXAMPLES / "pendulum.toml").run(), 10
    A, B = held([[0, 1], [9.81 / 0.6, 0]], [[0, 0, 0], [-6, 6, 1]], 0.05)
    start, wind, before = cp.Parameter(2), cp.Parameter((1, N)), cp.Parameter((2, 2))
    x, fire = cp.Variable((2, N + 1)), cp.Variable((2, N), boolean=True)
    rules = [x[:, 0] == start, x[:, 1:] == A @ x[:, :-1] + B @ cp.vstack([fire, wind])]
    rules += [cp.abs(x[0]) <= 0.5, cp.abs(x[1]) <= 3, cp.sum(fire, axis=0) <= 1]
    rules += [fire >= cp.diff(cp.hstack([before, fire]), axis=1)[:, :-1]]
    cost = cp.sum_squares(np.diag([10, 1]) @ x[:, 1:-1]) + cp.sum_squares(np.diag([20, 5]) @ x[:, -1])
    history = np.vstack([np.zeros((2, 2)), run.inputs])

    def place(k):
        start.value, before.value = run.states[k], history[k : k + 2].T
        wind.value = 0.8 * np.sin(np.pi * 0.05 * np.arange(k, k + N))[None]

    assert_same_costs(cp, run, cost + 0.1 * cp.sum(fire), rules, place)
    assert np.abs(run.states[15:, 0]).max() < 0.06
