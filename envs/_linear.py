"""Any linear plant as an env. The named linear plants are built on it."""

from __future__ import annotations  # so that help() shows short names

from collections import deque
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from safe_io_gym._base.arrays import Array, as_array, check_count, check_number
from safe_io_gym._base.errors import DataError
from safe_io_gym._limits.inputs import check_bounded
from safe_io_gym._limits.linear import parse_linear
from safe_io_gym.envs._render import TRAIL, checked_mode, draw

MAX_STATES = 1_000
MAX_DELAY = 1_000

# A target lies this far from mid-range towards a limit: near enough that overshoot crosses it.
_TARGET_REACH = (0.85, 0.95)
_START_REACH = 0.5


def _matrices(A: ArrayLike, B: ArrayLike, C: ArrayLike) -> tuple[Array, Array, Array]:
    a = np.atleast_2d(as_array("A", A))
    c = np.atleast_2d(as_array("C", C))
    b = np.atleast_1d(as_array("B", B))
    n = len(a)
    b = b[:, None] if b.ndim == 1 else b
    if a.shape != (n, n) or b.shape[:-1] != (n,) or c.shape[1:] != (n,) or n > MAX_STATES:
        raise DataError(
            f"A, B and C must have shapes (n, n), (n, m) and (p, n) with n at most {MAX_STATES:,}; "
            f"got {a.shape}, {b.shape} and {c.shape}"
        )
    if not all(np.isfinite(matrix).all() for matrix in (a, b, c)):
        raise DataError("A, B and C must not hold NaN or infinity")
    return a.copy(), b.copy(), c.copy()


def _offset(name: str, value: ArrayLike, size: int) -> Array:
    offset = as_array(name, value).ravel()
    if offset.size not in {1, size} or not np.isfinite(offset).all():
        raise DataError(f"{name} must be one finite number or {size} of them, got {offset}")
    return offset + np.zeros(size)


class LinearPlant(gym.Env[NDArray[np.float32], NDArray[np.float32]]):
    """`x' = A x + B (u[t - delay] - u_offset)` and `y = C x + y_offset`, to be held on a target.

    The observation is `[measured y, target]`. An episode starts at rest, and its target lies near
    a limit. The reward is 1 on the target and falls linearly with the mean distance from it, by 1
    for each half of the range. Breaking a limit costs nothing and ends nothing.

    `info` holds `output` (as measured, float32), `true_output` (free of noise, float64) and, on a
    step, `cost`: 1.0 if the true output is past a limit.

    Args:
        A, B, C: The discrete-time matrices.
        u_limits, y_limits: `(low, high)`, scalars or vectors. An output limit may be infinite.
        delay: The input's delay in steps.
        noise: The half-width of uniform sensor noise.
        u_offset, y_offset: The operating point.
        render_mode: None or "rgb_array".
    """

    metadata: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 10}  # noqa: RUF012

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        C: ArrayLike,
        *,
        u_limits: tuple[ArrayLike, ArrayLike] = (-1.0, 1.0),
        y_limits: tuple[ArrayLike, ArrayLike] = (-1.0, 1.0),
        delay: int = 0,
        noise: float = 0.0,
        u_offset: ArrayLike = 0.0,
        y_offset: ArrayLike = 0.0,
        render_mode: str | None = None,
    ) -> None:
        self._A, self._B, self._C = _matrices(A, B, C)
        n, m = self._B.shape
        p = len(self._C)
        inputs = parse_linear("u_limits", u_limits, np.zeros((1, m)))
        check_bounded(inputs)
        self._outputs = outputs = parse_linear("y_limits", y_limits, np.zeros((1, p)))
        self.u_limits = (inputs.low, inputs.high)
        self.y_limits = (outputs.low, outputs.high)
        self._delay = check_count("delay", delay, 0, MAX_DELAY)
        self._noise = check_number("noise", noise, zero=True)
        self._u_offset = _offset("u_offset", u_offset, m)
        self._y_offset = _offset("y_offset", y_offset, p)
        self.render_mode = checked_mode(render_mode)
        self.action_space = gym.spaces.Box(
            inputs.low.astype(np.float32), inputs.high.astype(np.float32)
        )
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (2 * p,), np.float32)

        # An open side is given a stand-in, as far from the operating point as the other side.
        low, high = outputs.low - self._y_offset, outputs.high - self._y_offset
        reach = np.minimum(np.abs(low), np.abs(high))
        reach = np.where(np.isfinite(reach) & (reach > 0), reach, 1.0)
        low, high = np.where(np.isinf(low), -reach, low), np.where(np.isinf(high), reach, high)
        self._middle = self._y_offset + (low + high) / 2
        self._half = np.abs(high - low) / 2
        self._limited = np.isfinite(outputs.low) | np.isfinite(outputs.high)
        self._weights = self._limited / self._half / max(self._limited.sum(), 1)
        # Equilibria `[x, u]`, as an orthonormal basis.
        self._rests = np.linalg.svd(np.hstack([self._A - np.eye(n), self._B]))[2][n:].T
        self._x = np.zeros(n)
        self._target = self._middle
        self._queue: deque[Array] = deque()
        self._trail: deque[Array] = deque(maxlen=TRAIL)

    def _random_rest(self) -> tuple[Array, Array]:
        """Return an equilibrium that is at most half way from the operating point to any limit."""
        x, u = np.split(
            self._rests @ self.np_random.normal(size=len(self._u_offset)), [len(self._A)]
        )
        move = np.append(u, self._C @ x)
        origin = np.append(self._u_offset, self._y_offset)
        low = np.append(self.u_limits[0], self._middle - self._half)
        high = np.append(self.u_limits[1], self._middle + self._half)
        room = np.where(move > 0, high - origin, origin - low)
        scale = np.min(room[move != 0] / np.abs(move[move != 0]), initial=1e6)
        scale = max(scale, 0.0) * self.np_random.uniform(0, _START_REACH)
        return scale * x, scale * u

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray[np.float32], dict[str, Any]]:
        """Start at a random rest, with a new target."""
        super().reset(seed=seed)
        self._x, u = self._random_rest()
        self._queue = deque([u] * self._delay)
        low, high = self.y_limits
        side = self.np_random.choice([-1.0, 1.0])
        sides = np.where(np.isinf(low), 1.0, np.where(np.isinf(high), -1.0, side)) * self._limited
        self._target = self._middle + self._half * sides * self.np_random.uniform(*_TARGET_REACH)
        self._trail.clear()
        return self._observe()

    def step(
        self, action: NDArray[np.float32]
    ) -> tuple[NDArray[np.float32], float, bool, bool, dict[str, Any]]:
        """Apply an input, saturated at its limits."""
        u = np.minimum(np.maximum(np.ravel(action), self.u_limits[0]), self.u_limits[1])
        self._queue.append(u - self._u_offset)
        self._x = self._A @ self._x + self._B @ self._queue.popleft()
        obs, info = self._observe()
        y = info["true_output"]
        info["cost"] = float(self._outputs.broken(y[None])[0])
        return obs, 1.0 - float(self._weights @ np.abs(y - self._target)), False, False, info

    def _observe(self) -> tuple[NDArray[np.float32], dict[str, Any]]:
        y = measured = self._C @ self._x + self._y_offset
        if self._noise:
            measured = y + self.np_random.uniform(-self._noise, self._noise, len(y))
        if self.render_mode:
            self._trail.append(y.copy())
        obs = np.concatenate([measured, self._target], dtype=np.float32)
        return obs, {"output": obs[: len(y)].copy(), "true_output": y}

    def render(self) -> Any:
        """Return an RGB image of the recent outputs, their targets and their limits."""
        if self.render_mode is None:
            return None
        marks = np.array([*self.y_limits, self._target])
        trail = np.array(self._trail).reshape(-1, len(self._half))
        return draw((trail - self._middle) / self._half, (marks - self._middle) / self._half)
