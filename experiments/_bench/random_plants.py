"""Random linear plants, and the ways in which people log them. All limits are ±1."""

import itertools
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from safe_io_gym._spaces.info import Info
from safe_io_gym.agents._baselines import RandomAgent

KINDS = ("stable", "integrating", "unstable")
NOISES = ("none", "bounded", "Gaussian")
SIGNALS = ("white", "held", "faint", "sinusoidal", "stepped", "closed-loop")

_EPISODE = 150
_ESCAPE = 20  # an episode ends at this many times the limit, or times the gain if that is more


class RandomPlant(gym.Env[Any, Any]):
    """Up to 6 states, 3 inputs, 3 outputs and a delay of 6. `y` is its output free of noise.

    The gain is the most that 25 steps of input can move an output, from 0.1 to 1,000. The noise's
    half-width, or twice its deviation, is from 0.0003 to 0.005.
    """

    def __init__(self, seed: int) -> None:
        rng = np.random.default_rng([seed, 0])
        n, m, p, self._delay = (int(rng.integers(*x)) for x in ((1, 7), (1, 4), (1, 4), (0, 7)))
        self.kind = KINDS[rng.integers(3)]
        self.noise = NOISES[rng.integers(3)]
        A = rng.normal(size=(n, n))
        A *= rng.uniform(0.5, 0.97) / np.abs(np.linalg.eigvals(A)).max()
        if self.kind != "stable":  # one mode that does not decay, fed by the others
            A[1:, 0] = 0.0
            A[0, 0] = 1.0 if self.kind == "integrating" else rng.uniform(1.005, 1.04)
            if n > 1:
                A[1:, 1:] *= rng.uniform(0.5, 0.97) / np.abs(np.linalg.eigvals(A[1:, 1:])).max()
        B = rng.normal(size=(n, m))
        C = rng.normal(size=(p, n))
        pulse = np.sum([np.abs(C @ np.linalg.matrix_power(A, k) @ B) for k in range(25)], (0, 2))
        self.gain = 10 ** rng.uniform(-1, 3)
        self._width = 10 ** rng.uniform(-3.5, -2.3)
        self._A = A
        self._B = B
        self._C = C * self.gain / pulse[:, None]
        self.action_space: gym.spaces.Box = gym.spaces.Box(-1, 1, (m,))
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (p,))
        self.y = np.zeros(p)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        """Start at rest at zero."""
        super().reset(seed=seed)
        self._x = np.zeros(len(self._A))
        self._age = 0
        self._queue = [np.zeros(self._B.shape[1])] * self._delay
        return self._read(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, Info]:
        """Apply an input, which acts after the delay."""
        self._queue.append(np.array(action, dtype=float))
        self._x = self._A @ self._x + self._B @ self._queue.pop(0)
        self._age += 1
        reading = self._read()
        escaped = bool(np.abs(self.y).max() > _ESCAPE * max(self.gain, 1))
        return reading, 0.0, escaped, self._age >= _EPISODE, {}

    def _read(self) -> Any:
        self.y = self._C @ self._x
        rng = self.np_random
        width = self._width * (self.noise != "none")
        if self.noise == "Gaussian":
            return (self.y + rng.normal(0, width / 2, len(self.y))).astype(np.float32)
        return (self.y + rng.uniform(-width, width, len(self.y))).astype(np.float32)


def logging_policy(signal: str, plant: RandomPlant, seed: int) -> Callable[[Any], Any]:
    """Return one of the `SIGNALS`, with a random size, period or gain."""
    rng = np.random.default_rng([seed, 1])
    space = plant.action_space
    clock = itertools.count()
    m, p = space.low.size, len(plant.y)
    if signal == "sinusoidal":
        shape = (int(rng.integers(1, 4)), m)
        rates = 10 ** rng.uniform(-1.5, 0, shape)
        phases = rng.uniform(0, 2 * np.pi, shape)
        return lambda _: np.sin(rates * next(clock) + phases).mean(axis=0)
    low, high = {"held": (2, 20), "stepped": (60, 250)}.get(signal, (1, 2))
    agent = RandomAgent(space, hold=int(rng.integers(low, high)), seed=seed)
    size = 10 ** rng.uniform(-2, -1) if signal in {"faint", "closed-loop"} else 1.0
    K = rng.normal(size=(m, p)) * 0.5 / plant.gain * (signal == "closed-loop")
    return lambda y: size * agent() + K @ y
