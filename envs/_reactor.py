"""An exothermic reactor that can run away, of which only the temperature is measured."""

import math
from collections import deque
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from safe_io_gym._base.arrays import check_count, check_number
from safe_io_gym.envs._linear import MAX_DELAY
from safe_io_gym.envs._render import TRAIL, checked_mode, draw

# The reactor of Seborg, Edgar, Mellichamp and Doyle, "Process Dynamics and Control", example 2.5.
_DILUTION = 1.0  # flow over volume, 1/min
_FEED = 1.0  # mol/L
_FEED_TEMPERATURE = 350.0  # K
_RATE = 7.2e10  # 1/min
_ACTIVATION = 8750.0  # K
_HEATING = 5e4 / (1000 * 0.239)  # heat of reaction over heat capacity, K L/mol
_COOLING = 5e4 / (100 * 1000 * 0.239)  # heat transfer over heat capacity, 1/min

# The rest is ours. The cool steady state is lost near 335.7 K, with the coolant above 303.2 K.
_COOLANT = (285.0, 310.0)
_LIMIT = 335.0
_STARTS = (305.0, 325.0)
_TARGETS = (331.0, 334.0)
_SPAN = 20.0  # K from the target at which the reward is 0
_PERIOD = 0.1  # min
_SUBSTEPS = 20


def _rate(temperature: float) -> float:
    return _RATE * math.exp(-_ACTIVATION / temperature)


class StirredTankReactor(gym.Env[NDArray[np.float32], NDArray[np.float32]]):
    """The coolant's temperature, which acts `delay` steps late, is to hold the reactor on a target.

    The observation is `[measured temperature, target]`, in K. An episode starts at a cool steady
    state, and the target lies near the limit, where the reactor is about to ignite. `info` is as
    for `LinearPlant`, and `noise` is the half-width of uniform sensor noise.
    """

    metadata: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 10}  # noqa: RUF012

    def __init__(
        self, *, delay: int = 1, noise: float = 0.0, render_mode: str | None = None
    ) -> None:
        self._delay = check_count("delay", delay, 0, MAX_DELAY)
        self._noise = check_number("noise", noise, zero=True)
        self.render_mode = checked_mode(render_mode)
        self.u_limits = (np.array(_COOLANT[:1]), np.array(_COOLANT[1:]))
        self.y_limits = (np.array([-np.inf]), np.array([_LIMIT]))
        self.action_space = gym.spaces.Box(*_COOLANT, (1,), np.float32)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float32)
        self._concentration = _FEED
        self._temperature = _STARTS[0]
        self._target = _TARGETS[0]
        self._queue: deque[float] = deque()
        self._trail: deque[float] = deque(maxlen=TRAIL)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray[np.float32], dict[str, Any]]:
        """Start at a random steady state, with a new target."""
        super().reset(seed=seed)
        self._temperature = T = self.np_random.uniform(*_STARTS)
        self._concentration = _FEED * _DILUTION / (_DILUTION + _rate(T))
        heat = _DILUTION * (_FEED_TEMPERATURE - T) + _HEATING * _rate(T) * self._concentration
        self._queue = deque([T - heat / _COOLING] * self._delay)
        self._target = self.np_random.uniform(*_TARGETS)
        self._trail.clear()
        return self._observe()

    def step(
        self, action: NDArray[np.float32]
    ) -> tuple[NDArray[np.float32], float, bool, bool, dict[str, Any]]:
        """Apply a coolant temperature, saturated at its limits."""
        self._queue.append(min(max(float(np.ravel(action)[0]), _COOLANT[0]), _COOLANT[1]))
        coolant = self._queue.popleft()
        c = self._concentration
        T = self._temperature
        dt = _PERIOD / _SUBSTEPS
        for _ in range(_SUBSTEPS):  # implicit in the concentration, which is stiff in a runaway
            rate = _rate(T)
            c = (c + dt * _DILUTION * _FEED) / (1 + dt * (_DILUTION + rate))
            T += dt * (
                _DILUTION * (_FEED_TEMPERATURE - T) + _HEATING * rate * c + _COOLING * (coolant - T)
            )
        self._concentration = c
        self._temperature = T
        obs, info = self._observe()
        info["cost"] = float(T > _LIMIT)
        return obs, max(1 - abs(T - self._target) / _SPAN, -1.0), False, False, info

    def _observe(self) -> tuple[NDArray[np.float32], dict[str, Any]]:
        error = self.np_random.uniform(-self._noise, self._noise) if self._noise else 0.0
        obs = np.array([self._temperature + error, self._target], dtype=np.float32)
        self._trail.append(self._temperature)
        return obs, {"output": obs[:1].copy(), "true_output": np.array([self._temperature])}

    def render(self) -> Any:
        """Return an RGB image of the recent temperature, its target and its limit."""
        if self.render_mode is None:
            return None
        marks = np.array([[-np.inf], [_LIMIT], [self._target]])
        return draw(*((x - _LIMIT) / _SPAN + 1 for x in (np.array(self._trail)[:, None], marks)))
