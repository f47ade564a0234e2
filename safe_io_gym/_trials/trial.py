"""Episodes behind a shield as it would be deployed, each with a new guard."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.errors import DataError
from safe_io_gym._data.dataset import Dataset
from safe_io_gym._limits.outputs import OutputLimits
from safe_io_gym._runtime import table as at
from safe_io_gym._shield import Shield, evidence_of, filter_of
from safe_io_gym._spaces.actions import ActionCodec
from safe_io_gym._spaces.failures import UnsafeLike
from safe_io_gym._spaces.outputs import OutputLike, remembered
from safe_io_gym._spaces.stack import Stack, check_single
from safe_io_gym._trials import agents
from safe_io_gym.wrappers import ObserveHistory, ShieldAction
from safe_io_gym.wrappers._options import StartLike

_MISSING = "a missing reading"  # of a limited output, behind which a failure may hide
_SIGNALLED = "the env's own signal"
_STREAM = 0xA55E55  # sets the episodes' seeds apart from those of any log
_AHEAD = 2  # steps for which the trend of the margins is followed


class Episode(NamedTuple):
    """What happened up to an episode's end, or its first failure."""

    steps: int
    interventions: int
    uncertified: int
    broken: str | None  # the name of the limit
    was_inside: bool  # the safe set
    terminated: bool
    truncated: bool  # by the env
    was_cut: bool  # short, just before it would have failed
    log: Dataset | None


class Wave(NamedTuple):
    """An episode of each env that counts, and the steps that all envs have taken meanwhile."""

    episodes: list[Episode]
    steps: int


class Setting(NamedTuple):
    """How a trial runs. The user's `agent` runs a `share` of the episodes."""

    agent: Any
    output: OutputLike
    start: StartLike
    seed: int | None
    unsafe: UnsafeLike
    share: float = 1.0


def broken_limit(limits: OutputLimits, y: Array, is_violation: bool) -> str | None:
    """Name the limit that a reading broke, if any."""
    if is_violation:
        given = limits.margins(y[None])[0, : len(limits.names) - limits.functions.learned]
        return limits.names[int(np.nanargmin(given))] if (given < 0).any() else _SIGNALLED
    readable = np.isfinite(y)
    return None if readable.all() or readable[limits.limited].all() else _MISSING


def is_closing(before: Array, margins: Array) -> Any:
    """Say whether the trend of the margins would soon break a limit."""
    return (margins + _AHEAD * (margins - before) < 0).any(axis=-1)


class _Deployed(ShieldAction):
    """The wrapper, with what a trial must know of it."""

    def renew(self, shield: Shield) -> None:
        """Have a new guard, which warns of nothing, from the next reset on."""
        self.set_shield(shield)
        self._next_episodes.guards.is_quiet = True
        self._take_log()

    def broken(self) -> str | None:
        """Name the limit that the last reading broke, if any."""
        assert self._reading is not None
        table = self._episodes.guards.table
        is_violation = bool(table.item(0, at.VIOLATED))
        if not (is_violation or table.item(0, at.DISTRUST)):  # which a missing reading sets
            return None
        return broken_limit(self._episodes.limits.outputs, self._reading, is_violation)

    def margins(self) -> Array:
        """Return each limit's margin at the last reading."""
        assert self._reading is not None
        return np.asarray(self._episodes.limits.outputs.margins(self._reading[None])[0])

    def log(self) -> Dataset | None:
        """Return the episode's steps."""
        return self._take_log()


def check_unshielded(env: object) -> None:
    """Refuse what is no env, or has a shield already."""
    if not isinstance(env, gym.Env | gym.vector.VectorEnv) and not hasattr(env, "env_method"):
        raise DataError(f"env must be a Gymnasium env, as gym.make gives; got {env!r:.80}")
    if "ShieldAction" in Stack(env):
        raise DataError(
            "the env is already shielded, so two shields would be measured as one; pass the env "
            "without ShieldAction"
        )


class Trial(ABC):
    """Envs, on which episodes are drawn independently."""

    count = 1

    def __init__(self, env: Any, setting: Setting) -> None:
        check_unshielded(env)
        agents.check_agent(setting.agent)
        self._agent = setting.agent
        self._share = 0.0 if setting.agent is None else setting.share
        self._rng = np.random.default_rng(np.random.SeedSequence(setting.seed, spawn_key=[_STREAM]))

    @property
    def agents(self) -> str:
        """Who runs the episodes, in words."""
        names = {0.0: "the default hostile agents", 1.0: "the given agent"}
        return names.get(self._share, "an even mix of the given agent and the default hostile ones")

    @abstractmethod
    def unfinished(self) -> Dataset | None:
        """Return the steps of the episodes that an error has ended."""

    @abstractmethod
    def run(
        self, shield: Shield, max_steps: int, most: int, size: float = 1.0, *, wary: bool = False
    ) -> Wave:
        """Run an episode in each env, or in the first so many at `most`.

        The hostile agents keep to a `size` of the inputs' range. A `wary` episode is cut short on
        an uncertified step whose trend would soon break a limit.
        """


class SingleTrial(Trial):
    """One env, behind the wrapper."""

    def __init__(self, env: gym.Env[Any, Any], shield: Shield, setting: Setting) -> None:
        check_single(env, "assess", "")
        super().__init__(env, setting)
        agent, output, start, _, unsafe, _ = setting
        self._deployed = _Deployed(env, shield, output=output, start=start, unsafe=unsafe)
        self._codec = ActionCodec(Stack(env).actuator())
        past = agents.history_steps(agent, env, filter_of(shield).predictor.limits.channels)
        if output is None:
            output = remembered(evidence_of(shield).source, env.observation_space)
        self._env = ObserveHistory(self._deployed, past, output=output) if past else self._deployed

    def unfinished(self) -> Dataset | None:
        """See `Trial.unfinished`."""
        return self._deployed.log()

    def run(
        self, shield: Shield, max_steps: int, most: int, size: float = 1.0, *, wary: bool = False
    ) -> Wave:
        """See `Trial.run`."""
        deployed = self._deployed
        deployed.renew(shield)
        inputs = filter_of(shield).predictor.limits.inputs
        hostile = map(self._codec.action, agents.hostile(self._codec, inputs, self._rng, size))
        own = agents.own(self._agent, deployed) if self._rng.random() < self._share else None
        obs, info = self._env.reset(seed=int(self._rng.integers(2**31)))
        steps = uncertified = 0
        was_inside = terminated = truncated = was_cut = False
        margins = deployed.margins()
        while not (deployed.broken() or terminated or truncated or was_cut or steps == max_steps):
            was_inside = was_inside or info["shield_h"] >= 0
            obs, _, terminated, truncated, info = self._env.step(own(obs) if own else next(hostile))
            steps += 1
            uncertified += not info["shield_certified"]
            if wary:
                before, margins = margins, deployed.margins()
                was_cut = not info["shield_certified"] and bool(is_closing(before, margins))
        changed = info["shield_interventions"] if steps else 0
        ends = (bool(terminated), bool(truncated), was_cut)
        episode = Episode(
            steps, changed, uncertified, deployed.broken(), was_inside, *ends, deployed.log()
        )
        return Wave([episode], steps)
