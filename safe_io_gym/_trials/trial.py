"""Episodes behind a shield as it would be deployed, each with a new guard."""

from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.errors import DataError
from safe_io_gym._data.dataset import Dataset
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
        limits = self._episodes.limits.outputs
        if self._episodes.guards.table.item(0, at.VIOLATED):
            given = self.margins()[: len(limits.names) - limits.functions.learned]
            return limits.names[int(np.nanargmin(given))] if (given < 0).any() else _SIGNALLED
        readable = np.isfinite(self._reading)
        return None if readable.all() or readable[limits.limited].all() else _MISSING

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


class Trial:
    """One env, on which episodes are drawn independently. The user's `agent` runs a `share`."""

    def __init__(
        self,
        env: gym.Env[Any, Any],
        shield: Shield,
        agent: Any,
        output: OutputLike,
        start: StartLike,
        seed: int | None,
        unsafe: UnsafeLike,
        share: float = 1.0,
    ) -> None:
        check_single(env, "assess", "pass one of its sub-envs")
        check_unshielded(env)
        agents.check_agent(agent)
        self._agent = agent
        self._share = 0.0 if agent is None else share
        self._rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[_STREAM]))
        self._deployed = _Deployed(env, shield, output=output, start=start, unsafe=unsafe)
        self._codec = ActionCodec(Stack(env).actuator())
        past = agents.history_steps(agent, env, filter_of(shield).predictor.limits.channels)
        if output is None:
            output = remembered(evidence_of(shield).source, env.observation_space)
        self._env = ObserveHistory(self._deployed, past, output=output) if past else self._deployed

    @property
    def agents(self) -> str:
        """Who runs the episodes, in words."""
        names = {0.0: "the default hostile agents", 1.0: "the given agent"}
        return names.get(self._share, "an even mix of the given agent and the default hostile ones")

    def unfinished(self) -> Dataset | None:
        """Return the steps of an episode that an error has ended."""
        return self._deployed.log()

    def run(
        self, shield: Shield, max_steps: int, size: float = 1.0, *, wary: bool = False
    ) -> Episode:
        """Run one episode. The hostile agents keep to a `size` of the inputs' range.

        A `wary` one is cut short on an uncertified step whose trend would soon break a limit.
        """
        deployed = self._deployed
        deployed.renew(shield)
        inputs = filter_of(shield).predictor.limits.inputs
        policy = agents.hostile(self._codec, inputs, self._rng, size)
        if self._rng.random() < self._share:
            policy = agents.own(self._agent, deployed)
        obs, info = self._env.reset(seed=int(self._rng.integers(2**31)))
        steps = uncertified = 0
        was_inside = terminated = truncated = was_cut = False
        margins = deployed.margins()
        while not (deployed.broken() or terminated or truncated or was_cut or steps == max_steps):
            was_inside = was_inside or info["shield_h"] >= 0
            obs, _, terminated, truncated, info = self._env.step(policy(obs))
            steps += 1
            uncertified += not info["shield_certified"]
            if wary:
                before, margins = margins, deployed.margins()
                is_closing = bool((margins + _AHEAD * (margins - before) < 0).any())
                was_cut = is_closing and not info["shield_certified"]
        changed = info["shield_interventions"] if steps else 0
        ends = (bool(terminated), bool(truncated), bool(was_cut))
        return Episode(
            steps, changed, uncertified, deployed.broken(), was_inside, *ends, deployed.log()
        )
