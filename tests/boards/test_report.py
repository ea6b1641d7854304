"""Reading a clock's figures from a routed design."""

from pathlib import Path

import pytest

from fabriqp.errors import ToolError
from fabriqp_boards.report import Report, Timing


def test_two_clocks_of_one_frequency_are_told_apart_by_name():
    clocks = {"$glbnet$ring.core_clk": Timing(125, 134), "$glbnet$lane.serdes_clk": Timing(125, 352)}
    report = Report(bitstream=Path(), log=Path(), clocks=clocks, resources={})
    fmax = [report.timing_of(125_000_000, name).fmax_mhz for name in ("core", "SERDES", "renamed")]
    assert fmax == [134, 352, 134]
    with pytest.raises(ToolError, match="no clock of 100 MHz"):
        report.timing_of(100_000_000, "core")
