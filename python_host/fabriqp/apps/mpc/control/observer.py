"""Estimating the state, and constant offsets, from measured outputs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from fabriqp.apps.mpc.formulas.leeway import finite, widths
from fabriqp.apps.mpc.plants.mld import MLD
from fabriqp.apps.mpc.plants.plant import Plant
from fabriqp.apps.mpc.signals.names import Labels, Values, hint, labels, named_vector
from fabriqp.errors import ProblemError
from fabriqp.support.arrays import Floats

#: By default, noise is this share of a signal's range, and an offset drifts by this share of the noise.
_NOISE, _DRIFT = 0.01, 0.3
_SAMPLES = 16


@dataclass(frozen=True, kw_only=True)
class Observer:
    """A steady-state Kalman filter. With one, a controller's ``step`` takes measurements for the state.

    Attributes
    ----------
    measured
        The names of the outputs or states that are measured. By default, the outputs.
    offsets
        Signals to which an unknown constant is taken to be added: inputs, disturbances, states (to their next
        value) or outputs. With ``True`` there is one for each measurement, which removes a steady error.
    process_noise, measurement_noise, offset_noise
        Standard deviations in one step, in order or by name. Only their ratios matter. By default, the first
        two are 1% of each signal's range, and an offset's drift has a third of their effect.
    initial_state
        The estimate before the first measurement. Without it, that measurement is trusted almost wholly.
    """

    measured: Sequence[str] | None = None
    offsets: Sequence[str] | bool = False
    process_noise: Values | None = None
    measurement_noise: Values | None = None
    offset_noise: Values | None = None
    initial_state: Values | None = None


class Filter:
    """An observer's matrices for one plant. Its estimate is the state, followed by the offsets.

    At each step, ``estimate += gain (y - measurement (estimate, w, lags, 1))``. The first step begins with
    ``initial``, and uses ``first_gain``. Then the model and ``effects[0]`` move the state on.

    Attributes
    ----------
    measured, offsets
        Their names.
    effects
        How the offsets add to the next state, and to the outputs.
    """

    def __init__(self, observer: Observer, plant: Plant, model: MLD) -> None:
        if not isinstance(observer, Observer):
            raise ProblemError(f"observer must be an Observer, not {observer!r:.40}")
        self._plant, self._model, names, nx = plant, model, model.names, model.states
        self.measured = _names("observer.measured", observer.measured) or names.outputs
        self._sensors = _pick(self.measured, names.outputs, names.states)
        sensed = self._sensors @ np.vstack([model.maps()[1], np.eye(nx, model.maps()[1].shape[1])])
        C, decided, given = np.split(
            sensed, [nx, nx + model.inputs + model.binaries + model.auxiliaries], axis=1
        )
        if decided.any():
            name = self.measured[decided.any(axis=1).argmax()]
            raise ProblemError(f"the measurement {name} must not depend on the present input, or on a switch")
        ranges = widths(model.state_bounds)
        process = _noise("process_noise", observer.process_noise, names.states, _NOISE * ranges)
        sensor = _noise(
            "measurement_noise", observer.measurement_noise, self.measured, _NOISE * np.abs(C) @ ranges
        )
        A, pushes = self._slopes()
        self._choose_offsets(observer.offsets, A, pushes, C, ranges)
        on_state, on_sensors = self.effects[0], self._sensors[:, : model.outputs] @ self.effects[1]
        effect = np.linalg.norm(
            np.vstack([on_state / process[:, None], on_sensors / sensor[:, None]]), axis=0
        )
        drift = _noise("offset_noise", observer.offset_noise, self.offsets, _DRIFT / effect)
        A = np.block([[A, on_state], [np.zeros((len(drift), nx)), np.eye(len(drift))]])
        C, noise = np.hstack([C, on_sensors]), np.r_[process, drift]
        noise[list(model.binary_states)] = 0.0
        self.measurement, self.gain = np.hstack([C, given]), self._steady_gain(A, C, noise, sensor)
        self.first_gain, start = self.gain, observer.initial_state
        if start is None:
            doubt = np.r_[1e4 * process, 0 * drift] * (noise > 0)
            self.first_gain, start = _gain(np.diag(doubt**2), C, sensor), np.clip(0.0, *model.state_bounds)
        self.initial = np.r_[named_vector("observer.initial_state", start, names.states), 0 * drift]

    def predict(self, estimate: Floats, w: Floats, earlier: Floats) -> Floats:
        """The estimate a step later. The newest of the ``earlier`` inputs is the one that was applied."""
        x, offsets = np.split(estimate, [self._model.states])
        with suppress(ProblemError):  # where the model is not defined, the state is taken to stay
            u = earlier[0, : self._model.inputs]
            x = self._plant.respond(x, u, w, earlier[1:])[0] + self.effects[0] @ offsets
        return np.concatenate([x, offsets])

    def correct(self, estimate: Floats | None, y: Floats, w: Floats, earlier: Floats) -> Floats:
        """The estimate after a measurement, of which any entry may be NaN. None is the first estimate."""
        gain, estimate = (self.first_gain, self.initial) if estimate is None else (self.gain, estimate)
        expected = self.measurement @ np.concatenate([estimate, w, self._model.lagged(earlier), [1.0]])
        return estimate + gain @ np.nan_to_num(y - expected)

    def _slopes(self) -> tuple[Floats, Floats]:
        """How the next state varies with the state, and with inputs and disturbances that have been held.

        For a model with switches, they are means over points within the bounds.
        """
        m, nx = self._model, self._model.states
        if not m.B2.any() and not m.B3.any():
            return m.A, np.hstack([m.B1 + m.Bp @ np.eye(m.inputs)[[i for i, _ in m.lags]], m.Bw])
        lower, upper = np.hstack([m.state_bounds, m.input_bounds, m.disturbance_bounds])
        box = finite((lower, upper))

        def following(point: Floats) -> Floats:
            x, u, w = np.split(point, [nx, nx + m.inputs])
            return self._plant.respond(x, u, w, u[None])[0]

        found = []
        for point in np.random.default_rng(0).uniform(*box, (_SAMPLES, len(lower))):
            whole = [*m.binary_states, *(nx + i for i in m.integer_inputs)]
            whole += [nx + m.inputs + i for i in m.binary_disturbances]
            point[whole], nudges = np.rint(point[whole]), 1e-5 * widths(box)
            nudges[whole] = np.where(point[whole] < upper[whole], 1.0, -1.0)
            with suppress(ProblemError):
                found.append([following(point + nudge) for nudge in np.diag(nudges)] - following(point))
                found[-1] /= nudges[:, None]
        if not found:
            raise ProblemError("the observer needs a model that is defined over most of its bounds")
        slopes = np.mean(found, axis=0).T
        return slopes[:, :nx], slopes[:, nx:]

    def _choose_offsets(self, given: Any, A: Floats, pushes: Floats, C: Floats, ranges: Floats) -> None:
        """Take the offsets that were named, or else the first ones that the measurements can tell apart."""
        m, names, nx = self._model, self._model.names, self._model.states
        direct = np.hstack([m.D1 + m.Dp @ np.eye(m.inputs)[[i for i, _ in m.lags]], m.Dw])
        columns = np.hstack([np.vstack([pushes, direct]), np.eye(nx + m.outputs)])
        known = [*names.inputs, *names.disturbances, *names.states, *names.outputs]
        sensed = self._sensors[:, : m.outputs] @ columns[nx:]
        steady = (
            np.block([[np.eye(nx) - A, -columns[:nx]], [C, sensed]])
            / np.r_[ranges, np.abs(C) @ ranges][:, None]
        )
        steady[:, :nx] *= ranges
        steady /= np.maximum(np.linalg.norm(steady, axis=0), 1e-300)
        chosen: list[int] = []

        def rank(offsets: list[int]) -> int:
            return int(np.linalg.matrix_rank(steady[:, [*range(nx), *(nx + i for i in offsets)]], 1e-9))

        if given is True:
            pushed = m.inputs + m.disturbances
            for i in (*range(m.inputs), *range(pushed, len(known))):
                if (
                    len(chosen) < len(C)
                    and i - pushed not in m.binary_states
                    and rank([*chosen, i]) > rank(chosen)
                ):
                    chosen.append(i)
        for name in () if isinstance(given, bool) else _names("observer.offsets", given):
            if name not in known:
                raise ProblemError(
                    f"observer.offsets has the unknown name {name!r}: {hint(name, known, 'the names')}"
                )
            if rank([*chosen, known.index(name)]) == rank(chosen):
                raise ProblemError(
                    f"the measurements cannot tell an offset of {name} from the state and other offsets"
                )
            chosen.append(known.index(name))
        self.offsets, self.effects = (
            tuple(known[i] for i in chosen),
            (columns[:nx, chosen], columns[nx:, chosen]),
        )

    def _steady_gain(self, A: Floats, C: Floats, noise: Floats, sensor: Floats) -> Floats:
        """What reaches no measurement, such as a bill, gets no gain and follows the model."""
        seen = C.any(axis=0)
        for _ in A:
            seen |= A[seen].any(axis=0)
        seen &= noise > 0
        unit, gain = noise[seen], np.zeros(C.shape).T
        F, H = A[np.ix_(seen, seen)] * unit / unit[:, None], C[:, seen] * unit / sensor[:, None]
        with suppress(ValueError, np.linalg.LinAlgError):
            L = _gain(
                scipy.linalg.solve_discrete_are(F.T, H.T, np.eye(len(F)), np.eye(len(H))), H, np.ones(len(H))
            )
            if np.abs(np.linalg.eigvals(F - F @ L @ H)).max() < 1 - 1e-7:
                gain[seen] = L * unit[:, None] / sensor
                return gain
        raise ProblemError(
            f"the state cannot be estimated from {', '.join(self.measured)}: a part of it that does not die "
            "away is not seen in them. Measure more"
        )


def _gain(covariance: Floats, C: Floats, sensor: Floats) -> Any:
    return np.linalg.solve(C @ covariance @ C.T + np.diag(sensor**2), C @ covariance).T


def _names(what: str, given: Any) -> Labels:
    size = len(given) if isinstance(given, list | tuple) else 1
    return () if given is None else labels(what, given, "", size)


def _pick(measured: Labels, outputs: Labels, states: Labels) -> Floats:
    """The rows that take the measurements from the outputs, followed by the states."""
    known = [*outputs, *states]
    for name in measured:
        if name not in known:
            raise ProblemError(
                f"observer.measured has the unknown name {name!r}: {hint(name, known, 'the names')}"
            )
    return np.eye(len(known))[[known.index(name) for name in measured]]


def _noise(what: str, given: Any, names: Labels, default: Floats) -> Floats:
    named = dict(zip(names, np.where(default > 0, default, 1.0), strict=True))
    if given is None or isinstance(given, Mapping):
        given = named | dict(given or {})
    noise = named_vector(f"observer.{what}", given, names)
    if (noise <= 0).any():
        raise ProblemError(f"observer.{what} must be above 0, but holds {noise.min():g}")
    return noise
