"""Outputs that are linear but for walls and contacts, which only ever hold them back.

A network would learn to expect a wall wherever the log happens to have met one, and the filter
would then count on it to brake. So such an output is predicted as if there were none.
"""

import numpy as np

from safe_io_gym._base.arrays import Array, Mask
from safe_io_gym._predictors.linear.regression import FLOAT32_ERROR
from safe_io_gym._predictors.network import Network
from safe_io_gym._predictors.neural.holdout import Windows, least_squares

_ROUNDS = 12
_ROWS_A_COEFFICIENT = 20
_INLIERS = 0.3  # the share of the windows that weigh in full
_EXACT = 3e-3  # the median error of a linear output
_APART = 30.0  # the mean error near the limits is this many times that, where there are walls
_HARMFUL = 0.1  # the share of that error which may lead towards a limit


def _majority_fit(X: Array, y: Array) -> Network:
    """Return the linear law that most of these windows obey."""
    weights = np.ones(len(X))
    for _ in range(_ROUNDS):
        f = least_squares(X, y[:, None], weights)
        errors = np.abs(y - f(X)[:, 0])
        weights = np.maximum(errors / (np.quantile(errors, _INLIERS) + FLOAT32_ERROR), 1.0) ** -2
    return f


def without_walls(windows: Windows, limited: Mask) -> tuple[Windows, Mask, bool]:
    """Return the windows as they would end with no walls, and the outputs that have some.

    Also say whether every limited output is then linear, so that no longer window is of use.
    """
    Y, walled, linear = windows.Y.copy(), np.zeros(len(limited), dtype=bool), True
    for output in np.flatnonzero(limited):
        far = windows.danger[:, output] != 0  # the law that counts is the one that leads there
        if far.sum() < _ROWS_A_COEFFICIENT * windows.X.shape[1]:
            linear = False
            continue
        predicted = _majority_fit(windows.X[far], Y[far, output])(windows.X)[:, 0]
        errors = Y[:, output] - predicted
        usual, near = np.median(np.abs(errors[far])), np.abs(errors[windows.near]).mean()
        harmful = np.maximum(errors * windows.danger[:, output], 0.0)[windows.near].mean()
        linear &= bool(usual < _EXACT)
        if usual < _EXACT < near and near > _APART * usual and harmful < _HARMFUL * near:
            Y[:, output], walled[output] = predicted, True
    return windows._replace(Y=Y), walled, linear
