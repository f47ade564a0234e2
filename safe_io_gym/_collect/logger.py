"""Stepping an env without a shield of one's own, and keeping its log."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.errors import DataError, SafeIOWarning
from safe_io_gym._base.progress import Progress
from safe_io_gym._collect.explorer import Explorer
from safe_io_gym._collect.recorder import Recorder
from safe_io_gym._collect.signal import Signal
from safe_io_gym._data.dataset import Dataset, finals_of, marks_of
from safe_io_gym._limits.linear import LimitsLike, parse_linear
from safe_io_gym._limits.outputs import OutputLimits
from safe_io_gym._runtime.numpy_backend import check_actions
from safe_io_gym._spaces.actions import ActionCodec, own_mask
from safe_io_gym._spaces.failures import FailureReader, UnsafeLike
from safe_io_gym._spaces.outputs import OutputLike, OutputReader
from safe_io_gym._spaces.stack import Stack, check_single, stepped


@contextmanager
def handing_over(what: str, **results: Callable[[], object]) -> Iterator[None]:
    """Give any error or Ctrl-C these attributes, so that nothing gathered is lost."""
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        vars(error).update({name: result() for name, result in results.items()})
        error.__notes__ = [*getattr(error, "__notes__", ()), f"This exception has {what}."]
        raise


def _checked(names: Sequence[str], count: int) -> tuple[str, ...]:
    given = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else ()
    if not (all(isinstance(x, str) and x for x in given) and len({*given}) == len(given) == count):
        raise DataError(
            f"names must be {count} different texts, one for each output; got {names!r:.80}"
        )
    return given


class Logger:
    """Resets the env at once, and refuses what it could not log.

    Attributes:
        first: The first reading.
        names: Of the outputs, if they have any.
        admit: Takes an input and the one before it, or None, and gives one that may be applied.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        output: OutputLike,
        names: Sequence[str] | None,
        unsafe: UnsafeLike,
        seed: int | None,
        user: str,
    ) -> None:
        check_single(env, user, "pass one of its sub-envs")
        self._env = env
        self._stack = Stack(env)
        self.codec = ActionCodec(self._stack.actuator())
        self._read = OutputReader(output, env.observation_space)
        self.recorder = Recorder(self.codec)
        self._failed = FailureReader(unsafe)
        # The actions get a stream of their own; on the env's seed they would repeat its noise.
        self._space = deepcopy(self.codec.space)
        self._space.seed(int(np.random.SeedSequence(seed).spawn(1)[0].generate_state(1)[0]))
        self._obs, self._info = env.reset(seed=seed)
        self._is_reset = True
        self._stack.check(user, self._read, self._info)
        self.first: Array = self._read(self._obs, self._info).astype(float)
        self.recorder.begin(self.first)
        self.names = (
            self._read.names(self._info) if names is None else _checked(names, len(self.first))
        )
        self.recorder.describe(self._read, self._failed, self.names)
        self._choices = self.codec.choices
        self.admit: Callable[[Array, Array | None], Array] = lambda u, _: u
        self._last: Array | None = None

    def signal(self, u_limits: LimitsLike | None, choices: Array | None = None) -> Signal:
        """Return a signal that keeps to the action space, to `u_limits` and to any `choices`."""
        codec = self.codec
        given = (codec.low, codec.high) if u_limits is None else u_limits
        limits = parse_linear("u_limits", given, np.zeros((1, codec.size)))
        low, high = np.maximum(limits.low, codec.low), np.minimum(limits.high, codec.high)
        choices = codec.choices if choices is None else choices
        self._choices = None if choices is None else choices[~limits.broken(choices)]
        if (
            limits.coupled.any()
            or not (np.isfinite(high - low) & (low < high)).all()
            or (self._choices is not None and not len(self._choices))
        ):
            raise DataError(
                f"a careful log needs a finite range of inputs in the action space {codec.space}; "
                "give the actuator's range as u_limits=(low, high)"
            )
        return Signal(low, high, self._choices, self._space.np_random)

    def sample(self) -> Dataset:
        """Return a log of only the first reading, on which options can be checked."""
        recorder = Recorder(self.codec)
        recorder.describe(self._read, self._failed, self.names)
        recorder.begin(self.first)
        recorder.add(np.clip(0, self.codec.low, self.codec.high), self.first)
        if (data := recorder.log()) is None:
            raise DataError(
                f"the env's reset gave the outputs {self.first}, so they cannot be watched"
            )
        return data

    def has_broken(self, limits: OutputLimits) -> bool:
        """Say whether a recorded reading has broken a limit, or was a failure."""
        if (data := self.recorder.log()) is None:
            return False
        return bool(
            limits.broken(np.vstack([data.y, finals_of(data)])).any() or np.any(marks_of(data))
        )

    def log(self) -> Dataset:
        """Return all rows so far."""
        if (data := self.recorder.log()) is None:
            raise DataError("every reading held NaN or an absurd value; check the env and output=")
        return data

    def _allowed(self, u: Array) -> Array:
        """Return an admissible input. One that the env's mask forbids gives way to a random one."""
        u = self.admit(u, self._last)
        if self.codec.choices is None or self._choices is None or "ShieldAction" in self._stack:
            return u
        if (mask := own_mask(self._env, self._info)) is None:
            return u
        allowed = self._choices[self.codec.permitted(mask, self._choices)]
        return u if (allowed == u).all(axis=1).any() else self._space.np_random.choice(allowed)

    def _chosen(
        self, policy: Callable[[Any], ArrayLike] | None, explorer: Explorer | None
    ) -> Array | None:
        """Return the next input, or None if a careful log must end the episode first."""
        u = None
        if policy is not None or not explorer:
            u = self.codec.input(self._space.sample() if policy is None else policy(self._obs))
            check_actions(u[None])
            u = np.clip(u, self.codec.low, self.codec.high)
        return explorer.choose(u, self._allowed) if explorer else self._allowed(np.asarray(u))

    def episode(
        self,
        steps: int,
        policy: Callable[[Any], ArrayLike] | None,
        explorer: Explorer | None,
        progress: Progress | None = None,
    ) -> None:
        """Log one episode, of at most so many steps."""
        if not self._is_reset:
            self._obs, self._info = self._env.reset()
        self._is_reset = False
        self._last = None
        codec = self.codec
        y = self._read(self._obs, self._info)
        self.recorder.begin(y)
        if explorer:
            explorer.begin(y.astype(float))
        for _ in range(steps):
            if (u := self._chosen(policy, explorer)) is None:
                return
            self._obs, _, terminated, truncated, self._info = stepped(self._env, codec.action(u))
            self._last = codec.applied(codec.reported(u), self._info, "collect").astype(float)
            y = self._read(self._obs, self._info)
            self.recorder.add(self._last, y, self._failed(self._obs, self._info, terminated))
            if explorer and (warning := explorer.observe(self._last, y.astype(float))):
                warnings.warn(warning, SafeIOWarning, stacklevel=3)
            if progress:
                progress.stage("logging", len(self.recorder))
            if terminated or truncated:
                return
