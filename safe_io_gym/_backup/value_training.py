"""Training the safety value of a backup policy, on the ensemble."""

from dataclasses import replace

import numpy as np
import torch

from safe_io_gym._backup import hyperparameters as hp
from safe_io_gym._backup.barrier import Barrier
from safe_io_gym._backup.learning import Optimiser, finished, new_network, plain_torch, tensor
from safe_io_gym._backup.policy_training import feature_units
from safe_io_gym._base.arrays import Array
from safe_io_gym._interfaces.network import Network

_LOST = -0.5  # a margin below this counts as no worse
_MOST_STRETCHES = 15
_MOST_LOST = 0.2  # of the states; more than a long stop accounts for


def _least_margins_later(barrier: Barrier, xi: Array, rng: np.random.Generator) -> Array:
    """Follow the policy with no random errors, for as long as a state's margins reach new lows.

    With such errors, any state would break a limit in the end. If many do so even without, the
    long run shows only the predictor's drift, and just its first stretch counts.
    """
    exact = replace(barrier, model=barrier.model.without_errors())
    lows = [barrier.margins(xi)]
    inside = (lows[0] >= 0).all(axis=1)
    rows = np.arange(len(xi))
    while len(rows) and len(lows) <= _MOST_STRETCHES:
        rows = np.resize(rows, -(-len(rows) // hp.MEMBERS) * hp.MEMBERS)
        least = lows[-1].copy()
        for after in exact.random_course(xi[rows], hp.LOOKAHEAD, rng):
            least[rows] = np.minimum(least[rows], barrier.margins(after))
        xi[rows] = after
        sinking = (least < np.minimum(lows[-2:][0], 1) - hp.RESERVE[0]).any(axis=1)
        rows = np.flatnonzero(sinking & (least > _LOST).all(axis=1))
        lows.append(least)
        if np.sum(inside & (least < 0).any(axis=1)) > _MOST_LOST * inside.sum():
            return np.asarray(lows[1])
    return np.asarray(lows[-1])


@plain_torch()
def trained_value(barrier: Barrier, starts: Array, rng: np.random.Generator) -> Network:
    """Learn how much more of each margin the barrier's policy will lose, by quantile regression.

    The target is the least margin left on a random course from each start, and after it.
    """
    M, shift = feature_units(barrier, starts)
    Z = []
    margins = []
    for xi in barrier.random_course(starts, hp.LOOKAHEAD, rng):
        Z.append(tensor(barrier.simulator.features(xi) @ M + shift))
        margins.append(barrier.margins(xi))
    margins.append(_least_margins_later(barrier, xi, rng))
    least = tensor(np.minimum.accumulate(margins[::-1])[::-1].clip(_LOST))
    usable = np.argwhere(np.min(margins[: hp.LOOKAHEAD // 2], axis=-1) > _LOST)
    features = torch.stack(Z[: hp.LOOKAHEAD // 2])
    present = tensor(margins)
    value = new_network(len(M), hp.POLICY_WIDTH, present.shape[-1], rng)
    optimiser = Optimiser(value, 2 * hp.POLICY_STEPS)
    for _ in range(2 * hp.POLICY_STEPS if len(usable) else 0):
        at = tuple(torch.from_numpy(usable[rng.integers(len(usable), size=4 * hp.BATCH)]).T)
        loss = value(features[at])
        expected = present[at] - loss
        optimism = expected - least[at]
        harmless = (optimism < 0) & ((loss < 0) | (expected > 1) | (least[at] <= _LOST))
        pinball = torch.maximum(hp.PESSIMISM * optimism, (hp.PESSIMISM - 1) * optimism)
        optimiser.step((pinball * ~harmless).mean(), clipped=True)
    return finished(value).after(M, shift).times(hp.INFLATE)
