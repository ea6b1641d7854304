"""The manual's examples run as printed. A comment after ``print(...)`` is what it prints."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from fabriqp.cli import main
from fabriqp.fabric.boards import BOARDS
from fabriqp_sim.byte_device import ByteDevice
from fabriqp_sim.terminal import EmulatedBoard

ROOT = Path(__file__).parents[2]
PAGES = {
    str(path.relative_to(ROOT)): path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}
#: Pages whose examples need more than a folder, and have tests of their own.
ELSEWHERE = ("docs/apps/", "docs/codegen.md", "docs/tutorials/controller.md", "docs/tutorials/board.md")
BLOCK = re.compile(r"```(\w+)\n(.*?)```", re.DOTALL)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


def commands(code):
    """The lines of a shell block, with a line that ends in a backslash joined to the next."""
    return code.replace("\\\n", " ").splitlines()


def run_python(code, names, capsys):
    exec(code, names)
    printed = capsys.readouterr().out
    for promise in re.findall(r"^ *print\(.*\)  # (.*)", code, re.MULTILINE):
        assert "\n".join(promise.split(", then ")) in printed


def can_run(words):
    """A quick solve or listing, on the host or the model, of a file that is there."""
    needs_more = any(word.startswith(("serial:", "pcie:", "rtl")) or word == "--connected" for word in words)
    solves = words[:2] == ["fabriqp", "solve"] and Path(words[2]).exists()
    return (solves or words[:2] == ["fabriqp", "boards"]) and not needs_more


@pytest.mark.parametrize(
    "page", [name for name, text in PAGES.items() if "```python" in text and not name.startswith(ELSEWHERE)]
)
def test_a_pages_examples_run_and_print_what_they_say(page, folder, capsys):
    names = {"__name__": "manual"}
    for language, code in BLOCK.findall(PAGES[page]):
        if language == "python":
            run_python(code, names, capsys)
        elif language == "sh":
            for words in filter(can_run, (shlex.split(line, comments=True) for line in commands(code))):
                assert main(words[1:]) == 0


def test_the_board_tutorial_runs_on_the_emulator_in_an_empty_folder(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with EmulatedBoard(ByteDevice.of_board(BOARDS["icebreaker"])) as board:
        for language, code in BLOCK.findall(
            PAGES["docs/tutorials/board.md"].replace("/dev/ttyUSB1", board.path)
        ):
            if language == "python":
                run_python(code, {}, capsys)
            elif board.path in code:
                words = code.split()[1:]
                assert main(words) == 0
                assert {"selftest": "passed", "solve": "optimal"}[words[0]] in capsys.readouterr().out


def test_every_flag_that_a_page_shows_exists(capsys):
    shown = {
        (command, flag)
        for text in PAGES.values()
        for _, code in BLOCK.findall(text)
        for line in commands(code)
        for command, rest in re.findall(r"^(?:\$ )?fabriqp (\w+) (.*)", line)
        for flag in re.findall(r"(?<= )--[\w-]+", " " + rest.partition("#")[0])
    }
    assert len(shown) > 20
    for command, flag in sorted(shown):
        assert main([command, "--help"]) == 0 and flag in capsys.readouterr().out, f"{command} {flag}"


def test_each_block_of_the_protocols_page_includes_a_file():
    blocks = [code for _, code in BLOCK.findall(PAGES["docs/reference/protocol.md"])]
    assert len(blocks) >= 4
    for code in blocks:
        include = re.fullmatch(r'--8<-- "(.+)"\n', code)
        assert include and (ROOT / include[1]).is_file(), code
