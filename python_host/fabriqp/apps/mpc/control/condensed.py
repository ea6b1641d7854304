"""The MIQP of a plant over a horizon, with the states eliminated."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

import fabriqp
from fabriqp.apps.checks import count, positive
from fabriqp.apps.mpc.control.constraints import Restrictions
from fabriqp.apps.mpc.control.cost import Cost
from fabriqp.apps.mpc.control.decisions import Plan
from fabriqp.apps.mpc.control.feedback import Feedback, substitution
from fabriqp.apps.mpc.control.layout import Sparse, stacked
from fabriqp.apps.mpc.control.parametric import Parametric, quickest
from fabriqp.apps.mpc.control.stages import Rows, Stages
from fabriqp.apps.mpc.formulas.leeway import Leeway, finite, widths
from fabriqp.apps.mpc.plants.plant import Bounds, Plant
from fabriqp.errors import ProblemError
from fabriqp.support.arrays import Floats, Ints, check_size

#: A clearance just over the split keeps a plan on the right side of the border itself, whatever the rounding.
PLANNING = Leeway(clearance=1 + 1e-5)
#: Rounding may be amplified so many times before the inputs get a feedback. That leaves float64 nine digits.
TOLERATED = 1e7
#: A state that no input can keep from the planning gap will most likely miss one that is this much narrower.
_RECOVERY_CLEARANCE = 1 / 8
#: In a recovery, leaving a bound by its width costs this many times the range of the cost.
_RECOVERY_PRICE = 1e3
#: A square price always yields a little. So a recovery aims this share of a width inside, or might never end.
_RECOVERY_INSET = 2e-3
_NONE = Restrictions()


class Condensed(Parametric):
    """A design's MIQP. If ``recovering``, the limits on states and outputs may be exceeded at a high price.

    The variables are (u, d, z) of step 0 and those that its rules add, then the same for step 1, and so on.
    Those of the terminal set and of a recovery come last. An input that is held from the step before is no
    variable, and nor is a product that is only a coefficient. Under :class:`Feedback`, a real variable after
    step 0 may be a correction to its decision. Whole variables are always the decisions themselves.

    The parameters are the state, an observer's offsets, (w, r) of each step, w of step N if a rule on the
    last state needs it, the last ``memory`` steps' inputs and marks with the newest first, and the number 1.

    Attributes
    ----------
    places
        For each variable but a recovery's, the column of ``stages.layout`` that it stands for.
    lasting
        How many of a plan's inputs can be applied: those before its integers are relaxed.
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
        restrictions: Restrictions = _NONE,
        *,
        recovering: bool = False,
        leeway: Leeway = PLANNING,
        tolerated: float = TOLERATED,
    ) -> None:
        self._design = (model, cost, horizon, output_bounds, terminal_bounds)
        self.restrictions, self.leeway, self.tolerated = restrictions, leeway, tolerated
        self.reach = positive("recovery", restrictions.recovery, or_zero=True, most=1e3)
        later = replace(leeway, margin=positive("border_margin", restrictions.border_margin, or_zero=True))
        if recovering:
            later = replace(leeway, widening=self.reach, clearance=_RECOVERY_CLEARANCE)
        first = replace(later, widening=self.reach, measured=True)
        bounds = output_bounds, terminal_bounds
        stages = self.stages = Stages(model, cost, horizon, bounds, restrictions, first, later)
        at, relaxed = stages.layout, restrictions.integer_horizon
        self.model, self.cost, self.horizon, self.memory = stages.model, stages.cost, horizon, len(at.past)
        self.lasting = horizon if relaxed is None else min(count("integer_horizon", relaxed), horizon)
        #: How many decisions a step has. They are all variables, but for the exceptions above.
        self.width = at.own.shape[1]
        spared = np.r_[np.delete(at.u, stages.moves, axis=0).ravel(), at.z[:, stages.coefficients].ravel()]
        self.places = np.delete(np.arange(at.decisions), spared)
        soft = np.flatnonzero(stages.rows.give * recovering)
        n = len(self.places) + len(soft)
        check_size(n, len(stages.rows.step) // 2)  # opposite rows will be joined
        self.feedback = Feedback(stages, tolerated)
        root, linear, products = self._substitute(n)
        self.idle_terms = self._idle(root[:, :n])
        fed = np.sort(np.concatenate([np.zeros(0, int), *(gain[0] for gain in self.feedback.gains.values())]))
        rows = Rows.joined([stages.rows, self._bounds_as_rows(fed)])
        self.labelled = rows = replace(rows, matrix=rows.matrix @ self._signals)
        stated = stages.lb[self.places], stages.ub[self.places]
        lb, ub = np.where(np.isin(self.places, fed), [[-np.inf], [np.inf]], stated)
        if len(soft):
            price = _RECOVERY_PRICE * (self._swing(root, linear, products, widths((lb, ub)), n) or 1.0)
            slacks = Sparse(scipy.sparse.eye(len(soft), len(linear), len(lb)))
            root, rows = stacked(root, price**0.5 * slacks), _yielding(rows, soft, slacks)
            lb, ub = np.r_[lb, -rows.reach[soft]], np.r_[ub, rows.reach[soft]]
        early = self.places < (self.lasting * self.width if self.lasting < horizon else at.decisions)
        integer = np.flatnonzero(stages.whole[self.places] & early)
        super().__init__((root, linear, products), (rows.matrix, rows.lower, rows.upper), (lb, ub), integer)

    def variant(
        self,
        *,
        recovering: bool = False,
        leeway: Leeway | None = None,
        tolerated: float | None = None,
        **restrictions: Any,
    ) -> "Condensed":
        """The same design's recovery, or its MIQP with other settings."""
        settings: dict[str, Any] = {"leeway": leeway or self.leeway, "tolerated": tolerated or self.tolerated}
        return Condensed(
            *self._design, replace(self.restrictions, **restrictions), recovering=recovering, **settings
        )

    def recoveries(self) -> list["Condensed"]:
        """The MIQPs to try in turn if this one has no plan, as far as the solver can take their size.

        The input of one that is ``restrictions.bending`` must still pass through the guards.
        """
        bends, found = self.stages.steered.bends and not self.restrictions.cautious, []
        with suppress(ProblemError):
            for bending in [False, True][: bool(self.reach) * (1 + bends)]:
                found.append(self.variant(recovering=True, bending=bending))
        return found

    def _substitute(self, n: int) -> tuple[Sparse, Floats, Sparse]:
        """Write the layout's columns in terms of s, and return the cost in those terms."""
        stages, at = self.stages, self.stages.layout
        size, spared = n + len(at.parameters), at.z[:, stages.coefficients].T.ravel()
        places = np.full(at.size, -1)
        places[self.places] = np.arange(len(self.places))
        # The products that are coefficients come last for now, so that the cost's slope in each can be read.
        places[np.r_[at.parameters, spared]] = np.arange(n, size + len(spared))
        signals = substitution(stages, self.feedback, places, size + len(spared))
        self._signals, linear = signals[:, :size], signals.T @ stages.linear
        outputs = at.spread(stages.outputs, at.of_model)
        self._readout = quickest(stacked(at.select(at.own), at.select(at.x), outputs) @ signals)
        self._factors: tuple[Any, Any] | None
        known, other, self._factors = stages.known @ self._signals, stages.other @ self._signals, None
        if priced := [stages.model.priced[index] for index in stages.coefficients]:
            first, second = (
                stacked(*(at.spread(row[None], at.of_model) for row in rows)) @ self._signals
                for rows in ([p.known for p in priced], [p.other for p in priced])
            )
            self._factors = quickest(first), quickest(second)
            known, other = stacked(known, first), stacked(other, second.multiply(linear[size:, None]))
        return stages.root @ self._signals, linear[:size], Sparse(other.T @ known[:, n:])

    def _idle(self, root: Sparse) -> list[str]:
        felt = set(self.stages.terms[np.diff(root.indptr) > 0])
        felt |= {"state"} if self.cost.terminal is None and "terminal" in felt else set()
        weights = ("output", "input", "binary", "auxiliary", "state", "terminal", "input_change")
        return [term for term in weights if term not in felt and self.cost.has(term)]

    def _bounds_as_rows(self, columns: Ints) -> Rows:
        stages, names = self.stages, self.model.names.inputs
        labels = [f"the bounds of {names[i]}" if i < len(names) else "" for i in columns % self.width]
        sides = {"lower": stages.lb[columns], "upper": stages.ub[columns], "label": np.array(labels, str)}
        rows = Rows.joined([Rows(stages.layout.select(columns), columns // self.width, **sides)])
        return rows[np.isfinite(rows.lower) | np.isfinite(rows.upper)]

    def _swing(self, root: Sparse, linear: Floats, products: Sparse, ranges: Floats, n: int) -> float:
        """About how much the cost varies over the ranges of the variables and the state."""
        m, at = self.model, self.stages.layout
        sizes, known = np.zeros(len(linear)), np.ones(at.size)
        sizes[: len(ranges)], sizes[n : n + m.states] = ranges, widths(m.state_bounds)
        known[at.w] = widths(m.disturbance_bounds)
        slopes = np.abs(linear) + abs(products) @ known[at.parameters]
        return float((root.power(2) @ sizes**2).sum() + slopes @ sizes)

    def typical_problem(self) -> "fabriqp.Problem":
        problem = super().typical_problem()
        if not self.feedback.gains:
            return problem
        # Rows whose entries die away over the steps would suggest absurd ranges for what has no bounds.
        lb, ub = finite((self.lb, self.ub))
        activity = problem.A @ np.clip(0.0, lb, ub)
        miss = activity - np.clip(
            activity, problem.l, problem.u
        )  # a solver learns nothing if it is infeasible
        return problem.replace(lb=lb, ub=ub, l=problem.l + miss, u=problem.u + miss)

    def signals(self, columns: Ints) -> Floats:
        """The matrix that gives these columns of ``stages.layout`` from s. A mere coefficient counts as 0."""
        return self._signals[columns.ravel()].toarray()

    def successors(self, steps: int = 1) -> Ints:
        """For each variable, the one that stands for the same so many steps later, or -1."""
        later = np.full(self.variables, -1)
        later[: len(self.places)] = self._owners.take(self.places + steps * self.width, mode="clip")
        return later

    @cached_property
    def _owners(self) -> Ints:
        """For each decision of each step its variable, or -1. One more -1 stands for all that is later."""
        at, moves = self.stages.layout, self.stages.moves
        owners, staged = np.full(at.own.size + 1, -1), self.places[self.places < at.own.size]
        owners[staged] = np.arange(len(staged))
        owners[at.u] = owners[at.u[moves[np.searchsorted(moves, np.arange(self.horizon), "right") - 1]]]
        return owners

    def plausible(self) -> Floats:
        """Lower and upper limits to which the parameters are clipped if even a recovery finds no plan.

        They bring an earlier input within its bounds, and a state to where the big-M values hold.
        """
        m, at = self.model, self.stages.layout
        limits = np.outer([-np.inf, np.inf], np.ones(at.size))
        limits[:, at.past[:, : m.inputs]] = np.array(m.input_bounds)[:, None]
        if not self.restrictions.cautious:
            limits[:, at.x[0]] = Leeway(widening=self.reach / 2).widened(m.state_bounds)
        return limits[:, at.parameters]

    def disturbances_felt(self, *, linear: bool = True) -> Any:
        """For each disturbance, what :meth:`felt` says."""
        at = self.stages.layout
        return self.felt(linear=linear)[at.w - at.decisions].any(axis=0)

    def parameters(
        self, state: Floats, reference: Floats, disturbance: Floats, earlier: Floats | None = None
    ) -> Floats:
        """The parameter vector, from signals with one row a step. ``earlier`` has the newest step first."""
        at, N = self.stages.layout, self.horizon
        earlier = np.zeros(at.past.shape) if earlier is None else earlier[: self.memory]
        last = disturbance[: N + 1][-1][at.w[-1] != at.w[-2]]
        signals = np.hstack([disturbance[:N], reference[:N]]).ravel()
        return np.concatenate([state, signals, last, earlier.ravel(), [1.0]])

    def plan(self, variables: Floats, parameters: Floats, cost: float) -> tuple[Plan, Floats]:
        """What a solution predicts, and the marks of each of its steps."""
        at, point = self.stages.layout, np.concatenate([variables, parameters])
        if self._factors:
            point = np.concatenate([point, (self._factors[0] @ point) * (self._factors[1] @ point)])
        read, values = self._readout @ point, np.zeros(at.size)
        own, both = at.own.size, at.own.size + at.x.size
        values[:own], values[at.parameters], values[at.x.ravel()] = read[:own], parameters, read[own:both]
        outputs = read[both:].reshape(self.horizon, -1)
        return Plan(values[at.u], values[at.d], values[at.z], values[at.x], outputs, cost), values[at.marks]

    def trajectory(self, variables: Floats, parameters: Floats) -> tuple[Floats, Floats]:
        """The N + 1 states and N outputs that a solution predicts."""
        plan = self.plan(variables, parameters, 0.0)[0]
        return plan.states, plan.outputs


def _yielding(rows: Rows, soft: Ints, slacks: Sparse) -> Rows:
    """The rows with a slack added to each that may yield: the amount, in units of its ``give``."""
    gives = Sparse((rows.give[soft], (soft, np.arange(len(soft)))), shape=(len(rows.give), len(soft)))
    inset = np.minimum(_RECOVERY_INSET * rows.give, (rows.upper - rows.lower) / 4)
    return replace(
        rows, matrix=rows.matrix + gives @ slacks, lower=rows.lower + inset, upper=rows.upper - inset
    )
