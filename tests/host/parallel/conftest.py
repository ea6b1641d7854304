import numpy as np
import pytest

import fabriqp
from fabriqp.bench.families import ternary
from fabriqp.engines.sphere import method as sphere
from fabriqp.engines.switches import pattern
from fabriqp.search.subtrees import Declined


@pytest.fixture(autouse=True)
def small_boxes(monkeypatch):
    """So that a tree that ``nnls`` can check takes many jobs of enumeration."""
    monkeypatch.setattr(sphere, "ALLOWANCE", 0)
    monkeypatch.setattr(sphere, "LEAST_ALLOWANCE", 20_000)


@pytest.fixture
def greedy_step(monkeypatch):
    """Leaves switched variables to the greedy step."""

    def decline(model):
        raise Declined("not today", final=True)

    monkeypatch.setattr(pattern, "recognise", decline)


@pytest.fixture(scope="session")
def deep():
    """A problem of some ten thousand nodes, and its optimum."""
    problem = ternary(np.random.default_rng(1), 36)
    return problem, fabriqp.solve(problem, engine="nnls", rel_gap=0).objective
