"""The wrapper that puts a shield between an agent and an env."""

from __future__ import annotations  # so that help() shows short names

import math
import os
import warnings
from collections.abc import Sequence
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from safe_io_gym._base.arrays import Array, Mask
from safe_io_gym._base.errors import DataError, SafeIOWarning
from safe_io_gym._collect.recorder import Recorder
from safe_io_gym._collect.refitter import MOST_ROWS
from safe_io_gym._data.dataset import Dataset
from safe_io_gym._runtime import table as at
from safe_io_gym._runtime.explanation import Explanation
from safe_io_gym._shield import Shield
from safe_io_gym._spaces.actions import own_mask
from safe_io_gym._spaces.failures import UnsafeLike
from safe_io_gym._spaces.info import Info, StepInfo
from safe_io_gym._spaces.outputs import OutputLike
from safe_io_gym._spaces.stack import Stack, check_single, stepped
from safe_io_gym.wrappers._episodes import Episodes, step_keys
from safe_io_gym.wrappers._options import (
    DEFAULT_ON_UNSAFE,
    DEFAULT_START,
    ShieldLike,
    StartLike,
    WrapperOptions,
    as_shield,
)


class ShieldAction(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Replace each action by the nearest safe one, and report on it in `info`.

    Args:
        env: An env with a Box action space, or a discrete one.
        shield: A `Shield`, or the path of a saved one.
        output: Where the plant's output is: indices into the flattened observation, a key of
            `info`, or `f(obs, info)`. By default the indices or the key of the shield's log, or
            else `info["output"]`, or else the whole observation.
        start: The history at reset. "rest": the plant sits at its first output. "warmup": nothing
            is assumed, or certified, until the window is full. Or `f(obs, info)`, returning
            `(u_past, y_past)`.
        on_unsafe: Outside the safe set, "recover" applies the action that best returns to it,
            "raise" raises `UnsafeStateError`, and "truncate" recovers and ends the episode.
        penalty: The reward loses `penalty * |applied - proposed|²`. With "auto", it pays a price
            for each correction, which rises until they are rare.
        unsafe: As for `collect`. Such a step counts as a violation. By default, the shield's word.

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
        penalty: float | str = 0.0,
        unsafe: UnsafeLike = None,
    ) -> None:
        check_single(env, "ShieldAction", "use safe_io_gym.wrappers.vector.ShieldAction")
        self._stack = Stack(env)
        spaces = (env.observation_space, self._stack.actuator())
        loaded = as_shield(shield)
        self._options = WrapperOptions(*spaces, loaded, output, start, on_unsafe, penalty, unsafe)
        self.set_shield(loaded)
        self._episodes = self._next_episodes
        self._autoresets = "Autoreset" in self._stack
        self._ended = False
        self._reading: Array | None = None  # the last, while an episode is running
        self._applied = np.zeros(self._options.codec.size, self._options.codec.carrier)
        self._totals = (0, 0)  # of this episode's interventions and violations
        self._mask: Mask | None = None
        self._recorder: Recorder | None = None
        if penalty and env.has_wrapper_attr("compute_reward"):
            self.compute_reward = self._reward_less_penalty
        gym.utils.RecordConstructorArgs.__init__(
            self,
            shield=os.fspath(shield) if isinstance(shield, os.PathLike) else shield,
            output=output,
            start=start,
            on_unsafe=on_unsafe,
            penalty=penalty,
            unsafe=unsafe,
            _disable_deepcopy=True,
        )
        gym.Wrapper.__init__(self, env)

    @property
    def shield(self) -> Shield:
        """The shield, with the caution that it has now. This is the one to save."""
        return self._latest().shield

    def set_shield(self, shield: ShieldLike) -> None:
        """Use another shield, with its own caution, from the next reset on."""
        self._next_episodes = Episodes(shield, self._options, 1)
        self._passes_on_caution = False

    def _take_refit(self, shield: Shield) -> None:
        """Do `set_shield` with a refit, which goes on from this env's caution. For `Refits`."""
        caution = self.shield.caution
        follows = self._passes_on_caution or self._next_episodes is self._episodes
        self.set_shield(shield.with_caution(caution))
        self._passes_on_caution = follows

    def _latest(self) -> Episodes:
        if self._passes_on_caution:
            self._next_episodes.guards.caution = self._episodes.guards.caution
        return self._next_episodes

    def action_masks(self) -> Mask:
        """Return, for a `Discrete` space, which actions would pass unchanged on the next step.

        For another space, return the env's own mask.
        """
        if not self._options.gives_masks and self.env.has_wrapper_attr("action_masks"):
            return np.asarray(own_mask(self.env, {}))
        if not self._options.gives_masks:
            raise DataError(f"action_masks needs a Discrete action space, got {self.action_space}")
        if self._mask is None:
            raise gym.error.ResetNeeded("call reset first: the shield has no history yet")
        return self._mask.copy()

    def explain(self) -> Explanation:
        """Say which limit the last step was nearest to, and why it was not certified."""
        if self._reading is None:
            raise gym.error.ResetNeeded("call reset first: the shield has no history yet")
        return self._episodes.guards.explain(0)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        """Reset the env, and start a new history."""
        obs, info = self.env.reset(seed=seed, options=options)
        self._ended = False
        self._reading = None
        self._episodes.guards.conclude(at.ONLY, whole=False)
        self._episodes = episodes = self._latest()
        read = self._options.read
        start = self._options.start
        self._stack.check_shield(episodes.limits, read, info)
        y = read(obs, info).astype(float)
        columns = episodes.begin(at.ONLY, y[None], [start(obs, info)] if callable(start) else [])
        keys = {key: x.item() for key, x in columns.items()}
        self._reading = y
        self._totals = (0, 0)
        if self._recorder is not None:
            self._recorder.begin(y)
        return obs, self._with_keys(info, keys)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, Info]:
        """Step the env with the checked action."""
        if self._ended:  # as `Autoreset` further in would
            obs, info = self.reset()
            slots = self._episodes.guards.table[0, at.REPORTED].tolist()
            keys = self._keys(slots, self._applied.copy(), self._applied)
            free = {"shield_penalty": 0.0} if self._options.penalty.is_charged else {}
            return obs, 0.0, False, False, keys | free | {"cost": 0.0} | info
        if self._reading is None:
            raise gym.error.ResetNeeded("call reset before step: the shield has no history yet")
        episodes = self._episodes
        options = self._options
        proposed = options.codec.input(action)
        applied, must_end = episodes.act(proposed)
        obs, reward, terminated, truncated, info = stepped(self.env, options.codec.action(applied))
        self._reading = None  # a reading that cannot be used ends the history
        y = options.read(obs, info)
        slots = episodes.sense(y)
        if failed := options.failed.is_given and options.failed(obs, info, terminated):
            episodes.guards.fail(at.ONLY)
            slots = episodes.guards.table[0, at.REPORTED].tolist()
        keys = self._keys(slots, proposed, applied)
        if terminated or truncated or must_end:
            episodes.guards.conclude(at.ONLY)
            keys["shield_caution"] = episodes.guards.caution
        self._totals = (keys["shield_interventions"], keys["shield_violations"])
        info = self._with_keys(info, keys)
        self._reading = y
        self._ended = self._autoresets and (terminated or truncated or must_end)
        if self._ended:
            self._applied = applied.copy()  # the user gets `applied` itself, in `info`
        if options.penalty.is_charged:
            step = np.array([[info["shield_correction"]], [float(reward)]])
            info["shield_penalty"] = options.penalty.charge(*step).item()
            reward = float(reward) - info["shield_penalty"]
        if self._recorder is not None:
            self._recorder.add(applied, y, failed)
        return obs, reward, terminated, truncated or must_end, info

    def _keys(self, slots: Sequence[float], proposed: Array, applied: Array) -> Info:
        codec = self._options.codec
        correction = math.dist(proposed.tolist(), applied.tolist())
        if not codec.is_flat:
            proposed, applied = codec.reported(proposed), codec.reported(applied)
        return step_keys(slots, proposed, applied, correction, self._totals)

    def _with_keys(self, info: Info, keys: Info) -> Info:
        """Add the shield's keys to the env's info, whose own `cost` stays."""
        if self._options.codec.choices is not None:
            masks = self._episodes.masks(at.ONLY, [own_mask(self.env, info)])
            self._mask = masks["action_mask"][0].copy() if masks else None
            keys |= {key: rows[0] for key, rows in masks.items()}
        if "cost" in info:
            keys.pop("cost", None)
        merged = StepInfo(info)
        merged.update(keys)
        return merged

    def _reward_less_penalty(self, achieved_goal: Any, desired_goal: Any, info: Any) -> Any:
        """A goal env's `compute_reward`, with which hindsight replay works out rewards anew."""
        reward = self.env.get_wrapper_attr("compute_reward")(achieved_goal, desired_goal, info)
        corrections = np.array([x.get("shield_correction", np.nan) for x in np.ravel(info)])
        if np.isnan(corrections).any():
            warnings.warn(
                "these rewards lack the shield's penalty, as compute_reward did not get each "
                "step's info; give HerReplayBuffer copy_info_dict=True",
                SafeIOWarning,
                stacklevel=2,
            )
        penalties = self._options.penalty.of(np.nan_to_num(corrections))
        return reward - penalties.reshape(np.shape(info))

    def _take_log(self) -> Dataset | None:
        """Return the steps since the last call; the first starts recording. For `RefitCallback`."""
        if self._recorder is None:
            self._recorder = Recorder(self._options.codec, MOST_ROWS)
            names = self._episodes.limits.outputs.linear.signal_names
            self._recorder.describe(self._options.read, self._options.failed, names)
            if self._reading is not None:
                self._recorder.begin(self._reading)
        return self._recorder.take()
