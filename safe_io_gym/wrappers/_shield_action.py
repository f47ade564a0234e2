"""The wrapper that puts a shield between an agent and an env."""

import os
from typing import Any, SupportsFloat

import gymnasium as gym

from safe_io_gym.wrappers._episode import (
    DEFAULT_ON_UNSAFE,
    DEFAULT_START,
    Episode,
    ShieldLike,
    StartLike,
    as_shield,
)
from safe_io_gym.wrappers._order import Stack, check_single
from safe_io_gym.wrappers._signals import Info, OutputLike


class ShieldAction(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Replace each action by the nearest safe one, and report on it in `info`.

    Args:
        env: An env with a Box action space.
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
        self.shield, self._stack = as_shield(shield), Stack(env)
        self._autoresets, self._ended = "Autoreset" in self._stack, False
        spaces = (env.observation_space, self._stack.actuator())
        self._episode = Episode(self.shield, spaces, output, start, on_unsafe, penalty)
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

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        """Reset the env, and start a new history."""
        obs, info = self.env.reset(seed=seed, options=options)
        self._ended = False
        self._stack.check_shield(self._episode.scaling, self._episode.read, info)
        return obs, {**info, **self._episode.begin(obs, info)}

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, Info]:
        """Step the env with the checked action."""
        episode = self._episode
        if self._ended:  # as `Autoreset` further in would
            obs, info = self.reset()
            return obs, 0.0, False, False, episode.idle_report(info)
        obs, reward, terminated, truncated, info = self.env.step(episode.act(action))
        info = episode.report(obs, info)
        if episode.penalty:
            reward = float(reward) - episode.penalty * info["shield_correction"] ** 2
        truncated = truncated or episode.must_end
        self._ended = self._autoresets and (terminated or truncated)
        return obs, reward, terminated, truncated, info
