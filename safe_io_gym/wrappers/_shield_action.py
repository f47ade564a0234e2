"""The wrapper that puts a shield between an agent and an env."""

import os
from typing import Any, SupportsFloat

import gymnasium as gym

from safe_io_gym._base.arrays import Mask
from safe_io_gym._base.errors import DataError
from safe_io_gym._data.dataset import Dataset
from safe_io_gym.wrappers._episode import Episode
from safe_io_gym.wrappers._order import Stack, check_single
from safe_io_gym.wrappers._recorder import Recorder
from safe_io_gym.wrappers._setup import (
    DEFAULT_ON_UNSAFE,
    DEFAULT_START,
    Mount,
    ShieldLike,
    StartLike,
    WrapperOptions,
)
from safe_io_gym.wrappers._signals import OutputLike
from safe_io_gym.wrappers._vector_info import Info


class ShieldAction(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Replace each action by the nearest safe one, and report on it in `info`.

    Args:
        env: An env with a Box action space, or a discrete one.
        shield: A `Shield`, or the path of a saved one.
        output: Where the plant's output is: indices into the flattened observation, a key of
            `info`, or `f(obs, info)`. By default `info["output"]`, or else the whole observation.
        start: The history at reset. "rest": the plant sits at its first output. "warmup": nothing
            is assumed, or certified, until the window is full. Or `f(obs, info)`, returning
            `(u_past, y_past)`.
        on_unsafe: Outside the safe set, "recover" applies the action that best returns to it,
            "raise" raises `UnsafeStateError`, and "truncate" recovers and ends the episode.
        penalty: The reward loses `penalty * |applied - proposed|²`.

    >>> from safe_io_gym import Shield, collect
    >>> env = gym.make("SafeIO/DelayedDoubleIntegrator-v0")
    >>> shield = Shield.fit(collect(env, 200, seed=0), u_limits=(-1, 1), y_limits=(-1, 1))
    >>> env = ShieldAction(env, shield)
    >>> _ = env.reset(seed=0)
    >>> sum(env.step([1.0])[4]["cost"] for _ in range(100))
    0.0
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        shield: ShieldLike,
        *,
        output: OutputLike = None,
        start: StartLike = DEFAULT_START,
        on_unsafe: str = DEFAULT_ON_UNSAFE,
        penalty: float = 0.0,
    ) -> None:
        check_single(env, "ShieldAction", "use safe_io_gym.wrappers.vector.ShieldAction")
        self._stack = Stack(env)
        spaces = (env.observation_space, self._stack.actuator())
        self._options = WrapperOptions(spaces, output, start, on_unsafe, penalty)
        self._mount = Mount(shield, self._options)
        self._episode = Episode(self._mount, self._options)
        self._autoresets, self._ended = "Autoreset" in self._stack, False
        self._has_masks = self._options.masks and env.has_wrapper_attr("action_masks")
        self._mask: Mask | None = None
        self._recorder: Recorder | None = None
        self.shield = self._mount.shield
        gym.utils.RecordConstructorArgs.__init__(
            self,
            shield=os.fspath(shield) if isinstance(shield, os.PathLike) else shield,
            output=output,
            start=start,
            on_unsafe=on_unsafe,
            penalty=penalty,
            _disable_deepcopy=True,
        )
        gym.Wrapper.__init__(self, env)

    def set_shield(self, shield: ShieldLike) -> None:
        """Use another shield from the next reset on."""
        self._mount = Mount(shield, self._options)

    def action_masks(self) -> Mask:
        """Return, for a `Discrete` space, which actions would pass unchanged on the next step."""
        if not self._options.masks:
            raise DataError(f"action_masks needs a Discrete action space, got {self.action_space}")
        if self._mask is None:
            raise gym.error.ResetNeeded("call reset first: the shield has no history yet")
        return self._mask.copy()

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        """Reset the env, and start a new history."""
        obs, info = self.env.reset(seed=seed, options=options)
        self._ended = False
        if self._episode.mount is not self._mount:
            self._episode, self.shield = Episode(self._mount, self._options), self._mount.shield
        self._stack.check_shield(self._mount.scaling, self._options.read, info)
        info = {**info, **self._episode.begin(obs, info)}
        if self._recorder is not None:
            self._recorder.begin(self._episode.reading)
        return obs, self._masked(info) if self._options.masks else info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, Info]:
        """Step the env with the checked action."""
        if self._ended:  # as `Autoreset` further in would
            obs, info = self.reset()
            return obs, 0.0, False, False, self._episode.idle_report(info)
        episode, options = self._episode, self._options
        obs, reward, terminated, truncated, info = self.env.step(episode.act(action))
        info, truncated = episode.report(obs, info), truncated or episode.must_end
        self._ended = self._autoresets and (terminated or truncated)
        if options.penalty:
            reward = float(reward) - options.penalty * info["shield_correction"] ** 2
        if self._recorder is not None:
            self._recorder.add(episode.applied, episode.reading)
        return obs, reward, terminated, truncated, self._masked(info) if options.masks else info

    def _masked(self, info: Info) -> Info:
        own = info.get("action_mask")
        if own is None and self._has_masks:
            own = self.env.get_wrapper_attr("action_masks")()
        self._mask = self._episode.mask(own)
        return {**info, "action_mask": self._mask.copy()}

    def _take_log(self) -> Dataset | None:
        """Return the steps since the last call; the first starts recording. For `RefitCallback`."""
        if self._recorder is None:
            self._recorder = Recorder(self._options.codec)
            self._recorder.begin(self._episode.reading)
        return self._recorder.take()
