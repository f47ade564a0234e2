"""An env without a shield, as rows of inputs and readings. A single env is a batch of one."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

from safe_io_gym._base.arrays import Array, Indices, Mask
from safe_io_gym._base.errors import DataError
from safe_io_gym._spaces.actions import ActionCodec, own_mask
from safe_io_gym._spaces.failures import FailureReader, UnsafeLike
from safe_io_gym._spaces.host import Host, Readings, as_vector_env, is_batched
from safe_io_gym._spaces.info import Info, info_of
from safe_io_gym._spaces.outputs import OutputLike, OutputReader
from safe_io_gym._spaces.stack import Stack, check_single, stepped

_NONE = np.arange(0)
_FIRST = np.arange(1)


class Moves(NamedTuple):
    """The `rows` that took a step, and for each of those what became of it.

    Attributes:
        y: The readings after it.
        hidden: Marks those that the env did not show, which are NaN.
        begun: The rows whose next episodes have begun.
    """

    rows: Indices
    applied: Array
    y: Array
    failed: Mask
    terminated: Mask
    truncated: Mask
    hidden: Mask
    begun: Indices = _NONE


class Plants(ABC):
    """`y` holds the present readings, and `obs` and `info` what the env gave with them."""

    count = 1
    resets_some = True  # whether `reset` takes rows
    resets_itself = False
    like: Any = None  # one of the env's arrays, unless those are NumPy's
    y: Array
    obs: Any
    info: Info

    def __init__(
        self, env: Any, space: gym.Space[Any], output: OutputLike, unsafe: UnsafeLike, user: str
    ) -> None:
        self._env = env
        self._user = user
        self.stack = Stack(env)
        self.codec = ActionCodec(self.stack.actuator())
        self.read = OutputReader(output, space)
        self.failed = FailureReader(unsafe)

    @abstractmethod
    def reset(self, seed: int | None = None, rows: Indices | None = None) -> None:
        """Begin new episodes, in all rows or in some."""

    @abstractmethod
    def step(self, u: Array) -> Moves:
        """Apply rows of inputs."""

    @abstractmethod
    def inputs(self, policy: Any) -> Array:
        """Return the rows of inputs that a function of the env's observation gives."""

    @abstractmethod
    def own_masks(self, rows: Indices) -> list[Any]:
        """Return some rows' own action masks, or None for each that has none."""


class _Single(Plants):
    def reset(self, seed: int | None = None, rows: Indices | None = None) -> None:
        self.obs, self.info = self._env.reset(seed=seed)
        self.stack.check(self._user, self.read, self.info)
        self.y = self.read(self.obs, self.info).astype(float)[None]

    def step(self, u: Array) -> Moves:
        codec = self.codec
        self.obs, _, terminated, truncated, self.info = stepped(self._env, codec.action(u[0]))
        applied = codec.applied(codec.reported(u[0]), self.info, self._user).astype(float)
        self.y = self.read(self.obs, self.info).astype(float)[None]
        flags = (self.failed(self.obs, self.info, terminated), terminated, truncated, False)
        return Moves(_FIRST, applied[None], self.y, *np.array(flags, dtype=bool)[:, None])

    def inputs(self, policy: Any) -> Array:
        return self.codec.input(policy(self.obs))[None]

    def own_masks(self, rows: Indices) -> list[Any]:
        return [own_mask(self._env, self.info)]


class Batch(Plants):
    """A vector env, in any autoreset mode."""

    resets_itself = True

    def __init__(self, env: Any, output: OutputLike, unsafe: UnsafeLike, user: str) -> None:
        envs = as_vector_env(env)
        super().__init__(envs, envs.single_observation_space, output, unsafe, user)
        self._host = Host(envs)
        if self._host.resets_twice:
            raise DataError(
                "an AsyncVectorEnv with shared_memory=False resets a finished sub-env again after "
                f"a reset, so {user} cannot tell its steps apart; use shared_memory=True"
            )
        self.count = envs.num_envs
        self.resets_some = self._host.resets_some
        self._waiting = np.zeros(self.count, dtype=bool)  # for the step that resets them

    @property
    def now(self) -> Readings:
        """What the env gave last."""
        return self._host.current(self.obs, self.info)

    def _readings(self, seen: Readings, rows: Indices) -> Array:
        return self.read.rows(seen.obs, seen.infos, rows, seen.space)

    def reset(self, seed: int | None = None, rows: Indices | None = None) -> None:
        """See `Plants.reset`."""
        host = self._host
        every = np.arange(self.count)
        options = None if rows is None else {"reset_mask": np.isin(every, rows)}
        self.obs, self.info = host.reset(seed, options)
        self.stack.check(self._user, self.read, self.info)
        self.like = host.like
        if rows is None:
            self.y = self._readings(self.now, every)
        else:
            self.y[rows] = self._readings(self.now, rows)
        self._waiting[every if rows is None else rows] = False

    def _applied(self, u: Array, rows: Indices, infos: Info) -> Array:
        codec = self.codec
        if "ShieldAction" not in self.stack:
            return codec.inputs(u[rows]).clip(codec.low, codec.high)
        sent = codec.reports(u)
        return np.array([codec.applied(sent[x], info_of(infos, x), self._user) for x in rows])

    def step(self, u: Array) -> Moves:
        """See `Plants.step`."""
        host = self._host
        self.obs, _, terminated, truncated, self.info = host.step(self.codec.actions(u))
        terminated, truncated = np.array([terminated, truncated], dtype=bool)
        ended = terminated | truncated
        now = self.now
        self.y = self._readings(now, np.arange(self.count))
        moved = ~self._waiting
        is_reset = ended & (host.mode == AutoresetMode.SAME_STEP)
        final = host.final(self.info) if is_reset.any() else None
        hidden = is_reset & (final is None)
        y = np.where(hidden[:, None], np.nan, self.y)
        applied = np.zeros(u.shape)
        failed = np.zeros_like(ended)
        for mask, seen in ((moved & ~is_reset, now), (is_reset, final)):
            if len(rows := np.flatnonzero(mask)):
                applied[rows] = self._applied(u, rows, (seen or now).infos)
                failed[rows] = self.failed.rows(rows, seen or now, terminated, hidden=not seen)
        if final:
            y[is_reset] = self._readings(final, np.flatnonzero(is_reset))
        begun = self._waiting | is_reset
        self._waiting = ended & (host.mode == AutoresetMode.NEXT_STEP)
        if host.mode == AutoresetMode.DISABLED and ended.any():
            begun = ended
            self.reset(rows=np.flatnonzero(ended))
        flags = np.array([failed, terminated, truncated, hidden])[:, moved]
        return Moves(np.flatnonzero(moved), applied[moved], y[moved], *flags)._replace(
            begun=np.flatnonzero(begun)
        )

    def inputs(self, policy: Any) -> Array:
        """See `Plants.inputs`."""
        return self.codec.rows(self._host.taken(policy(self._host.given(self.obs))), self.count)

    def own_masks(self, rows: Indices) -> list[Any]:
        """See `Plants.own_masks`."""
        return self._host.own_masks(rows, self.info)


def plants_of(env: Any, output: OutputLike, unsafe: UnsafeLike, user: str) -> Plants:
    """Return the plants of an env or of a vector env."""
    if is_batched(env):
        return Batch(env, output, unsafe, user)
    check_single(env, user, "")
    return _Single(env, env.observation_space, output, unsafe, user)
