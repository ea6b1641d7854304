"""What a controller minimises."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fabriqp.apps.checks import matrix, numbers, vector
from fabriqp.apps.mpc.plants.plant import Matrix, Values
from fabriqp.apps.mpc.signals.names import Names, in_order
from fabriqp.errors import ProblemError
from fabriqp.support.arrays import Floats

_ROUNDING = 1e-8  # a negative eigenvalue this small, relative to the largest, is rounding


@dataclass(frozen=True, kw_only=True)
class Cost:
    """The cost of a plan of N steps, with ``|v|_W = v'Wv``::

          sum over k = 0 .. N-1 of discount^k (|y_k - r_k|_output + |u_k - input_target|_input
                                               + |u_k - u_(k-1)|_input_change
                                               + |d_k|_binary + |z_k|_auxiliary + input_linear'u_k
                                               + binary_linear'd_k + auxiliary_linear'z_k + formula)
        + sum over k = 1 .. N-1 of discount^k |x_k - state_target|_state
        + discount^N (|x_N - state_target|_terminal + terminal_linear'x_N + terminal_constant)

    A weight is a number, a diagonal or a positive semidefinite matrix. ``terminal`` defaults to
    ``state``, and everything else to zero. The reference ``r`` is given at each step. What belongs to
    outputs, states or inputs may also be a mapping from their names, with zero for those left out.

    ``formula`` is text in the plant's names, such as ``"price * power + 0.1 * power ** 2"``. Beside all that
    a model's formulas may hold, it may have convex squares, and products with a disturbance.
    """

    output: Values | None = None
    state: Values | None = None
    input: Values | None = None
    input_change: Values | None = None
    binary: Matrix = None
    auxiliary: Matrix = None
    terminal: Values | None = None
    state_target: Values | None = None
    input_target: Values | None = None
    input_linear: Values | None = None
    binary_linear: Matrix = None
    auxiliary_linear: Matrix = None
    terminal_linear: Values | None = None
    terminal_constant: float = 0.0
    discount: float = 1.0
    formula: str | None = None

    def in_order(self, names: Names) -> Cost:
        """The same cost, with lists in place of mappings from these names."""
        kinds = {
            "output": names.outputs,
            "state terminal state_target terminal_linear": names.states,
            "input input_change input_target input_linear": names.inputs,
        }
        terms = {term: own for words, own in kinds.items() for term in words.split()}
        listed = {
            term: in_order(f"cost.{term}", getattr(self, term), own, 0.0) for term, own in terms.items()
        }
        return replace(self, **listed)

    @property
    def weighs_switches(self) -> bool:
        """Whether it has a term in the model's own variables, which must then all be there."""
        terms = (self.binary, self.auxiliary, self.binary_linear, self.auxiliary_linear)
        return any(term is not None for term in terms)

    def has(self, term: str) -> bool:
        """Whether a weight other than zero was given."""
        given = getattr(self, term)
        return given is not None and bool(numbers(f"the {term} weight", given).any())

    def root(self, term: str, size: int) -> Floats:
        """Rows R for which ``R'R`` is the weight. They are exactly zero for a signal that has no weight."""
        weight = self.weight(term, size)
        used = np.flatnonzero(np.diag(weight) > 0)
        scale = np.sqrt(np.diag(weight)[used])
        values, vectors = np.linalg.eigh(weight[np.ix_(used, used)] / np.outer(scale, scale))
        kept = values > 1e-15 * len(used)
        return (vectors[:, kept] * np.sqrt(values[kept])).T * scale @ np.eye(size)[used]

    def weight(self, term: str, size: int) -> Floats:
        """One weight as a checked matrix."""
        name, given = f"the {term} weight", getattr(self, term)
        if given is None and term == "terminal":
            given = self.state
        if given is None or numbers(name, given).ndim < 2:
            weight = np.diag(vector(name, given, size))
        else:
            weight = matrix(name, given, size, size)
        weight = (weight + weight.T) / 2
        values, vectors = np.linalg.eigh(weight)
        if not size or values[0] >= 0:
            return weight
        if values[0] < -_ROUNDING * values[-1]:
            raise ProblemError(
                f"{name} must be positive semidefinite, but has the eigenvalue {values[0]:.3g}"
            )
        return (vectors * np.maximum(values, 0.0)) @ vectors.T
