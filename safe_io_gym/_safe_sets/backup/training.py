"""A backup policy learned on the predictor, by descending the soft maximum of the limits' use."""

import numpy as np
import torch

from safe_io_gym._base.arrays import Array
from safe_io_gym._predictors.network import Network
from safe_io_gym._predictors.neural.torch_network import (
    Trainee,
    features,
    forward,
    one_thread,
    tensor,
)
from safe_io_gym._safe_sets.backup.rollout import Backup

_STEPS, _BATCH, _RATE = 200, 128, 3e-2
_SOFTNESS = 0.05  # of the maximum over a roll-out
_CALM = 0.3  # the weight of the mean use, which makes the plant settle
_OVERDRIVE = 1.3  # an input may ask for this much before it is clipped, so that it can saturate
_FAR = 5.0  # a roll-out is held within this


def trained_policy(
    backup: Backup, starts: Array, horizon: int, rng: np.random.Generator
) -> Network:
    """Return a policy for these starts. The roll-outs grow to `horizon` steps as it learns."""
    model, scaling = backup.model, backup.model.scaling
    m, p, slot = scaling.m, scaling.p, model.u_slot
    used = np.ones(model.n, dtype=bool)
    used[slot] = False
    D, shift = features(starts, np.ones(len(starts)), m, model.t_ini, used)
    trainee = Trainee(D, shift, 16 if m + p <= 4 else 32, m, rng)
    f, C, states = [tensor(x) for x in model.f.arrays], tensor(backup.C.T), tensor(starts)
    to_features, offset, choices = tensor(D), tensor(shift), tensor(scaling.scaled_choices)
    (low, high), (lowest, highest) = (
        (tensor(x[:m]) for x in scaling.box),
        tensor(backup.cover[:, m:]),
    )
    usual = tensor(backup.usual)
    reach = max(_FAR, float(np.abs(starts).max()))

    def act(state: torch.Tensor, last: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the input as applied, with a gradient as if it were not clipped or rounded."""
        wish = forward(trainee.weights, torch.addmm(offset, state, to_features))
        with torch.no_grad():
            u = (
                wish
                if scaling.slew is None
                else wish.clamp(*(last + tensor(x) for x in scaling.slew))
            )
            u = u.clamp(low, high)
            change = (choices[torch.cdist(u, choices).argmin(dim=1)] if len(choices) else u) - wish
        return wish + change, wish

    def loss(done: float) -> torch.Tensor:
        xi, outputs, wishes = (
            states[torch.as_tensor(rng.integers(len(starts), size=_BATCH))],
            [],
            [],
        )
        for _ in range(max(round(horizon * min(0.2 + 1.5 * done, 1.0)), model.t_ini + 2)):
            outputs.append(forward(f, xi).clamp(-reach, reach))
            older, later = (
                xi[:, m : slot.stop],
                torch.cat([xi[:, slot.stop + p :], outputs[-1]], dim=1),
            )
            u, wish = act(torch.cat([older, xi[:, slot], later], dim=1), xi[:, slot])
            xi = torch.cat([older, u, later], dim=1)
            wishes.append(wish)
        y = torch.stack(outputs)
        use = y @ C
        peak = _SOFTNESS * torch.logsumexp(use / _SOFTNESS, dim=(0, 2))
        astray = (y - y.clamp(lowest, highest)).abs().sum(dim=2).mean(dim=0)
        astray = astray + (y.square() @ usual).mean(dim=0)
        calm = use.relu().square().sum(dim=2).mean(dim=0)
        overdrive = (torch.stack(wishes).abs() - _OVERDRIVE).relu().square().mean()
        return torch.log1p(peak.relu().square() + _CALM * (calm + astray)).mean() + overdrive / 10

    with one_thread():
        trainee.descend(loss, _STEPS, _RATE)
    return trainee.network()
