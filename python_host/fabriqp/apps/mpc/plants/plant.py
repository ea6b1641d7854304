"""What every kind of plant model offers to a controller."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Generic, TypeAlias, TypeVar

from numpy.typing import ArrayLike

from fabriqp.apps.checks import Limits, limits
from fabriqp.apps.mpc.formulas.leeway import Leeway
from fabriqp.apps.mpc.signals.names import Names, Values, labels, named_vector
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
    """

    states: int
    inputs: int
    outputs: int
    state_bounds: tuple[Floats, Floats]
    input_bounds: tuple[Floats, Floats]
    # What follows has defaults in the class because older pickles lack it.
    disturbances: int = 0
    sample_time: float | None = None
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

    def _shared_keywords(self) -> dict[str, Any]:
        """The keywords with which its MLD form gets the same names, bounds and sample time."""
        names = {f"{kind[:-1]}_names": given for kind, given in vars(self.names).items()}
        kept = ("state_bounds", "input_bounds", "disturbance_bounds", "sample_time")
        return names | {name: getattr(self, name) for name in kept}
