"""The vector twin of `ShieldAction`."""

from __future__ import annotations  # so that help() shows short names

import warnings
from copy import deepcopy
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import concatenate, iterate
from numpy.typing import NDArray

from safe_io_gym._base.arrays import Array, Indices, Mask
from safe_io_gym._base.errors import DataError, SafeIOWarning
from safe_io_gym._runtime import table as at
from safe_io_gym._runtime.explanation import Explanation
from safe_io_gym._runtime.table import Rows
from safe_io_gym._shield import Shield, evidence_of
from safe_io_gym._spaces.failures import UnsafeLike
from safe_io_gym._spaces.host import Envs, Host, Readings, as_vector_env, is_batched
from safe_io_gym._spaces.info import Info, info_of, with_columns
from safe_io_gym._spaces.outputs import OutputLike
from safe_io_gym._spaces.stack import Stack, check_single
from safe_io_gym.wrappers._episodes import Episodes, step_keys
from safe_io_gym.wrappers._options import (
    DEFAULT_ON_UNSAFE,
    DEFAULT_START,
    ShieldLike,
    StartLike,
    WrapperOptions,
    as_shield,
)

__all__ = ["ShieldAction"]

_MOST_IDLE_STEPS = 100  # steps taken to find one on which no episode ends
_HIDDEN = (
    "the env resets without showing an episode's last reading, so each termination counts as a "
    "violation; say which are failures with unsafe=, or have it give info['final_obs']"
)

_Step = tuple[Any, NDArray[Any], NDArray[Any], NDArray[Any], Info]


class _Ends(NamedTuple):
    """For each sub-env's step: how its episode has ended, and what the reward has lost."""

    terminated: Mask
    over: Mask
    paid: Array | None
    now: Readings  # which are the next episode's, after a reset in the same step


class ShieldAction(gym.vector.VectorWrapper):
    """Shield every sub-env of a vector env, with one batched filter call a step.

    The arguments are those of `safe_io_gym.ShieldAction`. Callables get one sub-env's
    observation and info. All three autoreset modes work. With `on_unsafe="truncate"`, an env
    that resets itself must also support `reset(options={"reset_mask": ...})`.

    An env of torch or JAX arrays gets them back on its device, in `info` too, while callables get
    NumPy's. A batched `gym.Env` like Isaac Lab's will do. If it resets without `final_obs`, a
    termination counts as a violation, unless `unsafe` tells which are.
    """

    def __init__(
        self,
        envs: Envs | gym.Env[Any, Any],
        shield: ShieldLike,
        *,
        output: OutputLike = None,
        start: StartLike = DEFAULT_START,
        on_unsafe: str = DEFAULT_ON_UNSAFE,
        penalty: float | str = 0.0,
        unsafe: UnsafeLike = None,
    ) -> None:
        if not is_batched(envs):
            check_single(envs, "ShieldAction", "")
            raise DataError(f"envs must be a VectorEnv; for {envs}, use safe_io_gym.ShieldAction")
        envs = as_vector_env(envs)
        super().__init__(envs)
        self._host = Host(envs)
        self._stack = Stack(envs)
        count = envs.num_envs
        spaces = (envs.single_observation_space, self._stack.actuator())
        shield = as_shield(shield)
        self._options = options = WrapperOptions(
            *spaces, shield, output, start, on_unsafe, penalty, unsafe
        )
        self._groups: list[Episodes] = []  # a sub-env stays with its shield until its next reset
        self._group_of = np.full(count, -1)
        nearest_zero = np.clip(0, options.codec.low, options.codec.high)
        self._applied = np.tile(nearest_zero.astype(options.codec.carrier), (count, 1))
        self._proposed = self._applied.copy()
        self._corrections = np.zeros(count)
        self._totals = np.zeros((2, count), int)  # of each episode's interventions and violations
        self._masks: Mask | None = None
        self.set_shield(shield)
        if on_unsafe == "truncate":
            self._check_partial_resets()
        self._ended = np.zeros(count, dtype=bool)  # and waiting for a reset
        self._cut = np.zeros(count, dtype=bool)  # ended by the shield, unknown to the env

    @property
    def shield(self) -> Shield:
        """The shield, with the caution that the sub-envs share now. This is the one to save."""
        return self._groups[-1].shield

    def set_shield(self, shield: ShieldLike) -> None:
        """Use another shield, with its own caution, in each sub-env from its next reset on."""
        episodes = Episodes(shield, self._options, self.num_envs)
        used = np.unique(self._group_of[self._group_of >= 0])
        self._groups = [*(self._groups[index] for index in used), episodes]
        self._group_of = np.where(self._group_of < 0, -1, np.searchsorted(used, self._group_of))
        logged = evidence_of(episodes.shield).levels
        self._fractional = self.num_envs > 1 and not np.allclose(logged, logged.round())

    def action_masks(self) -> Mask:
        """Return, for a `Discrete` space, a row for each sub-env of the actions that would pass."""
        if self._masks is None:
            raise DataError("action_masks needs a Discrete action space, and a reset first")
        return self._host.given(self._masks.copy())  # type: ignore[no-any-return]

    def explain(self) -> list[Explanation]:
        """Say, for each sub-env, which limit its last step was nearest to, and so on."""
        if (self._group_of < 0).any():
            raise gym.error.ResetNeeded("call reset first: the shield has no history yet")
        return [self._groups[group].guards.explain(row) for row, group in enumerate(self._group_of)]

    def _check_partial_resets(self) -> None:
        if not isinstance(self.env.unwrapped, gym.vector.VectorEnv):
            raise DataError("on_unsafe='truncate' needs a reset_mask, which this env lacks")
        if self._host.resets_twice:
            raise DataError("on_unsafe='truncate' needs an AsyncVectorEnv with shared_memory=True")
        env = self.env
        while isinstance(env, gym.vector.VectorWrapper):
            if (name := type(env).__name__) in {"RecordEpisodeStatistics", "NormalizeObservation"}:
                warnings.warn(
                    f"{name} lies inside the shield, so it loses track of every sub-env when "
                    "on_unsafe='truncate' resets one; put it outside",
                    SafeIOWarning,
                    stacklevel=3,
                )
            env = env.env

    def _check_types(self, infos: Info) -> None:
        """Refuse outputs that were cut to integers, as the first sub-env's type is given to all."""
        key = self._options.read.key(infos)
        if key is None or not self._fractional:
            return
        for part in (infos, infos.get("final_info", {})):
            if key in part and np.asarray(part[key]).dtype.kind in "iub":
                raise DataError(
                    f"info[{key!r}] was batched as integers, because a sub-env gave one, so the "
                    "others' outputs are cut off; have every sub-env give floats, at reset too"
                )

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Any, Info]:
        """Reset all sub-envs, or those in `options["reset_mask"]`, and their histories."""
        host = self._host
        mask = np.array(host.taken((options or {}).get("reset_mask", np.ones(self.num_envs, bool))))
        for tries in range(_MOST_IDLE_STEPS + 1):
            if not (host.resets_twice and (self._ended & mask).any()):
                break
            if tries == _MOST_IDLE_STEPS or not mask.all():
                raise DataError(
                    "an AsyncVectorEnv with shared_memory=False resets a finished sub-env again "
                    "on the next step; leave it to that step, or use shared_memory=True"
                )
            self.step(self._options.codec.actions(self._applied))
        obs, infos = host.reset(seed, None if options is None else dict(options))
        self._ended[mask] = self._cut[mask] = False
        for group, rows in self._by_shield(mask):
            group.guards.conclude(rows, whole=False)
        self._stack.check_shield(self._groups[-1].limits, self._options.read, infos)
        self._check_types(infos)
        return host.given((obs, self._begin(mask, obs, infos)))  # type: ignore[no-any-return]

    def step(self, actions: Any) -> _Step:
        """Step the sub-envs with checked actions."""
        if (self._group_of < 0).any():
            raise gym.error.ResetNeeded("call reset before step: the shield has no history yet")
        host = self._host
        if host.mode == AutoresetMode.DISABLED and self._ended.any():
            raise gym.error.ResetNeeded("reset the finished sub-envs first, with a reset_mask")
        restarting = self._ended
        cut = self._cut
        live = ~self._ended
        kept = np.zeros_like(live)
        must_end = self._decide(host.taken(actions), live)
        obs, rewards, terminated, truncated, infos = host.step(
            self._options.codec.actions(self._applied)
        )
        rewards = np.array(rewards)
        terminated = np.array(terminated, dtype=bool)
        truncated = np.array(truncated, dtype=bool)
        ended = terminated | truncated
        self._cut = must_end & live & ~ended
        self._check_types(infos)
        paid = None
        if self._options.penalty.is_charged:
            paid = np.zeros(self.num_envs)
            paid[live] = self._options.penalty.charge(self._corrections[live], rewards[live])
            rewards[live] -= paid[live]
        truncated |= must_end & live
        now = host.current(obs, infos)
        ends = _Ends(terminated, terminated | truncated, paid, now)
        if host.mode == AutoresetMode.SAME_STEP:
            infos = self._report(~ended, now, infos, ends)
            if ended.any() and "final_info" in now.infos:
                final = self._report(ended, host.final(now.infos), infos["final_info"], ends)
                infos = {**infos, "final_info": final}
            elif ended.any():  # so that the step's own keys are not lost, they stay in their place
                infos = self._report(ended, host.final(now.infos), infos, ends)
                kept = ended
            restarting = ends.over
            if self._cut.any():
                obs, infos = self._restart(self._cut, obs, infos, keep_final=True)
                self._cut[:] = False
        else:
            infos = self._report(live, now, infos, ends)
            if cut.any():  # the env did not know, so it has taken a step that nobody sees
                obs, infos = self._restart(cut, obs, infos, keep_final=False)
                rewards[cut] = 0.0
                terminated[cut] = False
                truncated[cut] = False
            self._ended = terminated | truncated
        infos = self._begin(restarting & ~kept, obs, infos)
        infos = self._begin(kept, obs, infos, has_keys=True)
        if "shield_applied" not in infos:  # all have just been reset, but every step has each key
            none = np.arange(0)
            keys = self._keys(self._groups[-1], none, paid)
            infos = with_columns(infos, none, keys, self.num_envs)
        return host.given((obs, rewards, terminated, truncated, infos))  # type: ignore[no-any-return]

    def _rows(self, rows: Indices) -> Rows:
        return slice(None) if len(rows) == self.num_envs else rows

    def _by_shield(self, mask: Mask) -> list[tuple[Episodes, Indices]]:
        groups = [
            (x, np.flatnonzero(mask & (self._group_of == i))) for i, x in enumerate(self._groups)
        ]
        return [(group, rows) for group, rows in groups if len(rows)]

    def _decide(self, actions: Any, live: Mask) -> Mask:
        """Choose the inputs to apply, and return which episodes must end.

        The actions of finished sub-envs are ignored. One that the shield cut short is still
        running, so it goes on recovering.
        """
        codec = self._options.codec
        count = self.num_envs
        proposed = codec.inputs(np.where(live[:, None], codec.rows(actions, count), self._applied))
        u = proposed.astype(float)
        must_end = np.zeros(count, dtype=bool)
        groups = self._by_shield(live | self._cut)
        for group, rows in groups:  # all of them before any history moves on
            must_end[rows] = group.decide(self._rows(rows), u[rows])
        for group, rows in groups:
            self._applied[rows] = group.accept(self._rows(rows), u[rows])
        self._proposed = proposed
        self._corrections = np.hypot.reduce(self._applied - u, axis=1, initial=0.0)
        return must_end

    def _report(self, mask: Mask, seen: Readings | None, infos: Info, ends: _Ends) -> Info:
        """Return `infos` with the shield's keys for these sub-envs, having taken their readings."""
        options = self._options
        for group, rows in self._by_shield(mask):
            if seen:
                y = options.read.rows(seen.obs, seen.infos, rows, seen.space)
                group.observe(self._rows(rows), y)
            else:
                group.guards.table[rows, at.VIOLATED] = 0.0
                if ends.terminated[rows].any() and not options.failed.is_given:
                    group.guards.warn(_HIDDEN, _HIDDEN)
            shown = seen or ends.now
            if (failed := options.failed.rows(rows, shown, ends.terminated, hidden=not seen)).any():
                group.guards.fail(rows[failed])
            if ends.over[rows].any():
                group.guards.conclude(rows[ends.over[rows]])
            keys = self._keys(group, self._rows(rows), ends.paid)
            self._totals[:, rows] = keys["shield_interventions"], keys["shield_violations"]
            infos = self._with_masks(group, rows, infos, keys)
        return infos

    def _keys(self, group: Episodes, rows: Rows, paid: Array | None) -> Info:
        """Return the keys of these sub-envs' step. None shares its memory with a later one."""
        actions = self._options.codec.reports
        keys = step_keys(
            group.guards.table[rows, at.REPORTED].T.copy(),
            actions(self._proposed[rows]),
            actions(self._applied[rows]),
            self._corrections[rows],
            self._totals[:, rows],
        )
        return keys if paid is None else keys | {"shield_penalty": paid[rows]}

    def _begin(self, mask: Mask, obs: Any, infos: Info, *, has_keys: bool = False) -> Info:
        rows = np.flatnonzero(mask)
        if not len(rows):
            return infos
        start = self._options.start
        histories = []
        if callable(start):
            observations = list(iterate(self.observation_space, obs))
            histories = [start(observations[row], info_of(infos, row)) for row in rows.tolist()]
        group = self._groups[-1]
        self._group_of[rows] = -1
        self._totals[:, rows] = 0
        y = self._options.read.rows(obs, infos, rows, self.observation_space)
        group.guards.decide_beside(self._host.like)
        keys = group.begin(rows, y, histories)
        self._group_of[rows] = len(self._groups) - 1
        return self._with_masks(group, rows, infos, {} if has_keys else keys)

    def _with_masks(self, group: Episodes, rows: Indices, infos: Info, keys: Info) -> Info:
        """Add these keys to `infos`, and for a `Discrete` space the action masks."""
        if self._options.codec.choices is not None:
            keys |= group.masks(rows, self._host.own_masks(rows, infos))
        if "action_mask" in keys:
            if self._masks is None:
                self._masks = np.ones((self.num_envs, keys["action_mask"].shape[1]), dtype=bool)
            self._masks[rows] = keys["action_mask"]
        return with_columns(infos, rows, keys, self.num_envs)

    def _restart(self, mask: Mask, obs: Any, infos: Info, *, keep_final: bool) -> tuple[Any, Info]:
        """Reset the sub-envs that the shield has truncated, as the env would have."""
        # Copied first, as the env may write its next observations into the same buffer.
        observations = list(iterate(self.observation_space, deepcopy(obs)))
        reset_obs, reset_infos = self._host.reset(options={"reset_mask": mask.copy()})
        merged: Info = {}
        for index, fresh in enumerate(iterate(self.observation_space, reset_obs)):
            info = info_of(infos, index)
            if mask[index]:
                last = {"final_obs": observations[index], "final_info": info} if keep_final else {}
                observations[index] = fresh
                info = {**last, **info_of(reset_infos, index)}
            merged = self._add_info(merged, info, index)
        return concatenate(self.single_observation_space, observations, deepcopy(obs)), merged
