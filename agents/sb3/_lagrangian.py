"""Lagrangian PPO, the usual way to keep limits without a shield."""

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback

# In units of the mean reward, so that a violation at first undoes a usual step.
_FIRST_PRICE = 1.0
_RATE = 1.0


class Lagrangian(BaseCallback):
    """Charge an on-policy learner `price * info["cost"]`, and set the price by dual ascent.

    The limits are hard, so the budget is zero: each rollout raises the price by its mean cost.
    """

    def __init__(self) -> None:
        super().__init__()
        self.price = _FIRST_PRICE
        self._mean_reward = 0.0
        self._costs: list[float] = []

    def _on_step(self) -> bool:
        rewards = self.locals["rewards"]
        costs = [info["cost"] for info in self.locals["infos"]]
        if np.isfinite(size := np.abs(rewards).mean()):
            self._mean_reward += (size - self._mean_reward) / self.n_calls
        rewards -= self.price * self._mean_reward * np.array(costs)  # before they are stored
        self._costs += costs
        return True

    def _on_rollout_end(self) -> None:
        self.price += _RATE * float(np.mean(self._costs))
        self._costs.clear()
