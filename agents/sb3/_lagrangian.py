"""Lagrangian PPO, the usual way to keep limits without a shield."""

from collections import deque
from copy import copy
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.torch_layers import create_mlp

# The gains of OmniSafe's CPPOPID, on an episode's cost, and the steps for which they are meant.
_PROPORTIONAL, _INTEGRAL, _DERIVATIVE = 0.1, 0.01, 0.01
_EPOCH = 20_000
_EPISODES = 20  # the latest, whose mean cost the controller reads
_LAYERS = [64, 64]
_LEARNING_RATE = 1e-3


class Multiplier:
    """A PID controller on the episodes' cost, after Stooke, Achiam and Abbeel (2020).

    The limits are hard, so the cost's budget is zero.
    """

    def __init__(self) -> None:
        self.value = 0.0
        self._integral = 0.0
        self._earlier = 0.0  # the cost, about an epoch ago

    def update(self, cost: float, steps: int) -> None:
        """Take the mean cost of an episode, after so many more steps."""
        epochs = steps / _EPOCH
        self._integral += cost * epochs
        rise = max(cost - self._earlier, 0.0)
        self._earlier += min(epochs, 1.0) * (cost - self._earlier)
        self.value = _PROPORTIONAL * cost + _INTEGRAL * self._integral + _DERIVATIVE * rise


class Lagrangian(BaseCallback):
    """Take the advantage of `info["cost"]`, times a multiplier, off that of PPO's reward.

    The cost's critic lives here, so that the model stays a plain PPO.
    """

    model: Any

    def _init_callback(self) -> None:
        self.multiplier = Multiplier()
        size = self.model.observation_space.shape[0]
        self._critic = torch.nn.Sequential(*create_mlp(size, 1, _LAYERS, torch.nn.Tanh))
        self._optimizer = torch.optim.Adam(self._critic.parameters(), _LEARNING_RATE)
        self._costs: list[list[float]] = []
        self._running = np.zeros(self.model.n_envs)
        self._ended: deque[float] = deque(maxlen=_EPISODES)

    def _on_step(self) -> bool:
        self._costs.append([info["cost"] for info in self.locals["infos"]])
        self._running += self._costs[-1]
        self._ended.extend(self._running[self.locals["dones"]])
        self._running[self.locals["dones"]] = 0
        return True

    def _on_rollout_end(self) -> None:
        rollout = self.model.rollout_buffer
        costs = self._cost_advantages(rollout)
        self.multiplier.update(float(np.mean(self._ended or self._running)), costs.size)
        rewards = rollout.advantages / (rollout.advantages.std() + 1e-8)
        rollout.advantages = rewards - self.multiplier.value * costs  # which PPO normalises
        self._costs.clear()

    def _cost_advantages(self, rollout: Any) -> Any:
        """Return them as PPO finds the reward's, and train the critic on the same returns."""
        seen = torch.as_tensor(rollout.observations)
        costs = copy(rollout)
        costs.rewards = np.array(self._costs, np.float32)
        costs.advantages = np.zeros_like(costs.rewards)
        with torch.no_grad():
            costs.values = self._critic(seen)[..., 0].numpy()
            last = self._critic(torch.as_tensor(self.locals["new_obs"]))
        costs.compute_returns_and_advantage(last, self.locals["dones"])
        seen, returns = seen.flatten(0, 1), torch.as_tensor(costs.returns).flatten()
        for _ in range(self.model.n_epochs):
            for rows in torch.randperm(len(seen)).split(self.model.batch_size):  # type: ignore[no-untyped-call]
                loss = torch.nn.functional.mse_loss(self._critic(seen[rows])[:, 0], returns[rows])
                self._optimizer.zero_grad()
                loss.backward()  # type: ignore[no-untyped-call]
                self._optimizer.step()
        return costs.advantages
