"""A vector env of any array library, as NumPy's arrays on the host."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv

from safe_io_gym._base.arrays import Indices
from safe_io_gym._base.devices import beside, kind_of, on_host
from safe_io_gym._spaces.info import Info, info_of

Envs = VectorEnv[Any, Any, Any]


class _Batched(VectorEnv[Any, Any, Any]):
    """A `gym.Env` that steps many envs and resets them in the same step, as Isaac Lab's does."""

    def __init__(self, env: Any) -> None:
        self._env = env
        base = env.unwrapped
        self.num_envs = base.num_envs
        self.single_observation_space = base.single_observation_space
        self.single_action_space = base.single_action_space
        self.observation_space = env.observation_space
        self.action_space = env.action_space
        # Vector envs write their own mode into the metadata that envs inherit.
        own = {} if env.metadata is gym.Env.metadata else env.metadata
        self.metadata = {"autoreset_mode": AutoresetMode.SAME_STEP, **own}
        self.render_mode = env.render_mode
        vars(self).update(reset=env.reset, step=env.step, render=env.render, close=env.close)

    @property
    def unwrapped(self) -> Any:
        return self._env.unwrapped


def is_batched(env: object) -> bool:
    """Say whether an env steps many at once."""
    base = getattr(env, "unwrapped", None)
    has_rows = hasattr(base, "num_envs") and hasattr(base, "single_action_space")
    return isinstance(env, VectorEnv) or (isinstance(env, gym.Env) and has_rows)


def as_vector_env(env: Any) -> Envs:
    """Return a batched env as a `VectorEnv`."""
    return env if isinstance(env, VectorEnv) else _Batched(env)


def _converted(convert: Callable[[Any], Any], x: Any) -> Any:
    if isinstance(x, Mapping):
        return {key: _converted(convert, part) for key, part in x.items()}
    return tuple(_converted(convert, part) for part in x) if type(x) is tuple else convert(x)


class Readings(NamedTuple):
    """Observations and infos of all sub-envs. Without its `space`, `obs` lists the former."""

    obs: Any
    infos: Info
    space: gym.Space[Any] | None


class Host:
    """Steps the env with NumPy's actions, and gives NumPy's results.

    Attributes:
        like: One of the env's own arrays; None if those are NumPy's.
        resets_some: Whether `reset_mask` is sure to be respected.
        resets_twice: Whether a reset leaves a finished sub-env about to reset itself again.
    """

    def __init__(self, envs: Envs) -> None:
        self._envs = envs
        self._base: Any = envs.unwrapped
        # Gymnasium's own vector envs share their metadata between instances, so it can be stale.
        declared = envs.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
        self.mode = AutoresetMode(getattr(self._base, "autoreset_mode", declared))
        shares_memory = getattr(self._base, "shared_memory", True)
        self.resets_twice = self.mode == AutoresetMode.NEXT_STEP and not shares_memory
        self.resets_some = self.mode == AutoresetMode.DISABLED or (
            isinstance(envs, SyncVectorEnv | AsyncVectorEnv) and not self.resets_twice
        )
        self.like: Any = None
        self._has_masks: bool | None = None
        self._originals: dict[int, tuple[Any, Any]] = {}  # by the identity of their copies

    def _copied(self, x: Any) -> Any:
        if (copy := on_host(x)) is not x:
            self._originals[id(copy)] = copy, x
        return copy

    def _restored(self, x: Any) -> Any:
        if id(x) in self._originals:
            return self._originals[id(x)][1]
        return beside(x, self.like) if isinstance(x, np.ndarray) and x.dtype.kind in "biuf" else x

    def taken(self, x: Any) -> Any:
        """Return an array, or a nest of them, in NumPy."""
        return _converted(on_host, x)

    def given(self, x: Any) -> Any:
        """Undo `taken`. What the env itself gave on its last step is returned as it was."""
        return x if self.like is None else _converted(self._restored, x)

    def reset(self, seed: Any = None, options: Info | None = None) -> Any:
        """Reset the env."""
        result = self._envs.reset(seed=seed, options=options)
        leaves: list[Any] = []
        _converted(leaves.append, result[0])
        self.like = next((x for x in leaves if kind_of(x).name != "numpy"), None)
        self._originals.clear()
        return result if self.like is None else _converted(self._copied, tuple(result))

    def step(self, actions: Any) -> Any:
        """Step the env."""
        if self.like is None:
            return self._envs.step(actions)
        self._originals.clear()
        return _converted(self._copied, tuple(self._envs.step(self.given(actions))))

    def current(self, obs: Any, infos: Info) -> Readings:
        """Return what a step or a reset gave."""
        return Readings(obs, infos, self._envs.observation_space)

    def final(self, infos: Info) -> Readings | None:
        """Return the last readings of episodes that were reset in this step, if it shows them."""
        if (last := infos.get("final_obs")) is None:
            return None
        is_list = isinstance(last, list) or getattr(last, "dtype", None) == np.dtype(object)
        space = None if is_list else self._envs.observation_space
        return Readings(last, infos.get("final_info", infos), space)

    def own_masks(self, rows: Indices, infos: Info) -> list[Any]:
        """Return the own action mask of some sub-envs, or None for each that has none."""
        base = self._base
        if self._has_masks is None:
            can_ask = hasattr(base, "call")
            self._has_masks = can_ask and all(base.call("has_wrapper_attr", "action_masks"))
        if self._has_masks:
            masks = base.call("action_masks")
            return [masks[row] for row in rows]
        if "action_mask" not in infos:
            return [None] * len(rows)
        return [info_of(infos, row).get("action_mask") for row in rows]
