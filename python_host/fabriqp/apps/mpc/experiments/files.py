"""A scenario from a TOML or JSON file. docs/apps/mpc.md describes the keys."""

import inspect
import json
import re
import tomllib
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from fabriqp.apps.mpc.control.constraints import Polytope
from fabriqp.apps.mpc.control.cost import Cost
from fabriqp.apps.mpc.control.observer import Observer
from fabriqp.apps.mpc.experiments.simulation import Scenario
from fabriqp.apps.mpc.plants.equations import Equations
from fabriqp.apps.mpc.plants.mld import MLD
from fabriqp.apps.mpc.plants.plant import Plant
from fabriqp.apps.mpc.plants.pwa import PWA, Mode
from fabriqp.apps.mpc.signals.names import hint
from fabriqp.apps.mpc.signals.schedule import Schedule
from fabriqp.errors import ProblemError
from fabriqp.formats import files

#: Version 2 only adds keys to version 1.
VERSION = 2
_NOT_IN_FILES = ("upset", "options")
#: Keys of whole numbers, which a program that writes JSON may give as 6.0.
_COUNTS = (
    *("horizon", "steps", "replan_every", "integer_inputs"),
    *("control_horizon", "blocking", "integer_horizon"),
)

Built = TypeVar("Built")


def read_scenario(path: files.FilePath) -> Scenario:
    """Read a file whose keys are those of :class:`Scenario`, with ``model`` and ``cost`` as tables."""
    with files.blaming(path):
        content = _parse(files.read_text(Path(path)), Path(path).suffix.lower() == ".json")
        version = content.pop("version", VERSION)
        if version not in range(1, VERSION + 1):
            raise ProblemError(f"the format version is {version!r}, and this fabriqp reads 1 to {VERSION}")
        content = {"steps": 50} | content
        if "sample_time" in content and isinstance(content.get("model"), dict):
            if "sample_time" in content["model"]:
                raise ProblemError("sample_time is given twice: keep the one in [model]")
            content["model"]["sample_time"] = content.pop("sample_time")
        if isinstance(content.get("plant"), dict) and isinstance(content.get("model"), dict):
            shared = {key: content["model"][key] for key in ("sample_time",) if key in content["model"]}
            content["plant"] = shared | content["plant"]
        readers: dict[str, Callable[[Any, str], Any]] = {
            **dict.fromkeys(("model", "plant"), partial(_model, Path(path).parent)),
            "observer": lambda table, _: _build(Observer, table, "[observer]"),
            "cost": lambda table, _: _build(Cost, table, "[cost]"),
            **dict.fromkeys(("constraints", "terminal_set"), _rules),
            **dict.fromkeys(("reference", "disturbance"), _signal),
        }
        content |= {key: reader(content[key], key) for key, reader in readers.items() if key in content}
        if not isinstance(content.get("preview", True), bool):
            raise ProblemError("preview must be true or false")
        return _build(Scenario, content, "the file", _NOT_IN_FILES)


def _parse(text: str, named_json: bool) -> dict[str, Any]:
    # TOML in a file that is named as JSON has always loaded, so the name only settles which error is given.
    begins_as_json = re.match(r"\s*(#.*\s*)*+[{/]", text)
    try:
        if not begins_as_json:
            with suppress(*[tomllib.TOMLDecodeError] * named_json):
                return tomllib.loads(text)
        if not isinstance(content := json.loads(text), dict):
            raise ProblemError("the file must be a table of keys and values")
        return content
    except json.JSONDecodeError as error:
        advice = ". JSON has no comments: remove it, or use TOML" * text.startswith(("/", "#"), error.pos)
        raise ProblemError(f"this is not valid JSON: {error}{advice}") from None
    except tomllib.TOMLDecodeError as error:
        raise ProblemError(f"this is not valid TOML: {error}") from None


def _rules(given: Any, key: str) -> list[Any]:
    listed = given if isinstance(given, list) else [given]
    return [
        rule if isinstance(rule, str) else _build(Polytope, rule, f"{key}[{i}]")
        for i, rule in enumerate(listed)
    ]


def _signal(given: Any, key: str) -> Any:
    if not isinstance(given, dict):
        return given
    if "times" in given:
        return _build(Schedule, given, key)
    return {name: _signal(part, f"{key}.{name}") for name, part in given.items()}


def _model(folder: Path, table: Any, key: str) -> Plant:
    where, keys = f"[{key}]", set(table) if isinstance(table, dict) else set()
    if keys & {"states", "next", "derivatives"}:
        return _build(Equations, table, where)
    if keys & {"numerator", "denominator"}:
        return _build(MLD.from_transfer_function, table, where)
    if "regression" in keys:
        from fabriqp.apps.pwa import load  # scikit-learn takes a second to import

        return _build(
            PWA.from_regression, table | {"regression": load(folder / str(table["regression"]))}, where
        )
    if "modes" not in keys:
        return _build(MLD, table, where)
    if not isinstance(table["modes"], list):
        raise ProblemError(f"modes must be a list of tables, each under [[{key}.modes]]")
    modes = [_build(Mode, mode, f"modes[{i}]") for i, mode in enumerate(table["modes"])]
    return _build(PWA, table | {"modes": modes}, where)


def _build(kind: Callable[..., Built], table: Any, where: str, hidden: Collection[str] = ()) -> Built:
    """Call a constructor with a table's entries, naming any key that is unknown or missing."""
    if not isinstance(table, dict):
        raise ProblemError(f"{where} must be a table of keys and values")
    known = {name: entry for name, entry in inspect.signature(kind).parameters.items() if name not in hidden}
    for key in table:
        if key not in known:
            raise ProblemError(f"{where} has the unknown key {key!r}: {hint(key, known, 'its keys')}")
    for name, entry in known.items():
        if entry.default is entry.empty and name not in table:
            raise ProblemError(f"{where} needs the key {name!r}")
    return kind(**table | {key: _whole(table[key]) for key in _COUNTS if key in table})


def _whole(given: Any) -> Any:
    if isinstance(given, list):
        return list(map(_whole, given))
    return int(given) if isinstance(given, float) and given.is_integer() else given
