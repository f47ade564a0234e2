"""Giving an agent the window that makes an input-output plant Markov."""

from __future__ import annotations  # so that help() shows short names

import warnings
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from safe_io_gym._base.arrays import check_count
from safe_io_gym._base.errors import DataError, SafeIOWarning
from safe_io_gym._base.sizes import MAX_STATE
from safe_io_gym._spaces.actions import ActionCodec
from safe_io_gym._spaces.info import Info
from safe_io_gym._spaces.outputs import OutputLike, OutputReader
from safe_io_gym._spaces.stack import Stack, check_single, stepped


class ObserveHistory(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Observe `[flattened obs, u[t-steps..t-1], y[t-steps..t-1]]`, oldest first.

    The inputs are the applied ones, whether the shield is inside this wrapper, outside it or
    absent. At reset the history holds the first output and the admissible input nearest zero.

    Args:
        env: An env with a Box or a discrete action space. Unless `output` is indices, it is
            reset once here, to see how many outputs it has.
        steps: The number of past samples.
        output: As for `ShieldAction`.

    >>> import safe_io_gym
    >>> ObserveHistory(gym.make("SafeIO/DelayedDoubleIntegrator-v0"), 4).observation_space.shape
    (10,)
    """

    def __init__(self, env: gym.Env[Any, Any], steps: int, *, output: OutputLike = None) -> None:
        self._steps = check_count("steps", steps, 1, MAX_STATE)
        check_single(env, "ObserveHistory", "wrap each sub-env")
        stack = Stack(env)
        self._actions = actions = ActionCodec(stack.actuator())
        self._autoresets = "Autoreset" in stack
        self._ended = False
        if "StickyAction" in stack or "StickyActionEnv" in stack:
            warnings.warn(
                "sticky actions lie between ObserveHistory and the plant, so its inputs are not "
                "those applied; put that wrapper outside",
                SafeIOWarning,
                stacklevel=2,
            )
        self._read = OutputReader(output, env.observation_space)
        flat = gym.spaces.flatten_space(env.observation_space)
        if not isinstance(flat, gym.spaces.Box):
            raise DataError(f"the observation must flatten to a Box, got {env.observation_space}")
        gym.utils.RecordConstructorArgs.__init__(
            self, steps=steps, output=output, _disable_deepcopy=True
        )
        gym.Wrapper.__init__(self, env)
        indices = self._read.indices
        self._m = actions.size
        self._p = len(self._read(*env.reset()) if indices is None else indices)
        unbounded = np.full(self._p * steps, np.inf)
        self._dtype = dtype = np.result_type(flat.dtype, np.float32)
        self.observation_space = gym.spaces.Box(
            np.concatenate([flat.low, np.tile(actions.low, steps), -unbounded], dtype=dtype),
            np.concatenate([flat.high, np.tile(actions.high, steps), unbounded], dtype=dtype),
            dtype=dtype.type,
        )
        self._inputs = np.zeros((steps, self._m))
        self._outputs = np.zeros((steps + 1, self._p))

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        """Reset the env and the history."""
        obs, info = self.env.reset(seed=seed, options=options)
        self._inputs[:] = np.clip(0, self._actions.low, self._actions.high)
        self._outputs[:] = self._read(obs, info)
        self._ended = False
        return self._observation(obs), info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, Info]:
        """Step the env and move the history on."""
        if self._ended:  # as `Autoreset` further in would
            obs, info = self.reset()
            return obs, 0.0, False, False, info
        obs, reward, terminated, truncated, info = stepped(self.env, action)
        self._ended = self._autoresets and (terminated or truncated)
        inputs = self._inputs
        outputs = self._outputs
        inputs[:-1] = inputs[1:]
        outputs[:-1] = outputs[1:]
        inputs[-1] = self._actions.applied(action, info, "ObserveHistory")
        outputs[-1] = self._read(obs, info)
        return self._observation(obs), reward, terminated, truncated, info

    def _observation(self, obs: Any) -> Any:
        flat = np.asarray(gym.spaces.flatten(self.env.observation_space, obs))
        parts = (flat, self._inputs.ravel(), self._outputs[:-1].ravel())
        return np.concatenate(parts, dtype=self._dtype)
