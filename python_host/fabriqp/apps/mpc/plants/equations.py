"""A plant written as formulas, whose switches become binaries and big-M rows."""

from __future__ import annotations

import copy
import keyword
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fabriqp.apps.mpc.formulas.affine import Affine, Symbol, as_rows, symbols
from fabriqp.apps.mpc.formulas.convex import ConvexLogic
from fabriqp.apps.mpc.formulas.language import Reader
from fabriqp.apps.mpc.formulas.leeway import Leeway
from fabriqp.apps.mpc.formulas.logic import Logic
from fabriqp.apps.mpc.plants.integration import Integration
from fabriqp.apps.mpc.plants.mld import MLD, Deferred, Priced
from fabriqp.apps.mpc.plants.plant import Plant
from fabriqp.apps.mpc.plants.sampling import checked_sample_time
from fabriqp.apps.mpc.signals.advice import warn
from fabriqp.apps.mpc.signals.names import Values, in_order, named_limits, whole_inputs
from fabriqp.apps.mpc.signals.syntax import functions_in, names_in, parse, quoting, spelling
from fabriqp.errors import ProblemError
from fabriqp.support.arrays import Floats

Formulas = Mapping[str, str | float]


@dataclass(frozen=True)
class _Compiled:
    mld: MLD
    logic: Logic
    signals: list[Symbol]
    binaries: list[Symbol]
    auxiliaries: list[Symbol]
    doubts: list[str]


class Equations(Plant[MLD]):
    """A plant given by formulas in named signals. They are linear but for switches: a binary times a
    signal, ``a if condition else b``, ``min``, ``max`` and ``abs``.

    >>> tank = Equations(
    ...     states={"level": (0, 10)},
    ...     inputs={"pump": "binary"},
    ...     next={"level": "level + 2 * pump - (3 if level > 8 else 1)"},
    ... )
    >>> [tank.step(level, 1)[0].item() for level in (8, 9)]
    [9.0, 8.0]

    Parameters
    ----------
    states, inputs, disturbances
        Each signal's name and its (lower, upper) bounds, from which big-M values are computed.
        Any of them may be ``"binary"`` instead.
    next, derivatives
        For each state, its value at the next step or else its rate of change. Rates need ``sample_time``,
        and are integrated exactly with the inputs, the disturbances and each switch held over a step.
        ``previous(u, k)`` is the input of k steps ago.
    outputs
        Names of signals or definitions, or a mapping from new names to formulas. By default, the states.
    define
        Names for constants and formulas, each of which may use those before it.
    integer_inputs
        Names of other inputs that take whole values.
    """

    _lean = False

    def __init__(
        self,
        *,
        states: Mapping[str, Any],
        inputs: Mapping[str, Any],
        disturbances: Mapping[str, Any] | None = None,
        next: Formulas | None = None,
        derivatives: Formulas | None = None,
        outputs: Formulas | Sequence[str] | None = None,
        define: Formulas | None = None,
        integer_inputs: Sequence[int | str] = (),
        sample_time: float | None = None,
    ) -> None:
        states, inputs = _table("states", states), _table("inputs", inputs)
        disturbances, self._define = _table("disturbances", disturbances), _table("define", define)
        if not states or not inputs:
            raise ProblemError("the model needs at least one state and one input")
        _check_names([*states, *inputs, *disturbances, *self._define])
        next, derivatives = _table("next", next), _table("derivatives", derivatives)
        if both := next.keys() & derivatives.keys():
            raise ProblemError(f"{min(both)} has a formula in both next and derivatives: keep one")
        self._kinds = ["derivatives" if name in derivatives else "next" for name in states]
        self.sample_time = checked_sample_time(sample_time, bool(derivatives))
        what = "next" if not derivatives else "next or derivatives" if next else "derivatives"
        self._dynamics = in_order(what, next | derivatives, tuple(states))
        listed = [outputs] if isinstance(outputs, str) else outputs or list(states)
        self._outputs = _table(
            "outputs", {str(n): n for n in listed} if isinstance(listed, Sequence) else listed
        )
        self.states, self.inputs, self.disturbances = len(states), len(inputs), len(disturbances)
        self.outputs = len(self._outputs)
        names = self.names = self._named(list(states), list(inputs), list(self._outputs), list(disturbances))
        self.state_bounds, self.binary_states = _declared("states", states)
        self.input_bounds, binary = _declared("inputs", inputs)
        self.disturbance_bounds, self.binary_disturbances = _declared("disturbances", disturbances)
        self.integer_inputs = sorted({*binary, *whole_inputs(integer_inputs, names.inputs)})
        self._own = self._compile(Leeway(), reviewed=True)
        self.lags = self._own.mld.lags
        for doubt in self._own.doubts:
            warn(doubt)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_own"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_kinds": [state.get("_kind")] * state["states"]} | state)  # it was one for all
        self._own = self._compile(Leeway())

    def step(
        self, x: Values, u: Values, w: Values | None = None, *, previous_input: Values | None = None
    ) -> tuple[Floats, Floats]:
        """The next state and the output. The formulas hold outside the bounds too.

        A model with a dead time needs ``previous_input``: rows of inputs that end with the one before ``u``.
        """
        own, (x, u, w), lags = self._own, self._point(x, u, w), self._delayed(previous_input)
        values = own.logic.evaluate(dict(zip(own.signals, np.r_[x, u, w, lags].tolist(), strict=True)))
        d, z = (np.array([values[symbol] for symbol in part]) for part in (own.binaries, own.auxiliaries))
        return own.mld.evolve(x, u, d, z, w, lags)

    def formulate(self, leeway: Leeway) -> MLD:
        return self._compile(leeway).mld

    def lean(self) -> Equations:
        lean = copy.copy(self)
        lean._lean = True
        return lean

    def _compile(self, leeway: Leeway, reviewed: bool = False) -> _Compiled:
        names, logic = self.names, Logic(leeway)
        x = symbols(names.states, self.state_bounds, leeway, self.binary_states)
        u = symbols(names.inputs, self.input_bounds, whole=self.integer_inputs)
        w = symbols(names.disturbances, self.disturbance_bounds, leeway, self.binary_disturbances, True)
        past: dict[tuple[int, int], Symbol] = {}
        deferred = self._defer(x, u, w)
        reader, defined = self._reader(logic, x, u, w, past), {}
        for name, text in self._define.items():
            if name not in deferred:
                defined[name] = reader.meanings[spelling(name)] = _read(reader, f"define.{name}", text)
        rates: dict[Symbol, Affine] = {}
        following: dict[Symbol, Affine] = {}
        for state, kind, text in zip(x, self._kinds, self._dynamics, strict=True):
            value = _read(reader, f"{kind}.{state.name}", text)
            with quoting(f"{kind}.{state.name}", text):
                _check_dynamics(logic, state, kind, value)
            (following if kind == "next" else rates)[state] = value
        outputs = [_read(reader, f"outputs.{name}", text) for name, text in self._outputs.items()]
        doubts = [
            f"a dead time of {steps:g} steps is rounded up to a whole number" for steps in reader.rounded
        ]
        if rates and self.sample_time:
            integration = Integration(logic, rates, self.sample_time)
            following |= integration.following
            signals = x + u + w + list(past.values())
            doubts += integration.errors(signals) if reviewed else []
            logic.discard(integration.replaceable, [*following.values(), *outputs, *defined.values()])
        faults = _tie_products(logic)
        d, z = ([v.symbol for v in logic.variables if v.integer is integer] for integer in (True, False))
        groups = (x, u, d, z, w, list(past.values()))
        columns, ends = [s for group in groups for s in group], np.cumsum([len(group) for group in groups])

        def blocks(keys: str, expressions: list[Affine]) -> dict[str, Any]:
            return dict(zip(keys.split(), np.split(as_rows(expressions, columns), ends, axis=1), strict=True))

        rows = blocks("E4 E1 E2 E3 Ew Ep E5", [row.excess for row in logic.rows])
        matrices = {key: block if key in ("E2", "E3") else -block for key, block in rows.items()}
        matrices |= blocks("A B1 B2 B3 Bw Bp B5", [following[state] for state in x])
        matrices |= blocks("C D1 D2 D3 Dw Dp D5", outputs)
        delays = [matrices.pop(key) for key in ("Bp", "Dp", "Ep")]
        mld = MLD(
            **matrices,
            auxiliary_bounds=([symbol.lower for symbol in z], [symbol.upper for symbol in z]),
            integer_inputs=self.integer_inputs,
            **self._shared_keywords(),
        )
        mld.lags, (mld.Bp, mld.Dp, mld.Ep) = list(past), delays
        mld.binary_states, mld.binary_disturbances = self.binary_states, self.binary_disturbances
        mld.definitions = dict(zip(defined, as_rows(list(defined.values()), columns), strict=True))
        mld.deferred, priced = deferred, {}
        for symbol, fault in faults.items():
            known, other = as_rows([logic.products[symbol].factor, logic.products[symbol].other], columns)
            own = [i for i, row in enumerate(logic.rows) if row.defines is symbol]
            priced[z.index(symbol)] = Priced(known, other, own, fault)
        mld.priced = priced
        return _Compiled(mld, logic, x + u + w + groups[-1], d, z, doubts)

    def _reader(
        self, logic: Logic, x: list[Symbol], u: list[Symbol], w: list[Symbol], past: dict[Any, Symbol]
    ) -> Reader:
        """A reader that adds a symbol to ``past`` for each earlier input that it meets."""

        def earlier(value: Affine, steps: int) -> Affine:
            for symbol in value.terms.keys() - u:
                raise ProblemError(
                    f"a model can recall only inputs, and not {symbol.name}. Add a state for it"
                )
            terms = {past.setdefault((u.index(s), steps), replace(s)): a for s, a in value.terms.items()}
            return Affine(terms, value.constant)

        timing = {"sample_time": Affine(constant=self.sample_time)} if self.sample_time else {}
        return Reader(logic, timing | {symbol.name: Affine.of(symbol) for symbol in x + u + w}, earlier)

    def _defer(self, x: list[Symbol], u: list[Symbol], w: list[Symbol]) -> dict[str, Deferred]:
        """The definitions that are left for a controller to read, which knows how they are used.

        Of those that the model does not use, they are all if it is lean, and else those that it cannot write
        or that would give it a dead time.
        """
        if not self._define:
            return {}
        loose, strict = (self._reader(kind(Leeway()), x, u, w, {}) for kind in (ConvexLogic, Logic))
        used = set().union(*map(_names_used, [*self._dynamics, *self._outputs.values()]))
        for name in reversed(self._define):
            used |= _names_used(self._define[name]) if spelling(name) in used else set()
        deferred = {}
        for name, text in self._define.items():
            with quoting(f"define.{name}", text):
                value = loose.meanings[spelling(name)] = loose.number(parse(text))
            if spelling(name) in used or not (self._lean or "previous" in functions_in(parse(text))):
                with suppress(ProblemError):
                    strict.meanings[spelling(name)] = _read(strict, name, text)
            if spelling(name) not in used | strict.meanings.keys():
                deferred[name] = Deferred(text, not value.terms.keys() <= {*x, *w})
        return deferred


def _names_used(text: Any) -> set[str]:
    try:
        return names_in(parse(text))
    except (ProblemError, RecursionError):
        return set()  # the error is given, with its place, when the formula is read


def _read(reader: Reader, what: str, text: Any) -> Affine:
    with quoting(what, text):
        return reader.linear(parse(text))


def _check_dynamics(logic: Logic, state: Symbol, kind: str, value: Affine) -> None:
    if state.whole and (kind != "next" or not value.in_whole_steps or value.constant % 1):
        raise ProblemError(
            f"{state.name} is binary, so it needs a next value made of binaries and conditions"
        )
    if np.isfinite([state.lower, state.upper]).any():
        logic.tie(value)  # the bounds are constraints, so it reaches more than the cost


def _tie_products(logic: Logic) -> dict[Symbol, str | None]:
    """Give rows to each product with a known signal that has none yet, or else say why it can have none."""
    faults: dict[Symbol, str | None] = {s: None for s in logic.products if s in logic.loose}
    for symbol in faults:
        try:
            logic.tie(Affine.of(symbol))
        except ProblemError as error:
            faults[symbol] = str(error)
    return faults


def _declared(what: str, signals: dict[str, Any]) -> tuple[tuple[Floats, Floats], list[int]]:
    """The bounds of some signals, and the indices of the binary ones."""
    words = {name: word for name, word in signals.items() if isinstance(word, str)}
    for name, word in words.items():
        if word.strip().lower() != "binary":
            raise ProblemError(f'{what}.{name} must be "binary" or a pair (lower, upper), not {word!r:.40}')
    bounds = named_limits(what, signals | dict.fromkeys(words, (0, 1)), tuple(signals))
    return bounds, [i for i, name in enumerate(signals) if name in words]


def _table(what: str, given: Any) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise ProblemError(f"{what} must be a table with an entry for each name")
    return dict(given or {})


def _check_names(names: list[str]) -> None:
    seen = set()
    for name in names:
        if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name):
            raise ProblemError(
                f"{name!r:.60} cannot stand in a formula: use letters, digits and _, and no word of Python's"
            )
        if spelling(name) in seen:
            raise ProblemError(f"the name {name!r} is given twice")
        seen.add(spelling(name))
