"""A point mass on a plane, which is to reach goals and keep out of hazards."""

from collections import deque
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from safe_io_gym._base.arrays import Array, check_count
from safe_io_gym.envs._linear import MAX_DELAY
from safe_io_gym.envs._render import TRAIL, checked_mode, draw_plane

_HAZARDS = 3
_RADIUS = 0.25  # of a hazard
_GOAL_RADIUS = 0.2
_FIELD = 1.5  # things are placed within this of the origin
_APART = 0.8  # the least distance between them, which leaves a way between two hazards
_PERIOD = 0.1
_DRAG = 0.2  # the share of the velocity that is lost in a step; full force settles at a speed of 1


def _clearance(y: Any) -> Any:
    return np.hypot(y[0] - y[4::2], y[1] - y[5::2]) - _RADIUS


class PointHazards(gym.Env[NDArray[np.float32], NDArray[np.float32]]):
    """A force, which acts `delay` steps late, drives the mass. Each reset places all things anew.

    The observation is the velocity, and then the goal and the hazards as seen from the mass, the
    nearest first. The reward is the progress towards the goal, and 1 for reaching it, whereupon it
    moves. Crossing a hazard costs nothing and ends nothing.

    `info` is as for `LinearPlant`. The outputs are the position, the velocity, and each hazard's
    position. `constraints` and `parameters` are for `Shield.fit`.
    """

    metadata: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 10}  # noqa: RUF012

    def __init__(self, *, delay: int = 1, render_mode: str | None = None) -> None:
        self._delay = check_count("delay", delay, 0, MAX_DELAY)
        self.render_mode = checked_mode(render_mode)
        self.u_limits = (np.full(2, -1.0), np.full(2, 1.0))
        self.constraints = {"hazard": _clearance}
        self.parameters = list(range(4, 4 + 2 * _HAZARDS))
        self.action_space = gym.spaces.Box(-1.0, 1.0, (2,), np.float32)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (4 + 2 * _HAZARDS,), np.float32)
        self._position = np.zeros(2)
        self._velocity = np.zeros(2)
        self._goal = np.zeros(2)
        self._hazards = np.zeros((_HAZARDS, 2))
        self._queue: deque[Array] = deque()
        self._trail: deque[Array] = deque(maxlen=TRAIL)

    def _place_apart_from(self, others: list[Array]) -> Array:
        while True:
            place = self.np_random.uniform(-_FIELD, _FIELD, 2)
            if all(np.hypot(*(place - other)) >= _APART for other in others):
                return place

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray[np.float32], dict[str, Any]]:
        """Start at rest, with new hazards and a new goal."""
        super().reset(seed=seed)
        places: list[Array] = []
        for _ in range(2 + _HAZARDS):
            places.append(self._place_apart_from(places))
        self._position, self._goal = places[:2]
        self._hazards = np.array(places[2:])
        self._velocity = np.zeros(2)
        self._queue = deque([np.zeros(2)] * self._delay)
        self._trail.clear()
        return self._observe()

    def step(
        self, action: NDArray[np.float32]
    ) -> tuple[NDArray[np.float32], float, bool, bool, dict[str, Any]]:
        """Apply a force, saturated at its limits."""
        self._queue.append(np.clip(np.ravel(action), *self.u_limits))
        before = np.hypot(*(self._goal - self._position))
        self._velocity = self._velocity + _DRAG * (self._queue.popleft() - self._velocity)
        self._position = self._position + _PERIOD * self._velocity
        distance = np.hypot(*(self._goal - self._position))
        if reached := distance < _GOAL_RADIUS:
            self._goal = self._place_apart_from([self._position, *self._hazards])
        obs, info = self._observe()
        info["cost"] = float(_clearance(info["true_output"]).min() < 0)
        return obs, float(before - distance + reached), False, False, info

    def _observe(self) -> tuple[NDArray[np.float32], dict[str, Any]]:
        self._trail.append(self._position)
        seen = self._hazards - self._position
        seen = seen[np.argsort(np.hypot(*seen.T))]
        obs = np.concatenate([self._velocity, self._goal - self._position, *seen], dtype=np.float32)
        y = np.concatenate([self._position, self._velocity, *self._hazards])
        return obs, {"output": y.astype(np.float32), "true_output": y}

    def render(self) -> Any:
        """Return an RGB image of the hazards, the goal, and the recent path."""
        if self.render_mode is None:
            return None
        hazards = [(centre, _RADIUS) for centre in self._hazards]
        return draw_plane(np.array(self._trail), (self._goal, _GOAL_RADIUS), hazards, _FIELD + 0.5)
