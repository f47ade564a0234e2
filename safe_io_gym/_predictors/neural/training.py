"""Training a network on what a linear predictor leaves unexplained."""

import numpy as np
import torch

from safe_io_gym._base.arrays import Mask
from safe_io_gym._base.tolerances import FEASIBLE
from safe_io_gym._predictors.hankel import per_sample
from safe_io_gym._predictors.network import Network
from safe_io_gym._predictors.neural.holdout import CAUTION, JOLT, Windows, linear_fit, robust_fit
from safe_io_gym._predictors.neural.torch_network import (
    Trainee,
    features,
    forward,
    one_thread,
    tensor,
)

_BATCH, _RATE = 256, 1e-2
_KNEE = 0.05  # of the linear error: the loss is linear beyond it, so rare jolts do not dominate
_RIDGE = 1e-6
_SLIGHT = 3e-3  # scaled; else a rare region is given up, for digits that the common one can spare


def refitted(f: Network, windows: Windows) -> Network:
    """Return `f` with its last layer and affine part solved for."""
    X, n = np.hstack([windows.X, f.features(windows.X)]), windows.X.shape[1]
    last = robust_fit(X, windows, _RIDGE, CAUTION, _SLIGHT)
    return Network(last.A[:n], last.b, (*f.hidden[:-1], last.A[n:]))


def trained(
    windows: Windows, m: int, channels: Mask, steps: int, rng: np.random.Generator
) -> Network:
    """Return a predictor whose network sees only these channels. The others act linearly."""
    X, Y, weights = windows.X, windows.Y, windows.weights
    residuals = Y - linear_fit(windows)(X)
    residuals /= 2 * np.average(np.abs(residuals), axis=0, weights=weights) + FEASIBLE
    used = per_sample(channels.astype(float), m, windows.t_ini) > 0
    D, shift = features(X, weights, m, windows.t_ini, used)
    width = 32 if len(channels) <= 4 else 64 if len(channels) <= 10 else 96
    trainee, inputs, targets = (
        Trainee(D, shift, width, Y.shape[1], rng),
        tensor(X @ D + shift),
        tensor(residuals),
    )
    danger = tensor(windows.danger)
    batches = iter(torch.as_tensor(rng.choice(len(X), (steps, _BATCH), p=weights / weights.sum())))

    def loss(_: float) -> torch.Tensor:
        rows = next(batches)
        errors = targets[rows] - forward(trainee.weights, inputs[rows])
        jolts = (errors * danger[rows] - JOLT * errors.detach().abs().median(dim=0).values).relu()
        return (
            torch.nn.functional.smooth_l1_loss(errors, 0 * errors.detach(), beta=_KNEE)
            + CAUTION * jolts.mean()
        )

    with one_thread():
        trainee.descend(loss, steps, _RATE)
    return refitted(trainee.network(), windows)
