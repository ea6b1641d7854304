"""A three-level inverter that drives an induction machine, in per-unit quantities.

The model and the tail cost are those of Stellato, Geyer and Goulart, "High-speed finite control set
model predictive control for power electronics", with the figures of Stellato, Naik, Bemporad, Goulart
and Boyd, "Embedded mixed-integer quadratic optimization using the OSQP solver", ECC 2018.
"""

import numpy as np
import scipy.linalg

from fabriqp.apps.mpc.control.cost import Cost
from fabriqp.apps.mpc.experiments.simulation import Scenario
from fabriqp.apps.mpc.plants.mld import MLD
from fabriqp.support.arrays import Floats

SAMPLE_SECONDS = 25e-6
STEPS_PER_PERIOD = 800  # at 50 Hz
TARGET_HZ = 300.0

_RS, _RR, _XM, _D = 0.0108, 0.0091, 2.3489, 0.6266
_XS, _XR = 0.1493 + _XM, 0.1104 + _XM
_ROTOR_SPEED, _DC_LINK, _TORQUE_CONSTANT = 0.9911, 1.93, 1.2361
_FREQUENCY_WEIGHT, _FILTER_POLE = 5.5, 1 - 1 / 800

# The authors' tail cost x'Px + 2q'x + r for that weight. P is its upper triangle, row by row.
_TAIL_P = """
    0.449470712 -0.000514756653 -0.000112355734 0.00240787382 -0.449552293 0.00116101293 0.00146793108
    -0.000596030172 -0.000706420386 0.00303896388 0.0763757259 -0.0793569784 0.428494445 -0.00227330926
    -0.000101127698 -9.56964565e-05 -0.428570057 -4.45883101e-05 0.00121254858 -0.0010903098
    -0.00195075245 -0.0326085808 0.0345337208 0.000131329569 -6.01780798e-06 0.000148064764
    0.00227452859 1.67053931e-06 -8.31388278e-06 4.57802691e-06 8.06822471e-05 0.00482714628
    -0.00490051413 0.000115062076 -0.00241201091 0.000132146248 9.68016005e-06 -2.76951821e-06
    -4.65087367e-06 9.34747564e-05 -0.00146770596 0.00139160192 0.449643612 -0.0005509053 -0.00146768206
    0.000593855342 0.000707739503 -0.00301929843 -0.0750484357 0.0780116256 0.428654067 4.72221257e-05
    -0.00121346323 0.00108915688 0.00197774164 0.0323063176 -0.034253579 1.0205358e-05 -4.78985777e-06
    -4.60638906e-06 -2.38279698e-05 -0.00150582315 0.00152889719 9.65126062e-06 -4.45240845e-06
    -2.38977531e-06 -0.00213605777 0.00213952611 8.36269078e-06 2.91516514e-05 0.00359353379
    -0.00362285546 0.0383961781 3.42573727 -3.46413209 327.327442 -330.755102 334.22116
"""
_TAIL_Q = """
    -7.32514893e-05 4.69531019e-05 -5.81439995e-06 -0.000116025457 7.41941467e-05 -7.87494598e-05
    -1.24888236e-05 -1.74366861e-05 3.03794278e-05 0.016206844 0.181718884 4.37847678e-05
"""
_TAIL_R = -0.399434759


def power_converter(horizon: int = 2) -> Scenario:
    """Track a sinusoidal current at rated torque, with each device switching at 300 Hz on average.

    The inputs are three switch positions in {-1, 0, 1}, and a binary flags each change of one.
    The state is the stator current (2), the rotor flux (2), the current's reference (2), the last
    positions (3), a filter of the switching frequency over its target (2), and the number 1.
    """
    upper = np.zeros((12, 12))
    upper[np.triu_indices(12)] = np.array(_TAIL_P.split(), float)
    cost = Cost(
        output=1.0,
        terminal=upper + np.triu(upper, 1).T,
        terminal_linear=2 * np.array(_TAIL_Q.split(), float),
        terminal_constant=_TAIL_R,
        discount=0.95,
    )
    return Scenario(
        model=_model(), cost=cost, horizon=horizon, initial_state=_rated_state(), steps=STEPS_PER_PERIOD
    )


def _drive() -> Floats:
    """One sample of the current, the flux and the reference, as a map of those and the switches."""
    eye, turn = np.eye(2), np.array([[0.0, -1.0], [1.0, 0.0]])
    rotor, stator = _RR / _XR, (_RS * _XR**2 + _RR * _XM**2) / (_XR * _D)  # inverse time constants
    clarke = np.array([[2, -1, -1], [0, np.sqrt(3), -np.sqrt(3)]]) / 3
    rates = np.zeros((9, 9))
    rates[0:2, 0:4] = np.hstack([-stator * eye, _XM / _D * (rotor * eye - _ROTOR_SPEED * turn)])
    rates[2:4, 0:4] = np.hstack([_XM * rotor * eye, _ROTOR_SPEED * turn - rotor * eye])
    rates[4:6, 4:6] = turn
    rates[0:2, 6:9] = _XR * _DC_LINK / (2 * _D) * clarke
    return scipy.linalg.expm(2 * np.pi / STEPS_PER_PERIOD * rates)[:6]


def _model() -> MLD:
    drive, eye, pole = _drive(), np.eye(3), _FILTER_POLE
    A = scipy.linalg.block_diag(drive[:, :6], 0 * eye, [[pole, 0], [1 - pole, pole]], 1)
    on_flags = np.zeros((12, 3))
    on_flags[9] = (1 - pole) / (12 * SAMPLE_SECONDS * TARGET_HZ)  # twelve devices share the changes
    state = np.eye(12)
    return MLD(
        A,
        np.vstack([drive[:, 6:], eye, 0 * eye]),
        B2=on_flags,
        C=np.vstack([state[0:2] - state[4:6], _FREQUENCY_WEIGHT * (state[11] - state[10])]),
        # |u - last u| <= flag, which also forbids a jump from -1 to 1
        E1=np.vstack([-eye, eye]),
        E2=np.vstack([-eye, -eye]),
        E4=np.vstack([state[6:9], -state[6:9]]),
        input_bounds=(-1, 1),
        integer_inputs=[0, 1, 2],
    )


def _rated_state() -> Floats:
    """The steady state at unit torque, with a unit stator flux along the first axis."""
    across = -_D / (_XM * _TORQUE_CONSTANT)
    flux = np.array([(_XM + np.sqrt(_XM**2 - (2 * _XS * across) ** 2)) / (2 * _XS), across])
    current = (np.array([_XR, 0.0]) - _XM * flux) / _D
    return np.r_[current, flux, current, np.zeros(3), np.ones(3)]
