"""Four published hybrid control problems, ready to run."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from fabriqp.apps.checks import count
from fabriqp.apps.mpc.control.cost import Cost
from fabriqp.apps.mpc.examples.converter import power_converter
from fabriqp.apps.mpc.experiments.simulation import Scenario
from fabriqp.apps.mpc.plants.mld import MLD
from fabriqp.apps.mpc.plants.pwa import PWA, Mode
from fabriqp.support.arrays import Floats

__all__ = ["EXAMPLES", "bemporad_morari", "cartpole", "hybrid_vehicle", "power_converter"]


def bemporad_morari(horizon: int = 10) -> Scenario:
    """A state that turns by 60 degrees one way or the other, by the sign of x1, and tracks a sine.

    From Bemporad and Morari, "Control of systems integrating logic, dynamics, and constraints",
    Automatica, 1999, with the settings of the Hybrid Toolbox. Only the output has a weight.
    """
    along, across = 0.8 * np.cos(np.pi / 3), 0.8 * np.sin(np.pi / 3)
    modes = [
        Mode(A=[[along, -side * across], [side * across, along]], B=[0, 1], C=[0, 1], H=[-side, 0], K=0)
        for side in (-1, 1)
    ]
    return Scenario(
        model=PWA(modes, state_bounds=(-10, 10), input_bounds=(-1, 1)),
        cost=Cost(output=1.0),
        horizon=horizon,
        initial_state=[0, 0],
        steps=100,
        reference=np.sin(np.arange(1000) / 5),
    )


def cartpole(horizon: int = 6) -> Scenario:
    """Balance a pole that may lean on a soft wall. The cart is shoved towards the wall at step 20.

    The figures are those of Arnstrom and Axehill's BnB-DAQP study. The state is the cart's position,
    the pole's angle and their rates. The auxiliary variable is the wall's force.
    """
    rates = np.zeros((6, 6))
    rates[0, 2] = rates[1, 3] = 1
    rates[2:4, 1], rates[2:4, 4], rates[3, 5] = (10, 20), 1, -1
    A, push, wall = np.split(scipy.linalg.expm(0.1 * rates)[:4], [4, 5], axis=1)
    reach = np.array([0.5, np.pi / 10, 2, 1])
    logic = _contact_logic(reach)
    model = MLD(
        A,
        push,
        B3=wall,
        E2=logic[:, 5:7],
        E3=logic[:, 7:],
        E4=-logic[:, :4],
        E5=-logic[:, 4],
        state_bounds=(-reach, reach),
        input_bounds=(-1, 1),
        auxiliary_bounds=(0, np.inf),
    )
    tail = scipy.linalg.solve_discrete_are(A, push, np.eye(4), np.eye(1))
    return Scenario(
        model=model,
        cost=Cost(state=1.0, input=1.0, auxiliary=1e-4, terminal=tail),
        horizon=horizon,
        initial_state=[0, 0, -1, 0],
        steps=50,
        upset=lambda step, x: np.r_[x[:2], -0.7, x[3]] if step == 20 else x,
    )


def _contact_logic(reach: Floats) -> Floats:
    """Rows that are at most 0, over (x, 1, touching, pressing, force), for a spring and a damper."""
    position, angle, speed, spin, one, touching, pressing, force = np.eye(8)
    depth = angle - position - 0.5 * one
    spring = 100 * depth + 10 * (spin - speed)

    def most(signal: Floats) -> float:
        return float(np.abs(signal[:4]) @ reach + signal[4])

    return np.array(
        [
            depth - most(depth) * touching,
            -depth - most(-depth) * (one - touching),
            spring - most(spring) * pressing,
            -spring - most(-spring) * (one - pressing),
            force - most(spring) * touching,
            force - most(spring) * pressing,
            force - spring - most(-spring) * (one - pressing),
            spring - force - most(spin - speed) * (one - touching),
        ]
    )


def hybrid_vehicle(horizon: int = 72) -> Scenario:
    """Share a known demand for power between an engine and a battery, in one plan for the whole trip.

    From Takapoui, Moehle, Boyd and Bemporad, "A simple effective heuristic for embedded mixed-integer
    quadratic programming", 2020. The state is the charge and whether the engine was on. The inputs
    are the engine's power, the battery's power and the engine's switch. The auxiliary variable counts
    a start. A proof of optimality takes long, so the mid-way heuristic is the default.
    """
    slopes = np.array([5, -5, 2, -7, 6, -2, 7, -5, 8, -4]) / 100
    demand = np.cumsum(np.repeat(slopes, [40, 20, 40, 40, 20, 40, 30, 40, 30, 60]))[::5]
    full = 40.0
    model = MLD(
        [[1, 0], [0, 0]],
        [[0, -4, 0], [0, 0, 1]],
        C=[1, 0],
        # Rows: the demand is met, the engine gives power only when on, and a start is counted.
        E1=[[1, 1, 0], [-1, 0, 1], [0, 0, -1]],
        E3=[[0], [0], [-1]],
        E4=[[0, 0], [0, 0], [0, 1]],
        Ew=[[-1], [0], [0]],
        state_bounds=([0, -np.inf], [full, np.inf]),
        input_bounds=([0, -np.inf, 0], [1, np.inf, 1]),
        auxiliary_bounds=(0, 1),
        integer_inputs=[2],
    )
    cost = Cost(
        input=[1, 0, 0], input_linear=[1, 0, 1], auxiliary_linear=1, terminal=[1, 0], state_target=[full, 0]
    )
    return Scenario(
        model=model,
        cost=cost,
        horizon=horizon,
        initial_state=[full, 1],
        steps=len(demand),
        disturbance=demand,
        replan_every=len(demand) if count("horizon", horizon) >= len(demand) else 1,
        options={"method": "midway", "midway_margin": 0.3},
    )


EXAMPLES: dict[str, Callable[..., Scenario]] = {
    "bemporad-morari": bemporad_morari,
    "cartpole": cartpole,
    "power-converter": power_converter,
    "hybrid-vehicle": hybrid_vehicle,
}
