"""``python -m support.campaign [FIRST:]COUNT [option=value ...]``"""

import ast
import contextlib
import sys
import time

from support.campaign import KINDS, run


def _value(text):
    with contextlib.suppress(ValueError, SyntaxError):
        return ast.literal_eval(text)
    return text


first, _, count = sys.argv[1].rpartition(":")
options = {name: _value(text) for name, text in (word.split("=") for word in sys.argv[2:])}
kinds = options.pop("kinds", ",".join(KINDS)).split(",")
tally = run(range(int(first or 0), int(first or 0) + int(count)), kinds, **options)
for title, lines in (("wrong", tally.wrong), ("undecided", tally.undecided)):
    print(f"{len(lines)} {title}", *lines[:40], sep="\n  ")
for kind in sorted({kind for kind, _ in tally.statuses}):
    print(
        f"{kind:16}",
        ", ".join(f"{n} {status}" for (k, status), n in tally.statuses.most_common() if k == kind),
    )
print(
    f"{tally.statuses.total()} solves, {tally.on_fabric} on a fabric, {time.process_time():.0f} CPU-seconds"
)
sys.exit(bool(tally.wrong))
