"""Piecewise affine plants, and their conversion to MLD form."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fabriqp.apps.checks import matrix, numbers, vector
from fabriqp.apps.mpc.formulas.leeway import Leeway
from fabriqp.apps.mpc.plants.mld import MLD
from fabriqp.apps.mpc.plants.plant import Bounds, Matrix, Plant, Values, Words
from fabriqp.apps.mpc.plants.regions import Regions, largest_terms
from fabriqp.apps.mpc.plants.regression import regression_plant
from fabriqp.apps.mpc.plants.sampling import checked_sample_time, hold, read_system
from fabriqp.apps.mpc.signals.advice import warn
from fabriqp.apps.mpc.signals.names import named_limits, whole_inputs
from fabriqp.errors import ProblemError
from fabriqp.support.arrays import Floats

_BORDER = 1e-6  # how far outside a region a point may lie and still belong to it


@dataclass(frozen=True)
class Mode:
    """``x+ = A x + B u + Bw w + f`` and ``y = C x + D u + Dw w + g``, wherever ``H x + J u + Hw w <= K``.

    A matrix that is left out is zero. Without ``C``, the output is the state.
    """

    A: ArrayLike
    B: ArrayLike
    f: Matrix = None
    C: Matrix = None
    D: Matrix = None
    g: Matrix = None
    H: Matrix = None
    J: Matrix = None
    K: Matrix = None
    Bw: Matrix = None
    Dw: Matrix = None
    Hw: Matrix = None

    @classmethod
    def from_system(
        cls,
        system: Any,
        sample_time: float | None = None,
        *,
        disturbances: Sequence[int | str] = (),
        **rest: Matrix,
    ) -> Mode:
        """A mode in discrete time, from a state-space object as for :meth:`MLD.from_system`.

        ``rest`` gives the region and the offsets. For a system in continuous time, ``f`` is a rate.
        """
        s = read_system(system, sample_time, disturbances)
        A, gain = hold(s.A, s.sample_time) if s.continuous and s.sample_time else (s.A, np.eye(len(s.A)))
        f = gain @ vector("f", rest.pop("f", None), len(A))
        return cls(A, gain @ s.B, f, s.C, s.D, Bw=gain @ s.Bw, Dw=s.Dw, **rest)


class PWA(Plant[MLD]):
    """A plant that follows the mode whose region holds its state, input and disturbance.

    A border at which the plant jumps belongs to the side of the first mode that lies along it.
    Regions that overlap and disagree draw a warning.

    Parameters
    ----------
    state_bounds, input_bounds, disturbance_bounds
        (lower, upper) limits, or a mapping from names to such pairs. They are the source of the big-M
        values, so they must be finite for whatever the modes or the regions differ in. The first two are
        also constraints of the controller.
    integer_inputs
        Indices or names of the inputs that take whole values.
    sample_time, continuous
        The seconds that a step lasts. If ``continuous``, the modes give the derivative of ``x``, and the
        mode at the start of a step holds until its end.
    state_names, input_names, output_names, disturbance_names
        What the signals are called in bounds, costs, constraints, tables and generated code.
    """

    def __init__(
        self,
        modes: Sequence[Mode],
        *,
        state_bounds: Bounds = None,
        input_bounds: Bounds = None,
        disturbance_bounds: Bounds = None,
        integer_inputs: Sequence[int | str] = (),
        sample_time: float | None = None,
        continuous: bool = False,
        state_names: Words = None,
        input_names: Words = None,
        output_names: Words = None,
        disturbance_names: Words = None,
    ) -> None:
        if not modes:
            raise ProblemError("a PWA model needs at least one mode")
        first = modes[0]
        nx = self.states = len(np.atleast_2d(numbers("modes[0].A", first.A)))
        self.inputs = matrix("modes[0].B", first.B, nx, None).shape[1]
        self.outputs = nx if first.C is None else len(np.atleast_2d(numbers("modes[0].C", first.C)))
        self.disturbances = max(self._disturbances(f"modes[{i}]", mode) for i, mode in enumerate(modes))
        if all(mode.C is None and mode.D is None and mode.g is None for mode in modes):
            output_names = output_names or state_names
        names = self.names = self._named(state_names, input_names, output_names, disturbance_names)
        self.state_bounds = named_limits("state_bounds", state_bounds, names.states)
        self.input_bounds = named_limits("input_bounds", input_bounds, names.inputs)
        self.disturbance_bounds = named_limits("disturbance_bounds", disturbance_bounds, names.disturbances)
        self.integer_inputs = whole_inputs(integer_inputs, names.inputs)
        self.sample_time = checked_sample_time(sample_time, continuous)
        # Both act on (x, u, w, 1): a map gives (x+, y), and a region's rows are at most 0 inside it.
        self._maps = np.array([self._map(f"modes[{i}]", mode, continuous) for i, mode in enumerate(modes)])
        self._regions = [self._region(f"modes[{i}]", mode) for i, mode in enumerate(modes)]
        if overlap := self._geometry.overlap:
            warn(
                f"the regions of modes[{overlap.first}] and modes[{overlap.second}] overlap and disagree, as "
                f"at {self._describe(overlap.point)}. There step() takes the first, and a controller either"
            )

    @classmethod
    def from_regression(
        cls,
        regression: Any,
        *,
        output_bounds: Bounds,
        input_bounds: Bounds,
        disturbances: Sequence[str] = (),
        integer_inputs: Sequence[int | str] = (),
        sample_time: float | None = None,
    ) -> PWA:
        """The plant of a fitted :class:`fabriqp.apps.pwa.PWARX`, with the names of its channels.

        Its states are the outputs and the earlier values that the fit uses, such as ``y_1`` and ``u_1``.
        ``disturbances`` names the fit's inputs that the controller does not set. All need finite bounds.
        """
        modes, shared = regression_plant(regression, output_bounds, input_bounds, disturbances)
        built = [Mode(**mode) for mode in modes]
        return cls(built, integer_inputs=integer_inputs, sample_time=sample_time, **shared)

    def _disturbances(self, name: str, mode: Mode) -> int:
        heights = {"Bw": self.states, "Dw": self.outputs, "Hw": numbers(f"{name}.K", _or_empty(mode.K)).size}
        return max(
            matrix(f"{name}.{key}", getattr(mode, key), rows or None, None).shape[1]
            for key, rows in heights.items()
        )

    def _map(self, name: str, mode: Mode, continuous: bool) -> Floats:
        nx, nu, ny, nw = self.states, self.inputs, self.outputs, self.disturbances
        A, B = matrix(f"{name}.A", mode.A, nx, nx), matrix(f"{name}.B", mode.B, nx, nu)
        C = matrix(f"{name}.C", np.eye(nx) if mode.C is None else mode.C, ny, nx)
        D = matrix(f"{name}.D", mode.D, ny, nu)
        Bw, Dw = matrix(f"{name}.Bw", mode.Bw, nx, nw), matrix(f"{name}.Dw", mode.Dw, ny, nw)
        f, g = vector(f"{name}.f", mode.f, nx), vector(f"{name}.g", mode.g, ny)
        drive = np.column_stack([B, Bw, f])
        if continuous and self.sample_time:
            A, gain = hold(A, self.sample_time)
            drive = gain @ drive
        return np.block([[A, drive], [C, D, Dw, g[:, None]]])

    def _region(self, name: str, mode: Mode) -> Floats:
        widths = {"H": self.states, "J": self.inputs, "Hw": self.disturbances}
        if mode.K is None and any(getattr(mode, key) is not None for key in widths):
            raise ProblemError(f"{name} needs K, the right side of its region H x + J u <= K")
        K = numbers(f"{name}.K", _or_empty(mode.K)).ravel()
        blocks = [matrix(f"{name}.{key}", getattr(mode, key), len(K), width) for key, width in widths.items()]
        return np.column_stack([*blocks, -K])

    @cached_property
    def _geometry(self) -> Regions:
        inputs = np.arange(self.states, self.states + self.inputs)
        whole = inputs[whole_inputs(self.integer_inputs, self.names.inputs)]
        return Regions(self._regions, self._maps, self._limits(Leeway()), inputs, whole)

    def _limits(self, leeway: Leeway) -> Floats:
        """Lower and upper limits of (x, u, w, 1)."""
        x, w = leeway.widened(self.state_bounds), leeway.widened(self.disturbance_bounds)
        return np.hstack([x, self.input_bounds, w, np.ones((2, 1))])

    def _describe(self, point: Floats) -> str:
        x, u, w, _ = (part.round(6).tolist() for part in np.split(point + 0.0, self._ends()))
        return f"state {x} with input {u}" + (f" and disturbance {w}" if w else "")

    def _ends(self) -> list[int]:
        return np.cumsum([self.states, self.inputs, self.disturbances]).tolist()

    def step(self, x: Values, u: Values, w: Values | None = None) -> tuple[Floats, Floats]:
        """The next state and the output."""
        point = np.concatenate([*self._point(x, u, w), [1.0]])
        outside = [np.max(region @ point, initial=0.0) for region in self._geometry.own]
        if min(outside) > _BORDER + self._geometry.largest_shift:
            raise ProblemError(f"no mode's region holds {self._describe(point)}")
        image = self._maps[np.argmin(outside)] @ point
        return image[: self.states], image[self.states :]

    def to_mld(self) -> MLD:
        """The same plant as an MLD model, with every big-M value computed from the bounds.

        Mode 0 is active when all binaries are 0, and mode i when ``d[i - 1]`` is 1. Only the rows
        of (x+, y) in which the modes differ get an auxiliary variable.
        """
        return super().to_mld()

    def formulate(self, leeway: Leeway) -> MLD:
        maps, nx = self._maps, self.states
        differs = (maps != maps[0]).any(axis=0)
        switched = differs[:, :-1].any(axis=1)
        differs[:, -1] = switched  # elsewhere an offset is linear in the binaries already
        shared, pieces = np.where(differs, 0.0, maps[0]), np.where(differs, maps, 0.0)[:, switched]
        offsets = np.where(switched, 0.0, maps[1:, :, -1] - maps[0, :, -1]).T
        pick = np.eye(len(switched))[:, switched]
        boxes = [self._box(i, leeway) for i in range(len(maps))]
        on_point, on_d, on_z = self._logic(self._geometry.shifted(leeway), pieces, boxes)
        highest = [
            [self._largest(s * piece, box) for piece, box in zip(pieces, boxes, strict=True)] for s in (-1, 1)
        ]
        (A, B1, Bw, B5), (C, D1, Dw, D5), (E4, E1, Ew, E5) = (
            np.split(rows, self._ends(), axis=1) for rows in (shared[:nx], shared[nx:], -on_point)
        )
        return MLD(
            A,
            B1,
            B2=offsets[:nx],
            B3=pick[:nx],
            B5=B5,
            Bw=Bw,
            C=C,
            D1=D1,
            D2=offsets[nx:],
            D3=pick[nx:],
            D5=D5,
            Dw=Dw,
            E1=E1,
            E2=on_d,
            E3=on_z,
            E4=E4,
            E5=E5,
            Ew=Ew,
            auxiliary_bounds=(-np.max(highest[0], axis=0), np.max(highest[1], axis=0)),
            integer_inputs=self.integer_inputs,
            **self._shared_keywords(),
        )

    def _logic(
        self, regions: list[Floats], pieces: Floats, boxes: list[Floats]
    ) -> tuple[Floats, Floats, Floats]:
        """Rows ``on_point (x, u, w, 1) + on_d d + on_z z <= 0`` that tie regions and z to the modes.

        A row of mode i has a big-M for each other mode j: the most that it can be while j is active.
        """
        modes, nz, width = pieces.shape
        blocks = []
        for i, region in enumerate(regions):
            on_point = np.vstack([region, -pieces[i], pieces[i]])
            on_z = np.vstack([np.zeros((len(region), nz)), np.eye(nz), -np.eye(nz)])
            big = np.zeros((len(on_point), modes))
            for j in set(range(modes)) - {i}:
                big[:, j] = self._largest(on_point + on_z @ pieces[j], boxes[j])
            blocks.append((on_point, big, on_z))
        on_point, big, on_z = (np.vstack(parts) for parts in zip(*blocks, strict=True))
        on_point[:, -1] -= big[:, 0]
        on_d = big[:, :1] - big[:, 1:]
        if modes > 2:
            on_point = np.vstack([on_point, -np.eye(width)[-1]])
            on_d, on_z = np.vstack([on_d, np.ones(modes - 1)]), np.vstack([on_z, np.zeros(nz)])
        return on_point, on_d, on_z

    def _box(self, mode: int, leeway: Leeway) -> Floats:
        """Lower and upper limits of (x, u, w, 1) within a mode's region."""
        box = self._geometry.box(mode, self._limits(leeway), leeway)
        if (box[0] > box[1] + _BORDER).any():
            raise ProblemError(f"the region of modes[{mode}] holds no point within the bounds")
        return box

    def _largest(self, rows: Floats, box: Floats) -> Floats:
        terms = largest_terms(rows, box)
        if np.isinf(terms).any():
            sizes = {"state": self.states, "input": self.inputs, "disturbance": self.disturbances}
            names = [f"{kind}_bounds[{k}]" for kind, size in sizes.items() for k in range(size)]
            raise ProblemError(
                f"{names[np.argwhere(np.isinf(terms))[0, 1]]} must be finite: the modes depend on it, "
                "and big-M values need a limit"
            )
        return terms.sum(axis=1)


def _or_empty(rows: Matrix) -> ArrayLike:
    return [] if rows is None else rows
