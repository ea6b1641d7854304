"""A figure for each application's result. It needs matplotlib, and opens no window."""

import io
from collections.abc import Mapping, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from fabriqp.formats import files
from fabriqp.support.arrays import Floats

if TYPE_CHECKING:
    from fabriqp.apps.energy import Disaggregation
    from fabriqp.apps.mpc import ClosedLoop
    from fabriqp.apps.segmentation import Segmentation

FORMATS = (".png", ".svg", ".pdf")
_MEASURED: dict[str, Any] = {"color": "0.72", "linewidth": 2.4}
_LEGEND_ROWS, _LEGEND_COLUMNS = 6, 3
_CLOSE_UP = 150  # samples of a simulated output that can be told apart
_MOST_PANELS = 5  # for one kind of signal in a closed loop
_TIME_UNITS = (("days", 86_400), ("h", 3600), ("min", 60), ("s", 1), ("ms", 1e-3), ("µs", 1e-6))


def save(figure: Figure, path: files.FilePath) -> None:
    """Write a figure in the format that the name's extension gives."""
    with files.blaming(path):
        content = io.BytesIO()
        figure.savefig(content, format=files.require_extension(path, FORMATS)[1:], dpi=90)
        files.write_bytes(path, content.getvalue())


def _panels(
    labels: Sequence[str], along: str, *, shared: bool = True, heights: Sequence[float] = ()
) -> tuple[Figure, list[Any]]:
    heights = heights or [1.35] * len(labels)
    figure = Figure(figsize=(8.5, 0.6 + sum(heights)), layout="constrained")
    panels = list(figure.subplots(len(labels), sharex=shared, squeeze=False, height_ratios=heights)[:, 0])
    for panel, label in zip(panels, labels, strict=True):
        panel.set_ylabel(label, parse_math=False)  # a column's name is not TeX
        panel.spines[["top", "right"]].set_visible(False)
        panel.margins(x=0.01)
    panels[-1].set_xlabel(along)
    figure.align_ylabels()
    return figure, panels


def _legend(panel: Any) -> None:
    lines = [line for line in panel.lines if line.get_gid() != "marker"]
    labels = [line.get_label().replace("$", r"\$") for line in lines]
    columns = min(-(-len(lines) // _LEGEND_ROWS), _LEGEND_COLUMNS)
    if len(lines) > (room := _LEGEND_ROWS * _LEGEND_COLUMNS):
        lines, labels = lines[:room], [*labels[: room - 1], f"and {len(lines) - room + 1} more"]
    panel.legend(
        lines, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small", ncols=columns
    )


def closed_loop(run: "ClosedLoop") -> Figure:
    """A panel for each signal, with its reference and its limits, and then the time of each solve.

    Steps without a new plan that keeps the limits are shaded. A kind with many signals shares one panel.
    """
    length = len(run.steps) * (run.sample_time or 0)
    unit, seconds = next((pair for pair in _TIME_UNITS if length >= 3 * pair[1]), _TIME_UNITS[-1])
    time: Any = np.arange(len(run.steps) + 1) * (run.sample_time / seconds if run.sample_time else 1)
    groups, timed = _traces(run), sum(step.result is not None for step in run.steps) > 1
    heights = [0.55 if all(trace.name in run.whole for trace in group) else 1.15 for group in groups.values()]
    along = f"time, {unit}" if run.sample_time else "step"
    figure, panels = _panels([*groups, *["solve, ms"] * timed], along, heights=heights + [0.6] * timed)
    for panel, group in zip(panels, groups.values(), strict=False):
        for trace in group:
            _draw(panel, time, trace)
        if len(group) == 1:
            _draw_limits(panel, (run.limits or {}).get(group[0].name, ()), group[0].name in run.whole)
        if len([line for line in panel.lines if line.get_gid() != "marker"]) > 1:
            _legend(panel)
    if timed:
        spent = [1e3 * step.seconds * (step.result is not None) for step in run.steps]
        panels[-1].stairs(spent, time, fill=True, color="0.6")
    failed = [step.result is not None and step.source not in ("optimal", "feasible") for step in run.steps]
    edges = time[np.flatnonzero(np.diff([0, *failed, 0]))].reshape(-1, 2)
    for panel in panels:
        panel.yaxis.label.set(rotation=0, horizontalalignment="right", verticalalignment="center")
        spans = [(begin, end - begin) for begin, end in edges]
        panel.broken_barh(spans, (0, 1), transform=panel.get_xaxis_transform(), color="C3", alpha=0.12, lw=0)
    _caption(panels[0], "dashed: limits" + "; shaded: a recovery or a fallback" * any(failed))
    return figure


class _Trace(NamedTuple):
    """A signal of a closed loop. One that is ``held`` keeps each value until the next step."""

    name: str
    values: Floats
    colour: str
    held: bool
    reference: Floats | None = None
    estimate: Floats | None = None


def _traces(run: "ClosedLoop") -> dict[str, list[_Trace]]:
    """The signals by the label of their panel. An output that is also a state or an input appears once."""
    arrays = {
        "outputs": run.outputs,
        "states": run.states,
        "inputs": run.inputs,
        "disturbances": run.disturbance,
    }
    seen, groups = set[str](), dict[str, list[_Trace]]()
    for (kind, rows), letter, colour in zip(arrays.items(), "yxuw", ("C0", "C0", "C1", "C2"), strict=True):
        if rows is None:  # as are the names, in a pickle of an earlier release
            continue
        names = getattr(run.names, kind, None) or [f"{letter}{i + 1}" for i in range(rows.shape[1])]
        traces = []
        for i, (name, values) in enumerate(zip(names, rows.T, strict=True)):
            repeated = (
                kind == "states"
                and name == f"x{i + 1}"
                and (run.outputs == values[:-1, None]).all(axis=0).any()
            )
            if name not in seen and not repeated:
                held = kind in ("inputs", "disturbances") or name in run.whole
                reference = run.reference[:, i] if kind == "outputs" and run.reference[:, i].any() else None
                traces.append(_Trace(name, values, colour, held, reference, (run.estimates or {}).get(name)))
            seen.add(name)
        for whole, label in ((False, kind), (True, f"whole {kind}")):
            alike = [trace for trace in traces if (trace.name in run.whole) == whole]
            if len(alike) > _MOST_PANELS * (1 + whole):
                groups[label] = [trace._replace(colour=f"C{i}") for i, trace in enumerate(alike)]
            else:
                groups |= {trace.name: [trace] for trace in alike}
    return groups


def _draw(panel: Any, time: Floats, trace: _Trace) -> None:
    def line(values: Floats, held: bool, **style: Any) -> None:
        values = np.r_[values, values[-1:]][: len(time)] if held else values
        panel.plot(time[: len(values)], values, drawstyle="steps-post" if held else "default", **style)

    if trace.reference is not None:
        line(trace.reference, True, label="reference", **_MEASURED)
    line(trace.values, trace.held, label=trace.name, color=trace.colour, linewidth=1.2, zorder=3)
    if trace.estimate is not None:
        line(trace.estimate, False, label="estimate", color="C4", linewidth=1.2, linestyle=":", zorder=4)


def _draw_limits(panel: Any, limits: Sequence[float], whole: bool) -> None:
    """Draw the limits that the signal comes near. A far one would flatten it."""
    if whole:
        low, high = min([*limits, *panel.dataLim.intervaly]), max([*limits, *panel.dataLim.intervaly])
        panel.set(ylim=(low - 0.25, high + 0.25), yticks=np.unique(np.rint(np.linspace(low, high, 3))))
        return
    low, high = panel.dataLim.intervaly
    for limit in limits:
        if low - (high - low) / 2 <= limit <= high + (high - low) / 2:
            panel.axhline(limit, color="C3", linestyle="--", linewidth=0.8, gid="marker")
            panel.update_datalim([(0, limit)], updatex=False)
    panel.autoscale_view()


def segments(y: Floats, found: "Segmentation", names: Sequence[str]) -> Figure:
    """The output with its fit, and each parameter over time."""
    figure, (output, parameters) = _panels(["output", "parameters"], "sample")
    output.plot(y, label="measured", **_MEASURED)
    output.plot(found.fitted, label="fitted", linewidth=1.2)
    for name, values in zip(names, found.parameters.T, strict=True):
        parameters.plot(values, drawstyle="steps-mid", label=name)
    for panel in (output, parameters):
        for change in found.changes:
            panel.axvline(change - 0.5, color="0.3", linestyle=":", linewidth=1, gid="marker")
        _legend(panel)
    return figure


def regression(
    y: Floats,
    estimate: Floats,
    names: Sequence[str],
    places: Floats,
    modes: Any,
    axes: Sequence[str],
    baseline: Floats | None = None,
) -> Figure:
    """Each output beside the model's and a ``baseline``, and the modes over the first one or two ``places``.

    A long record is drawn whole and then in close-up. Whatever a panel leaves out, its title says.
    """
    lengths = [len(y), _CLOSE_UP] if len(y) > 2 * _CLOSE_UP else [len(y)]
    views = list(product(range(len(names)), lengths))
    across = axes[1] if places.shape[1] > 1 else "mode"
    figure, (*outputs, regions) = _panels([*(names[i] for i, _ in views), across], "", shared=False)
    figure.set_figheight(1.25 * figure.get_figheight())
    for panel, (i, length) in zip(outputs, views, strict=True):
        panel.plot(y[:length, i], label="measured", **_MEASURED)
        if baseline is not None:
            panel.plot(baseline[:length, i], label="one mode", color="C1", linewidth=0.7)
        panel.plot(estimate[:length, i], label="model", color="C0", linewidth=1)
        shown = f"all {length:,} samples" if length == len(y) else f"the first {length} samples"
        _caption(panel, shown + ("; a simulation runs off the scale" if _hold_scale(panel, y[:, i]) else ""))
        _legend(panel)
    outputs[-1].set_xlabel("sample")
    for mode in np.unique(modes):
        inside = places[modes == mode]
        heights = inside[:, 1] if places.shape[1] > 1 else np.full(len(inside), mode)
        regions.plot(inside[:, 0], heights, ".", markersize=3, label=f"mode {mode}")
    regions.set_xlabel(axes[0], parse_math=False)
    projected = f", over 2 of the {places.shape[1]} variables that divide them" * (places.shape[1] > 2)
    _caption(regions, f"the modes of the {len(places):,} samples that have all their lags{projected}")
    _legend(regions)
    return figure


def _caption(panel: Any, text: str) -> None:
    panel.set_title(text, loc="left", fontsize="small", color="0.3")


def _hold_scale(panel: Any, measured: Floats) -> bool:
    """Keep a diverging line from flattening the measurements, and say whether that cut it."""
    low, high = np.nanmin(measured), np.nanmax(measured)
    room = 2 * (high - low or abs(high) or 1.0)
    drawn = panel.dataLim.intervaly
    if cut := bool(drawn[0] < low - room or drawn[1] > high + room):
        panel.set_ylim(low - room / 4, high + room / 4)
    return cut


def appliances(total: Floats, found: "Disaggregation", actual: Mapping[str, Floats] | None = None) -> Figure:
    """The meter's reading and each appliance's estimate, over its own meter's if there is one."""
    figure, (meter, *panels) = _panels(["total, W", *(f"{name}, W" for name in found.power)], "sample")
    meter.plot(total, color="0.2", linewidth=1)
    for panel, (name, power) in zip(panels, found.power.items(), strict=True):
        if actual and name in actual:
            panel.plot(actual[name], label="sub-meter", **_MEASURED)
        panel.plot(power, label="estimate", linewidth=1)
    _legend(panels[0])
    return figure
