"""One parametric MIQP, solved again and again."""

from typing import Any, Generic, TypeVar

import fabriqp
from fabriqp.apps.mpc.control.parametric import Parametric
from fabriqp.compiled.stopwatch import clock
from fabriqp.support.arrays import Floats

Kind = TypeVar("Kind", bound=Parametric)


class Planner(Generic[Kind]):
    """Keeps the MIQP's solver. Under a time limit, a long set-up goes on for a slice of each solve."""

    def __init__(self, miqp: Kind, **options: Any) -> None:
        self.miqp, self.ready = miqp, "time_limit" not in options
        self.solver = fabriqp.Solver(miqp.typical_problem(), **options)
        self._bounds: dict[str, Any] = {"lb": miqp.lb, "ub": miqp.ub}  # a typical problem may have others

    def set_up(self, **limit: Any) -> fabriqp.Result:
        """Go on with the set-up. It ends with a solve, so that no step pays for loading the kernels."""
        result = self._run(None, limit)
        self.ready = "set-up" not in result.message
        return result

    def solve(
        self, parameters: Floats, start: Floats | None = None, deadline: float | None = None
    ) -> fabriqp.Result:
        def left() -> dict[str, Any]:
            return {} if deadline is None else {"time_limit": max(deadline - clock(), 0.0)}

        if not self.ready:
            unfinished = self.set_up(**left(), node_limit=1)
            if not self.ready:
                return unfinished
        vectors, sunk = self.miqp.without_sunk(parameters)
        limit = left()  # the solver counts the update's time itself
        self.solver.update(**vectors, **self._bounds)
        self._bounds = {}
        result = self._run(start, limit)
        if result.status == "optimal" and result.objective is not None and result.gap:
            # If the sunk cost cancels much of the rest, the gap is still owed as a share of the whole.
            whole = abs(result.objective + sunk)
            if (
                whole < abs(result.objective)
                and result.objective - result.bound > self.solver.options.rel_gap * whole
            ):
                self.solver.update(constant=vectors["constant"] + sunk)
                if (closer := self._run(result.x, left())).x is not None:
                    return closer
        if result.objective is not None:
            result.objective += sunk
        result.bound += sunk
        return result

    def _run(self, start: Floats | None, limits: dict[str, Any]) -> fabriqp.Result:
        result = self.solver.solve(start=start, **limits)
        if result.status == "interrupted":
            raise KeyboardInterrupt
        return result
