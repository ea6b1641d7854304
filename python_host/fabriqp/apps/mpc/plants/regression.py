"""A fitted piecewise affine ARX model as the modes of a plant."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fabriqp.apps.mpc.signals.names import in_order, labels, named_limits
from fabriqp.errors import ProblemError
from fabriqp.support.arrays import Floats

_KEYS = "A B Bw f C D Dw g H J Hw K"


def regression_plant(
    model: Any, output_bounds: Any, input_bounds: Any, disturbances: Sequence[str]
) -> tuple[list[dict[str, Floats]], dict[str, Any]]:
    """The keywords of each mode, and those of the plant. Its state is what the fit needs of the past."""
    if getattr(model, "channels", None) is None:
        raise ProblemError(f"expected a fitted PWARX model, not {model!r:.60}")
    (nu, ny, scheduled), lags = model.channels, model.lags
    if scheduled or not nu or not lags.nb:
        raise ProblemError("a plant needs a regression with an input, and without scheduling variables")
    given, outputs = (
        labels(f"the names of the {kind}", model.names.get(kind), letter, size)
        for kind, letter, size in (("inputs", "u", nu), ("outputs", "y", ny))
    )
    known = [disturbances] if isinstance(disturbances, str) else list(disturbances)
    in_order("disturbances", dict.fromkeys(known), given, 0)
    inputs = [name for name in given if name not in known]
    # With a delay, the fit gives the next output and the state holds the present one. Without, it gives this.
    lead = min(lags.delay, 1)
    states = [(name, lag + 1 - lead) for lag in range(max(lags.na, 1)) for name in outputs]
    states += [(name, lag) for lag in range(1, lags.delay + lags.nb - lead) for name in given]
    signals = [*states, *((name, 0) for name in inputs + known), "one"]
    unit = dict(zip(signals, np.eye(len(signals)), strict=True))
    terms = [(name, lag - lead) for lag in range(1, lags.na + 1) for name in outputs]
    terms += [(name, lag - lead) for lag in range(lags.delay, lags.delay + lags.nb) for name in given]
    regressor, fit = np.array([unit[term] for term in ["one", *terms]]), model.regressor
    ends = np.cumsum([len(states), len(inputs), len(known)])
    modes = []
    for i, (slopes, offsets) in enumerate(zip(fit.coef_, fit.intercept_, strict=True)):
        fitted = np.column_stack([offsets, slopes]) @ regressor
        following = np.vstack([fitted, *(unit[name, lag - 1] for name, lag in states[ny:])])
        output = np.array([unit[name, 0] for name in outputs]) if lead else fitted
        region = (np.delete(fit.separator_, i, axis=0) - fit.separator_[i]) @ regressor
        region /= np.abs(region[:, :-1]).max(axis=1, keepdims=True, initial=1e-300)
        region[:, -1] *= -1
        blocks = [block for rows in (following, output, region) for block in np.split(rows, ends, axis=1)]
        modes.append(dict(zip(_KEYS.split(), blocks, strict=True)))
    ranges = _by_name("output_bounds", output_bounds, outputs) | _by_name("input_bounds", input_bounds, given)
    state_names = [f"{name}_{lag}" if lag else name for name, lag in states]
    return modes, {
        "state_bounds": {own: ranges[name] for own, (name, _) in zip(state_names, states, strict=True)},
        "input_bounds": {name: ranges[name] for name in inputs},
        "disturbance_bounds": {name: ranges[name] for name in known},
        "state_names": state_names,
        "input_names": inputs,
        "output_names": outputs,
        "disturbance_names": known,
    }


def _by_name(what: str, bounds: Any, names: tuple[str, ...]) -> dict[str, Floats]:
    pairs = np.transpose(named_limits(what, bounds, names))
    if np.isinf(pairs).any():
        name = names[np.isinf(pairs).any(axis=1).argmax()]
        raise ProblemError(f"{what} must give finite bounds for {name}, such as its range in the record")
    return dict(zip(names, pairs, strict=True))
