"""Training the ensemble's networks."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from safe_io_gym._backup import hyperparameters as hp
from safe_io_gym._backup.ensemble import MEMBERS, Ensemble
from safe_io_gym._backup.learning import (
    Optimiser,
    array,
    finished,
    new_network,
    plain_torch,
    standardiser,
    tensor,
)
from safe_io_gym._backup.linear_members import affine_predictor, mean_error, uncalibrated
from safe_io_gym._backup.log import SELECTION, Windows, focused
from safe_io_gym._base.arrays import Array
from safe_io_gym._data.scaled_limits import ScaledLimits
from safe_io_gym._data.windows import per_sample
from safe_io_gym._interfaces.network import Network

_RIDGE = 1e-4  # of the affine part, which then takes no pair of collinear signals for an effect
_SHARPNESS = 3.0  # of the first layer at the start, so that it can soon fit a contact
_END_ZONES = (0.01, 0.4)  # the range of their widths, as shares of an input's
_LOG_SPREADS = (-6.0, 2.0)  # a spread's range, against the affine part's mean error
_ROUND = 100  # training steps between two looks at the errors in all windows
_REDRAWS = 3.0  # the weight, in usual windows, that each look adds for twice the allowed error


class _Residuals:
    """What the affine predictor leaves, as a standardised problem: from `Z` to `R`."""

    def __init__(self, limits: ScaledLimits, windows: Windows) -> None:
        self._p = limits.p
        self._slot = limits.m * (windows.t_ini - 1)
        self._u_box = np.array(limits.u_box)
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

    def newest_input(self, index: int) -> tuple[int, Array]:
        """Return the column of `Z` that holds an input, and its values at the input's limits."""
        column = self._slot + index
        return column, self._shift[column] + self._M[column, column] * self._u_box[:, index]

    def member(self, trained: Network) -> Network:
        """Return the member that a network on this problem stands for."""
        units = np.append(self.scale * self._modelled, np.ones(self._p))
        f = trained.after(self._M, self._shift).times(units)
        A = f.A + np.hstack([self.affine.A, 0 * self.affine.A])
        return replace(f, A=A, b=f.b + np.append(self.affine.b, np.log(self.scale)))


@torch.no_grad()
def _sharpen(stack: Network, problem: _Residuals, m: int, rng: np.random.Generator) -> None:
    """Steepen the first layer, and let a quarter of it start as bends at the inputs' ends.

    A shield often acts there, and an actuator is least linear there, as is a valve that is nearly
    shut. Each member has its own bends, so the members disagree where the log does not tell.
    """
    W1, b1 = stack.hidden[:2]
    W1 *= _SHARPNESS
    b1 *= _SHARPNESS
    for member, unit in np.ndindex(MEMBERS, stack.width // 4):
        column, ends = problem.newest_input(unit // 2 % m)
        end, other = np.roll(ends, unit)
        zone = (end - other) * np.exp(rng.uniform(*np.log(_END_ZONES)))
        slope = 6 / zone if zone else 0.0  # hardswish bends from -3 to 3
        W1[member, :, unit] = 0.0
        W1[member, column, unit] = slope
        b1[member, 0, unit] = 3 - slope * end


def _predict(stack: Network, mask: Tensor, Z: Tensor) -> tuple[Tensor, Tensor]:
    """Return each member's mean and spread. The hidden layers read only the inputs in `mask`."""
    masked = replace(stack, hidden=(stack.hidden[0] * mask, *stack.hidden[1:]))
    mean, log_spread = masked(Z.expand(MEMBERS, -1, -1)).chunk(2, -1)
    return mean, log_spread.clamp(*_LOG_SPREADS).exp()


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
    beyond = np.abs(sides - (low + high) / 2) > hp.COVER[1] * (high - low) / 2
    prices = np.where((beyond & np.isfinite(sides)).any(axis=0), 10, 1)
    mask = torch.ones(Z.shape[1], 1)
    for output in np.argsort(-prices, kind="stable").tolist():
        price = int(prices[output])
        allowed = surprise(mask, price) + 4 * hp.NEGLIGIBLE * price
        mask[output - limits.p] = 0.0
        mask[output - limits.p] = (surprise(mask, price) > allowed).any()
    return mask


class _Draws:
    """Each member's windows for training. Those that have surprised it get extra weight.

    A network leaves a rare event unlearned, as a slow touch of a joint's stop, and is yet sure of
    itself there. Most such events lie outside the limits, so those windows count too. Only an error
    that no spread could cover is left alone, as in a crash.
    """

    def __init__(self, limits: ScaledLimits, windows: Windows, scale: Array) -> None:
        self._weights = windows.weights
        self._limited = limits.limited
        self._reserve = hp.RESERVE / 2 / scale  # what is left of it in a first step
        self._extra = np.zeros((MEMBERS, len(windows.ends)))

    def note(self, errors: Array, spreads: Array) -> None:
        """Note by how much the errors exceed those that a barrier allows for."""
        excess = errors / (hp.FACTOR[0] * spreads + self._reserve) - 1
        counted = self._limited & (errors < np.exp(_LOG_SPREADS[1]))
        self._extra += _REDRAWS * excess.max(-1, where=counted, initial=0.0) / len(self._weights)

    def batches(self, rng: np.random.Generator) -> Iterator[Tensor]:
        """Yield the places of a batch for each member. Each round heeds what was noted before."""
        while True:
            totals = self._extra.sum(axis=1, keepdims=True)
            weights = self._weights + self._extra / np.maximum(totals / hp.REPLAY, 1)
            draws = [rng.choice(len(p), (_ROUND, hp.BATCH), p=p / p.sum()) for p in weights]
            yield from torch.from_numpy(np.stack(draws, axis=1))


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
    stack = new_network(Z.shape[1], width, 2 * limits.p, rng, (MEMBERS,))
    _sharpen(stack, problem, limits.m, rng)
    optimiser = Optimiser(stack, steps)
    mask = torch.ones(Z.shape[1], 1)
    noise_size = torch.zeros(limits.p)
    importance = tensor(focused(limits.limited & limits.modelled))
    draws = _Draws(limits, training, problem.scale)
    for step, rows in zip(range(steps), draws.batches(rng), strict=False):
        noise = tensor(rng.standard_normal((hp.BATCH, limits.p))) * noise_size
        mean, spread = _predict(stack, mask, Z[rows] + noise @ on_inputs)
        error = (R[rows] + noise @ on_targets - mean).abs()
        # Laplace's likelihood, weighted by the spread, so that hard rows count in full.
        loss = ((error / spread + spread.log()) * spread.detach()).mean((0, 1)) @ importance
        if step < steps // 3:
            W1, _, W2, _, W3 = stack.hidden
            others = (W2.square().sum() + W3.square().sum()) / width  # or they would just grow
            loss = loss + hp.SPARSITY * (W1.norm(dim=2).sum() + others) / MEMBERS
        optimiser.step(loss)
        if (step + 1) % _ROUND == 0 and step + 1 < steps:
            with torch.no_grad():
                mean, spread = _predict(stack, mask, Z)
            errors = np.abs(array(R - mean))
            noise_size = tensor(hp.INPUT_NOISE * weights @ errors.mean(axis=0))
            draws.note(errors, array(spread))
        if step == steps // 3:
            mask = _needed_inputs(stack, problem, limits, windows)
    stack = replace(stack, hidden=(stack.hidden[0] * mask, *stack.hidden[1:]))
    members = [finished(stack, k) for k in range(MEMBERS)]
    log_spread_range = np.add.outer(_LOG_SPREADS, np.log(problem.scale))
    return uncalibrated(limits, [*map(problem.member, members)], log_spread_range, problem.affine)
