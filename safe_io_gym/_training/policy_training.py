"""Training the backup policy, on the ensemble."""

import numpy as np
import torch
from torch import Tensor

from safe_io_gym._backup import hyperparameters as hp
from safe_io_gym._backup.barrier import Barrier
from safe_io_gym._backup.ensemble import MEMBERS
from safe_io_gym._backup.simulator import Place
from safe_io_gym._base.arrays import Array
from safe_io_gym._base.tolerances import FEASIBLE, ROUND_OFF
from safe_io_gym._interfaces.network import Network
from safe_io_gym._training.feature_units import FeatureUnits
from safe_io_gym._training.learning import (
    Optimiser,
    finished,
    new_network,
    plain_torch,
    tensor,
    torch_simulator,
)
from safe_io_gym._training.runs import random_errors, stops

_SHAPE = (MEMBERS, hp.BATCH // MEMBERS)
_UNUSUAL = 6.0  # standard deviations of a feature, past which a roll-out tells nothing
_WORST_USE = 3.0  # costs level off here, or a value would have no bound


class _Training:
    """A policy and its critic. States have the shape `(members, rows, n)`.

    With `c` the use of the limits, the critic learns a soft maximum of it over all time:
    `G[t] = log((1 - γ) exp(β c[t]) + γ exp(β G[t+1])) / β`.
    """

    def __init__(
        self,
        barrier: Barrier,
        starts: Array,
        units: FeatureUnits,
        first: Network | None,
        steps: int,
        rng: np.random.Generator,
    ) -> None:
        limits = barrier.model.limits
        self._barrier = barrier
        self._starts = starts
        self._rng = rng
        self._simulator = torch_simulator(barrier.model)
        self._stops = tensor(stops(barrier))
        self._M, self._shift = tensor(units.M), tensor(units.shift)
        policy = new_network(len(self._M), hp.WIDTH // 2, limits.m, rng)
        if first and first.width == policy.width:
            policy = units.standardised(first)
        critic = new_network(len(self._M), hp.WIDTH, 1, rng)
        self._optimisers = [Optimiser(x, steps, hp.LEARNING_RATE / 2) for x in (policy, critic)]
        self.policy, self._critic = (x.network for x in self._optimisers)
        calm = np.zeros(len(self._M))
        calm[: barrier.model.n][-limits.p :] = ~(limits.limited | limits.disturbed)
        self._calm = tensor(hp.CALM * calm / limits.p)
        change = np.abs(barrier.model.predict(starts) - starts[:, -limits.p :]).mean(axis=0)
        self._per_usual_change = tensor(limits.limited / (change + FEASIBLE))

    def drawn_starts(self) -> Tensor:
        """Return a batch of the starts."""
        return tensor(self._starts[self._rng.integers(len(self._starts), size=_SHAPE)])

    def _advanced(self, place: Place, u: Tensor, errors: Tensor, disturbances: Tensor) -> Place:
        """Apply `u`. Gradients pass straight through the step to a choice or a face."""
        simulator = self._simulator
        window = simulator.window
        u = u.clamp(*window.input_range(place.xi))
        if len(window.choices) or len(window.U_bound):
            u = u + (window.admissible(place.xi, u) - u).detach()
        place = simulator.with_input(place, u)
        mean, spread = simulator.predict(place.xi)
        return simulator.moved(place, (mean + disturbances + errors * spread).clamp(*self._stops))

    def _standardised(self, features: Tensor) -> Tensor:
        return features @ self._M + self._shift

    def _costs(self, path: Tensor, margins: Tensor) -> Tensor:
        """Return the use of the limits after each step.

        Limits that move have no middle to return to. Once clear of them it is best to stop, as a
        policy that flees one obstacle must thread its way past the next.
        """
        model = self._barrier.model
        if not model.limits.parameters.any():
            return (1 - margins).relu()
        changes = path[..., model.n - model.limits.p : model.n].diff(dim=0)
        speed = ((changes * self._per_usual_change).square().sum(-1) + hp.NEGLIGIBLE).sqrt()
        nearness = (1 - margins / hp.EDGE).relu()
        return (1 + nearness + hp.CALM * speed) / 2

    def is_sound(self, xi: Tensor) -> Tensor:
        """Mark the states that are near the limits, and not far from all the starts."""
        place = self._simulator.place(xi)
        usual = self._standardised(self._simulator.features(place)).abs().amax(-1) < _UNUSUAL
        is_near: Tensor = 1 - place.margins.amin(-1) <= hp.NEAR
        return (usual & is_near)[..., None]

    def improve(self, xi: Tensor, steps: int, exploration: float) -> Tensor:
        """Take a step of both optimisers, on roll-outs from `xi`. Return where those end.

        A predictor errs alike at like states, so each roll-out also has an error that lasts.
        Without that, the policy comes to rely on a balance that only the predictor has.
        """
        limits = self._barrier.model.limits
        noise, _ = random_errors(limits, (steps, *_SHAPE), self._rng)
        lasting, disturbances = map(tensor, random_errors(limits, _SHAPE, self._rng))
        dither = tensor(self._rng.normal(0, exploration, (steps, *_SHAPE, limits.m)))
        policy = self.policy.converted(Tensor.detach).after(self._M, self._shift)
        place = self._simulator.place(xi)
        features = [self._simulator.features(place).flatten(0, 1)]
        margins = []
        for nudge, errors in zip(dither.requires_grad_(), tensor(noise) + lasting, strict=True):
            u = policy(features[-1]).view(nudge.shape) + nudge
            place = self._advanced(place, u, errors, disturbances)
            features.append(self._simulator.features(place).flatten(0, 1))
            margins.append(place.margins)
        path = torch.stack(features)
        costs = self._costs(path, torch.stack(margins).amin(-1).flatten(1))
        Z = self._standardised(path)
        G = self._returns(costs + Z[1:].square() @ self._calm, Z[-1])
        self._descend(Z[:-1].detach(), torch.autograd.grad(G[0].sum(), dither)[0].flatten(1, 2))
        early = slice(0, steps // 2, 2)
        expected = self._critic(Z[early].detach().flatten(0, 1))[:, 0] + 1
        loss = torch.nn.functional.smooth_l1_loss(expected, G[early].detach().flatten(), beta=0.2)
        self._optimisers[1].step(loss, clipped=True)
        ends: Tensor = place.xi.detach()
        return ends

    def _descend(self, Z: Tensor, slopes: Tensor) -> None:
        """Move the policy's inputs along the roll-outs `Z` against their slopes of `G`.

        No roll-out pulls harder than the median one. On an unstable plant, those that are already
        lost would otherwise drown the rest.
        """
        sizes = slopes.square().sum((0, 2), keepdim=True).sqrt()
        slopes = slopes * (sizes.median() / (sizes + ROUND_OFF)).clamp(max=1)
        actions = self.policy(Z.flatten(0, 1))
        saturation = (actions.abs() - 1).relu().square().mean()
        loss = (actions * slopes.flatten(0, 1)).sum() / hp.BATCH + hp.CALM / 2 * saturation
        self._optimisers[0].step(loss, clipped=True)

    def _returns(self, costs: Tensor, last: Tensor) -> Tensor:
        """Return `G` at each step, with the critic standing for the time after the last."""
        later = self._critic(last).T + 1
        later = later + (later.clamp(0, _WORST_USE) - later).detach()
        costs = _WORST_USE * (costs / _WORST_USE).tanh()
        discounts = torch.arange(len(costs) + 1)[:, None] * np.log(hp.DISCOUNT)
        terms = torch.cat([hp.SOFTNESS * costs + np.log(1 - hp.DISCOUNT), hp.SOFTNESS * later])
        G: Tensor = ((terms + discounts).flip(0).logcumsumexp(0).flip(0) - discounts) / hp.SOFTNESS
        return G


@plain_torch()
def trained_policy(
    barrier: Barrier,
    starts: Array,
    units: FeatureUnits,
    first: Network | None,
    steps: int,
    rng: np.random.Generator,
) -> Network:
    """Lower `G` by gradients through short roll-outs, as in SHAC (Xu et al., 2022).

    Training goes on from the policy `first`, if that is a network.
    """
    training = _Training(barrier, starts, units, first, steps, rng)
    ends = training.drawn_starts()
    for step in range(steps):
        # Half of the roll-outs go on, so that the policy learns to hold the plant for long.
        going = training.is_sound(ends) & torch.from_numpy(rng.random((*_SHAPE, 1)) < 0.5)
        xi = torch.where(going, ends, training.drawn_starts())
        # They are short at first, as an unstable plant soon leaves a poor policy no gradient.
        length = 2 * hp.HORIZON if step < steps // 2 else 4 * hp.HORIZON
        ends = training.improve(xi, length, hp.EXPLORATION * (1 - step / steps))
    return units.plain(finished(training.policy))
