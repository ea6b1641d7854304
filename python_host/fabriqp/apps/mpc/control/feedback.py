"""The variables of a plan, and the matrix that gives every signal from them and the parameters.

If a plant is unstable, its late states are huge multiples of the early inputs, which then cancel and leave no
digits. So its real inputs are written as ``u = K x + v``, with the gains of the Riccati recursion, and v
takes their place among the variables (Rossiter, Kouvaritakis and Rice, 1998). That changes no plan.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fabriqp.apps.mpc.control.layout import Sparse
from fabriqp.apps.mpc.control.stages import Stages
from fabriqp.apps.mpc.formulas.leeway import widths
from fabriqp.errors import ProblemError
from fabriqp.support.arrays import Floats, Ints

#: A signal without a weight gets this share of a typical one, since its limits need digits too.
_LEAST_WEIGHT = 1e-6
#: The recursion takes the cube of this many states and delayed inputs at each step, so a stable plant with
#: more goes without.
_MANY = 100
#: An effect that has died away to this share of the largest on the same signal is dropped.
_NEGLIGIBLE = 1e-20


class Feedback:
    """Gains for the real decisions, if rounding would otherwise grow by more than is ``tolerated``.

    Attributes
    ----------
    amplification, remaining
        About how many times rounding grows in the cost, without the gains and with them.
    gains
        By step: the columns that are fed back to, the columns that they act on, and the gain. The first step
        has none, so its variables are its decisions.
    """

    def __init__(self, stages: Stages, tolerated: float) -> None:
        m, at, N = stages.model, stages.layout, stages.horizon
        self._stages, nx, nu = stages, m.states, m.inputs
        self._depth = depth = max([int(len(stages.moves) < N), *(steps for _, steps in m.lags)])
        self.gains: dict[int, tuple[Ints, Ints, Floats]] = {}
        self.amplification = self.remaining = min(_radius(m.A), 1e150 ** (1 / N)) ** (2 * N)
        if nx + depth * nu > _MANY and self.amplification <= 1:
            return
        # The state of the recursion has the earlier inputs too.
        self._A = np.eye(nx + depth * nu, k=-nu)
        self._A[: nx + nu], self._A[:nx, :nx] = 0.0, m.A
        for column, (i, steps) in zip(m.Bp.T, m.lags, strict=True):
            self._A[:nx, nx + (steps - 1) * nu + i] = column
        self._B = np.vstack([np.hstack([m.B1, m.B3]), np.eye(depth * nu, nu + m.auxiliaries)])
        self._B[nx:, nu:] = 0.0
        self._columns = np.hstack([at.u, at.z])
        self._weigh()
        real = [i for i in range(nu) if i not in m.integer_inputs and np.ptp(np.array(m.input_bounds)[:, i])]
        with np.errstate(all="ignore"):
            # A chain of integrators grows too. An input reaches every state in as many steps as there are.
            long, short = (self._recursion((), steps)[1] for steps in (N, min(N, len(self._A) + 1)))
            ratios = [self.amplification, *long / short]
            # So does rounding, if the later inputs can undo all but a sliver of what an early one costs.
            if curved := [i for i in real if self._curved[i]]:
                ratios += list((long / self._recursion(real, N)[1])[curved])
            self.amplification = self.remaining = np.nan_to_num(ratios, nan=np.inf).max()
            products = [nu + i for i in np.flatnonzero(m.B3.any(axis=0)) if i not in stages.coefficients]
            for free in (real, real + products):
                if free and self.remaining > tolerated:
                    self._try(free)

    def _weigh(self) -> None:
        """Weights that are close to the cost's. Any would give the same plans."""
        stages, m, at = self._stages, self._stages.model, self._stages.layout
        ranges = widths(m.state_bounds), np.r_[widths(m.input_bounds), widths(m.auxiliary_bounds)]
        middle = min(1, stages.horizon - 1)
        Q, R, P = (
            (part.T @ part).toarray()
            for part in (
                stages.root[:, columns] for columns in (at.x[middle], self._columns[middle], at.x[-1])
            )
        )
        typical = max((np.diag(Q) * ranges[0] ** 2).max(), (np.diag(R) * ranges[1] ** 2).max()) or 1.0
        on_states, on_decisions = (np.diag(_LEAST_WEIGHT * typical / own**2) for own in ranges)
        self._Q, self._last = (np.pad(W + on_states, (0, len(self._A) - m.states)) for W in (Q, P))
        self._R, self._curved = R + on_decisions, (np.diag(R) > 0) | (Q.any() and not stages.whole.any())

    def _recursion(self, free: Sequence[int], steps: int) -> tuple[dict[int, Any], Floats, float]:
        """The gains of these decisions, the first inputs' curvature, and how much a state still grows."""
        nx, nu, moves = self._stages.model.states, self._stages.model.inputs, set(self._stages.moves.tolist())
        held = self._A.copy()
        held[:, nx : nx + nu] += self._B[:, :nu] if self._depth else 0.0
        P, growth, gains = self._last, np.eye(len(held)), {}
        for k in range(steps - 1, 0, -1):
            A, chosen = (self._A, list(free)) if k in moves else (held, [i for i in free if i >= nu])
            spent: Floats | float = 0.0
            if chosen:
                B, R = self._B[:, chosen], self._R[np.ix_(chosen, chosen)]
                try:
                    K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
                except np.linalg.LinAlgError:
                    K = np.zeros((len(chosen), len(A)))
                gains[k], A, spent = (chosen, K), A + B @ K, K.T @ R @ K
            P, growth = self._Q + spent + A.T @ P @ A, growth @ A
        return gains, np.diag(self._R + self._B.T @ P @ self._B)[:nu], _radius(growth) ** 2

    def _try(self, free: list[int]) -> None:
        at, (gains, _, remaining) = self._stages.layout, self._recursion(free, self._stages.horizon)
        if remaining < self.remaining / 2:
            state = np.hstack([at.x[:-1], *(at.earlier_inputs(lag + 1) for lag in range(self._depth))])
            self.gains = {k: (self._columns[k, chosen], state[k], K) for k, (chosen, K) in gains.items()}
            self.remaining = remaining


def substitution(stages: Stages, feedback: Feedback, places: Ints, width: int) -> Sparse:
    """The matrix that gives each column of the layout. ``places`` is where a free one stands, or -1."""
    at, dynamics = stages.layout, stages.dynamics
    acts = dynamics.any(axis=0)
    fed_columns = [column for gain in feedback.gains.values() for column in gain[:2]]
    # Only what the states depend on is dense.
    involved = np.unique(np.concatenate([at.x, at.u, at.of_model[:, acts], *fed_columns], axis=None))
    row, free = np.searchsorted(involved, np.arange(at.size)), involved[places[involved] >= 0]
    dense = np.zeros((len(involved), len(free)))
    dense[row[free], np.arange(len(free))] = 1.0
    moves, ranges = set(stages.moves.tolist()), widths((stages.lb, stages.ub))
    with np.errstate(all="ignore"):
        for k in range(stages.horizon):
            if k not in moves:
                dense[row[at.u[k]]] = dense[row[at.u[k - 1]]]
            if k in feedback.gains:
                fed, state, K = feedback.gains[k]
                dense[row[fed]] = ranges[fed, None] * dense[row[fed]] + K @ dense[row[state]]
            dense[row[at.x[k + 1]]] = dynamics[:, acts] @ dense[row[at.of_model[k, acts]]]
    if not (sizes := np.abs(dense)).max() < 1e100:
        raise ProblemError(
            f"the plant's state grows without limit in {stages.horizon} steps: shorten the horizon"
        )
    i, j = np.nonzero(sizes > _NEGLIGIBLE * sizes.max(axis=1, keepdims=True))
    plain = np.setdiff1d(np.flatnonzero(places >= 0), involved)
    where = np.r_[involved[i], plain], places[np.r_[free[j], plain]]
    return Sparse((np.r_[dense[i, j], np.ones(len(plain))], where), shape=(at.size, width))


def _radius(matrix: Floats) -> float:
    return np.abs(np.linalg.eigvals(matrix)).max() if np.isfinite(matrix).all() else np.inf
