import dataclasses
import json

import pytest

import fabriqp
from fabriqp.bench import Task
from support.models import LP, MPS, OPTIMUM

QUICK = ("--seeds", 1, "--repeats", 1)


def test_a_run_gives_tables_a_json_file_and_a_plot(command, tmp_path):
    saved, picture = tmp_path / "run.json", tmp_path / "run.png"
    choice = ("--family", "ternary-24", "--peer", "gurobi")
    status, out, _ = command("bench", *choice, *QUICK, "--output", saved, "--plot", picture)
    assert status == 0
    assert "model@ulx3s-85f, PROJECTED" in out
    assert "2 answers of fabriqp: 0 wrong, 2 confirmed" in out
    record = json.loads(saved.read_text())
    assert (record["format_version"], record["complete"]) == (1, True)
    assert [row["solver"] for row in record["summary"] if row["projected"]] == ["model@ulx3s-85f"]
    assert {figure["basis"] for figure in record["figures"] if "speed-up" in figure["name"]} == {"projected"}
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_the_seeds_can_start_anywhere(command):
    choice = ("--family", "table4-10-5-2", "--engine", "nnls", "--peer", "none", "--repeats", 1, "--json")
    four = command("bench", *choice, "--seeds", 4).json["trials"]
    last_two = command("bench", *choice, "--seeds", 2, "--first-seed", 2).json["trials"]
    costs = [trial["answers"]["nnls"]["objective"] for trial in four + last_two]
    assert costs[2:4] == costs[4:] != costs[:2]


def test_a_folder_is_searched_and_a_broken_file_only_skipped(command, tmp_path):
    (tmp_path / "deeper").mkdir()
    for name, text in {"a.MPS": MPS, "deeper/b.lp": LP, "c.lp": LP[:60], "notes.txt": "no model"}.items():
        (tmp_path / name).write_text(text)
    trials = command("bench", tmp_path, "--engine", "nnls", "--peer", "none", *QUICK, "--json").json["trials"]
    first, broken, last = (trial["answers"]["nnls"] for trial in trials)
    assert first["objective"] == last["objective"] == pytest.approx(OPTIMUM)
    assert "cut off" in broken["message"]


def test_a_wrong_answer_fails_the_run(command, monkeypatch):
    solve = fabriqp.solve
    monkeypatch.setattr(fabriqp, "solve", lambda *a, **k: dataclasses.replace(solve(*a, **k), bound=1e9))
    status, out, _ = command(
        "bench", "--family", "table4-10-5-2", "--engine", "nnls", "--peer", "none", *QUICK
    )
    assert status == 1
    assert "WRONG  nnls on table4-10-5-2/0: a bound of 1000000000" in out


def test_an_interrupt_keeps_the_figures_so_far(command, monkeypatch):
    def run(task, real=Task.run):
        if task.number == 1:
            raise KeyboardInterrupt
        return real(task)

    monkeypatch.setattr(Task, "run", run)
    outcome = command("bench", "--family", "table4-10-5-2", "--engine", "nnls", "--peer", "none", "--json")
    assert (outcome.status, outcome.json["complete"], len(outcome.json["trials"])) == (130, False, 1)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--family", "ternary"], "no family matches"),
        (["--loop", "rocket"], "unknown loop"),
        (["--peer", "oracle"], "unknown peer"),
        (["--engine", "steam"], "steam"),
        (["--board", "breadboard"], "unknown board"),
        (["--seeds", "0"], "--seeds"),
        (["--first-seed", "-1"], "--first-seed"),
        (["--rel-gap", "nan"], "rel_gap"),
        (["--plot", "a.doc"], ".png"),
        (["--output", "no/such/folder.json"], "does not exist"),
        (["no-such-folder"], "no such file"),
    ],
)
def test_a_bad_request_is_refused_before_anything_is_timed(command, words, cause):
    status, out, err = command("bench", *words)
    assert (status, out) == (2, "")
    assert cause in err
