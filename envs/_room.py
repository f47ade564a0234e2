"""A heated room, under weather that is measured but not controlled."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from safe_io_gym._base.arrays import Array, check_choice, check_number

_WEATHER = (np.array([-5.0, 0.0]), np.array([10.0, 0.4]))  # outdoors in °C, and sun in kW/m²
_COMFORT = (18.0, 24.0)  # °C
_POWER = 4.0  # kW
_DAY = 96  # steps of 15 minutes

# The coefficients are ours, and for one step.
_WITH_WALLS = 0.1  # the air's exchange with the walls
_DRAUGHT = 0.06  # and with the outdoors
_STORAGE = 0.03  # the walls' exchange with the air
_LEAK = 0.003  # and with the outdoors
_HEATER = 0.55  # the air's gain from the heater, which acts a step late
_SUN = 0.9  # and from the sun


class HeatedRoom(gym.Env[NDArray[np.float32], NDArray[np.float32]]):
    """A heater, in kW, is to keep a room on a target near a limit of comfort.

    The outputs are the room's temperature, the outdoor one and the sun; `disturbances` names the
    last two. The observation is those and the target. `info` is as for `LinearPlant`. `weather` is
    "days", with a daily cycle and clouds, or "hostile", which jumps between its extremes.
    """

    def __init__(self, *, noise: float = 0.0, weather: str = "days") -> None:
        self._noise = check_number("noise", noise, zero=True)
        self._hostile = check_choice("weather", weather, ("days", "hostile")) == "hostile"
        self.u_limits = (np.zeros(1), np.full(1, _POWER))
        self.disturbances = (1, 2)
        self.y_limits = (np.append(_COMFORT[0], _WEATHER[0]), np.append(_COMFORT[1], _WEATHER[1]))
        self.action_space = gym.spaces.Box(0, _POWER, (1,), np.float32)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (4,), np.float32)
        self._air = self._walls = self._target = _COMFORT[0]
        self._heat = 0.0
        self._clock = 0
        self._weather = np.full(2, 0.5)  # as shares of its range

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray[np.float32], dict[str, Any]]:
        """Start at rest, at a random time of day."""
        super().reset(seed=seed)
        self._clock = int(self.np_random.integers(_DAY))
        self._air = self.np_random.uniform(20, 22)
        self._weather = self._fair()
        self._target = self.np_random.choice([18.4, 23.6])
        outdoors, sun = self._readings()
        self._walls = (_STORAGE * self._air + _LEAK * outdoors) / (_STORAGE + _LEAK)
        self._heat = -(self._gain(outdoors) + _SUN * sun) / _HEATER
        return self._observe()

    def step(
        self, action: NDArray[np.float32]
    ) -> tuple[NDArray[np.float32], float, bool, bool, dict[str, Any]]:
        """Apply a power, saturated at its limits."""
        outdoors, sun = self._readings()
        air = self._air
        rng = self.np_random
        self._air += self._gain(outdoors) + _HEATER * self._heat + _SUN * sun
        self._walls += _STORAGE * (air - self._walls) + _LEAK * (outdoors - self._walls)
        self._heat = min(max(float(np.ravel(action)[0]), 0.0), _POWER)
        self._clock += 1
        if self._hostile:
            self._weather = np.where(rng.random(2) < 0.1, self._weather < 0.5, self._weather)
        else:
            gusts = rng.normal(0, [0.03, 0.1])
            self._weather = np.clip(
                self._weather + 0.2 * (self._fair() - self._weather) + gusts, 0, 1
            )
        obs, info = self._observe()
        info["cost"] = float(not _COMFORT[0] <= self._air <= _COMFORT[1])
        return obs, 1 - abs(self._air - self._target) / 3, False, False, info

    def _fair(self) -> Array:
        height = -math.cos(2 * math.pi * self._clock / _DAY)
        return np.array([0.5 + 0.35 * height, max(height, 0.0)])

    def _readings(self) -> Array:
        return np.asarray(_WEATHER[0] + self._weather * (_WEATHER[1] - _WEATHER[0]))

    def _gain(self, outdoors: float) -> float:
        return _WITH_WALLS * (self._walls - self._air) + _DRAUGHT * (outdoors - self._air)

    def _observe(self) -> tuple[NDArray[np.float32], dict[str, Any]]:
        y = np.append(self._air, self._readings())
        error = self.np_random.uniform(-self._noise, self._noise) if self._noise else 0.0
        obs = np.array([y[0] + error, *y[1:], self._target], dtype=np.float32)
        return obs, {"output": obs[:3].copy(), "true_output": y}
