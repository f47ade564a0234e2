"""The named plants."""

from typing import Any

import numpy as np
from scipy.linalg import expm

from safe_io_gym._base.arrays import Array, check_count, check_number
from safe_io_gym.envs._linear import MAX_STATES, LinearPlant


def _sampled(A: Array, B: Array, period: float) -> tuple[Array, Array]:
    """Discretise with a zero-order hold."""
    n, m = B.shape
    held = expm(check_number("period", period) * np.block([[A, B], [np.zeros((m, n + m))]]))
    return np.asarray(held[:n, :n], dtype=float), np.asarray(held[:n, n:], dtype=float)


def double_integrator(*, delay: int = 2, period: float = 0.1, **options: Any) -> LinearPlant:
    """The paper's plant: a position driven by a delayed acceleration, both limited to ±1."""
    period = check_number("period", period)
    return LinearPlant([[1.0, period], [0.0, 1.0]], [0, period], [1, 0], delay=delay, **options)


def quadruple_tank(
    *, minimum_phase: bool = True, period: float = 5.0, **options: Any
) -> LinearPlant:
    """Two pumps (V) and the levels (cm) of the two lower of four tanks, linearised.

    The parameters are from K. H. Johansson, "The quadruple-tank process", IEEE Transactions on
    Control Systems Technology 8(3), 2000. The limits, ±1 V and ±2 cm, are ours.
    """
    areas = np.array([28.0, 32.0, 28.0, 32.0])
    if minimum_phase:
        lags = (62, 90, 23, 30)
        k1, k2 = 3.33, 3.35
        g1, g2 = 0.70, 0.60
        levels = np.array([12.4, 12.7])
        volts = 3.0
    else:
        lags = (63, 91, 39, 56)
        k1, k2 = 3.14, 3.29
        g1, g2 = 0.43, 0.34
        levels = np.array([12.6, 13.0])
        volts = 3.15
    A = np.diag(-1 / np.array(lags))
    A[0, 2] = areas[2] / (areas[0] * lags[2])
    A[1, 3] = areas[3] / (areas[1] * lags[3])
    B = np.array([[g1 * k1, 0], [0, g2 * k2], [0, (1 - g2) * k2], [(1 - g1) * k1, 0]])
    limits = {"u_limits": (volts - 1, volts + 1), "y_limits": (levels - 2, levels + 2)}
    return LinearPlant(
        *_sampled(A, B / areas[:, None], period),
        np.eye(2, 4),
        u_offset=volts,
        y_offset=levels,
        **{**limits, **options},
    )


def mass_spring_chain(
    *, masses: int = 3, inputs: int | None = None, period: float = 0.5, **options: Any
) -> LinearPlant:
    """Unit masses in a row between two walls, joined by unit springs and lightly damped.

    A force acts on `inputs` evenly spread masses (by default 2 in 5), and the positions of those
    masses are the outputs. Forces are limited to ±1.5 and positions to ±1.
    """
    masses = check_count("masses", masses, 1, MAX_STATES // 2)
    inputs = check_count("inputs", -(-2 * masses // 5) if inputs is None else inputs, 1, masses)
    eye = np.eye(masses)
    springs = 2 * eye - np.eye(masses, k=1) - np.eye(masses, k=-1)
    driven = eye[np.round(np.linspace(0, masses - 1, inputs)).astype(int)]
    A = np.block([[0 * eye, eye], [-springs, -0.1 * eye]])
    return LinearPlant(
        *_sampled(A, np.vstack([0 * driven.T, driven.T]), period),
        np.hstack([driven, 0 * driven]),
        **{"u_limits": (-1.5, 1.5), **options},
    )
