"""A plant written as formulas, whose switches become binaries and big-M rows."""

from __future__ import annotations

import keyword
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fabriqp.apps.mpc.formulas.affine import Affine, Symbol, as_rows, symbols
from fabriqp.apps.mpc.formulas.language import Reader, parse, quoting, spelling
from fabriqp.apps.mpc.formulas.leeway import Leeway
from fabriqp.apps.mpc.formulas.logic import Logic
from fabriqp.apps.mpc.plants.mld import MLD
from fabriqp.apps.mpc.plants.plant import Plant, Values
from fabriqp.apps.mpc.plants.sampling import checked_sample_time
from fabriqp.apps.mpc.signals.names import in_order, named_limits, whole_inputs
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
        An input may be ``"binary"``.
    next, derivatives
        For each state, its value at the next step or else its rate of change. Rates need ``sample_time``,
        and are integrated exactly with the inputs, the disturbances and each switched term held over a step.
    outputs
        Names of signals or definitions, or a mapping from new names to formulas. By default, the states.
    define
        Names for constants and formulas, each of which may use those before it.
    integer_inputs
        Names of other inputs that take whole values.
    """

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
        if (next is None) == (derivatives is None):
            raise ProblemError("give either next or derivatives, with a formula for each state")
        self._kind = "derivatives" if next is None else "next"
        self.sample_time = checked_sample_time(sample_time, next is None)
        self._dynamics = in_order(self._kind, _table(self._kind, next or derivatives), tuple(states))
        listed = [outputs] if isinstance(outputs, str) else outputs or list(states)
        self._outputs = _table(
            "outputs", {str(n): n for n in listed} if isinstance(listed, Sequence) else listed
        )
        self.states, self.inputs, self.disturbances = len(states), len(inputs), len(disturbances)
        self.outputs = len(self._outputs)
        names = self.names = self._named(list(states), list(inputs), list(self._outputs), list(disturbances))
        binary = [name for name, bounds in inputs.items() if isinstance(bounds, str) and bounds == "binary"]
        self.state_bounds = named_limits("states", states, names.states)
        self.input_bounds = named_limits("inputs", inputs | dict.fromkeys(binary, (0, 1)), names.inputs)
        self.disturbance_bounds = named_limits("disturbances", disturbances, names.disturbances)
        whole = {i for given in (binary, integer_inputs) for i in whole_inputs(given, names.inputs)}
        self.integer_inputs = sorted(whole)
        self._own = self._compile(Leeway())

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_own"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._own = self._compile(Leeway())

    def step(self, x: Values, u: Values, w: Values | None = None) -> tuple[Floats, Floats]:
        """The next state and the output. The formulas hold outside the bounds too."""
        own, (x, u, w) = self._own, self._point(x, u, w)
        values = dict(zip(own.signals, np.concatenate([x, u, w]).tolist(), strict=True))
        for variable in own.logic.variables:
            assert variable.rule is not None
            values[variable.symbol] = float(variable.rule(values))
        d, z = (np.array([values[symbol] for symbol in part]) for part in (own.binaries, own.auxiliaries))
        return own.mld.evolve(x, u, d, z, w)

    def formulate(self, leeway: Leeway) -> MLD:
        return self._compile(leeway).mld

    def _compile(self, leeway: Leeway) -> _Compiled:
        names, logic = self.names, Logic(leeway)
        x = symbols(names.states, self.state_bounds, leeway)
        u = symbols(names.inputs, self.input_bounds, whole=self.integer_inputs)
        w = symbols(names.disturbances, self.disturbance_bounds, leeway)
        timing = {"sample_time": Affine(constant=self.sample_time)} if self.sample_time else {}
        reader = Reader(logic, timing | {symbol.name: Affine.of(symbol) for symbol in x + u + w})

        def read(table: str, name: str, text: Any) -> Affine:
            with quoting(f"{table}.{name}", text):
                return reader.number(parse(text))

        defined = {}
        for name, text in self._define.items():
            defined[name] = reader.meanings[spelling(name)] = read("define", name, text)
        following = [read(self._kind, *pair) for pair in zip(names.states, self._dynamics, strict=True)]
        outputs = [read("outputs", *pair) for pair in self._outputs.items()]
        d, z = ([v.symbol for v in logic.variables if v.integer is integer] for integer in (True, False))
        columns, ends = x + u + d + z + w, np.cumsum([len(part) for part in (x, u, d, z, w)])

        def blocks(keys: str, rows: Floats) -> dict[str, Any]:
            return dict(zip(keys.split(), np.split(rows, ends, axis=1), strict=True))

        rows = blocks("E4 E1 E2 E3 Ew E5", as_rows(logic.rows, columns))
        mld = MLD(
            **blocks("A B1 B2 B3 Bw B5", as_rows(following, columns)),
            **blocks("C D1 D2 D3 Dw D5", as_rows(outputs, columns)),
            **{key: block if key in ("E2", "E3") else -block for key, block in rows.items()},
            auxiliary_bounds=([symbol.lower for symbol in z], [symbol.upper for symbol in z]),
            integer_inputs=self.integer_inputs,
            continuous=self._kind == "derivatives",
            **self._shared_keywords(),
        )
        mld.definitions = dict(zip(defined, as_rows(list(defined.values()), columns), strict=True))
        return _Compiled(mld, logic, x + u + w, d, z)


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
