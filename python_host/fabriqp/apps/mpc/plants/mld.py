"""Mixed logical dynamical models (Bemporad and Morari, Automatica, 1999)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import fabriqp
from fabriqp.apps.checks import limits, matrix, numbers, positive, vector
from fabriqp.apps.mpc.formulas.leeway import Leeway
from fabriqp.apps.mpc.plants.plant import Bounds, Matrix, Plant, Values, Words
from fabriqp.apps.mpc.plants.sampling import (
    checked_sample_time,
    delayed,
    hold,
    read_system,
    transfer_function,
)
from fabriqp.apps.mpc.signals.advice import warn
from fabriqp.apps.mpc.signals.names import named_limits, whole_inputs
from fabriqp.errors import ProblemError
from fabriqp.support.arrays import Floats

_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Priced:
    """An auxiliary variable that is a known signal times something else, each a row as for a definition.

    ``rows`` are those of the inequalities that say so. If none can, ``fault`` says why.
    """

    known: Floats
    other: Floats
    rows: list[int]
    fault: str | None


@dataclass(frozen=True)
class Deferred:
    """A definition that the model itself does not use. A rule on one that is ``steered`` holds from now."""

    text: str | float
    steered: bool


class MLD(Plant["MLD"]):
    """A hybrid plant, in the notation of HYSDEL and the Hybrid Toolbox::

        x+ = A x + B1 u + B2 d + B3 z + B5 + Bw w
        y  = C x + D1 u + D2 d + D3 z + D5 + Dw w
        E2 d + E3 z <= E1 u + E4 x + E5 + Ew w

    ``d`` is binary, ``z`` is real, and ``w`` is a disturbance that is known in advance.
    A matrix that is left out is zero. Without ``C`` or a ``D``, the output is the state.

    Parameters
    ----------
    state_bounds, input_bounds, auxiliary_bounds
        (lower, upper) limits of ``x``, ``u`` and ``z``. The first two may map names to such pairs.
    disturbance_bounds
        Limits of ``w``, which only a controller's logical constraints on it need.
    integer_inputs
        Indices or names of the inputs that take whole values.
    sample_time, continuous
        The seconds that a step lasts. If ``continuous``, the first equation gives the derivative of ``x``,
        and is sampled with ``u``, ``d``, ``z`` and ``w`` held over each step.
    state_names, input_names, output_names, disturbance_names
        What the signals are called in bounds, costs, constraints, tables and generated code.
    """

    #: Further names that constraints may use, each for a row that acts on (x, u, d, z, w, lags, 1).
    definitions: Mapping[str, Floats] = MappingProxyType({})
    deferred: Mapping[str, Deferred] = MappingProxyType({})
    #: By index in ``z``. A plan needs neither the variable nor its rows if it reaches only the cost.
    priced: Mapping[int, Priced] = MappingProxyType({})

    def __init__(
        self,
        A: ArrayLike,
        B1: Matrix = None,
        *,
        B2: Matrix = None,
        B3: Matrix = None,
        B5: Matrix = None,
        Bw: Matrix = None,
        C: Matrix = None,
        D1: Matrix = None,
        D2: Matrix = None,
        D3: Matrix = None,
        D5: Matrix = None,
        Dw: Matrix = None,
        E1: Matrix = None,
        E2: Matrix = None,
        E3: Matrix = None,
        E4: Matrix = None,
        E5: Matrix = None,
        Ew: Matrix = None,
        state_bounds: Bounds = None,
        input_bounds: Bounds = None,
        auxiliary_bounds: Bounds = None,
        disturbance_bounds: Bounds = None,
        integer_inputs: Sequence[int | str] = (),
        sample_time: float | None = None,
        continuous: bool = False,
        state_names: Words = None,
        input_names: Words = None,
        output_names: Words = None,
        disturbance_names: Words = None,
    ) -> None:
        nx = self.states = len(np.atleast_2d(numbers("A", A)))
        if all(block is None for block in (C, D1, D2, D3, Dw)):
            C, output_names = np.eye(nx), output_names or state_names
        ny = self.outputs = _height(C=C, D1=D1, D2=D2, D3=D3, Dw=Dw)
        rows = _height(E4=E4, E1=E1, E2=E2, E3=E3, Ew=Ew) if E5 is None else numbers("E5", E5).size
        heights = (nx, ny, rows)
        self.A, self.C, self.E4 = _block_column(heights, nx, A=A, C=C, E4=E4)
        self.B1, self.D1, self.E1 = _block_column(heights, None, B1=B1, D1=D1, E1=E1)
        self.B2, self.D2, self.E2 = _block_column(heights, None, B2=B2, D2=D2, E2=E2)
        self.B3, self.D3, self.E3 = _block_column(heights, None, B3=B3, D3=D3, E3=E3)
        self.Bw, self.Dw, self.Ew = _block_column(heights, None, Bw=Bw, Dw=Dw, Ew=Ew)
        self.B5, self.D5, self.E5 = vector("B5", B5, nx), vector("D5", D5, ny), vector("E5", E5, rows)
        self.Bp, self.Dp, self.Ep = (np.zeros((height, 0)) for height in heights)  # they multiply the lags
        self.inputs, self.binaries = self.B1.shape[1], self.B2.shape[1]
        self.auxiliaries, self.disturbances = self.B3.shape[1], self.Bw.shape[1]
        if not self.inputs:
            raise ProblemError("the model has no input: give B1, D1 or E1")
        names = self.names = self._named(state_names, input_names, output_names, disturbance_names)
        self.state_bounds = named_limits("state_bounds", state_bounds, names.states)
        self.input_bounds = named_limits("input_bounds", input_bounds, names.inputs)
        self.disturbance_bounds = named_limits("disturbance_bounds", disturbance_bounds, names.disturbances)
        self.auxiliary_bounds = limits("auxiliary_bounds", auxiliary_bounds, self.auxiliaries)  # type: ignore[arg-type]
        self.integer_inputs = whole_inputs(integer_inputs, names.inputs)
        self.sample_time = checked_sample_time(sample_time, continuous)
        if continuous and self.sample_time:
            self._check_held_terms(self.sample_time)
            self.A, gain = hold(self.A, self.sample_time)
            self.B1, self.B2, self.B3, self.B5, self.Bw = (
                gain @ block for block in (self.B1, self.B2, self.B3, self.B5, self.Bw)
            )

    def _check_held_terms(self, seconds: float) -> None:
        """Warn if the rows tie ``z`` to states that it moves fast, since it is held over a step."""
        ties = np.divide(1, np.abs(self.E3), out=np.zeros(self.E3.shape), where=self.E3 != 0)
        gains = (ties[:, :, None] * np.abs(self.E4)[:, None]).max(axis=0, initial=0.0)
        pace = seconds * np.abs(np.linalg.eigvals(np.abs(self.B3) @ gains)).max()
        if (error := np.exp(-pace) - 1 + pace) > 0.01:
            warn(
                "z depends on the state and is held over each step, which may put a step wrong by about "
                f"{error:.0%} of the state's distance from rest. Use a shorter sample_time, or Equations"
            )

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({f"{kind}p": state[f"{kind}1"][:, :0] for kind in "BDE"} | state)

    @classmethod
    def from_system(
        cls,
        system: Any,
        sample_time: float | None = None,
        *,
        disturbances: Sequence[int | str] = (),
        delay: float = 0.0,
        **keywords: Any,
    ) -> MLD:
        """A linear plant from a state-space object or a transfer function of python-control or SciPy.

        One in continuous time needs ``sample_time``. ``disturbances`` lists those of its inputs that the
        controller does not set. ``delay`` is the dead time of the others, in seconds, or in steps if there
        is no sample time. The other keywords are the constructor's.
        """
        s = read_system(system, sample_time, disturbances)
        timing: dict[str, Any] = {"sample_time": s.sample_time, "continuous": s.continuous}
        mld = cls(s.A, s.B, C=s.C, D1=s.D, Bw=s.Bw, Dw=s.Dw, **(timing | s.names | keywords))
        if positive("delay", delay, or_zero=True):
            blocks = {0: (0 * mld.B1, 0 * mld.D1)} | delayed(s, delay)
            mld.B1, mld.D1 = blocks.pop(0)
            mld.lags = [(i, steps) for steps in blocks for i in range(mld.inputs)]
            mld.Bp, mld.Dp = (np.hstack(part) for part in zip(*blocks.values(), strict=True))
            mld.Ep = np.zeros((len(mld.E5), len(mld.lags)))
        return mld

    @classmethod
    def from_transfer_function(
        cls,
        numerator: ArrayLike,
        denominator: ArrayLike,
        sample_time: float | None = None,
        *,
        delay: float = 0.0,
        continuous: bool = True,
        input_bounds: Bounds = None,
        integer_inputs: Sequence[int | str] = (),
        input_names: Words = None,
        output_names: Words = None,
    ) -> MLD:
        """A plant with one input and one output, from coefficients with the highest power first.

        The powers are of s if it is ``continuous``, and else of z. The rest is as for :meth:`from_system`.
        """
        checked_sample_time(sample_time, continuous)
        system = transfer_function(numerator, denominator, continuous)
        given: dict[str, Any] = {
            "input_bounds": input_bounds,
            "integer_inputs": integer_inputs,
            "delay": delay,
        }
        return cls.from_system(
            system, sample_time, input_names=input_names, output_names=output_names, **given
        )

    def formulate(self, leeway: Leeway) -> MLD:
        return self  # its big-M values are the user's

    def source(self) -> Plant:
        """The model that this one was made from, unless it has been altered since. Otherwise itself."""
        if self.origin is None:
            return self
        fresh = vars(self.origin.to_mld())
        numeric = (name for name, value in fresh.items() if isinstance(value, np.ndarray | tuple | list))
        same = all(np.array_equal(fresh[name], getattr(self, name)) for name in numeric)
        return self.origin if same else self

    def maps(self) -> tuple[Floats, Floats]:
        """The next state and the output, as matrices that act on (x, u, d, z, w, lags, 1)."""
        return (
            np.column_stack([self.A, self.B1, self.B2, self.B3, self.Bw, self.Bp, self.B5]),
            np.column_stack([self.C, self.D1, self.D2, self.D3, self.Dw, self.Dp, self.D5]),
        )

    def excess(self) -> Floats:
        """The inequalities, as rows that act on the same and are at most 0."""
        return np.column_stack([-self.E4, -self.E1, self.E2, self.E3, -self.Ew, -self.Ep, -self.E5])

    def evolve(
        self, x: Floats, u: Floats, d: Floats, z: Floats, w: Floats, lags: Any = ()
    ) -> tuple[Floats, Floats]:
        """The next state and the output, for known ``d`` and ``z``."""
        following = self.A @ x + self.B1 @ u + self.B2 @ d + self.B3 @ z + self.B5 + self.Bw @ w
        output = self.C @ x + self.D1 @ u + self.D2 @ d + self.D3 @ z + self.D5 + self.Dw @ w
        if self.lags:
            following, output = following + self.Bp @ lags, output + self.Dp @ lags
        for i in self.binary_states:
            following[i] = round(following[i])
        return following, output

    def allows(self, x: Floats, u: Floats, d: Floats, z: Floats, w: Floats, lags: Any = ()) -> bool:
        """Whether the inequalities hold, within the solver's tolerance."""
        return bool((self.excess() @ np.concatenate([x, u, d, z, w, lags, [1.0]]) <= _TOLERANCE).all())

    def step(
        self, x: Values, u: Values, w: Values | None = None, *, previous_input: Values | None = None
    ) -> tuple[Floats, Floats]:
        """The next state and the output. A small MIQP finds the ``d`` and ``z`` that the logic allows.

        A model with a dead time needs ``previous_input``: rows of inputs that end with the one before ``u``.
        """
        (x, u, w), lags = self._point(x, u, w), self._delayed(previous_input)
        room = self.E1 @ u + self.E4 @ x + self.E5 + self.Ew @ w + self.Ep @ lags
        logic = None if any(p.fault for p in self.priced.values()) else self._solve_logic(room)
        if logic is None and (source := self.source()) is not self:  # big Ms hold only within the bounds
            return source.step(x, u, w, **({"previous_input": previous_input} if self.lags else {}))
        if logic is None:
            raise ProblemError(
                f"the model is not defined at state {x.round(6).tolist()} with input {u.round(6).tolist()}"
            )
        return self.evolve(x, u, logic[: self.binaries], logic[self.binaries :], w, lags)

    def _solve_logic(self, room: Floats) -> Floats | None:
        size = self.binaries + self.auxiliaries
        if not size:
            return np.zeros(0)
        rows = np.hstack([self.E2, self.E3])
        used = rows.any(axis=1)  # the other rows restrict the controller, not the plant
        problem = fabriqp.Problem(
            np.eye(size),
            np.zeros(size),
            A=rows[used],
            u=room[used],
            lb=np.r_[np.zeros(self.binaries), self.auxiliary_bounds[0]],
            ub=np.r_[np.ones(self.binaries), self.auxiliary_bounds[1]],
            integer=np.arange(self.binaries),
        )
        return fabriqp.solve(problem, engine="nnls").x


def _height(**blocks: Any) -> int:
    """The number of rows of the first block that is given."""
    given = (len(np.atleast_2d(numbers(name, block))) for name, block in blocks.items() if block is not None)
    return next(given, 0)


def _block_column(heights: Sequence[int], width: int | None, **blocks: Any) -> list[Floats]:
    """The matrices that multiply one vector. The first one given settles an unknown width."""
    for height, (name, block) in zip(heights, blocks.items(), strict=True):
        if block is not None and not width:
            width = matrix(name, block, height, None).shape[1]
    return [
        matrix(name, blocks[name], height, width or 0) for height, name in zip(heights, blocks, strict=True)
    ]
