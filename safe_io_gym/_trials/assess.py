"""A bound on how often a shield fails, measured on the plant."""

from __future__ import annotations  # so that help() shows short names

from collections import Counter
from collections.abc import Sequence
from typing import Any

import gymnasium as gym

from safe_io_gym._base.arrays import check_count
from safe_io_gym._base.progress import Progress
from safe_io_gym._base.sizes import MAX_ROWS
from safe_io_gym._collect.recorder import joined
from safe_io_gym._interfaces.assessment import Assessment, Details, upper_bound
from safe_io_gym._shield import Shield, fingerprint_of
from safe_io_gym._spaces.failures import UnsafeLike
from safe_io_gym._spaces.host import Envs
from safe_io_gym._spaces.outputs import OutputLike
from safe_io_gym._trials.batch_trial import trial_on
from safe_io_gym._trials.trial import Episode, Setting
from safe_io_gym.wrappers._options import DEFAULT_START, ShieldLike, StartLike, as_shield

_MOST_ROWS = 500_000  # of the log; later episodes are counted, but not kept


def assessment_of(
    shield: Shield, episodes: Sequence[Episode], agents: str, max_steps: int
) -> Assessment:
    """Sum up independent episodes of one shield."""
    failed = [x for x in episodes if x.broken]
    steps = max(sum(x.steps for x in episodes), 1)
    return Assessment(
        episodes=len(episodes),
        failures=len(failed),
        bound=upper_bound(len(failed), len(episodes)),
        intervention_rate=sum(x.interventions for x in episodes) / steps,
        uncertified_rate=sum(x.uncertified for x in episodes) / steps,
        data=joined(x.log for x in episodes),
        _details=Details(
            agent=agents,
            max_steps=max_steps,
            broken=dict(Counter(str(x.broken) for x in failed).most_common()),
            bad_starts=sum(not x.was_inside for x in failed),
            terminated=sum(bool(x.terminated) and not x.broken for x in episodes),
            risk=shield.risk,
            caution=shield.caution,
            fingerprint=fingerprint_of(shield),
        ),
    )


def assess(
    env: gym.Env[Any, Any] | Envs,
    shield: ShieldLike,
    agent: Any = None,
    *,
    output: OutputLike = None,
    episodes: int = 300,
    max_steps: int = 1000,
    seed: int | None = None,
    progress_bar: bool = False,
    start: StartLike = DEFAULT_START,
    unsafe: UnsafeLike = None,
) -> Assessment:
    """Run episodes as deployed, each with a new guard, and bound the chance that one fails.

    An episode fails, and is ended, at its first reading that breaks a limit. The bound is void if
    the agent learns meanwhile, if these episodes choose the shield or its caution, or if the count
    is repeated until it passes.

    Args:
        env: The plant, without `ShieldAction`. With a vector env, `agent` takes batches.
        shield: A `Shield`, or the path of a saved one.
        agent: A function of the observation, or an SB3 model, which may have been trained on
            `ObserveHistory`. By default, a mix of agents that hold extreme inputs.
        output: As for `ShieldAction`.
        episodes: How many to run. A bound of 1 % takes 299 without a failure.
        max_steps: The longest that one may be.
        seed: Of the episodes' starts, and of the default agents.
        progress_bar: Whether to show progress on standard error.
        start: As for `ShieldAction`.
        unsafe: Likewise.

    >>> from safe_io_gym import collect
    >>> env = gym.make("SafeIO/DelayedDoubleIntegrator-v0")
    >>> shield = Shield.fit(collect(env, 200, seed=0), y_limits=(-1, 1))
    >>> result = assess(env, shield, episodes=30, seed=0)
    >>> result.failures, round(result.bound, 3)
    (0, 0.095)
    """
    episodes = check_count("episodes", episodes, 1, MAX_ROWS)
    max_steps = check_count("max_steps", max_steps, 1, MAX_ROWS)
    seed = seed if seed is None else check_count("seed", seed, 0, 2**64)
    shield = as_shield(shield)
    trial = trial_on(env, shield, Setting(agent, output, start, seed, unsafe))
    done: list[Episode] = []
    rows = failures = 0
    with Progress(shown=progress_bar, total=episodes) as progress:
        while len(done) < episodes:
            for episode in trial.run(shield, max_steps, episodes - len(done)).episodes:
                done.append(episode if rows < _MOST_ROWS else episode._replace(log=None))
                rows += episode.steps
                failures += bool(episode.broken)
            progress.stage(f"assessing: {failures} of {len(done)} episodes failed", len(done))
    return assessment_of(shield, done, trial.agents, max_steps)
