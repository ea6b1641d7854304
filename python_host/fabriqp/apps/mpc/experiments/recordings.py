"""References and disturbances from tables, with the times that those give."""

import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fabriqp.apps.mpc.plants.plant import Plant
from fabriqp.apps.mpc.signals.advice import warn
from fabriqp.apps.mpc.signals.names import Labels, numbered
from fabriqp.apps.mpc.signals.schedule import Schedule
from fabriqp.apps.tables import Table, cells, counters
from fabriqp.apps.tables.names import bare_name
from fabriqp.errors import ProblemError
from fabriqp.formats import files
from fabriqp.support.arrays import Floats

_SECONDS = {
    r"[uµμ]s|microseconds?": 1e-6,
    r"(time)?ms|msec|milliseconds?": 1e-3,
    r"s|secs?|seconds?": 1.0,
    r"mins?|minutes?": 60.0,
    r"h|hrs?|hours?": 3600.0,
    r"d|days?": 86_400.0,
}
_COUNTER = re.compile(r"k|n|steps?|samples?|index", re.IGNORECASE)


@dataclass(frozen=True)
class _Recording:
    """A table's signals in order of time. ``clock`` is "steps", "numbers" or "dates"."""

    values: Floats
    times: Floats
    clock: str = "steps"
    unit: float = 1.0


def read_signals(tables: Mapping[str, Table], plant: Plant) -> dict[str, Schedule]:
    """The schedules in a table for "reference", one for "disturbance", or both.

    Columns are matched by name, and those that are left by order. Dates count from the
    earliest in either table.
    """
    recordings = {}
    for kind, table in tables.items():
        names = plant.names.outputs if kind == "reference" else plant.names.disturbances
        if not names:
            raise ProblemError(f"{table.path}: a {kind} is given, but the model takes none")
        recordings[kind] = _read(table, names, kind)
    origin = min((found.times[0] for found in recordings.values() if found.clock == "dates"), default=0.0)
    schedules = {}
    for kind, found in recordings.items():
        times = _plant_times(found, origin, plant.sample_time, tables[kind].path)
        if times[0] > 0:
            warn(
                f"{tables[kind].path}: the first row's time is after the start, so it also holds before then"
            )
        schedules[kind] = Schedule(times, found.values)
    return schedules


def _read(table: Table, names: Labels, kind: str) -> _Recording:
    named = {name: table.name_of(name) for name in names if name in table and not name.isdecimal()}
    rest, time = [column for column in table.signals if column not in named.values()], None
    unnamed = [name for name in names if name not in named]
    # A few changes need not look like a clock to the table, so a spare first column may be the time too.
    for first in table.signals[:1]:
        spare = first in rest and len(rest) > len(unnamed)
        if spare and (_unit(table, first) or counters.is_named_like_a_time(first)):
            time, rest = first, rest[1:]
    if unnamed and len(rest) != len(unnamed):
        raise table.error(f"the {kind} needs a column for each of {', '.join(names)}, and may have a time")
    guessed = _guess(unnamed, rest)
    if guessed and len(names) > 1 and names != numbered(names[0][0], len(names)):
        taken = ", ".join(f"{column!r} for {name}" for name, column in guessed.items())
        warn(f"{table.path}: some columns do not have their signal's name, and are taken as {taken}")
    columns = [(named | guessed)[name] for name in names]
    with warnings.catch_warnings(action="ignore", category=files.FormatWarning):  # the rows are sorted here
        record = table.record(columns)
        time = time or (_time_column(table) if record.times else None)
    real = record.lines > 0
    values, lines = record.values[real], record.lines[real]
    if (gaps := np.isnan(values).any(axis=1)).any():
        raise ProblemError(
            f"{table.path}: line {lines[gaps][0]} lacks a value. A controller needs all, so fill the gaps"
        )
    written = pd.Series(np.array(record.times or [""] * len(real))[real], lines)
    if cells.looks_like_times(written):
        with files.blaming(table.path):
            return _in_order(values, cells.to_seconds(written, "the time"), "dates")
    if time is None:
        return _Recording(values, np.arange(len(values), dtype=float))
    ticks = table.column(time)[np.argsort(np.argsort(lines))]
    if np.isnan(ticks).any():
        raise ProblemError(f"{table.path}: line {lines[np.isnan(ticks)][0]} has no time in {time!r}")
    if _COUNTER.fullmatch(bare_name(time)):
        return _in_order(values, ticks, "steps")
    if (seconds := cells.epoch_seconds(ticks)) is not None and ticks.min() > 0:
        return _in_order(values, seconds, "dates")
    return _in_order(values, ticks, "numbers", _unit(table, time) or 1.0)


def _guess(names: list[str], columns: list[str]) -> dict[str, str]:
    """A column for each name: the only one that has the name as a word, or else the next that is left."""
    found: dict[str, str] = {}
    for name in names:
        word = re.compile(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", re.IGNORECASE)
        if len(alike := [c for c in columns if word.search(c) and c not in found.values()]) == 1:
            found[name] = alike[0]
    left = (column for column in columns if column not in found.values())
    return {name: found.get(name) or next(left) for name in names}


def _time_column(table: Table) -> str | None:
    """The column of numbers that the table takes for its time: the one whose own record has no times."""
    for name in (name for name in table.names if name not in table.signals):
        with suppress(ProblemError):
            if table.record([name]).times is None:
                return name
    return None


def _unit(table: Table, name: str) -> float | None:
    """The seconds in one unit of a column, if its name or its unit says."""
    words = [table.unit(name), re.split(r"[\s_/]+", bare_name(name))[-1]]
    found = (scale for word in words for unit, scale in _SECONDS.items() if re.fullmatch(unit, word.lower()))
    return next(found, None)


def _in_order(values: Floats, times: Floats, clock: str, unit: float = 1.0) -> _Recording:
    order = np.argsort(times, kind="stable")
    return _Recording(values[order], times[order], clock, unit)


def _plant_times(found: _Recording, origin: float, sample_time: float | None, path: object) -> Floats:
    """The rows' times in seconds if the plant has a sample time, and otherwise in steps."""
    times, rows = found.times, np.arange(len(found.times), dtype=float)
    if sample_time and found.clock != "steps":
        return times - origin if found.clock == "dates" else times * found.unit
    if len(times) > 1 and (times == rows + 1).all():
        return rows * (sample_time or 1.0)  # rows that are numbered from 1
    if found.clock == "steps":
        return times * (sample_time or 1.0)
    if found.clock == "numbers" and not (times % 1).any():
        if (times != rows).any():
            warn(f"{path}: the plant has no sample_time, so the times are taken as numbers of steps")
        return times
    gaps = np.diff(times)
    if len(gaps) and np.ptp(gaps) > 0.1 * np.median(gaps):
        raise ProblemError(
            f"{path}: the times are uneven, and only the model's sample_time can turn them into steps"
        )
    warn(f"{path}: the plant has no sample_time, so each row is taken as one step")
    return rows
