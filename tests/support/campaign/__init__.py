"""A seeded campaign of problems that are hard on the numbers, checked by enumeration and exact arithmetic.

``run(range(1000), engine="nnls")`` takes any options of :func:`fabriqp.solve`. From the tests' folder,
``python -m support.campaign 100000 engine=nnls`` does the same and prints a table. ``kinds`` names
the kinds that the seeds take in turn, as in ``kinds=big_m,offsets``.
"""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from fabriqp import Options, ProblemError, Solver, solve
from support.campaign.judge import fault
from support.campaign.kinds import KINDS, draw


@dataclass
class Tally:
    """How many solves of each kind ended with each status, and each wrong answer or lack of one."""

    statuses: Counter = field(default_factory=Counter)
    wrong: list = field(default_factory=list)
    undecided: list = field(default_factory=list)
    #: The solves in which a fabric settled some node.
    on_fabric: int = 0


def run(seeds, kinds=KINDS, **options):
    options = {"node_limit": 100_000, **options}
    tally, gaps = Tally(), Options().changed(options)
    for seed in seeds:
        kind, cases = draw(seed, kinds)
        try:
            for case, result in zip(cases, _results([case.problem for case in cases], options), strict=True):
                tally.statuses[kind, str(result.status)] += 1
                tally.on_fabric += result.stats.fabric_nodes > 0
                if found := fault(case, result, gaps):
                    tally.wrong.append(f"seed {seed} ({kind}): {found}")
                elif result.status not in ("optimal", "infeasible") and "eigenvalue" not in result.message:
                    tally.undecided.append(f"seed {seed} ({kind}): {result.status}")
        except ProblemError as error:
            tally.statuses[kind, "refused"] += 1
            if not cases[0].may_be_refused:
                tally.wrong.append(f"seed {seed} ({kind}): {error}")
    return tally


def _results(problems, options):
    if len(problems) == 1:
        yield solve(problems[0], **options)
        return
    with Solver(problems[0], **options) as solver:
        yield solver.solve()
        for problem in problems[1:]:
            vectors = {name: getattr(problem, name) for name in ("c", "l", "u", "lb", "ub", "constant")}
            before = {name: getattr(solver.problem, name) for name in vectors}
            solver.update(**{name: new for name, new in vectors.items() if np.any(new != before[name])})
            yield solver.solve()
