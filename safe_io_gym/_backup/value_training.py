"""Training the safety value of a backup policy, on the ensemble."""

import numpy as np
import torch

from safe_io_gym._backup import hyperparameters as hp
from safe_io_gym._backup.barrier import Barrier
from safe_io_gym._backup.learning import (
    Optimiser,
    array,
    finished,
    new_network,
    plain_torch,
    tensor,
)
from safe_io_gym._backup.policy_training import WORST_USE, feature_units
from safe_io_gym._base.arrays import Array
from safe_io_gym._interfaces.network import Network


@plain_torch()
def trained_value(barrier: Barrier, starts: Array, rng: np.random.Generator) -> Network:
    """Learn how much more of each margin the barrier's policy will lose, by fitted value iteration.

    The target is the least margin left on a random course, or at its end that less the value.
    """
    M, shift = feature_units(barrier, starts)
    path = (
        barrier.simulator.features(xi) for xi in barrier.random_course(starts, hp.LOOKAHEAD, rng)
    )
    steps = [(tensor(x @ M + shift), tensor(barrier.simulator.margins(x))) for x in path]
    Z, margins = (torch.stack(column) for column in zip(*steps, strict=True))
    lost = 1 - WORST_USE / 2  # a margin below this is no worse
    least = margins.flip(0).cummin(0)[0].flip(0)
    usable = np.argwhere(array(margins[: hp.LOOKAHEAD // 2].amin(-1)) > lost)
    value = new_network(len(M), hp.POLICY_WIDTH, margins.shape[-1], rng)
    optimiser = Optimiser(value, 2 * hp.POLICY_STEPS)
    for step in range(2 * hp.POLICY_STEPS if len(usable) else 0):
        if step % 100 == 0:
            further = value(Z[-1]).detach().clamp(0, WORST_USE)
            at_end = margins[-1] - hp.DISCOUNT**3 * further
        t, run = torch.from_numpy(usable[rng.integers(len(usable), size=4 * hp.BATCH)]).T
        target = torch.minimum(least[t, run], at_end[run]).clamp(min=lost)
        loss = value(Z[t, run])
        expected = margins[t, run] - loss
        optimism = expected - target
        harmless = (optimism < 0) & ((loss < 0) | (expected > 1) | (target <= lost))
        pinball = torch.maximum(hp.PESSIMISM * optimism, (hp.PESSIMISM - 1) * optimism)
        optimiser.step((pinball * ~harmless).mean(), clipped=True)
    f = finished(value).after(M, shift)
    return Network(hp.INFLATE * f.A, hp.INFLATE * f.b, (*f.hidden[:-1], hp.INFLATE * f.hidden[-1]))
