"""The linear programs behind a PWA plant's region checks, against SciPy's solver."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

import fabriqp
from fabriqp.apps.mpc.plants.regions import Regions


@pytest.mark.parametrize("free", [False, True])
def test_the_furthest_point_is_found_in_any_units(free, monkeypatch):
    results, real = [], fabriqp.solve
    monkeypatch.setattr(fabriqp, "solve", lambda *a, **k: results.append(real(*a, **k)) or results[-1])
    for seed in range(60):
        rng = np.random.default_rng(seed)
        whole, unit = np.array([False, False, not free, False]), np.r_[10 ** rng.uniform(-5, 5, 2), 1, 1]
        box = np.array([[-2.0, -2, -2, 1], [2, 2, 2, 1]])
        regions = Regions(
            [np.zeros((0, 4))], np.zeros((1, 2, 4)), box * unit, np.array([2]), np.flatnonzero(whole)
        )
        rows, direction = rng.normal(size=(5, 4)), rng.normal(size=4) * (not free)
        box[:, :3] *= np.inf if free else 1

        point = regions._furthest(direction / unit, rows / unit, box * unit, whole)
        peer = milp(
            -direction, constraints=LinearConstraint(rows, ub=0), bounds=Bounds(*box), integrality=whole
        )
        assert (point is None) == (peer.x is None), f"seed {seed}"
        if point is not None:
            assert direction @ (point / unit) == pytest.approx(-peer.fun, rel=2e-4, abs=1e-6)
            assert (rows @ (point / unit)).max() < 1e-6
    assert {result.status for result in results} == {"optimal", "infeasible"}
