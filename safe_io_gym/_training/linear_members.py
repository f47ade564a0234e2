"""Least squares on a log's windows: the linear ensemble, and the start of every network."""

import numpy as np

from safe_io_gym._backup.ensemble import MEMBERS, Ensemble
from safe_io_gym._base.arrays import Array
from safe_io_gym._base.tolerances import FEASIBLE
from safe_io_gym._data.scaled_limits import ScaledLimits
from safe_io_gym._data.windows import per_sample
from safe_io_gym._identification.regression import FLOAT32_ERROR
from safe_io_gym._interfaces.network import Network
from safe_io_gym._training.log import Windows


def least_squares(X: Array, Y: Array, weights: Array, ridge: float = 1e-13) -> Network:
    """Return the weighted affine fit. `ridge` is relative to each column's own spread."""
    weights = weights / weights.sum()
    x_mean = weights @ X
    y_mean = weights @ Y
    root = np.sqrt(weights)[:, None]
    X, Y = root * (X - x_mean), root * (Y - y_mean)
    spread = np.linalg.norm(X, axis=0) + FEASIBLE
    X = X / spread
    A = np.linalg.solve(X.T @ X + ridge * np.eye(X.shape[1]), X.T @ Y) / spread[:, None]
    return Network(A, y_mean - x_mean @ A)


def affine_predictor(
    limits: ScaledLimits, windows: Windows, weights: Array, ridge: float = 1e-13
) -> Network:
    """Fit the outputs' changes. Parameters bear on nothing, and disturbances return to zero."""
    p = limits.p
    parameters = per_sample(
        np.append(np.zeros(limits.m), limits.parameters), limits.m, windows.t_ini
    )
    change = (windows.Y - windows.X[:, -p:]) * ~limits.parameters
    f = least_squares(windows.X * (1 - parameters), change, weights, ridge)
    A = f.A + np.eye(len(f.A))[:, -p:]
    return Network(A * ~limits.disturbed, f.b * ~limits.disturbed)


def mean_error(f: Network, windows: Windows) -> Array:
    """Return each output's mean error. It is never below the rounding of a reading."""
    return np.asarray(windows.weights @ np.abs(windows.Y - f(windows.X)) + FLOAT32_ERROR)


def uncalibrated(
    limits: ScaledLimits, members: list[Network], log_spread_range: Array, affine: Network
) -> Ensemble:
    """Return an ensemble whose error bound and steady gain are yet to be measured."""
    t_ini = len(affine.A) // limits.channels
    gain = np.zeros((limits.p, limits.m))
    return Ensemble(
        limits, t_ini, np.ones(limits.p), tuple(members), log_spread_range, affine, gain
    )


def linear_ensemble(limits: ScaledLimits, windows: Windows, rng: np.random.Generator) -> Ensemble:
    """Fit each member with random weights on the rows (Rubin's Bayesian bootstrap).

    The members come in pairs about the fit to all rows, so that their mean is that fit.
    """
    weights = windows.weights
    affine = affine_predictor(limits, windows, weights)
    log_spread = np.log(mean_error(affine, windows))
    members = []
    for _ in range(MEMBERS // 2):
        other = affine_predictor(limits, windows, weights * rng.exponential(size=len(weights)))
        for A, b in (other.arrays, (2 * affine.A - other.A, 2 * affine.b - other.b)):
            members.append(Network(np.hstack([A, 0 * A]), np.append(b, log_spread)))
    return uncalibrated(limits, members, np.array([log_spread, log_spread]), affine)
