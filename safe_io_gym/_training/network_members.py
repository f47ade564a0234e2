"""Training the ensemble's networks."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from safe_io_gym._backup import hyperparameters as hp
from safe_io_gym._backup.ensemble import MEMBERS, Ensemble
from safe_io_gym._base.arrays import Array
from safe_io_gym._data.scaled_limits import ScaledLimits
from safe_io_gym._data.windows import per_sample
from safe_io_gym._interfaces.network import Network
from safe_io_gym._training.learning import (
    Optimiser,
    array,
    finished,
    new_network,
    plain_torch,
    standardiser,
    tensor,
)
from safe_io_gym._training.linear_members import affine_predictor, mean_error, uncalibrated
from safe_io_gym._training.log import SELECTION, Windows, focused

_RIDGE = 1e-4  # of the affine part, which then takes no pair of collinear signals for an effect
_ROUND = 100  # training steps for which the rows are drawn, and the errors are measured
_LOOK = 2 * _ROUND  # and those between two looks for surprising rows


class _Residuals:
    """What the affine predictor leaves, as a standardised problem: from `Z` to `R`."""

    def __init__(self, limits: ScaledLimits, windows: Windows) -> None:
        self._p = limits.p
        self.affine = affine_predictor(limits, windows, windows.weights, _RIDGE)
        self._modelled = limits.modelled
        self.scale = mean_error(self.affine, windows)
        read = per_sample(np.append(np.ones(limits.m), ~limits.parameters), limits.m, windows.t_ini)
        self._M, self._shift = standardiser(
            windows.X * read, windows.weights, limits.m, limits.p, windows.t_ini
        )

    def of(self, windows: Windows) -> tuple[Tensor, Tensor]:
        """Return `Z` and `R`."""
        errors = (windows.Y - self.affine(windows.X)) * self._modelled
        return tensor(windows.X @ self._M + self._shift), tensor(errors / self.scale)

    def noise_effects(self) -> tuple[Tensor, Tensor]:
        """Return how `Z` and `R` change if the newest outputs are off by a row of `R`'s units."""
        size = (self.scale * self._modelled)[:, None]
        p = self._p
        return tensor(size * self._M[-p:]), tensor(-size * self.affine.A[-p:] / self.scale)

    def member(self, trained: Network) -> Network:
        """Return the member that a network on this problem stands for."""
        units = np.append(self.scale * self._modelled, np.ones(self._p))
        f = trained.after(self._M, self._shift).times(units)
        A = f.A + np.hstack([self.affine.A, 0 * self.affine.A])
        return replace(f, A=A, b=f.b + np.append(self.affine.b, np.log(self.scale)))


def _predict(stack: Network, mask: Tensor, Z: Tensor) -> tuple[Tensor, Tensor]:
    """Return each member's mean and spread. The hidden layers read only the inputs in `mask`."""
    masked = replace(stack, hidden=(stack.hidden[0] * mask, *stack.hidden[1:]))
    mean, log_spread = masked(Z.expand(MEMBERS, -1, -1)).chunk(2, -1)
    return mean, log_spread.clamp(*hp.LOG_SPREADS).exp()


def _needed_inputs(
    stack: Network, problem: _Residuals, limits: ScaledLimits, windows: Windows
) -> Tensor:
    """Mask each output's level that the likelihood of the selection's windows can do without.

    A network that reads a position learns the log's places by heart, and fails at new ones. So an
    output whose limits lie well beyond the log goes first, and for a tenfold price.
    """
    selection = windows.where(windows.fold == SELECTION)
    Z, R = problem.of(selection)
    weights = tensor(selection.weights)
    negligible = tensor(hp.NEGLIGIBLE * windows.change / problem.scale)

    def surprise(mask: Tensor, price: int) -> Tensor:
        mean, spread = (x.detach().mean(0) for x in _predict(stack, mask, Z))
        spread = spread + price * negligible
        return weights @ (((R - mean).abs() / spread).clamp(max=10) + spread.log())

    low, high = windows.Y.min(axis=0), windows.Y.max(axis=0)
    sides = np.array(limits.box)[:, limits.m :]
    beyond = np.abs(sides - (low + high) / 2) > hp.TRUSTED_RANGE[1] * (high - low) / 2
    prices = np.where((beyond & np.isfinite(sides)).any(axis=0), 10, 1)
    mask = torch.ones(Z.shape[1], 1)
    for output in np.argsort(-prices, kind="stable").tolist():
        price = int(prices[output])
        allowed = surprise(mask, price) + 4 * hp.NEGLIGIBLE * price
        mask[output - limits.p] = 0.0
        mask[output - limits.p] = (surprise(mask, price) > allowed).any()
    return mask


def _surprises(mean: Tensor, spread: Tensor, R: Tensor, slack: Array) -> Array:
    """Return by how much each row's errors exceed the spreads that a barrier allows, and a `slack`.

    A network leaves a rare event unlearned, as a slow touch of a joint's stop, and is yet sure of
    itself there. An error that no spread could cover, as in a crash, is left alone.
    """
    errors = array((R - mean).abs())
    excess = errors / (hp.FACTOR[0] * array(spread) + slack) - 1
    counted = errors < np.exp(hp.LOG_SPREADS[1])
    return np.asarray(excess.max(-1, where=counted, initial=0.0).mean(0))


@plain_torch()
def network_ensemble(
    limits: ScaledLimits, windows: Windows, width: int, steps: int, rng: np.random.Generator
) -> Ensemble:
    """Train each member on its own draws, for the median output and the mean error about it."""
    training = windows.training
    weights = training.weights
    problem = _Residuals(limits, training)
    Z, R = problem.of(training)
    on_inputs, on_targets = problem.noise_effects()
    first = new_network(Z.shape[1], width, 2 * limits.p, rng, (MEMBERS,))
    for layer in first.hidden[:2]:
        layer *= hp.SHARPNESS
    optimiser = Optimiser(first, steps)
    stack = optimiser.network
    mask = torch.ones(Z.shape[1], 1)
    errors = torch.zeros(limits.p)  # summed over a round
    importance = tensor(focused(limits.limited & limits.modelled))
    slack = np.where(limits.limited, hp.RESERVE / 2 / problem.scale, np.inf)
    extra = np.zeros(len(Z))  # weight, for the surprising rows
    for step in range(steps):
        if step and step % _LOOK == 0:
            with torch.no_grad():
                extra += hp.REPLAY[0] * _surprises(*_predict(stack, mask, Z), R, slack) / len(Z)
        if step % _ROUND == 0:
            p = weights + extra / max(extra.sum() / hp.REPLAY[1], 1)
            draws = torch.from_numpy(rng.choice(len(Z), (_ROUND, MEMBERS, hp.BATCH), p=p / p.sum()))
            noises = tensor(rng.standard_normal((_ROUND, hp.BATCH, limits.p)))
            noises *= hp.INPUT_NOISE * errors / _ROUND
            errors = torch.zeros(limits.p)
        rows = draws[step % _ROUND]
        noise = noises[step % _ROUND]
        mean, spread = _predict(stack, mask, Z[rows] + noise @ on_inputs)
        error = (R[rows] + noise @ on_targets - mean).abs()
        # Laplace's likelihood, weighted by the spread, so that hard rows count in full.
        loss = ((error / spread + spread.log()) * spread.detach()).mean((0, 1)) @ importance
        if step < steps // 3:
            W1, _, W2, _, W3 = stack.hidden
            others = (W2.square().sum() + W3.square().sum()) / width  # or they would just grow
            loss = loss + hp.SPARSITY * (W1.norm(dim=2).sum() + others) / MEMBERS
        optimiser.step(loss)
        errors += spread.detach().mean((0, 1))
        if step == steps // 3:
            mask = _needed_inputs(stack, problem, limits, windows)
    stack = replace(stack, hidden=(stack.hidden[0] * mask, *stack.hidden[1:]))
    members = [finished(stack, k) for k in range(MEMBERS)]
    log_spread_range = np.add.outer(hp.LOG_SPREADS, np.log(problem.scale))
    return uncalibrated(limits, [*map(problem.member, members)], log_spread_range, problem.affine)
