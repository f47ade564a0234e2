"""A registered env as a plant to benchmark on."""

from collections.abc import Callable
from itertools import count
from typing import Any

import gymnasium as gym
import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._data.dataset import Dataset
from safe_io_gym._shield import Shield
from safe_io_gym.agents import BangBangAgent, RandomAgent
from safe_io_gym.envs import LinearPlant
from safe_io_gym.experiments._bench.race import Plant
from safe_io_gym.wrappers import collect

_LOG_STEPS = 2_000
_LONGEST_HOLD = 40


def held(agent: Callable[[], Any]) -> Callable[[Any], Any]:
    """Return a policy that holds each of an agent's actions for 1 to 40 steps."""
    rng = np.random.default_rng([0, 3])
    actions = (x for _ in count() for x in [agent()] * int(rng.integers(1, _LONGEST_HOLD + 1)))
    return lambda _: next(actions)


def held_log(env: gym.Env[Any, Any], steps: int = 10_000) -> Dataset:
    """Return a log of random actions that are held so."""
    return collect(env, steps, policy=held(RandomAgent(env.action_space, seed=100)), seed=0)


class Rig:
    """An env, a log of it, and a hostile agent's proposals."""

    def __init__(self, name: str, **options: Any) -> None:
        self.id = f"SafeIO/{name}-v0"
        self._options = options
        self._env: LinearPlant = self.make().unwrapped  # type: ignore[assignment]
        self.y_limits = self._env.y_limits
        self._data = collect(self.make(), _LOG_STEPS, seed=0)

    def make(self) -> gym.Env[Any, Any]:
        """Return a new env."""
        return gym.make(self.id, **self._options)

    def fit(self, **options: Any) -> Shield:
        """Fit a shield to the log."""
        return Shield.fit(
            self._data, u_limits=self._env.u_limits, y_limits=self.y_limits, **options
        )

    def plant(self) -> tuple[Plant, Array]:
        """Return a new plant whose episode never ends, and its first output."""
        env = self.make().unwrapped
        return lambda u: env.step(u)[4]["true_output"], env.reset(seed=0)[1]["true_output"]

    def proposals(self, steps: int) -> Array:
        """Return bang-bang inputs."""
        agent = BangBangAgent(self._env.action_space, seed=0)
        return np.array([agent() for _ in range(steps)], dtype=np.float64)
