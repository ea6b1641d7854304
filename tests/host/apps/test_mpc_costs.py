"""Costs as formulas, prices, and rules on the past, against enumeration."""

import itertools
import re

import numpy as np
import pytest

import fabriqp
from fabriqp import ProblemError
from fabriqp.apps.mpc import Controller, Cost, Equations, Source

pytestmark = pytest.mark.filterwarnings("error::fabriqp.apps.mpc.DesignWarning")
FREE = (None, None)


def stepper(**changes):
    signals = {"inputs": {"on": "binary", "n": (-1, 1)}, "disturbances": {"p": FREE, "q": (0, None)}}
    model = {"states": {"x": (-9, 9)}, "integer_inputs": ["n"], "next": {"x": "0.8 * x + 0.7 * on + n"}}
    return Equations(**signals | model | changes)


@pytest.mark.parametrize(
    ("formula", "binaries"),
    [
        ("p * n + q * on - p * x + 3 * p + p * q", 0),
        ("(p + 0.5) * (n - 2 * x) + 0.3 * (x - p) ** 2", 0),
        ("x * x + x * n + n ** 2 + (x + p) * n", 0),
        ("2 * x ** 2 - (x - q) ** 2", 0),
        ("p * on * x + (p * n if on else q)", 0),
        ("abs(x - 1) + q * max(n, x - p, 0) - min(x, n)", 0),
        ("max(0, 1 - x) ** 2 + abs(n - x) ** 2 + 0.4 * abs(on - previous(on))", 0),
        ("(n - previous(n, 2)) ** 2 + p * previous(on) - x", 0),
        ("p * abs(x)", 1),
        ("max(x, n) ** 2 - 0.5 * abs(n)", 2),
        ("abs(abs(x) - 1)", 1),
        ("p * (x > 0.33) + sqrt(4) * x", 1),
    ],
)
@pytest.mark.parametrize("defined", [False, True])
def test_a_formula_costs_what_python_finds_with_no_needless_binary(formula, binaries, defined):
    plant, N = stepper(define={"it": formula} if defined else {}), 3
    rng = np.random.default_rng(len(formula))
    w, before = np.c_[rng.normal(size=N), rng.uniform(0, 2, N)], [(1, -1), (0, 1)]
    w *= [name in re.findall(r"\w+", formula) for name in "pq"]
    code = compile(
        formula.replace("previous(on", "previous(0").replace("previous(n", "previous(1"), "", "eval"
    )

    def cost(inputs):
        x, total, past = 0.4, 0.0, list(before)
        for k, ((on, n), (p, q)) in enumerate(zip(inputs, w, strict=True)):
            names = {"x": x, "on": on, "n": n, "p": p, "q": q, "sqrt": np.sqrt}
            total += 0.9**k * eval(code, names | {"previous": lambda i, steps=1: past[-steps][i]})
            x = 0.8 * x + 0.7 * on + n
            past.append((on, n))
        return total

    best = min(map(cost, itertools.product(itertools.product((0, 1), (-1, 0, 1)), repeat=N)))
    controller = Controller(plant, Cost(formula="it" if defined else formula, discount=0.9), N)
    problem = controller.problem(0.4, None, w, previous_input=before)
    plan = controller.step(0.4, None, w, previous_input=before).plan
    found = [plan.cost, cost(plan.inputs), fabriqp.solve(problem, engine="nnls").objective]
    assert found == pytest.approx([best] * 3, rel=2e-4, abs=1e-5)
    assert len(problem.integer) == N * (2 + binaries)


@pytest.mark.parametrize("bill", ["2 * on * p", "p * n + (p if on else 0)", "p * on * n"])
@pytest.mark.parametrize("spent", [0, 1e6, -1e6])
def test_a_product_that_reaches_only_the_cost_is_a_coefficient(bill, spent):
    plant = stepper(
        states={"x": (-9, 9), "bill": FREE}, next={"x": "0.8 * x + 0.7 * on + n", "bill": f"bill + {bill}"}
    )
    w = np.c_[[3, -40, 0.2, 500, 0.1], np.zeros(5)]
    tracking = {"output": {"x": 1}}
    summed = Controller(plant, Cost(terminal_linear={"bill": 1}, **tracking), 5)
    direct = Controller(stepper(), Cost(formula=bill, **tracking), 5)
    decision, expected = summed.step([0, spent], {"x": 2}, w), direct.step(0, 2, w).plan
    assert summed.problem([0, 0], None, w).A.shape == direct.problem(0, None, w).A.shape
    assert decision.source is Source.OPTIMAL
    assert decision.plan.cost - spent == pytest.approx(expected.cost, rel=2e-4)
    x = np.array([0, spent])
    for k, u in enumerate(decision.plan.inputs):
        x = plant.step(x, u, w[k])[0]
        assert decision.plan.states[k + 1] == pytest.approx(x, abs=1e-6)


def test_a_product_that_reaches_a_rule_or_a_square_gets_its_rows_or_an_error():
    def controller(bill, price, cost=None, **design):
        plant = Equations(
            states={"bill": FREE},
            inputs={"on": "binary", "u": (0, 1)},
            disturbances={"p": price},
            next={"bill": f"bill + {bill}"},
        )
        return Controller(plant, cost or Cost(input_linear=-1), 3, **design)

    w = [[2], [5], [1]]
    for design in ({"constraints": "bill <= 3"}, {"cost": Cost(terminal=9, state_target=3)}):
        assert controller("p * on", (0, 5), **design).step(0, None, w).plan.inputs[:, 0].tolist() == [1, 0, 1]
        with pytest.raises(ProblemError, match="p needs a lower bound"):
            controller("p * on", FREE, **design)
        with pytest.raises(ProblemError, match=r"p \* u is not linear"):
            controller("p * u", (0, 5), **design)


def test_a_negative_constant_does_not_loosen_the_gap():
    rng = np.random.default_rng(0)
    w, cost = rng.uniform(0.5, 2, (14, 2)), {"formula": "q * on + (x - 0.77) ** 2 + 0.2 * n ** 2"}
    best = Controller(stepper(), Cost(**cost), 14, rel_gap=1e-9).step(0, None, w * [0, 1]).plan.cost
    loose = Controller(stepper(), Cost(**cost, terminal_constant=1e-3 - best), 14, rel_gap=0.5)
    result = loose.step(0, None, w * [0, 1]).result
    assert result.objective - result.bound <= 0.5 * abs(result.objective) + 1e-6


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ("abs(x) <= 1", 1),
        ("abs(x - 0.5) + abs(u) <= 1", 0.5),
        ("max(x, 2 * u - 1, abs(u - 3) - 4) <= 1", 1),
        ("min(2 - x, 5) >= 0.5", 1.5),
        ("soft(abs(x) <= 1, 1)", 3.5),
        ("far <= 2", 2),
    ],
)
def test_a_convex_rule_needs_no_binary_and_no_bound(rule, expected):
    plant = Equations(states={"x": FREE}, inputs={"u": FREE}, define={"far": "abs(u)"}, next={"x": "x + u"})
    controller = Controller(plant, Cost(state=1, state_target=4), 1, constraints=rule)
    assert not len(controller.problem(0).integer)
    assert controller.step(0).input == pytest.approx(expected)


def lasts(on, value, steps, first):
    """Whether each run of a value that ends at ``first`` or later is long enough."""
    ends = [k for k in range(first, len(on)) if on[k - 1] == value != on[k]]
    return all(set(on[k - steps : k]) == {value} for k in ends)


def switch(**design):
    plant = Equations(states={"x": FREE}, inputs={"on": "binary"}, disturbances={"p": FREE}, next={"x": "on"})
    return Controller(plant, Cost(formula="p * on"), 8, **design)


@pytest.mark.parametrize(("up", "down"), [(2, 1), (3, 3), (4, 2), (1, 5), (5, 4), (11, 6)])
def test_least_times_are_their_convex_hull_and_allow_any_past(up, down):
    rng = np.random.default_rng(up)
    controller = switch(constraints=f"min_up_time(on, {up}) and min_down_time(on, {down})")
    for trial in range(12):
        past = (
            rng.integers(0, 2, 12)
            if trial % 2
            else np.repeat(rng.permutation(2), [11 - trial // 2, 1 + trial // 2])
        )
        prices = rng.normal(size=8)
        plans = ((*past, *plan) for plan in itertools.product((0, 1), repeat=8))
        best = min(prices @ on[12:] for on in plans if lasts(on, 1, up, 12) and lasts(on, 0, down, 12))
        p = controller.problem(0, None, prices, previous_input=past)
        relaxed = fabriqp.Problem(p.Q, p.c, p.constant, p.A, p.l, p.u, lb=p.lb, ub=p.ub)
        found = [fabriqp.solve(problem, engine="nnls").objective for problem in (p, relaxed)]
        assert found == pytest.approx([best, best], abs=1e-5)


def test_starts_are_counted_across_steps():
    controller, rng, on = switch(constraints="max_starts(on, 2, 7)"), np.random.default_rng(0), [0] * 8

    def allowed(signal):
        return np.convolve(np.diff(signal) > 0, np.ones(7)).max() <= 2

    for _ in range(15):
        prices = rng.normal(size=8)
        plans = (plan for plan in itertools.product((0, 1), repeat=8) if allowed([*on, *plan]))
        decision = controller.step(0, None, prices)
        assert decision.plan.cost == pytest.approx(min(prices @ plan for plan in plans), abs=1e-4)
        on.append(decision.input.item())
    assert np.convolve(np.diff(on) > 0, np.ones(7)).max() == 2


def test_a_start_by_an_operator_counts_and_one_too_many_stops_no_plan():
    controller = switch(constraints="max_starts(on, 1, 20)")
    controller.step(0, None, 1)
    assert controller.step(0, None, 1, previous_input=1).input == 0
    assert controller.step(0, None, -1).input == 0
    assert controller.step(0, None, 1, previous_input=1).source is Source.OPTIMAL


@pytest.mark.parametrize("condition", ["u >= 1", "x >= 1", "u >= 1 and u <= 9"])
@pytest.mark.parametrize("steps", [3, 5])
def test_a_condition_lasts_its_least_time(condition, steps):
    plant = Equations(states={"x": (0, 2)}, inputs={"u": (0, 2)}, next={"x": "u"})
    rules, x, seen = f"min_up_time({condition}, {steps})", [0], []
    controller = Controller(plant, Cost(output=1), 2, constraints=rules)
    for k in range(12):
        decision = controller.step(x, 2 * (k == 2))
        seen.append(x := decision.input)
        assert decision.source is Source.OPTIMAL
    assert np.ravel(seen) == pytest.approx([0, 0, 2, *[1] * (steps - 1), *[0] * (10 - steps)], abs=1e-4)


@pytest.mark.parametrize(
    ("design", "lengths"),
    [
        ({"control_horizon": 2}, [1, 5]),
        ({"blocking": 4}, [4, 2]),
        ({"blocking": [1, 2, 1]}, [1, 2, 3]),
        ({"blocking": [2, 2, 9], "control_horizon": 3}, [2, 4]),
    ],
)
def test_blocked_inputs_are_the_best_that_change_only_where_they_may(design, lengths):
    plant, reference = stepper(disturbances={}), np.array([0, 2, -1, 1.5, 3, 0])

    def cost(moves):
        inputs, x, total = np.repeat(moves, lengths, axis=0), 0.0, 0.0
        for (on, n), r in zip(inputs, reference, strict=True):
            total, x = total + (x - r) ** 2, 0.8 * x + 0.7 * on + n
        return total + 0.1 * (np.diff(inputs, axis=0, prepend=0) ** 2).sum()

    best = min(map(cost, itertools.product(itertools.product((0, 1), (-1, 0, 1)), repeat=len(lengths))))
    controller = Controller(plant, Cost(output=1, input_change=0.1), 6, **design)
    assert len(controller.problem(0).c) == 2 * len(lengths)
    assert controller.step(0, reference).plan.cost == pytest.approx(best)
    assert controller.step(0.5, reference).source is Source.OPTIMAL


def test_integers_are_relaxed_after_their_horizon_and_no_relaxed_input_is_applied():
    plant = Equations(states={"x": FREE}, inputs={"on": "binary"}, next={"x": "on"})
    controller = Controller(plant, Cost(state=1, state_target=0.7), 4, integer_horizon=2)
    assert controller.step(0).plan.inputs.ravel() == pytest.approx([1, 1, 0.7, 0.7])
    assert [controller.coast(0).source for _ in range(2)] == [Source.PREVIOUS_PLAN, Source.SAFE_INPUT]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x * n", r"cost.formula, 'x \* n': x \* n makes the cost not convex"),
        ("n ** 2 - x ** 2", r"x \*\* 2 makes the cost not convex"),
        ("p * n ** 2", "is not linear"),
        ("p * q * n", "is not linear"),
        ("max(x ** 2, 1)", "is not linear"),
        ("x ** 3", "only squares"),
        ("sqrt(x)", "must be a constant"),
        ("log(-1) * x", "has no value"),
        ("prize * n", "'prize' is not known"),
        (["x"], "must be a text"),
    ],
)
def test_a_wrong_formula_is_quoted(formula, message):
    with pytest.raises(ProblemError, match=message):
        Controller(stepper(), Cost(formula=formula), 2)


def random_formula(rng, depth):
    if not depth:
        return rng.choice(["x", "n", "on", "p", "previous(n)", "0.37", "(x - 1.13)"])
    shapes = ["abs({})", "max({}, {})", "min({}, {})", "({} - {})", "({} + 0.61 * {})", "(on * ({}))", "-{}"]
    return rng.choice(shapes).format(*(random_formula(rng, rng.integers(depth)) for _ in range(2)))


@pytest.mark.filterwarnings("ignore::fabriqp.apps.mpc.DesignWarning")
@pytest.mark.parametrize("seeds", [range(40), pytest.param(range(40, 1000), marks=pytest.mark.slow)], ids=str)
def test_random_formulas_and_rules_agree_with_enumeration(seeds):
    plant, choices = stepper(disturbances={"p": (-2, 2)}), list(itertools.product((0, 1), (-1, 0, 1)))
    for seed in seeds:
        rng = np.random.default_rng(seed)
        a, b, c, d = (random_formula(rng, 4) for _ in range(4))
        formula, rule = f"{a} + ({b}) ** 2 + p * abs(x - n)", f"{c} + n <= {d} + 0.703"
        prices = rng.uniform(-2, 2, 2)
        best = np.inf
        for plan in itertools.product(choices, repeat=2):
            x, last, total = 0.4, 0, 0.0
            for (on, n), p in zip(plan, prices, strict=True):
                names = {"x": x, "on": on, "n": n, "p": p, "previous": lambda _, last=last: last}
                total += eval(formula, names) if eval(rule, names) else np.inf
                x, last = 0.8 * x + 0.7 * on + n, n
            best = min(best, total)
        found = Controller(plant, Cost(formula=formula), 2, constraints=rule, recovery=seed % 2).step(
            0.4, 0, prices
        )
        cost = found.plan.cost if found.source is Source.OPTIMAL else np.inf
        assert cost == pytest.approx(best, rel=2e-4, abs=1e-5), (seed, formula, rule)
