"""Continuous time, dead time, and the linear systems of python-control and SciPy."""

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.linalg

from fabriqp.apps.checks import count, matrix, numbers, positive, vector
from fabriqp.apps.mpc.formulas.language import LONGEST_MEMORY
from fabriqp.errors import ProblemError
from fabriqp.support.arrays import Floats


def checked_sample_time(sample_time: Any, continuous: Any) -> float | None:
    if not isinstance(continuous, bool):
        raise ProblemError(f"continuous must be true or false, not {continuous!r:.40}")
    if sample_time is None and continuous:
        raise ProblemError("a model in continuous time needs a sample_time")
    return None if sample_time is None else positive("sample_time", sample_time)


def hold(A: Floats, sample_time: float) -> tuple[Floats, Floats]:
    """F and G such that ``x' = A x + v`` gives ``x+ = F x + G v`` if v is constant over a sample."""
    n = len(A)
    with np.errstate(all="ignore"):
        both = scipy.linalg.expm(sample_time * np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]]))
    if not np.isfinite(both).all():
        raise ProblemError(f"the state grows without limit within one sample_time of {sample_time:g}")
    return both[:n, :n], both[:n, n:]


@dataclass(frozen=True)
class System:
    """A state-space object's matrices, with its inputs split into controls and disturbances."""

    A: Floats
    B: Floats
    C: Floats
    D: Floats
    Bw: Floats
    Dw: Floats
    continuous: bool
    sample_time: float | None
    #: Keywords such as ``state_names``, for the signals that the object names.
    names: dict[str, Any]


def is_system(thing: Any) -> bool:
    return hasattr(thing, "dt") and (hasattr(thing, "to_ss") or all(hasattr(thing, name) for name in "ABCD"))


def transfer_function(numerator: Any, denominator: Any, continuous: bool) -> Any:
    """A state-space object in observer form, whose first state is the output less any feedthrough."""
    top, bottom = (
        np.trim_zeros(vector(name, given, numbers(name, given).size), "f")
        for name, given in (("numerator", numerator), ("denominator", denominator))
    )
    if not 1 < len(bottom) >= len(top) > 0:
        raise ProblemError(
            "the denominator needs a degree of at least 1, and the numerator a degree that is no higher"
        )
    top, bottom = np.pad(top, (len(bottom) - len(top), 0)) / bottom[0], bottom / bottom[0]
    n = len(bottom) - 1
    A = np.eye(n, k=1) - np.outer(bottom[1:], np.eye(n)[0])
    # Each state is scaled to the output's units, which the powers of a slow pole would take it far from.
    unit = (np.abs(bottom[1:]) ** (1 / np.arange(1, n + 1))).max() if continuous else 1.0
    scale = (unit or 1.0) ** np.arange(n)
    B = (top[1:] - top[0] * bottom[1:]) / scale
    return SimpleNamespace(
        A=A * scale / scale[:, None], B=B[:, None], C=np.eye(1, n), D=top[:1], dt=not continuous
    )


def delayed(system: System, delay: float) -> dict[int, tuple[Floats, Floats]]:
    """For each number of steps, the B and D by which the input of so long ago acts after a dead time."""
    steps, part = divmod(round(delay / (period := system.sample_time or 1.0), 6), 1.0)
    if not 0 < steps + part <= LONGEST_MEMORY or (part and not system.continuous):
        whole = "" if system.continuous else "a whole number of steps, "
        raise ProblemError(f"the delay must be {whole}at most {LONGEST_MEMORY:,} steps, not {steps + part:g}")
    B = hold(system.A, period)[1] @ system.B if system.continuous else system.B
    if not part:
        return {int(steps): (B, system.D)}
    newer = hold(system.A, (1 - part) * period)[1] @ system.B  # it acts for the end of the step
    return {int(steps): (newer, 0 * system.D), int(steps) + 1: (B - newer, system.D)}


def read_system(system: Any, sample_time: float | None, disturbances: Any) -> System:
    if not is_system(system):
        raise ProblemError(
            f"expected a linear system of python-control or SciPy, not a {type(system).__name__}"
        )
    if not hasattr(system, "A"):
        try:
            system = system.to_ss()
        except (ValueError, NotImplementedError, ImportError) as error:
            raise ProblemError(f"the transfer function has no state-space form: {error}") from None
    A = np.atleast_2d(numbers("the system's A", system.A))
    B, C = matrix("the system's B", system.B, len(A), None), matrix("the system's C", system.C, None, len(A))
    D = matrix("the system's D", system.D, len(C), B.shape[1])
    continuous = not system.dt  # None in SciPy and 0 in python-control; True is a period that is not stated
    sample_time = checked_sample_time(sample_time, continuous)
    if not continuous and system.dt is not True:
        if sample_time is not None and not np.isclose(sample_time, system.dt, rtol=1e-9, atol=0):
            raise ProblemError(f"sample_time is {sample_time:g}, but the system is sampled at {system.dt:g}")
        sample_time = float(system.dt)
    inputs = getattr(system, "input_labels", [])
    listed = np.ravel(np.array(disturbances, object)).tolist()
    w = [count("a disturbance", inputs.index(i) if i in inputs else i, 0, B.shape[1] - 1) for i in listed]
    u = [i for i in range(B.shape[1]) if i not in w]
    names = {f"{kind}_names": getattr(system, f"{kind}_labels", []) for kind in ("state", "output")}
    if inputs:
        names |= {"input_names": [inputs[i] for i in u], "disturbance_names": [inputs[i] for i in w]}
    # python-control calls a signal that has no name x[0].
    named = {key: given for key, given in names.items() if given and "[" not in given[0]}
    return System(A, B[:, u], C, D[:, u], B[:, w], D[:, w], continuous, sample_time, named)
