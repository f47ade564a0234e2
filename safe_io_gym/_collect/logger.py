"""Stepping an env without a shield of one's own, and keeping its log."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safe_io_gym._base.arrays import Array, Indices
from safe_io_gym._base.errors import DataError, SafeIOWarning
from safe_io_gym._base.progress import Progress
from safe_io_gym._collect.explorer import Explorer
from safe_io_gym._collect.recorder import Recorder, joined
from safe_io_gym._collect.signal import Signal
from safe_io_gym._data.dataset import Dataset
from safe_io_gym._limits.linear import LimitsLike, parse_linear
from safe_io_gym._runtime.numpy_backend import check_actions
from safe_io_gym._spaces.failures import UnsafeLike
from safe_io_gym._spaces.outputs import OutputLike
from safe_io_gym._spaces.plants import plants_of

Policy = Callable[[Any], ArrayLike]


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
        count: The envs that take each step.
        first: The first reading.
        names: Of the outputs, if they have any.
        admit: Takes rows of inputs and of those before them, and gives ones that may be applied.
    """

    def __init__(
        self,
        env: Any,
        output: OutputLike,
        names: Sequence[str] | None,
        unsafe: UnsafeLike,
        seed: int | None,
        user: str,
    ) -> None:
        self._plants = plants = plants_of(env, output, unsafe, user)
        self.count = plants.count
        self.codec = plants.codec
        # The actions get a stream of their own; on the env's seed they would repeat its noise.
        self._space = deepcopy(self.codec.space)
        self._space.seed(int(np.random.SeedSequence(seed).spawn(1)[0].generate_state(1)[0]))
        plants.reset(seed)
        self._is_reset = True
        self.first: Array = plants.y[0].copy()
        self.names = (
            plants.read.names(plants.info) if names is None else _checked(names, len(self.first))
        )
        self._recorders = [self._new_recorder() for _ in range(self.count)]
        self._choices = self.codec.choices
        self.admit: Callable[[Array, Array], Array] = lambda u, _: u
        self._last = np.full((self.count, self.codec.size), np.nan)  # of each episode's inputs
        self.rows = 0

    def _new_recorder(self) -> Recorder:
        recorder = Recorder(self.codec)
        recorder.describe(self._plants.read, self._plants.failed, self.names)
        recorder.begin(self.first)
        return recorder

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
        return Signal(low, high, self._choices, self._space.np_random, self.count)

    def sample(self) -> Dataset:
        """Return a log of only the first reading, on which options can be checked."""
        recorder = self._new_recorder()
        recorder.add(np.clip(0, self.codec.low, self.codec.high), self.first)
        if (data := recorder.log()) is None:
            raise DataError(
                f"the env's reset gave the outputs {self.first}, so they cannot be watched"
            )
        return data

    def so_far(self, *, forget: bool = False) -> Dataset | None:
        """Return the rows so far, if any was readable."""
        return joined(x.take() if forget else x.log() for x in self._recorders)

    def log(self) -> Dataset:
        """Return all rows so far."""
        if (data := self.so_far()) is None:
            raise DataError("every reading held NaN or an absurd value; check the env and output=")
        return data

    @property
    def unreadable(self) -> int:
        """The readings that the last `log` has left out."""
        return sum(x.unreadable for x in self._recorders)

    def _allowed(self, u: Array) -> Array:
        """Return admissible inputs. One that an env's mask forbids gives way to a random one."""
        u = np.array(self.admit(u, self._last))
        plants = self._plants
        if self.codec.choices is None or self._choices is None or "ShieldAction" in plants.stack:
            return u
        for row, mask in enumerate(plants.own_masks(np.arange(self.count))):
            if mask is not None:
                allowed = self._choices[self.codec.permitted(mask, self._choices)]
                if not (allowed == u[row]).all(axis=1).any():
                    u[row] = self._space.np_random.choice(allowed)
        return u

    def _proposed(self, policy: Policy | None) -> Array:
        codec = self.codec
        if policy is None:
            u = np.array([codec.input(self._space.sample()) for _ in range(self.count)])
        else:
            u = codec.inputs(self._plants.inputs(policy))
        check_actions(u)
        return np.asarray(np.minimum(np.maximum(u, codec.low), codec.high))

    def _begin(self, rows: Indices, explorer: Explorer | None) -> None:
        y = self._plants.y[rows]
        self._last[rows] = np.nan
        for row, reading in zip(rows.tolist(), y, strict=True):
            self._recorders[row].begin(reading)
        if explorer and len(rows):
            explorer.begin(rows, y)

    def _chosen(self, policy: Policy | None, explorer: Explorer | None) -> Array | None:
        """Return the next inputs, or None if a careful log must first reset every env."""
        while explorer:
            proposed = None if policy is None else self._proposed(policy)
            u, must_end = explorer.choose(proposed, self._allowed)
            if not must_end.any():
                return u
            if must_end.all() or not self._plants.resets_some:
                return None
            self._plants.reset(rows=np.flatnonzero(must_end))
            self._begin(np.flatnonzero(must_end), explorer)
        return self._allowed(self._proposed(policy))

    def run(
        self,
        rows: int,
        policy: Policy | None,
        explorer: Explorer | None,
        progress: Progress | None = None,
        most: float = math.inf,
    ) -> int:
        """Reset, and log up to so many rows, or until the next reset.

        Return the steps of all envs, which end at `most`. Some may give no row, but a reset.
        """
        plants = self._plants
        if not self._is_reset:
            plants.reset()
        self._is_reset = False
        self._begin(np.arange(self.count), explorer)
        end = self.rows + rows
        steps = 0
        while (
            self.rows < end and steps < most and (u := self._chosen(policy, explorer)) is not None
        ):
            moves = plants.step(u)
            steps += self.count
            self._last[moves.rows] = moves.applied
            kept = zip(moves.rows[: end - self.rows].tolist(), *moves[1:4], strict=False)
            for row, applied, y, failed in kept:
                self._recorders[row].add(applied, y, failed)
                self.rows += 1
            if explorer and (warning := explorer.observe(*moves[:3])):
                warnings.warn(warning, SafeIOWarning, stacklevel=3)
            if progress:
                progress.stage("logging", self.rows)
            if plants.resets_itself:
                self._begin(moves.begun, explorer)
            elif moves.terminated[0] or moves.truncated[0]:
                break
        return steps
