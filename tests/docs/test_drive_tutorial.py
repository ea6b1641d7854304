"""The tutorial's commands run as printed, with the emulator in place of the board."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest

from fabriqp.cli import main
from fabriqp.codegen.circuit import design
from fabriqp.codegen.verilog.remote import board_of
from fabriqp_sim.byte_device import ByteDevice
from fabriqp_sim.terminal import EmulatedBoard
from support.example_plants import EXAMPLES, example

TEXT = (Path(__file__).parents[2] / "docs/tutorials/drive.md").read_text(encoding="utf-8")
LINES = {
    kind: "".join(re.findall(rf"```{kind}\n(.*?)```", TEXT, re.DOTALL)).splitlines()
    for kind in ("sh", "text", "python", "console")
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    shutil.copytree(EXAMPLES, tmp_path / "examples" / "apps")
    monkeypatch.chdir(tmp_path)


def test_the_loop_prints_what_the_page_shows(capsys):
    assert main(shlex.split(LINES["sh"][0])[1:]) == 0
    assert set(LINES["text"]) - {"..."} <= set(capsys.readouterr().out.splitlines())


@pytest.mark.slow
def test_the_figures_the_bench_and_the_board_are_as_the_page_says(capsys):
    exec("\n".join(LINES["python"]), names := {})
    assert (names["hertz"], names["distortion"]) == pytest.approx((300, 0.05), rel=0.1)
    assert (
        main(shlex.split(LINES["sh"][1])[1:]) == 0
        and "held: the bounds of i_alpha" in capsys.readouterr().out
    )
    assert subprocess.run(LINES["sh"][2], shell=True, capture_output=True).stdout.startswith(b"PASS")
    with EmulatedBoard(ByteDevice.of_board(board_of(design(example("drive"), "ulx3s-45f")))) as board:
        assert main(LINES["console"][1].replace("/dev/ttyUSB0", board.path).split()[2:]) == 0
    assert "400: 400 optimal" in capsys.readouterr().out
