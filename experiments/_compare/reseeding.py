"""Making a run repeat on an env that would reseed itself at random."""

from typing import Any

import gymnasium as gym
import numpy as np

from safe_io_gym._spaces.info import Info


class Reseed(gym.Wrapper[Any, Any, Any, Any]):
    """Gives every reset a seed."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        super().__init__(env)
        self._seeds = np.random.default_rng(0)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        """Reset the env with the next of the seeds that follow from the last one given."""
        if seed is not None:
            self._seeds = np.random.default_rng([seed, 2])
        return self.env.reset(seed=int(self._seeds.integers(2**31)), options=options)
