"""The next values of states whose rates are formulas with switches in them."""

from collections.abc import Mapping
from itertools import product

import numpy as np

from fabriqp.apps.mpc.formulas.affine import Affine, Symbol, as_rows
from fabriqp.apps.mpc.formulas.leeway import finite
from fabriqp.apps.mpc.formulas.logic import Logic
from fabriqp.apps.mpc.plants.sampling import hold
from fabriqp.errors import ProblemError

#: A state that feels g switches takes up to 2^g - 1 products, each with four rows.
_MOST_GATES = 3
#: The error of a step, as a share of the state's range, that draws a warning.
_NOTABLE = 2e-3
_SUBSTEPS, _POINTS = 200, 256


class Integration:
    """Integrates rates over a step, in which each switch keeps the position that it began with.

    A switch that multiplies a moving state makes modes, and each is integrated exactly. That cannot be done
    for a min, max or abs, for too many switches or without bounds: then the whole term is held over the step.

    Attributes
    ----------
    following
        Each state's next value.
    replaceable
        The products that it may have made needless.
    """

    def __init__(self, logic: Logic, rates: Mapping[Symbol, Affine], sample_time: float) -> None:
        self._logic, self._rates, self._seconds = logic, rates, sample_time
        #: The products that change within a step, and those of them that a switch turns on or off.
        self._moving: set[Symbol] = set()
        self._gated: dict[Symbol, tuple[Affine, Affine]] = {}
        for symbol, found in logic.products.items():
            gate, other = found.gate_first
            if any(
                s in rates or s in self._moving for s in (*other.terms, *(() if gate.binary else gate.terms))
            ):
                self._moving.add(symbol)
                if gate.binary and not found.kink:
                    self._gated[symbol] = (gate, other)
        before, self.following = set(logic.products), _integrated(rates, sample_time)
        self._inexact = []
        for state in rates:
            felt = self._felt(state)
            if not self._integrate_modes(state, felt) or (self._moving - set(self._gated)).intersection(felt):
                self._inexact.append(state)
        self.replaceable = {*self._gated, *logic.products.keys() - before}

    def errors(self, signals: list[Symbol]) -> list[str]:
        """A warning for each state that held terms put notably wrong, against steps that are far shorter."""
        if not self._inexact:
            return []
        lower, upper = np.array([(symbol.lower, symbol.upper) for symbol in signals]).T
        points = np.random.default_rng(0).uniform(*finite((lower, upper)), (_POINTS, len(signals)))
        values = {s: np.rint(v) if s.whole else v for s, v in zip(signals, points.T, strict=True)}
        fine, start = _integrated(self._rates, self._seconds / _SUBSTEPS), self._logic.evaluate(values)
        with np.errstate(all="ignore"):
            for _ in range(_SUBSTEPS):
                point = self._logic.evaluate(values)
                values |= {state: value.at(point) for state, value in fine.items()}
            errors = {s: np.abs(self.following[s].at(start) - values[s]).max() for s in self._inexact}
        return [
            f"a switched term is held over each step, which puts the next {state.name} wrong by "
            + (f"up to {error:.3g}" if error < 1e3 * state.span else "far more than its range")
            + ". Use a shorter sample_time, or give its next value"
            for state, error in errors.items()
            if not error <= _NOTABLE * state.span
        ]

    def _felt(self, state: Symbol) -> list[Symbol]:
        """The state, and all that its rate depends on within a step."""
        felt = [state]
        for symbol in felt:
            source = self._gated[symbol][1] if symbol in self._gated else self._rates.get(symbol, Affine())
            felt += [other for other in source.terms if other not in felt]
        return felt

    def _integrate_modes(self, state: Symbol, felt: list[Symbol]) -> bool:
        """Make a state's next value exact in each mode, if that can be done."""
        gates: list[Affine] = []
        for gate, _ in (self._gated[symbol] for symbol in felt if symbol in self._gated):
            gates += [gate] * (gate not in gates and 1 - gate not in gates)
        if not 0 < len(gates) <= _MOST_GATES:
            return not gates
        try:
            modes = {}
            for mode in product((0, 1), repeat=len(gates)):
                on = [gate if position else 1 - gate for gate, position in zip(gates, mode, strict=True)]
                rates = {s: self._in_mode(self._rates[s], on) for s in felt if s in self._rates}
                modes[mode] = _integrated(rates, self._seconds)[state]
            self.following[state] = self._select(gates, modes)
        except ProblemError:
            return False
        return True

    def _in_mode(self, rate: Affine, on: list[Affine]) -> Affine:
        plain = Affine({s: a for s, a in rate.terms.items() if s not in self._gated}, rate.constant)
        active = ((self._gated[s], a) for s, a in rate.terms.items() if s in self._gated)
        return sum((self._in_mode(other, on) * a for (gate, other), a in active if gate in on), plain)

    def _select(self, gates: list[Affine], modes: dict[tuple[int, ...], Affine]) -> Affine:
        """The value of the mode that the gates choose: each set of gates adds its share when all are on."""
        columns = list(dict.fromkeys(symbol for value in modes.values() for symbol in value.terms))
        shares = as_rows(list(modes.values()), columns).reshape(*[2] * len(gates), -1)
        size = np.abs(shares).reshape(len(modes), -1).max(axis=0)
        for axis in range(len(gates)):
            shares = np.diff(shares, axis=axis, prepend=0.0)
        total = Affine()
        for mode in modes:
            share = Affine.from_row(shares[mode] * (np.abs(shares[mode]) > 1e-13 * size), columns)
            all_on = Affine(constant=float(share != Affine()))
            for gate, position in zip(gates, mode, strict=True):
                all_on = self._logic.product(gate, all_on) if position else all_on
            total += self._logic.product(all_on, share)
        return total


def _integrated(rates: Mapping[Symbol, Affine], seconds: float) -> dict[Symbol, Affine]:
    """The states' next values if every other symbol is constant."""
    columns, n = (
        list(dict.fromkeys([*rates, *(s for rate in rates.values() for s in rate.terms)])),
        len(rates),
    )
    rows = as_rows(list(rates.values()), columns)
    F, G = hold(rows[:, :n], seconds)
    following = np.hstack([F, G @ rows[:, n:]])
    return {state: Affine.from_row(row, columns) for state, row in zip(rates, following, strict=True)}
