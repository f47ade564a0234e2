"""Fixed policies. Each is called as `agent(obs)`, and so also serves as `collect`'s policy."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from safe_io_gym._base.arrays import Array, as_array, as_vector, check_count
from safe_io_gym._base.errors import DataError
from safe_io_gym._base.sizes import MAX_ROWS
from safe_io_gym._filters.stateless import scaled_states
from safe_io_gym._predictors.linear.tube import riccati
from safe_io_gym._shield import Shield, filter_of
from safe_io_gym.wrappers._actions import ActionCodec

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
        self._codec, self._hold = _bounded(action_space), check_count("hold", hold, 1, MAX_ROWS)
        self._rng, self._left = np.random.default_rng(seed), 0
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
        self._model = model = filter_of(shield).predictor.linear
        self._target, m = target, model.scaling.m
        A, B, _ = model.dynamics
        Q = np.diag(np.append(np.zeros(model.n - model.scaling.p), np.ones(model.scaling.p)))
        self._K = lqr_gain(A, B, Q, _INPUT_WEIGHT)
        rests = model.equilibria[1]
        self._rest_for = rests @ np.linalg.pinv(rests[m:])

    def __call__(self, obs: ArrayLike) -> Array:
        """Return the action for this observation."""
        model, scaling, m = self._model, self._model.scaling, self._model.scaling.m
        xi = scaled_states(model, as_array("obs", obs).ravel()[-model.n :])[0][0]
        rest = np.zeros(len(scaling.scale))
        if self._target is not None:
            wanted = as_vector("the target", self._target(obs), scaling.p)
            rest = self._rest_for @ ((wanted - scaling.centre[m:]) / scaling.scale[m:])
        u = scaling.centre[:m] + scaling.scale[:m] * (
            rest[:m] - self._K @ (xi - model.repeat(rest))
        )
        if scaling.choices is not None:
            return np.array(scaling.choices[np.abs(scaling.choices - u).sum(axis=1).argmin()])
        return np.asarray(np.clip(u, scaling.u_limits.low, scaling.u_limits.high))
