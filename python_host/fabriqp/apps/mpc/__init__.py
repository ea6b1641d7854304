"""Hybrid model predictive control: plant models, a controller and closed-loop simulation."""

from typing import Any

from fabriqp import moved
from fabriqp.apps.mpc import examples
from fabriqp.apps.mpc.control.constraints import Polytope
from fabriqp.apps.mpc.control.controller import Controller
from fabriqp.apps.mpc.control.cost import Cost
from fabriqp.apps.mpc.control.decisions import Decision, Plan, Source
from fabriqp.apps.mpc.control.observer import Observer
from fabriqp.apps.mpc.experiments.files import read_scenario
from fabriqp.apps.mpc.experiments.simulation import ClosedLoop, Scenario
from fabriqp.apps.mpc.plants.equations import Equations
from fabriqp.apps.mpc.plants.mld import MLD
from fabriqp.apps.mpc.plants.pwa import PWA, Mode
from fabriqp.apps.mpc.signals.advice import DesignWarning
from fabriqp.apps.mpc.signals.schedule import Schedule

__all__ = [
    "MLD",
    "PWA",
    "ClosedLoop",
    "Controller",
    "Cost",
    "Decision",
    "DesignWarning",
    "Equations",
    "Mode",
    "Observer",
    "Plan",
    "Polytope",
    "Scenario",
    "Schedule",
    "Source",
    "examples",
    "read_scenario",
]


def __getattr__(name: str) -> Any:
    return moved.find_name(__name__, name)  # importing this package once made its former modules attributes
