"""Why no plan exists: a few rules that cannot all hold."""

from dataclasses import replace
from typing import Any

import numpy as np

import fabriqp
from fabriqp.apps.mpc.control.condensed import Condensed
from fabriqp.support.arrays import Floats

#: A set of rules that is not proved infeasible within these is taken to be feasible.
_LIMITS: dict[str, Any] = {"node_limit": 5_000, "time_limit": 10}


def conflict(miqp: Condensed, parameters: Floats) -> list[str]:
    """Rules and bounds that no plan can keep together, and none of which can be left out.

    Each is dropped in turn, and stays dropped if there is still no plan (Chinneck's deletion filter).
    """
    # Big-M values imply the bounds that they come from, which would hide those bounds.
    for form in (miqp.variant(leeway=replace(miqp.leeway, widening=miqp.reach)), miqp):
        if found := _filter(form, parameters):
            return found
    return []


def _filter(miqp: Condensed, parameters: Floats) -> list[str]:
    rows, n, m = miqp.labelled, miqp.variables, miqp.model
    A, shift = rows.matrix[:, :n].toarray(), rows.matrix[:, n:] @ parameters
    own = np.full(miqp.stages.layout.decisions, "", object)
    own[miqp.stages.layout.u] = [f"the bounds of {name}" for name in m.names.inputs]
    bounds = own[miqp.places]
    bounds[miqp.integer] = ""  # a binary that could be 7 would explain nothing

    def infeasible(kept: list[str]) -> bool:
        chosen, bounded = np.isin(rows.label, ["", *kept]), np.isin(bounds, ["", *kept])
        problem = fabriqp.Problem(
            np.zeros((n, n)),
            np.zeros(n),
            A=A[chosen],
            l=(rows.lower - shift)[chosen],
            u=(rows.upper - shift)[chosen],
            lb=np.where(bounded, miqp.lb, -np.inf),
            ub=np.where(bounded, miqp.ub, np.inf),
            integer=miqp.integer,
        )
        return fabriqp.solve(problem, engine="nnls", on_interrupt="raise", **_LIMITS).status == "infeasible"

    kept = [str(label) for label in dict.fromkeys([*bounds, *rows.label]) if label]
    if not infeasible(kept):
        return []
    for label in list(kept):
        if infeasible(rest := [other for other in kept if other != label]):
            kept = rest
    return kept or ["the model's own logic, which holds only near its bounds"]
