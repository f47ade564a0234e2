"""Batched plants of any array library. Nothing here shares code with the shield."""

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space


def library(name):
    """Return a namespace whose floats are single."""
    if name == "jax":
        import jax.numpy as xp
    elif name == "torch":
        import array_api_compat.torch as xp
    else:
        import array_api_compat.numpy as xp
    return xp


class Carts(gym.Env):
    """Positions and speeds, in the manner of Isaac Lab: a `gym.Env` that resets in the same step.

    `peak` is the furthest that any has been, and `lengths` are the steps of each one's episodes.
    """

    single_action_space = gym.spaces.Box(-1, 1, (1,))
    single_observation_space = gym.spaces.Dict(policy=gym.spaces.Box(-np.inf, np.inf, (2,)))

    def __init__(self, name, count=8, *, mass=1.0, shows_final=False, falls_at=np.inf):
        self.xp, self.num_envs, self.mass = library(name), count, mass
        self.shows_final, self.falls_at = shows_final, falls_at
        self.action_space = batch_space(self.single_action_space, count)
        self.observation_space = batch_space(self.single_observation_space, count)
        self.lengths = self.xp.asarray(50 + np.arange(count) % 8)
        self.peak = self.steps = self.falls = 0

    def reset(self, *, seed=None, options=None):
        self.y = self.xp.zeros((self.num_envs, 2), dtype=self.xp.float32)
        self.t = 0 * self.lengths
        return {"policy": self.y}, {}

    def step(self, actions):
        xp = self.xp
        assert type(actions) is type(self.y)
        x, v = self.y[:, 0], self.y[:, 1]
        y = xp.stack([x + 0.1 * v, v + 0.1 * actions[:, 0] / self.mass], axis=1)
        terminated, truncated = abs(y[:, 0]) > self.falls_at, self.t + 1 >= self.lengths
        self.peak = max(self.peak, float(abs(y[:, 0]).max()))
        self.steps += self.num_envs
        self.falls += int(terminated.sum())
        self.y = xp.where((terminated | truncated)[:, None], 0.0, y)
        self.t = xp.where(terminated | truncated, 0, self.t + 1)
        extras = {"log": {"speed": v.mean(), "note": "text"}}
        extras |= {"final_obs": {"policy": y}} if self.shows_final else {}
        return {"policy": self.y}, x, terminated, truncated, extras
