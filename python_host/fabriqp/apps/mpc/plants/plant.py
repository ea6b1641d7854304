"""What every kind of plant model offers to a controller."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fabriqp.apps.checks import Limits, limits, matrix
from fabriqp.apps.mpc.formulas.leeway import Leeway
from fabriqp.apps.mpc.signals.names import Names, Values, in_order, labels, named_vector
from fabriqp.errors import ProblemError
from fabriqp.support.arrays import Floats

#: A matrix or vector, or None for zero.
Matrix: TypeAlias = ArrayLike | None
#: A pair (lower, upper), or a mapping from names to such pairs.
Bounds: TypeAlias = Limits | Mapping[str, Any] | None
Words: TypeAlias = Sequence[str] | None
#: The class of MLD forms, which is itself a plant and so cannot be named here.
Form = TypeVar("Form", bound="Plant")


class Plant(ABC, Generic[Form]):
    """The base of :class:`MLD`, :class:`PWA` and :class:`Equations`.

    Attributes
    ----------
    states, inputs, outputs, disturbances
        How many signals of each kind it has.
    sample_time
        The seconds that a step lasts, if that is known.
    lags
        Its dead times: the index of each earlier input that it depends on, and how many steps ago that was.
    """

    states: int
    inputs: int
    outputs: int
    state_bounds: tuple[Floats, Floats]
    input_bounds: tuple[Floats, Floats]
    # What follows has defaults in the class because older pickles lack it.
    disturbances: int = 0
    sample_time: float | None = None
    lags: Sequence[tuple[int, int]] = ()
    binary_states: Sequence[int] = ()
    binary_disturbances: Sequence[int] = ()
    #: The model that ``to_mld`` made this one from, if any.
    origin: Plant | None = None

    @cached_property
    def names(self) -> Names:
        """What its signals are called."""
        return self._named(None, None, None, None)

    @cached_property
    def disturbance_bounds(self) -> tuple[Floats, Floats]:
        """The limits of the disturbances that big-M values are computed for."""
        return limits("disturbance_bounds", None, self.disturbances)

    @abstractmethod
    def step(self, x: Values, u: Values, w: Values | None = None) -> tuple[Floats, Floats]:
        """The next state and the output."""

    @abstractmethod
    def formulate(self, leeway: Leeway) -> Form:
        """The MLD form for one step of a plan. Its variables are the same for every leeway."""

    def lean(self) -> Plant:
        """The same plant, without the variables that only a controller's rules or cost could use."""
        return self

    def respond(self, x: Floats, u: Floats, w: Floats, earlier: Floats) -> tuple[Floats, Floats]:
        """:meth:`step`, given the inputs before ``u`` with the newest first."""
        history: dict[str, Any] = {"previous_input": earlier[::-1, : self.inputs]} if self.lags else {}
        return self.step(x, u, w, **history)

    def lagged(self, earlier: Floats) -> Floats:
        """The value of each lag, from earlier inputs with the newest first. The oldest also holds before."""
        return np.array([earlier[min(steps, len(earlier)) - 1, i] for i, steps in self.lags])

    def to_mld(self) -> Form:
        """The same plant as an MLD model, with every big-M value computed from the bounds."""
        mld = self.formulate(Leeway())
        if mld is not self:
            mld.origin = self
        return mld

    def __repr__(self) -> str:
        listed = (f"{kind} {', '.join(names)}" for kind, names in vars(self.names).items() if names)
        return f"<{type(self).__name__}: {'; '.join(listed)}>"

    def _named(self, states: Words, inputs: Words, outputs: Words, disturbances: Words) -> Names:
        return Names(
            labels("state_names", states, "x", self.states),
            labels("input_names", inputs, "u", self.inputs),
            labels("output_names", outputs, "y", self.outputs),
            labels("disturbance_names", disturbances, "w", self.disturbances),
        )

    def _point(self, x: Values, u: Values, w: Values | None) -> tuple[Floats, Floats, Floats]:
        names = self.names
        return (
            named_vector("x", x, names.states),
            named_vector("u", u, names.inputs),
            named_vector("w", w, names.disturbances),
        )

    def _delayed(self, previous_input: Values | None) -> Floats:
        """The value of each lag, from rows of inputs that end with the last."""
        listed = in_order("previous_input", previous_input, self.names.inputs)
        rows = matrix("previous_input", listed, None, self.inputs)
        if self.lags and not len(rows):
            raise ProblemError("the model has a dead time, so its step needs previous_input")
        return self.lagged(rows[::-1])

    def _shared_keywords(self) -> dict[str, Any]:
        """The keywords with which its MLD form gets the same names, bounds and sample time."""
        names = {f"{kind[:-1]}_names": given for kind, given in vars(self.names).items()}
        kept = ("state_bounds", "input_bounds", "disturbance_bounds", "sample_time")
        return names | {name: getattr(self, name) for name in kept}
