"""A registered env as a plant to benchmark on."""

from typing import Any

import gymnasium as gym
import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._shield import Shield
from safe_io_gym.agents import BangBangAgent
from safe_io_gym.envs import LinearPlant
from safe_io_gym.experiments._bench.race import Plant
from safe_io_gym.wrappers import collect

_LOG_STEPS = 2_000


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
