"""Solve times as a dot plot, with every solver on one axis. A projected time is a hollow dot."""

import io
from collections.abc import Iterator, Sequence
from itertools import cycle

from matplotlib.figure import Figure

from fabriqp.bench.summary import Row

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "osD^v>"
#: Inches for a character of a label, and for a line of the plot or the legend.
_CHARACTER, _LINE = 0.1, 0.3

#: For each label, and whether its times are projected, the milliseconds in each line of the plot.
Series = dict[tuple[str, bool], dict[int, float]]


def render(rows: Sequence[Row], extension: str) -> bytes:
    """The picture, in the format that the extension names."""
    picture = io.BytesIO()
    _draw(rows).savefig(picture, format=extension.lstrip("."), dpi=120)
    return picture.getvalue()


def _draw(rows: Sequence[Row]) -> Figure:
    groups = list(dict.fromkeys(map(_title, rows)))
    series: Series = {}
    for row in sorted(rows, key=lambda row: bool(row.projected)):
        for label, seconds in _times(row):
            series.setdefault((label, bool(row.projected)), {})[groups.index(_title(row))] = 1e3 * seconds
    characters = max(map(len, groups), default=0) + max((len(label) for label, _ in series), default=0)
    size = 5.5 + _CHARACTER * characters, 1.2 + _LINE * max(len(groups), len(series))
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots()
    for ((label, hollow), times), colour, marker in zip(series.items(), cycle(_COLOURS), cycle(_MARKERS)):
        face = "none" if hollow else colour
        axes.plot(list(times.values()), list(times), marker, color=colour, label=label, mfc=face, mew=1.6)
    late = [row for row in rows if _is_late(row)]
    for row in late:
        place = 1e3 * (row.least_seconds or 0), groups.index(_title(row))
        axes.annotate("\N{RIGHTWARDS ARROW}", place, (4, 0), textcoords="offset points", va="center")
    axes.set(xscale="log", xlabel="milliseconds a solve, geometric mean", ylim=(len(groups) - 0.4, -0.6))
    axes.set_yticks(range(len(groups)), groups, parse_math=False)
    axes.grid(color="0.9")
    axes.spines[["top", "right"]].set_visible(False)
    if series:
        title = "filled: measured" + ", hollow: projected" * any(hollow for _, hollow in series)
        title += "\n\N{RIGHTWARDS ARROW}: ran out of time, so at least" * bool(late)
        legend = figure.legend(loc="outside right center", frameon=False, title=title, alignment="left")
        for text in legend.get_texts():
            text.set_parse_math(False)
    return figure


def _times(row: Row) -> Iterator[tuple[str, float]]:
    """A model stands for its board over the links that the board has. Its own time compares with nothing."""
    seconds = row.least_seconds if _is_late(row) else row.seconds
    if not row.projected and seconds is not None:
        yield row.solver, seconds
    if "uart" in row.projected:
        yield f"{row.solver}, UART", row.projected["uart"]
    if "pcie" in row.projected and "@versa" in row.solver:
        yield f"{row.solver}, PCIe", row.projected["pcie"]


def _is_late(row: Row) -> bool:
    return row.least_seconds is not None and "@" not in row.solver


def _title(row: Row) -> str:
    return f"{row.group}, closed loop" if row.kind == "loop" else row.group
