"""The campaign on generated C. Each seed is one program, which is solved for several sets of vectors.

From the tests' folder, ``python -m support.campaign.in_c float [FIRST:]COUNT [KIND ...]`` prints a table.
"""

import re
import sys
import tempfile
import warnings
from dataclasses import replace
from math import inf
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from fabriqp import Options, ProblemError, Solver
from fabriqp.apps.mpc import DesignWarning
from fabriqp.codegen import generate
from fabriqp.codegen.precision import PRECISIONS
from support.campaign import Tally, exact, kinds
from support.campaign.judge import fault
from support.generated import Library, compile_c

STATUSES = ("optimal", "feasible", "infeasible", "unsolved")
KINDS = tuple(kind for kind in kinds.KINDS if kind != "updates")
_OPTIONS = Options(abs_gap=1e-6)
_VECTORS = ("c", "l", "u", "lb", "ub", "constant")
#: With the same room in every workspace, the search is compiled only once.
_ROOM = {"VARIABLES": 16, "ROWS": 48, "DEPTH": 256}


def draw(seed, real, names=KINDS, solves=40):
    """A seed's kind and cases, each with the vectors in which it differs from the first, exact in C."""
    kind, rounded = names[seed % len(names)], PRECISIONS[real].rounded
    draft = kinds._MAKERS[kind](np.random.default_rng(seed))
    plain, disguise = draft.problem(), kinds._Disguise(draft)
    cases, seen = [(disguise.case(plain), {})], {()}
    for _ in range(2 * solves):
        moved = _differences(kinds._updated(draft, plain), plain)
        case = disguise.case(plain.replace(**{name: rounded(values) for name, values in moved.items()}))
        vectors = _differences(case.problem, cases[0][0].problem)
        key = tuple((name, np.asarray(values).tobytes()) for name, values in vectors.items())
        if key not in seen and all(np.array_equal(rounded(values), values) for values in vectors.values()):
            seen.add(key)
            cases.append((case, vectors))
        if len(cases) == solves:
            break
    return kind, cases


def _differences(new, old):
    return {name: getattr(new, name) for name in _VECTORS if np.any(getattr(new, name) != getattr(old, name))}


def build(problem, real, folder, *flags):
    """The problem's solver as a library, and whether a warning said that it may find no proof."""
    own = Path(tempfile.mkdtemp(dir=folder))
    with (
        warnings.catch_warnings(record=True, action="always") as caught,
        Solver(problem, engine="nnls", abs_gap=_OPTIONS.abs_gap) as solver,
    ):
        code = generate(solver, own, real=real, node_limit=20_000)
    config = own / "solver_config.h"
    for name, room in _ROOM.items():
        config.write_text(re.sub(rf"(SOLVER_{name}) \d+", rf"\1 {room}", config.read_text()))
    mine = [own / "solver.c", own / "solver_data.c"]
    search = Path(folder, f"search-{real}.o")
    if not search.exists():
        shared = [path for path in code.sources if path not in mine]
        compile_c(shared, search, "-r", "-nostdlib", "-fPIC", "-O2", *flags, libraries=())
    return Library(replace(code, sources=[*mine, search])), any(w.category is DesignWarning for w in caught)


def judged(case, library, vectors, real):
    """The status of a solve, and what is wrong with it. The point is x with what rounding took from it."""
    problem = case.problem
    status, x = library.solve(len(problem.c), **vectors)
    result = SimpleNamespace(status=STATUSES[status], x=None, bound=-inf, abs_gap=_OPTIONS.abs_gap)
    if result.status in ("optimal", "feasible"):
        result.x = x + library.last.rest[: len(x)]
        cost = result.objective = float(exact.cost(problem, exact.rationals(result.x)))
        if result.status == "optimal":
            result.bound = cost - 0.999999 * max(_OPTIONS.abs_gap, _OPTIONS.rel_gap * abs(cost))
        gap = cost - result.bound
        result.gap = 0.0 if gap <= result.abs_gap else gap / abs(cost) if cost else inf
        size, epsilon = np.abs(x), PRECISIONS[real].epsilon
        terms = size @ (np.abs(problem.Q) @ size + np.abs(problem.c))
        if abs(library.last.cost - cost) > epsilon * abs(cost) + max(8 * epsilon**2, 1e-15) * terms + 1e-30:
            return result.status, f"x costs {cost}, not {library.last.cost}"
    return result.status, fault(case, result, _OPTIONS)


def run(seeds, real, names=KINDS, flags=()):
    """A solve without a proof counts as "warned" if generating its program said that this might happen."""
    tally = Tally()
    with tempfile.TemporaryDirectory() as folder:
        for seed in seeds:
            kind, cases = draw(seed, real, names)
            try:
                library, warned = build(cases[0][0].problem, real, folder, *flags)
            except ProblemError as error:
                tally.statuses[kind, "refused"] += 1
                if not cases[0][0].may_be_refused:
                    tally.undecided.append(f"seed {seed} ({kind}): {error}")
                continue
            for turn, (case, vectors) in enumerate(cases):
                status, found = judged(case, library, vectors, real)
                proven, name = status in ("optimal", "infeasible"), f"seed {seed}.{turn} ({kind})"
                tally.statuses[kind, status + " (warned)" * (warned and not proven)] += 1
                if found:
                    tally.wrong.append(f"{name}: {found}")
                elif not proven and not warned:
                    tally.undecided.append(f"{name}: {status} after {library.last.nodes} nodes")
    return tally


if __name__ == "__main__":
    first, _, count = sys.argv[2].rpartition(":")
    tally = run(range(int(first or 0), int(first or 0) + int(count)), sys.argv[1], sys.argv[3:] or KINDS)
    for title, lines in (("wrong", tally.wrong), ("undecided", tally.undecided)):
        print(f"{len(lines)} {title}", *lines[:200], sep="\n  ")
    for (kind, status), n in sorted(tally.statuses.items()):
        print(f"{kind:16} {n:6} {status}")
    sys.exit(bool(tally.wrong))
