import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[3]
#: By page, what its examples promise, in terms of the names that they leave behind.
PROMISES = {
    "csv": "record.period == 60",
    "disaggregation": "estimate.modes['heat_pump'] > 0",
    "mpc": "abs(y[0] - 0.5) < 0.01 and abs(run.outputs[-1, 0] - 1) < 1e-3",
    "pwa": "best_fit_rate(y, model.simulate(u, y)) > 0.98",
    "segmentation": "found.changes.tolist() == [20]",
}


@pytest.mark.parametrize("page", PROMISES)
def test_the_examples_in_the_manual_do_what_they_say(monkeypatch, page):
    monkeypatch.chdir(ROOT)
    text, names = (ROOT / "docs" / "apps" / f"{page}.md").read_text(encoding="utf-8"), {}
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(code.replace("time_budget=0.02", "time_budget=60"), names)  # a test must not race the clock
    assert eval(PROMISES[page], names)
