"""The vector twin of `ShieldAction`."""

import warnings
from copy import deepcopy
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import concatenate, iterate
from numpy.typing import NDArray

from safe_io_gym._base.arrays import as_array
from safe_io_gym._base.errors import DataError, SafeIOWarning
from safe_io_gym._filters.episode_guard import EpisodeGuard
from safe_io_gym._shield import evidence_of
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
from safe_io_gym.wrappers._vector_info import info_of, merge_infos

__all__ = ["ShieldAction"]

_FLUSHES = 100  # steps taken to find one on which no episode ends

_Step = tuple[Any, NDArray[Any], NDArray[Any], NDArray[Any], Info]


class ShieldAction(gym.vector.VectorWrapper):
    """Shield every sub-env of a vector env, with one batched filter call a step.

    The arguments are those of `safe_io_gym.ShieldAction`. Callables get one sub-env's
    observation and info. All three autoreset modes work. With `on_unsafe="truncate"`, an env
    that resets itself must also support `reset(options={"reset_mask": ...})`.
    """

    def __init__(
        self,
        envs: gym.vector.VectorEnv[Any, Any, Any],
        shield: ShieldLike,
        *,
        output: OutputLike = None,
        start: StartLike = DEFAULT_START,
        on_unsafe: str = DEFAULT_ON_UNSAFE,
        penalty: float = 0.0,
    ) -> None:
        if not isinstance(envs, gym.vector.VectorEnv):
            check_single(envs, "ShieldAction", "")
            raise DataError(f"envs must be a VectorEnv; for {envs}, use safe_io_gym.ShieldAction")
        super().__init__(envs)
        self.shield = as_shield(shield)
        self._stack = Stack(envs)
        spaces = (envs.single_observation_space, self._stack.actuator())
        self._episodes = [
            Episode(self.shield, spaces, output, start, on_unsafe, penalty)
            for _ in range(envs.num_envs)
        ]
        # Gymnasium's own vector envs share their metadata between instances, so it can be stale.
        declared = envs.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
        self._mode = AutoresetMode(getattr(envs.unwrapped, "autoreset_mode", declared))
        # Without shared memory, a reset leaves a finished sub-env about to reset itself again.
        self._resets_twice = self._mode == AutoresetMode.NEXT_STEP and not getattr(
            envs.unwrapped, "shared_memory", True
        )
        if on_unsafe == "truncate":
            self._check_partial_resets()
        logged = evidence_of(self.shield).measured
        self._fractional = envs.num_envs > 1 and not np.allclose(logged, logged.round())
        self._ended = np.zeros(envs.num_envs, dtype=bool)  # and waiting for a reset
        self._cut = np.zeros(envs.num_envs, dtype=bool)  # ended by the shield, unknown to the env

    def _check_partial_resets(self) -> None:
        if self._resets_twice:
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
        key = self._episodes[0].read.key(infos)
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
        mask = np.array((options or {}).get("reset_mask", np.ones(self.num_envs, dtype=bool)))
        for tries in range(_FLUSHES + 1):
            if not (self._resets_twice and (self._ended & mask).any()):
                break
            if tries == _FLUSHES or not mask.all():
                raise DataError(
                    "an AsyncVectorEnv with shared_memory=False resets a finished sub-env again "
                    "on the next step; leave it to that step, or use shared_memory=True"
                )
            self.step(np.array([episode.last_applied for episode in self._episodes]))
        obs, infos = self.env.reset(seed=seed, options=None if options is None else dict(options))
        self._ended[mask] = self._cut[mask] = False
        self._stack.check_shield(self._episodes[0].scaling, self._episodes[0].read, infos)
        self._check_types(infos)
        return obs, self._begin(mask, obs, infos)

    def step(self, actions: Any) -> _Step:
        """Step the sub-envs with checked actions."""
        if self._mode == AutoresetMode.DISABLED and self._ended.any():
            raise gym.error.ResetNeeded("reset the finished sub-envs first, with a reset_mask")
        restarting, cut = self._ended, self._cut
        live = np.flatnonzero(~restarting).tolist()
        obs, rewards, terminated, truncated, infos = self.env.step(self._checked(actions, live))
        rewards, terminated, truncated = (
            np.array(rewards),
            np.array(terminated),
            np.array(truncated),
        )
        ended = terminated | truncated
        self._check_types(infos)
        infos = self._report(live, ended, obs, rewards, infos)
        self._cut = np.zeros(self.num_envs, dtype=bool)
        for index in live:
            if self._episodes[index].must_end:
                truncated[index], self._cut[index] = True, not ended[index]
        if self._mode == AutoresetMode.SAME_STEP:
            restarting = terminated | truncated
            if self._cut.any():
                obs, infos = self._restart(self._cut, obs, infos, keep_final=True)
                self._cut[:] = False
        else:
            if cut.any():  # the env did not know, so it has taken a step that nobody sees
                obs, infos = self._restart(cut, obs, infos, keep_final=False)
                rewards[cut], terminated[cut], truncated[cut] = 0.0, False, False
            self._ended = terminated | truncated
        return obs, rewards, terminated, truncated, self._begin(restarting, obs, infos)

    def _checked(self, actions: Any, live: list[int]) -> NDArray[Any]:
        """Return the actions to apply. Those of finished sub-envs never reach a history."""
        space, rows = self.single_action_space, actions
        if not isinstance(actions, np.ndarray):
            rows = as_array("the actions", actions)
        if rows.shape[:1] != (self.num_envs,):
            raise DataError(
                f"the actions must have shape {self.action_space.shape}, got {rows.shape}"
            )
        applied = np.empty((self.num_envs, *(space.shape or ())), dtype=space.dtype)
        wishes = {index: self._episodes[index].propose(rows[index]) for index in live}
        for index in np.flatnonzero(self._ended).tolist():
            applied[index] = self._episodes[index].last_applied
        for index in np.flatnonzero(self._cut).tolist():  # still running, so it goes on recovering
            wishes[index] = self._episodes[index].propose(applied[index])
        if wishes:
            episodes = [self._episodes[index] for index in wishes]
            verdicts = EpisodeGuard.decide_together(
                [e.guard for e in episodes], list(wishes.values())
            )
            for episode, verdict in zip(episodes, verdicts, strict=True):
                episode.check(verdict)  # all of them before any history moves on
            for index, episode, verdict in zip(wishes, episodes, verdicts, strict=True):
                applied[index] = episode.apply(verdict)
        return applied

    def _report(
        self, live: list[int], ended: NDArray[Any], obs: Any, rewards: NDArray[Any], infos: Info
    ) -> Info:
        """Add the shield's keys to `infos`, and take the penalty off `rewards`."""
        observations = list(iterate(self.observation_space, obs))
        current: dict[int, Info] = {}
        final: dict[int, Info] = {}
        for index in live:
            episode = self._episodes[index]
            if ended[index] and self._mode == AutoresetMode.SAME_STEP:
                seen, keys = (infos["final_obs"][index], info_of(infos["final_info"], index)), final
            else:
                seen, keys = (observations[index], info_of(infos, index)), current
            report = episode.report(*seen)
            keys[index] = {
                k: v for k, v in report.items() if k not in seen[1] or k[:7] == "shield_"
            }
            if episode.penalty:
                rewards[index] -= episode.penalty * report["shield_correction"] ** 2
        if final:
            infos = {**infos, "final_info": merge_infos(infos["final_info"], final, self.num_envs)}
        return merge_infos(infos, current, self.num_envs)

    def _begin(self, mask: NDArray[np.bool_], obs: Any, infos: Info) -> Info:
        if not mask.any():
            return infos
        observations = list(iterate(self.observation_space, obs))
        keys = {
            index: self._episodes[index].begin(observations[index], info_of(infos, index))
            for index in np.flatnonzero(mask).tolist()
        }
        return merge_infos(infos, keys, self.num_envs)

    def _restart(
        self, mask: NDArray[np.bool_], obs: Any, infos: Info, *, keep_final: bool
    ) -> tuple[Any, Info]:
        """Reset the sub-envs that the shield has truncated, as the env would have."""
        # Copied first, as the env may write its next observations into the same buffer.
        observations = list(iterate(self.observation_space, deepcopy(obs)))
        reset_obs, reset_infos = self.env.reset(options={"reset_mask": mask.copy()})
        merged: Info = {}
        for index, fresh in enumerate(iterate(self.observation_space, reset_obs)):
            info = info_of(infos, index)
            if mask[index]:
                last = {"final_obs": observations[index], "final_info": info} if keep_final else {}
                observations[index], info = fresh, {**last, **info_of(reset_infos, index)}
            merged = self._add_info(merged, info, index)
        return concatenate(self.single_observation_space, observations, deepcopy(obs)), merged
