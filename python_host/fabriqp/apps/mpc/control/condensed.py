"""The MIQP of a plant over a horizon, with the states eliminated."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import fabriqp
from fabriqp.apps.checks import positive, vector
from fabriqp.apps.mpc.control.constraints import Rules, StageRules
from fabriqp.apps.mpc.control.cost import Cost
from fabriqp.apps.mpc.formulas.leeway import Leeway, widths
from fabriqp.apps.mpc.plants.mld import MLD
from fabriqp.apps.mpc.plants.plant import Bounds, Plant
from fabriqp.apps.mpc.signals.names import named_limits
from fabriqp.support.arrays import Floats, check_size

#: A clearance just over the split keeps a plan on the right side of the border itself, whatever the rounding.
PLANNING = Leeway(clearance=1 + 1e-5)
#: A state that no input can keep from the planning gap will most likely miss one that is this much narrower.
_RECOVERY_CLEARANCE = 1 / 8
#: In a recovery, leaving a bound by its width costs this many times the range of the cost.
_RECOVERY_PRICE = 1e3
#: A square price always yields a little. So a recovery aims this share of a width inside, or might never end.
_RECOVERY_INSET = 2e-3


@dataclass(frozen=True, kw_only=True)
class Restrictions:
    """The keywords of :class:`Controller` that shape its MIQP, beside the bounds."""

    constraints: Rules | None = None
    terminal_set: Rules | None = None
    input_change_bounds: Bounds = None
    border_margin: float = 0.0
    recovery: float = 0.0


@dataclass(frozen=True)
class _Stage:
    """One step's model and rules, and its signals, each as a matrix that acts on (variables, parameters)."""

    model: MLD
    rules: list[StageRules]
    x: Floats
    u: Floats
    d: Floats
    z: Floats
    added: list[Floats]
    w: Floats
    r: Floats
    y: Floats
    following: Floats


@dataclass(frozen=True)
class _Rows:
    """``lower <= rows (variables, parameters) <= upper``. ``give`` is the unit in which each may yield."""

    rows: Floats
    lower: Any
    upper: Any
    give: Any = 0.0


class Condensed:
    """An MIQP whose matrices are fixed and whose vectors are affine in the parameters.

    The variables are (u, d, z) of step 0 and those that its rules add, then the same for step 1, and so on.
    Those of the terminal set and of a recovery come last. The parameters are the state, (w, r) of each step,
    the last ``memory`` inputs with the newest first, and the number 1.

    If ``recovering``, the limits on states and outputs may be exceeded at a high price.

    Attributes
    ----------
    squares, linear
        With s for (variables, parameters), the cost is ``s' squares s + linear's``.
    rows, lower, upper
        The constraints are ``lower <= rows s <= upper``.
    idle_terms
        The weights that were given, but that no variable feels.
    """

    def __init__(
        self,
        model: Plant,
        cost: Cost,
        horizon: int,
        output_bounds: Bounds,
        terminal_bounds: Bounds,
        restrictions: Restrictions = Restrictions(),
        *,
        recovering: bool = False,
        leeway: Leeway = PLANNING,
    ) -> None:
        self._design = (model, cost, horizon, output_bounds, terminal_bounds, restrictions)
        self._leeway, self._handwritten = leeway, isinstance(model, MLD)
        self.reach = positive("recovery", restrictions.recovery, or_zero=True, most=1e3)
        margin = positive("border_margin", restrictions.border_margin, or_zero=True)
        later = replace(leeway, margin=margin)
        if recovering:
            later = replace(leeway, widening=self.reach, clearance=_RECOVERY_CLEARANCE)
        first = replace(later, widening=self.reach, measured=True)
        m = self.model = model.formulate(later)
        self.horizon, self.cost = horizon, cost.in_order(m.names)
        given = StageRules(m, restrictions.constraints, later, "given")
        self._terminal = StageRules(m, restrictions.terminal_set, later, "terminal")
        plans = [
            (mld, [StageRules(mld, restrictions.constraints, own, "steered"), given])
            for mld, own in ((model.formulate(first), first), (m, later))
        ]
        rules = plans[1][1]
        self.width = m.inputs + m.binaries + m.auxiliaries + sum(len(part.variables) for part in rules)
        n = self.variables = horizon * self.width + len(self._terminal.variables)
        check_size(n, horizon * (len(m.E5) + sum(len(part.rows) for part in rules)))
        changes = named_limits("input_change_bounds", restrictions.input_change_bounds, m.names.inputs)
        remembers = cost.input_change is not None or bool(np.isfinite(changes).any())
        self.memory = max([int(remembers), *(steps for _, steps in rules[0].earlier)])
        self._size = n + m.states + horizon * (m.disturbances + m.outputs) + self.memory * m.inputs + 1
        self._one = self._select(self._size - 1, 1)[0]
        self._stages = list(self._unroll(*plans))
        self._list_variables()
        self._add_up_cost()
        output_limits = named_limits("output_bounds", output_bounds, m.names.outputs)
        terminal_limits = named_limits("terminal_bounds", terminal_bounds, m.names.states)
        self._gather(list(self._constraints(output_limits, terminal_limits, changes)), recovering)
        form = self.squares.copy()
        form[-1] += self.linear
        self._form = (form + form.T) / 2

    def variant(self, *, recovering: bool = False, leeway: Leeway | None = None) -> "Condensed":
        """The same design's recovery, or its MIQP with another leeway."""
        return Condensed(*self._design, recovering=recovering, leeway=leeway or self._leeway)

    def _select(self, first: int, length: int) -> Floats:
        return np.eye(length, self._size, first)

    def _unroll(self, *plans: tuple[MLD, list[StageRules]]) -> Iterator[_Stage]:
        x = self._select(self.variables, self.model.states)
        for k in range(self.horizon):
            m, rules = plans[k > 0]
            ends = np.cumsum([m.inputs, m.binaries, m.auxiliaries, len(rules[0].variables)])
            u, d, z, *added = np.split(self._select(k * self.width, self.width), ends)
            known = m.disturbances + m.outputs
            w, r = np.split(self._select(self.variables + m.states + k * known, known), [m.disturbances])
            y = m.C @ x + m.D1 @ u + m.D2 @ d + m.D3 @ z + m.Dw @ w + np.outer(m.D5, self._one)
            following = m.A @ x + m.B1 @ u + m.B2 @ d + m.B3 @ z + m.Bw @ w + np.outer(m.B5, self._one)
            yield _Stage(m, rules, x, u, d, z, added, w, r, y, following)
            x = following

    def _input(self, step: int) -> Floats:
        """The input of a step, which is a parameter if the step is past."""
        if step >= 0:
            return self._stages[step].u
        inputs = self.model.inputs
        return self._select(self._size - 1 - (self.memory + step + 1) * inputs, inputs)

    def _list_variables(self) -> None:
        """Find each variable's bounds, whether it is whole, and the prices that a rule sets on it."""
        fade = self._fade = positive("discount", self.cost.discount, most=1.0) ** np.arange(self.horizon + 1)
        table: list[tuple[float, ...]] = []

        def add(rules: StageRules, step: int) -> None:
            table.extend(
                (v.symbol.lower, v.symbol.upper, v.integer, fade[step] * v.linear, fade[step] * v.quadratic)
                for v in rules.variables
            )

        for k, stage in enumerate(self._stages):
            m = stage.model
            whole = [*m.integer_inputs, *range(m.inputs, m.inputs + m.binaries)]
            lb, ub = (np.r_[m.input_bounds[i], np.full(m.binaries, i), m.auxiliary_bounds[i]] for i in (0, 1))
            table.extend((lb[j], ub[j], j in whole, 0.0, 0.0) for j in range(len(lb)))
            add(stage.rules[0], k)
            add(stage.rules[1], k + 1)
        add(self._terminal, self.horizon)
        self.lb, self.ub, integer, *self._prices = np.array(table).T
        self.integer = np.flatnonzero(integer)

    def _add_up_cost(self) -> None:
        m, cost, stages, fade, n = self.model, self.cost, self._stages, self._fade, self.variables
        x_target = np.outer(vector("state_target", cost.state_target, m.states), self._one)
        u_target = np.outer(vector("input_target", cost.input_target, m.inputs), self._one)
        u, d, z, x = (np.array([getattr(s, name) for s in stages]) for name in ("u", "d", "z", "following"))
        terms = {
            "output": (np.array([s.y - s.r for s in stages]), fade[:-1]),
            "input": (u - u_target, fade[:-1]),
            "binary": (d, fade[:-1]),
            "auxiliary": (z, fade[:-1]),
            "state": (x[:-1] - x_target, fade[1:-1]),
            "terminal": (x[-1:] - x_target, fade[-1:]),
        }
        if cost.input_change is not None:
            terms["input_change"] = (np.diff(u, axis=0, prepend=[self._input(-1)]), fade[:-1])
        self.squares, self.linear = np.zeros((self._size, self._size)), np.zeros(self._size)
        felt = {}
        for term, (signal, factors) in terms.items():
            weighted = factors[:, None, None] * (cost.weight(term, signal.shape[1]) @ signal)
            self.squares += signal.reshape(-1, self._size).T @ weighted.reshape(-1, self._size)
            felt[term] = weighted[:, :, :n].any()
        felt["state"] |= cost.terminal is None and felt["terminal"]
        self.idle_terms = [term for term in terms if not felt[term] and cost.has(term)]
        for term, signal in {"input": u, "binary": d, "auxiliary": z, "terminal": x[-1:]}.items():
            slope = vector(f"{term}_linear", getattr(cost, f"{term}_linear"), signal.shape[1])
            self.linear += terms[term][1] @ (slope @ signal)
        self.linear[-1] += fade[-1] * vector("terminal_constant", cost.terminal_constant, 1)[0]
        self.linear[:n] += self._prices[0]
        self.squares[range(n), range(n)] += self._prices[1]

    def _constraints(self, *limits: tuple[Floats, Floats]) -> Iterator[_Rows]:
        (outputs, terminal, changes), stages, n = limits, self._stages, self.variables
        state_widths, output_widths = widths(self.model.state_bounds), widths(outputs)
        for k, s in enumerate(stages):
            m = s.model
            # In a model written by hand, a row on the state alone is a limit, and too late for the present.
            on_state = self._handwritten & ~np.hstack([m.E1, m.E2, m.E3]).any(axis=1)
            rows = m.E2 @ s.d + m.E3 @ s.z - m.E1 @ s.u - m.E4 @ s.x - m.Ew @ s.w
            sides = np.where(on_state & (k == 0), np.inf, m.E5)
            yield _Rows(rows, -np.inf, sides, on_state * (np.abs(m.E4) @ state_widths))
            yield _Rows(s.following, *m.state_bounds, state_widths)
            # A present output that no input can change must not make the whole plan infeasible.
            movable = s.y[:, :n].any(axis=1) | (k > 0)
            yield _Rows(s.y[movable], outputs[0][movable], outputs[1][movable], output_widths[movable])
            if np.isfinite(changes).any():
                yield _Rows(s.u - self._input(k - 1), *changes)
            earlier = [self._input(k - steps)[i] for i, steps in s.rules[0].earlier]
            yield self._rule_rows(s.rules[0], s, s.x, s.w, s.added[0], *earlier)
            ahead = stages[min(k + 1, len(stages) - 1)].w
            yield replace(
                self._rule_rows(s.rules[1], s, s.following, ahead, s.added[1]), give=s.rules[1].spans
            )
        yield _Rows(s.following, *terminal)
        added = self._select(self.horizon * self.width, len(self._terminal.variables))
        yield self._rule_rows(self._terminal, s, s.following, s.w, added)

    def _rule_rows(self, rules: StageRules, s: _Stage, x: Floats, *rest: Floats) -> _Rows:
        return _Rows(rules.rows[:, :-1] @ np.vstack([x, s.u, s.d, s.z, *rest]), -np.inf, -rules.rows[:, -1])

    def _gather(self, blocks: list[_Rows], recovering: bool) -> None:
        rows = np.vstack([block.rows for block in blocks])
        lower, upper, give = (
            np.concatenate([np.broadcast_to(getattr(block, name), len(block.rows)) for block in blocks])
            for name in ("lower", "upper", "give")
        )
        binding = np.isfinite(lower) | np.isfinite(upper)
        rows, lower, upper, give = rows[binding], lower[binding], upper[binding], give[binding]
        if recovering:
            rows, inset = self._let_yield(rows, give), np.minimum(_RECOVERY_INSET * give, (upper - lower) / 4)
            lower, upper = lower + inset, upper - inset
        self.rows, self.lower, self.upper = _join_opposites(rows, lower, upper)

    def _let_yield(self, rows: Floats, give: Floats) -> Floats:
        """Add a variable for each row that may yield: the amount, in units of its ``give``."""
        n, soft = self.variables, np.flatnonzero(give)
        check_size(n + len(soft), len(rows))
        sizes = np.r_[widths((self.lb, self.ub)), widths(self.model.state_bounds)]
        swing = np.diag(self.squares)[: len(sizes)] @ sizes**2 + np.abs(self.linear[: len(sizes)]) @ sizes
        at, new = [n] * len(soft), np.arange(n, n + len(soft))
        rows, self.linear = np.insert(rows, at, 0.0, axis=1), np.insert(self.linear, at, 0.0)
        self.squares = np.insert(np.insert(self.squares, at, 0.0, axis=0), at, 0.0, axis=1)
        rows[soft, new], self.squares[new, new] = give[soft], _RECOVERY_PRICE * (swing or 1.0)
        reach = np.full(len(soft), self.reach)
        self.lb, self.ub, self.variables = np.r_[self.lb, -reach], np.r_[self.ub, reach], n + len(soft)
        return rows

    def disturbances_felt(self) -> Any:
        """For each disturbance, whether the cost or a constraint depends on it."""
        used = self.rows.any(axis=0) | self.squares.any(axis=0) | (self.linear != 0)
        return np.any([stage.w @ used for stage in self._stages], axis=0)

    def parameters(
        self, state: Floats, reference: Floats, disturbance: Floats, earlier: Floats | None = None
    ) -> Floats:
        """The parameter vector, from signals with one row a step. ``earlier`` has the newest input first."""
        earlier = np.zeros((self.memory, self.model.inputs)) if earlier is None else earlier[: self.memory]
        return np.concatenate([state, np.hstack([disturbance, reference]).ravel(), earlier.ravel(), [1.0]])

    def vectors(self, parameters: Floats) -> dict[str, Any]:
        """Everything that depends on the parameters, as keywords of ``Solver.update``."""
        n = self.variables
        shift = self.rows[:, n:] @ parameters
        return {
            "c": 2 * self._form[:n, n:] @ parameters,
            "constant": float(parameters @ self._form[n:, n:] @ parameters),
            "l": self.lower - shift,
            "u": self.upper - shift,
        }

    def problem(self, parameters: Floats) -> "fabriqp.Problem":
        """The MIQP for one parameter vector."""
        n = self.variables
        return fabriqp.Problem(
            2 * self._form[:n, :n],
            A=self.rows[:, :n],
            lb=self.lb,
            ub=self.ub,
            integer=self.integer,
            **self.vectors(parameters),
        )

    def trajectory(self, variables: Floats, parameters: Floats) -> tuple[Floats, Floats]:
        """The N + 1 states and N outputs that a solution predicts."""
        point = np.r_[variables[: self._size - len(parameters)], parameters]
        states = [self._stages[0].x @ point, *(s.following @ point for s in self._stages)]
        return np.array(states), np.array([s.y @ point for s in self._stages])


def _join_opposites(rows: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats, Floats]:
    """Merge rows that are equal up to sign. MLD form spends two rows where the fabric needs one."""
    if not len(rows):
        return rows, lower, upper
    flip = rows[np.arange(len(rows)), np.argmax(rows != 0, axis=1)] < 0
    rows = np.where(flip[:, None], -rows, rows) + 0.0  # adding zero turns -0.0 into 0.0
    lower, upper = np.where(flip, -upper, lower), np.where(flip, -lower, upper)
    first_of: dict[bytes, int] = {}
    kept = []
    for i, row in enumerate(rows):
        first = first_of.setdefault(row.tobytes(), i)
        low, high = max(lower[first], lower[i]), min(upper[first], upper[i])
        if first == i or low > high:  # contradictory rows stay apart, for the solver to report
            kept.append(i)
        else:
            lower[first], upper[first] = low, high
    return rows[kept], lower[kept], upper[kept]
