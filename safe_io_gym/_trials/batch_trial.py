"""Episodes behind a shield in a vector env.

All envs are reset at once, and only the first episode of each counts, as the first to end would be
the failures. An env that is done goes on under the backup.
"""

from operator import itemgetter
from typing import Any

import numpy as np
from gymnasium.vector.utils import iterate

from safe_io_gym._base.arrays import Array, Indices, Mask
from safe_io_gym._base.errors import DataError
from safe_io_gym._base.library import mapped
from safe_io_gym._collect.recorder import Recorder, joined
from safe_io_gym._data.dataset import Dataset
from safe_io_gym._interfaces.caution import FULL
from safe_io_gym._runtime import table as at
from safe_io_gym._runtime.rules import CERTIFIED
from safe_io_gym._shield import Shield, evidence_of
from safe_io_gym._spaces.host import as_vector_env, is_batched
from safe_io_gym._spaces.info import info_of
from safe_io_gym._spaces.outputs import remembered
from safe_io_gym._spaces.plants import Batch, Moves
from safe_io_gym._spaces.stack import Stack
from safe_io_gym._trials import agents
from safe_io_gym._trials.trial import (
    Episode,
    Setting,
    SingleTrial,
    Trial,
    Wave,
    broken_limit,
    is_closing,
)
from safe_io_gym.wrappers._episodes import Episodes
from safe_io_gym.wrappers._options import DEFAULT_ON_UNSAFE, WrapperOptions

_HIDDEN = "a termination whose last reading the env did not show"


class BatchTrial(Trial):
    """The user's agent takes and gives batches."""

    def __init__(self, env: Any, shield: Shield, setting: Setting) -> None:
        super().__init__(env, setting)
        agent, output, start, _, unsafe, _ = setting
        envs = as_vector_env(env)
        space = envs.single_observation_space
        if getattr(agent, "observation_space", space).shape != space.shape:
            raise DataError(f"the agent does not observe the env's {space}; assess it on one env")
        source = evidence_of(shield).source
        output = remembered(source, space) if output is None else output
        self._plants = Batch(envs, output, unsafe or source.unsafe, "ShieldAction")
        self._options = WrapperOptions(
            space, Stack(envs).actuator(), shield, output, start, DEFAULT_ON_UNSAFE, 0.0, unsafe
        )
        self._options.gives_masks = False
        self._env = envs
        self.count = envs.num_envs
        self._recorders: list[Recorder] = []

    def unfinished(self) -> Dataset | None:
        """See `Trial.unfinished`."""
        return joined(x.take() for x in self._recorders)

    def _begin(self, group: Episodes, rows: Indices) -> None:
        obs, infos, space = self._plants.now
        histories = []
        if callable(start := self._options.start) and space:
            observations = list(iterate(space, obs))
            histories = [start(observations[row], info_of(infos, row)) for row in rows.tolist()]
        group.begin(rows, self._plants.y[rows], histories)

    def _step(self, group: Episodes, u: Array) -> tuple[Moves, Array]:
        """Return the moves, and the guards' table after them. Then begin the new episodes."""
        plants = self._plants
        if plants.codec.choices is not None:
            group.masks(at.ONLY, plants.own_masks(np.arange(self.count)))
        group.decide(at.ONLY, u)
        moves = plants.step(group.accept(at.ONLY, u))
        if not moves.hidden.all():
            group.observe(moves.rows[~moves.hidden], moves.y[~moves.hidden])
        if moves.failed.any():
            group.guards.fail(moves.rows[moves.failed])
        table = group.guards.table.copy()
        if len(moves.begun):
            self._begin(group, moves.begun)
        return moves, table

    def _broken(self, group: Episodes, y: Array, table: Array, hidden: Mask) -> Any:
        """Name the limit that each reading broke."""
        limits = group.limits.outputs
        names = np.full(len(y), None)
        is_violation = table[:, at.VIOLATED] > 0
        for row in np.flatnonzero(is_violation | ~(np.isfinite(y).all(axis=1) | hidden)):
            is_guess = hidden[row] and not self._plants.failed.is_given
            names[row] = _HIDDEN if is_guess else broken_limit(limits, y[row], is_violation[row])
        return names

    def run(
        self, shield: Shield, max_steps: int, most: int, size: float = 1.0, *, wary: bool = False
    ) -> Wave:
        """See `Trial.run`."""
        plants = self._plants
        codec = plants.codec
        count = min(most, self.count)
        group = Episodes(shield, self._options, self.count)
        limits = group.limits.outputs
        table = group.guards.table
        group.guards.is_quiet = True
        hostile = [
            agents.hostile(codec, group.limits.inputs, self._rng, size) for _ in range(count)
        ]
        is_own = self._rng.random((count, 1)) < self._share
        own = agents.own(self._agent, self._env) if is_own.any() else None
        plants.reset(int(self._rng.integers(2**31)))
        group.guards.decide_beside(plants.like)
        self._begin(group, np.arange(self.count))
        self._recorders = [Recorder(codec) for _ in range(count)]
        for recorder, y in zip(self._recorders, plants.y, strict=False):
            recorder.describe(plants.read, plants.failed, limits.linear.signal_names)
            recorder.begin(y)
        broken = self._broken(group, plants.y[:count], table[:count], np.zeros(count, dtype=bool))
        margins = limits.margins(plants.y[:count])
        counts = np.zeros((count, 3), dtype=int)  # the first fields of an `Episode`
        flags = np.zeros((count, 4), dtype=bool)  # and those after `broken`
        u = np.tile(np.clip(0, codec.low, codec.high), (self.count, 1))
        steps = 0
        while steps < max_steps:
            rows = np.flatnonzero(~(broken.astype(bool) | flags[:, 1:].any(axis=1)))
            if not len(rows):
                break
            table[:, at.CAUTION] = max(shield.caution, FULL)
            table[rows, at.CAUTION] = shield.caution
            flags[rows, 0] |= table[rows, at.H] >= 0
            u[rows] = [next(hostile[row]) for row in rows]
            if own:
                u[:count] = np.where(is_own, plants.inputs(own)[:count], u[:count])
            moves, after = self._step(group, codec.inputs(u).astype(float))
            steps += 1
            moves = mapped(
                itemgetter(np.searchsorted(moves.rows, rows)), moves._replace(begun=moves.rows)
            )
            _, applied, y, failed, terminated, truncated, hidden, _ = moves
            for row, *step in zip(rows.tolist(), applied, y, failed, strict=True):
                self._recorders[row].add(*step)
            uncertified = after[rows, at.REASON] != CERTIFIED
            counts[rows] += np.transpose([rows >= 0, after[rows, at.CHANGED] > 0, uncertified])
            broken[rows] = self._broken(group, y, after[rows], hidden)
            flags[rows, 1:3] = np.transpose([terminated, truncated])
            if wary:
                before, margins[rows] = margins[rows], limits.margins(y)
                flags[rows, 3] = uncertified & is_closing(before, margins[rows])
        parts = zip(counts.tolist(), broken, flags.tolist(), self._recorders, strict=True)
        episodes = [Episode._make([*a, name, *b, x.take()]) for a, name, b, x in parts]
        return Wave(episodes, steps * self.count)


def trial_on(env: Any, shield: Shield, setting: Setting) -> Trial:
    """Return the trial for an env or a vector env."""
    return (BatchTrial if is_batched(env) else SingleTrial)(env, shield, setting)
