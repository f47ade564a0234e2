"""Fixed policies. Each is called as `agent(obs)`, and so also serves as `collect`'s policy."""

from __future__ import annotations  # so that help() shows short names

from collections.abc import Callable
from typing import Any, cast

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from safe_io_gym._backup.ensemble import Ensemble
from safe_io_gym._base.arrays import Array, as_array, as_vector, check_count
from safe_io_gym._base.errors import DataError
from safe_io_gym._base.sizes import MAX_ROWS
from safe_io_gym._identification.model import LinearPredictor
from safe_io_gym._identification.tube import riccati
from safe_io_gym._shield import Shield, filter_of
from safe_io_gym._spaces.actions import ActionCodec

# `LQRAgent`'s weight on scaled inputs, against 1 on outputs: brisk enough to overshoot.
_INPUT_WEIGHT = 1e-2


def _bounded(space: gym.Space[Any]) -> ActionCodec:
    codec = ActionCodec(space)
    if not np.isfinite(codec.high - codec.low).all():
        raise DataError(
            f"the action space {space} is unbounded; give a Box of the actuator's range"
        )
    return codec


class RandomAgent:
    """Draws actions uniformly, and holds each for `hold` steps."""

    def __init__(
        self, action_space: gym.Space[Any], *, hold: int = 1, seed: int | None = None
    ) -> None:
        self._codec = _bounded(action_space)
        self._hold = check_count("hold", hold, 1, MAX_ROWS)
        self._rng = np.random.default_rng(seed)
        self._left = 0
        self._action = self._codec.low

    def __call__(self, obs: object = None) -> Any:
        """Return the next action."""
        if not self._left:
            self._action, self._left = self._draw()
        self._left -= 1
        return self._codec.action(self._action)

    def _draw(self) -> tuple[NDArray[Any], int]:
        codec = self._codec
        if codec.choices is not None:
            return self._rng.choice(codec.choices), self._hold
        return self._rng.uniform(codec.low, codec.high), self._hold


class BangBangAgent(RandomAgent):
    """Holds random corners of the action space for `hold` steps on average: a shield's worst foe.

    >>> BangBangAgent(gym.spaces.Box(-1, 1), seed=0)().tolist()
    [1.0]
    """

    def __init__(
        self, action_space: gym.Space[Any], *, hold: int = 20, seed: int | None = None
    ) -> None:
        super().__init__(action_space, hold=hold, seed=seed)

    def _draw(self) -> tuple[NDArray[Any], int]:
        corner = np.where(
            self._rng.random(self._codec.size) < 0.5, self._codec.low, self._codec.high
        )
        return corner, int(self._rng.geometric(1 / self._hold))


def lqr_gain(A: Array, B: Array, Q: Array, weight: float) -> Array:
    """Return the `K` of `u = -K x` that minimises the sum of `x' Q x + weight u' u`."""
    P = riccati(A, B, Q, weight)
    if P is None:
        raise DataError("no linear feedback stabilises this predictor; refit it on a richer log")
    return np.asarray(np.linalg.solve(B.T @ P @ B + weight * np.eye(B.shape[1]), B.T @ P @ A))


class LQRAgent:
    """LQR on a shield's predictor. It ignores the output limits, and keeps to the inputs allowed.

    Observations must end in the extended state, as those of `ObserveHistory(env, shield.t_ini)` do.

    Args:
        shield: Gives the predictor, and the scale of each channel.
        target: `target(obs)` is the wanted output. By default, the centre of the safe set.
    """

    def __init__(self, shield: Shield, *, target: Callable[[Any], ArrayLike] | None = None) -> None:
        model = filter_of(shield).predictor
        model = model.linear if isinstance(model, Ensemble) else cast("LinearPredictor", model)
        self._model = model
        self._target = target
        m, p = model.limits.m, model.limits.p
        A, B, _ = model.dynamics
        Q = np.diag(np.append(np.zeros(model.n - p), np.ones(p)))
        self._K = lqr_gain(A, B, Q, _INPUT_WEIGHT)
        rests = model.equilibria[1]
        self._rest_for = rests @ np.linalg.pinv(rests[m:])

    def __call__(self, obs: ArrayLike) -> Array:
        """Return the action for this observation."""
        model = self._model
        limits = model.limits
        xi = model.scaled_states(as_array("obs", obs).ravel()[-model.n :])[0]
        rest = np.zeros(limits.channels)
        if self._target is not None:
            wanted = as_vector("the target", self._target(obs), limits.p)
            rest = self._rest_for @ limits.scaling.scaled_y(wanted)
        u = rest[: limits.m] - self._K @ (xi - model.repeat(rest))
        return np.asarray(model.window.user_inputs(u))
