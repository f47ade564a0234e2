"""The vector wrapper, on envs that step as arrays."""

from time import perf_counter
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space

from safe_io_gym._reports.tables import Table
from safe_io_gym.experiments._bench.race import duration, ratio
from safe_io_gym.experiments._paper import paper_shield
from safe_io_gym.wrappers import ShieldAction, vector

_ENVS = 1_024
_EPISODE = 100
_HOLD = 15


class PaperPlants(gym.vector.VectorEnv[Any, Any, Any]):
    """Copies of the paper's delayed double integrator, whose episodes end at different times."""

    metadata = {"autoreset_mode": gym.vector.AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(self, count: int) -> None:
        self.num_envs = count
        self.single_action_space = gym.spaces.Box(-1, 1)
        self.single_observation_space = gym.spaces.Box(-np.inf, np.inf, dtype=np.float64)
        self.action_space = batch_space(self.single_action_space, count)
        self.observation_space = batch_space(self.single_observation_space, count)

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        """Put every plant at rest."""
        self._x = np.zeros((4, self.num_envs))
        self._age = np.arange(self.num_envs) % _EPISODE
        return np.zeros((self.num_envs, 1)), {}

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Step each plant, or reset it if its episode has ended."""
        position, speed, older, newer = self._x
        going = self._age < _EPISODE
        self._x[:] = going * np.array(
            [position + 0.1 * speed, speed + 0.1 * older, newer, actions[:, 0]]
        )
        self._age = going * (self._age + 1)
        return self._x[:1].T.copy(), 0.0 * going, going & False, self._age >= _EPISODE, {}


def _seconds(envs: Any, steps: int) -> tuple[float, float]:
    """Return the time for each sub-env's step, and the largest output."""
    rng = np.random.default_rng(0)
    seconds = 0.0
    peak = 0.0
    envs.reset(seed=0)
    for step in range(steps):
        if step % _HOLD == 0:
            actions = rng.uniform(-1, 1, envs.action_space.shape).astype(np.float32)
        start = perf_counter()
        obs = envs.step(actions)[0]
        seconds += perf_counter() - start
        peak = max(peak, np.abs(obs[:, 0]).max())
    return seconds / steps / envs.num_envs, peak


def measure(*, quick: bool) -> Table:
    """Time what each kind of wrapper adds to its envs."""
    shield = paper_shield()
    count, steps = (16, 30) if quick else (_ENVS, 300)

    def single() -> gym.Env[Any, Any]:
        return gym.make("SafeIO/DelayedDoubleIntegrator-v0")

    pairs = {
        "vector.ShieldAction": (
            PaperPlants(count),
            vector.ShieldAction(PaperPlants(count), shield),
        ),
        "a ShieldAction for each env": (
            gym.vector.SyncVectorEnv([single] * count),
            gym.vector.SyncVectorEnv([lambda: ShieldAction(single(), shield)] * count),
        ),
    }
    laps = {name: [_seconds(envs, steps) for envs in pair] for name, pair in pairs.items()}
    added = {name: shielded[0] - bare[0] for name, (bare, shielded) in laps.items()}
    rows = [
        {
            "Wrapper": name,
            "Added for each env's step": duration(seconds),
            "Against ours": ratio(seconds, added["vector.ShieldAction"]),
            "Largest output": f"{laps[name][1][1]:.4f}",
        }
        for name, seconds in added.items()
    ]
    return Table(f"{count:,} copies of the paper's plant, {steps} steps", rows)
