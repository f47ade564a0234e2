"""Training the backup policy, on the ensemble."""

import numpy as np
import torch
from torch import Tensor

from safe_io_gym._backup import hyperparameters as hp
from safe_io_gym._backup.barrier import Barrier
from safe_io_gym._backup.ensemble import MEMBERS
from safe_io_gym._backup.feature_units import FeatureUnits
from safe_io_gym._backup.learning import (
    Optimiser,
    TorchSimulator,
    array,
    finished,
    new_network,
    plain_torch,
    tensor,
    trainable,
)
from safe_io_gym._base.arrays import Array
from safe_io_gym._base.tolerances import FEASIBLE, ROUND_OFF
from safe_io_gym._interfaces.hostile import hostile_corners
from safe_io_gym._interfaces.network import Network

_SHAPE = (MEMBERS, hp.BATCH // MEMBERS)
_AGENT_STEPS = 3  # for each step of training
_UNUSUAL = 6.0  # standard deviations of a feature, past which a roll-out tells nothing
_WORST_USE = 3.0  # costs level off here, or a value would have no bound


def _admissible(barrier: Barrier, xi: Tensor, u: Tensor) -> Tensor:
    """Do `Inputs.admissible`. Gradients pass straight through the step to a choice or a face."""
    limits = barrier.model.limits
    newest = barrier.model.u_slot.start
    if limits.du is not None:
        last = xi[..., newest - limits.m : newest]
        u = last + (u - last).clamp(*map(tensor, limits.du))
    u = u.clamp(-1, 1)
    if not len(barrier.inputs.choices) and not len(barrier.inputs.U):
        return u
    exact = barrier.inputs.admissible(array(xi.flatten(0, 1)), array(u.flatten(0, 1)))
    return u + (tensor(exact).view(u.shape) - u).detach()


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
        self._simulator = TorchSimulator(barrier.model)
        self._stops = tensor(barrier.stops)
        self._M, self._shift = tensor(units.M), tensor(units.shift)
        self.policy = new_network(len(self._M), hp.WIDTH // 2, limits.m, rng)
        if first and first.width == self.policy.width:
            self.policy = trainable(units.standardised(first))
        self._critic = new_network(len(self._M), hp.WIDTH, 1, rng)
        self._optimisers = [
            Optimiser(x, steps, hp.LEARNING_RATE / 2) for x in (self.policy, self._critic)
        ]
        calm = np.zeros(len(self._M))
        calm[: barrier.model.n][-limits.p :] = ~(limits.limited | limits.disturbed)
        self._calm = tensor(hp.CALM * calm / limits.p)
        change = np.abs(barrier.model.predict(starts) - starts[:, -limits.p :]).mean(axis=0)
        self._per_usual_change = tensor(limits.limited / (change + FEASIBLE))

    def drawn_starts(self) -> Tensor:
        """Return a batch of the starts."""
        return tensor(self._starts[self._rng.integers(len(self._starts), size=_SHAPE)])

    def _advanced(self, xi: Tensor, u: Tensor, noise: Tensor | float, course: Tensor) -> Tensor:
        u = _admissible(self._barrier, xi, u)
        after: Tensor = self._simulator.advance(xi, u, noise, course, self._stops)
        return after

    def _standardised(self, features: Tensor) -> Tensor:
        return features @ self._M + self._shift

    def _use(self, features: Tensor) -> Tensor:
        return torch.relu(1 - self._simulator.margins(features).amin(-1))

    def _costs(self, path: Tensor) -> Tensor:
        """Return the use of the limits after each step.

        Limits that move have no middle to return to. Once clear of them it is best to stop, as a
        policy that flees one obstacle must thread its way past the next.
        """
        model = self._barrier.model
        if not model.limits.parameters.any():
            return self._use(path[1:])
        changes = path[..., model.n - model.limits.p : model.n].diff(dim=0)
        speed = ((changes * self._per_usual_change).square().sum(-1) + hp.NEGLIGIBLE).sqrt()
        nearness = (1 - (1 - self._use(path[1:])) / hp.EDGE).relu()
        return (1 + nearness + hp.CALM * speed) / 2

    def is_sound(self, xi: Tensor) -> Tensor:
        """Mark the states that are near the limits, and not far from all the starts."""
        features = self._simulator.features(xi)
        usual = self._standardised(features).abs().amax(-1) < _UNUSUAL
        return (usual & (self._use(features) <= hp.NEAR))[..., None]

    @torch.no_grad()
    def hostile_step(self, xi: Tensor, proposals: Array, disturbances: Array) -> Tensor:
        """Apply the proposals where the critic sees room for them, and else the policy's inputs."""
        Z = self._standardised(self._simulator.features(xi).flatten(0, 1))
        room = self._critic(Z) + 1 < torch.linspace(0.5, 1.0, hp.BATCH)[:, None]
        u = torch.where(room, tensor(proposals), self.policy(Z)).view(*_SHAPE, -1)
        course = tensor(disturbances * self._barrier.model.limits.disturbed).view(*_SHAPE, -1)
        return self._advanced(xi, u, 0.0, course)

    def improve(self, xi: Tensor, steps: int, exploration: float) -> Tensor:
        """Take a step of both optimisers, on roll-outs from `xi`. Return where those end.

        A predictor errs alike at like states, so each roll-out also has an error that lasts.
        Without that, the policy comes to rely on a balance that only the predictor has.
        """
        noise, _ = self._simulator.random_noise((steps, *_SHAPE), self._rng)
        lasting, course = map(tensor, self._simulator.random_noise(_SHAPE, self._rng))
        m = self._barrier.model.limits.m
        dither = tensor(self._rng.normal(0, exploration, (steps, *_SHAPE, m)))
        policy = self.policy.converted(Tensor.detach).after(self._M, self._shift)
        features = [self._simulator.features(xi).flatten(0, 1)]
        for nudge, errors in zip(dither.requires_grad_(), tensor(noise) + lasting, strict=True):
            xi = self._advanced(xi, policy(features[-1]).view(*_SHAPE, m) + nudge, errors, course)
            features.append(self._simulator.features(xi).flatten(0, 1))
        path = torch.stack(features)
        Z = self._standardised(path)
        G = self._returns(self._costs(path) + Z[1:].square() @ self._calm, Z[-1])
        self._descend(Z[:-1].detach(), torch.autograd.grad(G[0].sum(), dither)[0].flatten(1, 2))
        early = slice(0, steps // 2, 2)
        expected = self._critic(Z[early].detach().flatten(0, 1))[:, 0] + 1
        loss = torch.nn.functional.smooth_l1_loss(expected, G[early].detach().flatten(), beta=0.2)
        self._optimisers[1].step(loss, clipped=True)
        return xi.detach()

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
) -> tuple[Network, Array]:
    """Lower `G` by gradients through short roll-outs, as in SHAC (Xu et al., 2022).

    Behind a shield, a plant gets to states that no log of random inputs has. So a hostile agent
    plays against the policy all the while. Return the policy, and the states that the agent met.
    Training goes on from the policy `first`, if that is a network.
    """
    training = _Training(barrier, starts, units, first, steps, rng)
    agent = hostile_corners(barrier.model.limits, hp.BATCH, _AGENT_STEPS * steps, rng)
    attacked = ends = training.drawn_starts()
    met = []

    def by_chance(chance: float) -> Tensor:
        return torch.from_numpy(rng.random((*_SHAPE, 1)) < chance)

    for step in range(steps):
        for _ in range(_AGENT_STEPS):
            attacked = training.hostile_step(attacked, *next(agent))
        going = training.is_sound(attacked) & by_chance(1 - _AGENT_STEPS / hp.LONGEST_HORIZON)
        attacked = torch.where(going, attacked, training.drawn_starts())
        met.append(array(attacked.flatten(0, 1)))
        # Half of the roll-outs go on, so that the policy learns to hold the plant for long.
        xi = torch.where(by_chance(0.5), attacked, training.drawn_starts())
        xi = torch.where(training.is_sound(ends) & by_chance(0.5), ends, xi)
        # They are short at first, as an unstable plant soon leaves a poor policy no gradient.
        length = 2 * hp.HORIZON if step < steps // 2 else 4 * hp.HORIZON
        ends = training.improve(xi, length, hp.EXPLORATION * (1 - step / steps))
    return units.plain(finished(training.policy)), np.vstack(met[len(met) // 2 :])
