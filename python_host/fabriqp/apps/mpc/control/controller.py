"""The receding-horizon controller."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property
from typing import Any, Self

import numpy as np

import fabriqp
from fabriqp.apps.checks import count, matrix, positive
from fabriqp.apps.mpc.control.condensed import PLANNING, Condensed, Restrictions
from fabriqp.apps.mpc.control.constraints import Rules
from fabriqp.apps.mpc.control.cost import Cost
from fabriqp.apps.mpc.control.review import Review
from fabriqp.apps.mpc.plants.mld import MLD
from fabriqp.apps.mpc.plants.plant import Bounds, Plant, Values
from fabriqp.apps.mpc.plants.sampling import is_system
from fabriqp.apps.mpc.signals.names import in_order, named_vector
from fabriqp.apps.mpc.signals.schedule import held, sampled
from fabriqp.compiled.stopwatch import clock
from fabriqp.errors import ProblemError
from fabriqp.support.arrays import Floats

__all__ = ["RECOVERY", "Controller", "Decision", "Plan", "Source", "as_plant", "held"]

#: By how many of their widths a state may by default leave its bounds, and still be steered back.
RECOVERY = 3.0


class Source(StrEnum):
    """Where an input came from, in order of preference."""

    OPTIMAL = "optimal"  #: a new plan, proven optimal
    FEASIBLE = "feasible"  #: a new plan from a heuristic, or the best one when time ran out
    RECOVERY = "recovery"  #: no plan meets the limits on states and outputs, and this one misses them least
    PREVIOUS_PLAN = "previous_plan"  #: the next input of the last plan
    SAFE_INPUT = "safe_input"  #: no plan is left


@dataclass(frozen=True)
class Plan:
    """A predicted trajectory, one row a step. ``states`` has one more row than the others."""

    inputs: Floats
    binaries: Floats
    auxiliaries: Floats
    states: Floats
    outputs: Floats
    cost: float


@dataclass(frozen=True)
class Decision:
    """One step of a controller.

    Attributes
    ----------
    input
        What to apply now.
    plan, age
        The plan that the input is taken from, if any, and how many steps ago it was made.
    result
        The solver's answer, or None if the step did not solve.
    seconds, late
        The wall time of the step, and whether the time budget ran out.
    """

    input: Floats
    source: Source
    plan: Plan | None
    age: int
    result: fabriqp.Result | None
    seconds: float
    late: bool


class Controller:
    """Hybrid MPC. The MIQP is built and factored once, and each step changes only its vectors.

    A step always returns an input: see :class:`Source`. Use it as a context manager to release
    the engine's link.

    Parameters
    ----------
    model
        An :class:`Equations`, :class:`PWA` or :class:`MLD`, or a discrete-time state-space object.
    output_bounds, terminal_bounds, input_change_bounds
        (lower, upper) limits of the outputs, of the last state, and of the change in the inputs from one
        step to the next. Each may be a mapping from names to such pairs.
    constraints, terminal_set
        Rules as text, such as ``"implies(low, speed <= 12)"``, and :class:`Polytope` objects. The
        constraints hold at every step of a plan, and the terminal set holds its last state.
    initial_input
        The input before the first step, for whatever depends on earlier inputs. By default, the admissible
        input nearest to zero.
    recovery
        By how many of their widths the states and outputs may leave their bounds and still be steered back.
        With 0, there is no recovery.
    border_margin
        How far plans keep from each border at which the plant jumps, in the units of that border's row.
    time_budget
        Seconds after which a step stops searching. The solver finishes the batch of nodes it is in.
    safe_input
        The last resort: a vector or a function of the state, with the same default as ``initial_input``.
    warm_start
        Whether to start each search from the last plan's integers, shifted in time.
    engine, options
        Keywords of :class:`fabriqp.Solver`.

    Attributes
    ----------
    plant, model
        The plant as it was given, and in MLD form.
    miqp, options
        The problem in terms of the state and the signals, and the solver's options.
    """

    _plan: Plan | None
    _planned: Floats
    _age: int

    def __init__(
        self,
        model: Plant,
        cost: Cost,
        horizon: int,
        *,
        output_bounds: Bounds = None,
        terminal_bounds: Bounds = None,
        input_change_bounds: Bounds = None,
        constraints: Rules | None = None,
        terminal_set: Rules | None = None,
        initial_input: Values | None = None,
        recovery: float = RECOVERY,
        border_margin: float = 0.0,
        time_budget: float | None = None,
        safe_input: Values | Callable[[Floats], Values] | None = None,
        warm_start: bool = True,
        engine: str = "nnls",
        **options: Any,
    ) -> None:
        self.plant = as_plant(model)
        self.model = model if isinstance(model, MLD) else self.plant.to_mld()
        self.horizon = count("horizon", horizon)
        self._budget = None if time_budget is None else positive("time_budget", time_budget)
        if self._budget is not None:
            options["time_limit"] = self._budget
        self.safe_input = safe_input if callable(safe_input) else self._admissible("safe_input", safe_input)
        self.initial_input = self._admissible("initial_input", initial_input)
        self.warm_start = warm_start
        restrictions = Restrictions(
            constraints=constraints,
            terminal_set=terminal_set,
            input_change_bounds=input_change_bounds,
            border_margin=border_margin,
            recovery=recovery,
        )
        self.miqp = Condensed(self.plant, cost, self.horizon, output_bounds, terminal_bounds, restrictions)
        self._review = Review(self.miqp)
        self._open(engine=engine, **options)
        if self._budget is not None:
            self._solver.solve()  # so that no real step pays for loading the compiled code
            _ = self._recovery

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Release the engine."""
        self._solver.close()
        if recovery := vars(self).get("_recovery"):
            recovery[0].close()

    def reset(self) -> None:
        """Forget the last plan and the inputs so far."""
        self._forget_plan()
        self._earlier = np.tile(self.initial_input, (self.miqp.memory, 1))

    def twin(self, resolution: float) -> Controller:
        """A fresh controller of this design that acts as its generated C does, for checking that.

        It solves exactly on the host, with this resolution at borders, and falls back on no function.
        """
        twin = copy.copy(self)
        vars(twin).pop("_recovery", None)
        twin.miqp, twin._budget = self.miqp.variant(leeway=replace(PLANNING, resolution=resolution)), None
        if callable(self.safe_input):
            twin.safe_input = self._admissible("safe_input", None)
        twin._open(engine="nnls", rel_gap=self.options.rel_gap, abs_gap=self.options.abs_gap)
        return twin

    def _open(self, **options: Any) -> None:
        self.reset()
        self._solver = fabriqp.Solver(self.problem(np.zeros(self.model.states)), **options)
        self.options: fabriqp.Options = self._solver.options
        # A board can be opened only once, and keeps the matrix of the usual problem.
        self._recovery_options: dict[str, Any] = options | {"engine": "nnls", "start": None}

    def problem(
        self,
        state: Values,
        reference: Values | None = None,
        disturbance: Values | None = None,
        *,
        previous_input: Values | None = None,
    ) -> fabriqp.Problem:
        """The MIQP that :meth:`step` would solve, on its own."""
        signals = self._signals(state, reference, disturbance)
        return self.miqp.problem(self.miqp.parameters(*signals, self._recall(previous_input)))

    def step(
        self,
        state: Values,
        reference: Values | None = None,
        disturbance: Values | None = None,
        *,
        previous_input: Values | None = None,
    ) -> Decision:
        """Plan from ``state`` and return the input to apply.

        ``reference`` and ``disturbance`` have one row a step from now on. The last row is held. All may be
        mappings from names. The controller assumes that its inputs were applied. If they were not, give
        ``previous_input``: the last one, or several rows that end with it.
        """
        began, miqp = clock(), self.miqp
        x, r, w = self._signals(state, reference, disturbance)
        self._review.check(r, w, bool(np.any(w if w.size else np.asarray(disturbance))))
        self._earlier = self._recall(previous_input)
        parameters = miqp.parameters(x, r, w, self._earlier)
        result = self._solve(self._solver, miqp, parameters)
        source = Source.OPTIMAL if result.status == "optimal" else Source.FEASIBLE
        if result.status == "infeasible" and self._recovery is not None:
            solver, miqp = self._recovery
            left = {} if self._budget is None else {"time_limit": max(began + self._budget - clock(), 0.0)}
            if (second := self._solve(solver, miqp, parameters, **left)).x is not None:
                result, source = second, Source.RECOVERY
        if result.x is None or result.objective is None:
            return self._fall_back(state, result, began)
        m = self.model
        self._planned = result.x[: self.horizon * miqp.width]
        steps, real = self._planned.reshape(self.horizon, -1), m.inputs + m.binaries
        u, d, z = steps[:, : m.inputs], steps[:, m.inputs : real], steps[:, real : real + m.auxiliaries]
        states, outputs = miqp.trajectory(result.x, parameters)
        self._plan, self._age = Plan(u, d, z, states, outputs, result.objective), 0
        return self._decide(u[0], source, result, began)

    def coast(self, state: Values) -> Decision:
        """Take the next input of the last plan without solving."""
        return self._fall_back(state, None, clock())

    def _solve(
        self, solver: fabriqp.Solver, miqp: Condensed, parameters: Floats, **options: Any
    ) -> fabriqp.Result:
        solver.update(**miqp.vectors(parameters))
        result = solver.solve(start=self._shifted_integers(miqp), **options)
        if result.status == "interrupted":
            raise KeyboardInterrupt
        return result

    @cached_property
    def _recovery(self) -> tuple[fabriqp.Solver, Condensed] | None:
        if not self.miqp.reach:
            return None
        try:
            miqp = self.miqp.variant(recovering=True)
        except ProblemError:
            return None  # its slacks would take it past the solver's limits on size
        parameters = miqp.parameters(*self._signals(np.zeros(self.model.states), None, None))
        return fabriqp.Solver(miqp.problem(parameters), **self._recovery_options), miqp

    def _forget_plan(self) -> None:
        self._plan, self._planned, self._age = None, np.zeros(0), 0

    def _fall_back(self, state: Values, result: fabriqp.Result | None, began: float) -> Decision:
        self._age += 1
        if self._plan is not None and self._age < self.horizon:
            return self._decide(self._plan.inputs[self._age], Source.PREVIOUS_PLAN, result, began)
        self._forget_plan()
        safe = self.safe_input
        if callable(safe):
            safe = self._admissible("safe_input", safe(named_vector("state", state, self.model.names.states)))
        return self._decide(safe, Source.SAFE_INPUT, result, began)

    def _decide(self, u: Floats, source: Source, result: fabriqp.Result | None, began: float) -> Decision:
        seconds = clock() - began
        late = self._budget is not None and seconds > self._budget
        # The solver meets bounds within its tolerance, and an actuator may want them exactly.
        u = np.clip(u, *self.model.input_bounds)
        if len(self._earlier):
            self._earlier = np.vstack([u, self._earlier[:-1]])
        return Decision(u, source, self._plan, self._age, result, seconds, late)

    def _admissible(self, name: str, given: Values | None) -> Floats:
        lower, upper = (side.copy() for side in self.model.input_bounds)
        whole = self.model.integer_inputs
        lower[whole], upper[whole] = np.ceil(lower[whole]), np.floor(upper[whole])
        if given is None:
            return np.clip(0.0, lower, upper)
        u = named_vector(name, given, self.model.names.inputs)
        if (u < lower).any() or (u > upper).any() or (u[whole] % 1).any():
            raise ProblemError(f"{name} {u.tolist()} is outside input_bounds, or not whole where it must be")
        return u

    def _shifted_integers(self, miqp: Condensed) -> Floats | None:
        rest = self._planned[(self._age + 1) * miqp.width :]
        if not self.warm_start or not len(rest) or not len(miqp.integer):
            return None
        start, known = np.full(miqp.variables, np.nan), miqp.integer[miqp.integer < len(rest)]
        start[known] = rest[known]
        return start

    def _recall(self, previous_input: Values | None) -> Floats:
        """The earlier inputs, newest first, with the newest replaced by those given."""
        if previous_input is None:
            return self._earlier
        listed = in_order("previous_input", previous_input, self.model.names.inputs)
        given = matrix("previous_input", listed, None, self.model.inputs)[::-1][: len(self._earlier)]
        return np.vstack([given, self._earlier[len(given) :]])

    def _signals(
        self, state: Values, reference: Values | None, disturbance: Values | None
    ) -> tuple[Floats, Floats, Floats]:
        names, sample_time = self.model.names, self.model.sample_time
        return (
            named_vector("state", state, names.states),
            sampled("reference", reference, self.horizon, names.outputs, sample_time),
            sampled("disturbance", disturbance, self.horizon, names.disturbances, sample_time),
        )


def as_plant(model: Any) -> Plant:
    """The plant that a controller should be built on."""
    if isinstance(model, Plant):
        return model.source() if isinstance(model, MLD) else model
    if is_system(model) and not model.dt:
        raise ProblemError("the system is in continuous time: use MLD.from_system(system, sample_time)")
    if not is_system(model):
        raise ProblemError(
            f"the model must be Equations, PWA, MLD or a state-space object, not {type(model).__name__}"
        )
    return MLD.from_system(model)
