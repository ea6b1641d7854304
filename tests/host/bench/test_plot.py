"""The picture of a benchmark."""

import pytest

from fabriqp.bench import plot
from fabriqp.bench.records import Answer
from fabriqp.bench.summary import Row, _row

BOARDS = ("ecpix5-85f", "ulx3s-85f", "versa-ecp5-5g")


def row(solver, group="ternary-40", **times):
    return Row(kind="family", group=group, solver=solver, tried=1, solved=1, **times)


def emulated(board, group="ternary-40"):
    return row(f"model/greedy@{board}", group, seconds=9.0, projected={"uart": 0.02, "pcie": 0.01})


def test_measured_and_projected_times_share_an_axis_and_only_real_links_show():
    rows = [emulated("ecpix5-85f"), emulated("versa-ecp5"), row("auto", seconds=0.004), row("gurobi")]
    (axes,) = plot._draw(rows).axes
    assert {it.get_label(): (*it.get_xdata(), it.get_mfc() == "none") for it in axes.lines} == {
        "auto": (4, False),
        "model/greedy@ecpix5-85f, UART": (20, True),
        "model/greedy@versa-ecp5, UART": (20, True),
        "model/greedy@versa-ecp5, PCIe": (10, True),
    }


def test_a_solver_that_ran_out_of_time_shows_at_its_least_time_with_an_arrow():
    late, done = Answer(status="time_limit", seconds=10.0), Answer(status="optimal", seconds=0.1)
    answers = {"never": [late, late], "once": [late, done], "always": [done, done]}
    (axes,) = plot._draw([_row("family", name, "decoder", its) for name, its in answers.items()]).axes
    assert axes.lines[0].get_xdata() == pytest.approx([10_000, 1000, 100])
    assert [arrow.xy for arrow in axes.texts] == [pytest.approx((10_000, 0)), pytest.approx((1000, 1))]


@pytest.mark.parametrize("groups", [["a"], [f"a rather long name of a file $^$ {k}.mps" for k in range(9)]])
def test_the_legend_is_whole_and_clear_of_the_dots(groups):
    rows = [row(f"solver {k}", group, seconds=0.1 + k) for group in groups for k in range(6)]
    figure = plot._draw([*rows, *(emulated(board, group) for group in groups for board in BOARDS)])
    figure.draw_without_rendering()
    legend, axes = figure.legends[0].get_window_extent(), figure.axes[0].get_window_extent()
    assert all(figure.bbox.contains(*corner) for corner in legend.corners())
    assert axes.x1 <= legend.x0 and axes.width > 4 * figure.dpi
