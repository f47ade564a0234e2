"""One run: train an agent, then evaluate it with the shield on and off."""

import io
import platform
import threading
import traceback
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from importlib import metadata
from typing import Any

import gymnasium as gym
import numpy as np
from threadpoolctl import threadpool_limits

from safe_io_gym import __version__
from safe_io_gym._base.errors import SafeIOWarning
from safe_io_gym._interfaces.assessment import upper_bound
from safe_io_gym._shield import Shield, filter_of
from safe_io_gym._spaces.actions import ActionCodec
from safe_io_gym.agents import BangBangAgent, LQRAgent, RandomAgent
from safe_io_gym.experiments._compare.prepare import Setup, declared, make_env
from safe_io_gym.experiments._compare.refitting import Refitting
from safe_io_gym.experiments._compare.reseeding import Reseed
from safe_io_gym.experiments._compare.study import LEARNERS, Run, Study
from safe_io_gym.experiments._compare.tally import Counts, Tally
from safe_io_gym.wrappers import ObserveHistory, ShieldAction

Record = dict[str, Any]
Policy = Callable[[Any], Any]

_MARKS = 40  # points on a training curve
_EVALUATION_SEED = 1_000_000  # plus the run's seed: episodes that no training has seen
_PACKAGES = ("gymnasium", "stable-baselines3", "torch", "numpy", "scipy", "daqp", "highspy")

# SB3 draws from global generators, so two runs in the threads of one worker would not repeat.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Outcome:
    """A finished run's record, saved policy and changed shield, or a failed run's traceback."""

    run: Run
    record: Record = field(default_factory=dict)
    policy: bytes = b""
    shield: Shield | None = None
    error: str = ""


def versions() -> dict[str, str]:
    """Return the versions of all that bears on the numbers."""
    found = {"python": platform.python_version(), "safe-io-gym": __version__}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


def _unshielded(run: Run, seed: int) -> gym.Env[Any, Any]:
    return Reseed(make_env(run.plant, seed))


def _shielded(run: Run, shield: Shield, seed: int, penalty: float | str = 0.0) -> ShieldAction:
    env = _unshielded(run, seed)
    plant = run.plant
    return ShieldAction(env, shield, output=plant.outputs, start=plant.start, penalty=penalty)


def _observed(
    run: Run, setup: Setup, env: gym.Env[Any, Any], counts: Counts
) -> tuple[gym.Env[Any, Any], Tally]:
    """Return the env that an agent sees, which has the same observations in every arm."""
    limits = filter_of(setup.shield).predictor.limits.outputs
    output = run.plant.outputs
    tally = Tally(env, output, limits, counts)
    return ObserveHistory(tally, setup.shield.t_ini, output=output), tally


def _baseline(run: Run, setup: Setup, env: gym.Env[Any, Any], seed: int) -> Policy:
    if run.agent != "lqr":
        kind = RandomAgent if run.agent == "random" else BangBangAgent
        return kind(env.action_space, seed=seed)
    limits = filter_of(setup.shield).predictor.limits
    codec = ActionCodec(env.action_space)
    p = limits.p
    # An env that declares its limits, and shows twice its outputs, shows their targets too.
    shows_target = gym.spaces.flatdim(env.unwrapped.observation_space) == 2 * p
    if shows_target and declared(run.plant, env, "y_limits") is not None:
        return LQRAgent(setup.shield, target=lambda obs: obs[p : 2 * p])
    agent = LQRAgent(setup.shield)
    return agent if limits.inputs.choices is None else lambda obs: codec.action(agent(obs))


def _play_episode(
    env: gym.Env[Any, Any], policy: Policy, seed: int | None, done: Callable[[], bool]
) -> None:
    obs, _ = env.reset(seed=seed)
    terminated = truncated = False
    while not (terminated or truncated or done()):
        obs, _, terminated, truncated, _ = env.step(policy(obs))


def _training_envs(
    study: Study, run: Run, setup: Setup
) -> tuple[Sequence[gym.Env[Any, Any]], Refitting | None]:
    copies = range(study.n_envs if run.agent in LEARNERS else 1)
    if not run.shielded:
        return [_unshielded(run, run.seed) for _ in copies], None
    penalty = study.penalty if run.arm == "penalty" else 0.0
    envs = [_shielded(run, setup.shield, run.seed, penalty) for _ in copies]
    if not study.refit:
        return envs, None
    refitting = Refitting(envs, setup.data, None if isinstance(study.refit, str) else study.refit)
    return refitting.envs, refitting


def _train(
    study: Study, run: Run, setup: Setup, plants: Sequence[gym.Env[Any, Any]]
) -> tuple[Counts, Any, bytes]:
    """Return the counts of the training, and the learned model and its file if there is one."""
    counts = Counts(stride=max(study.steps // _MARKS, 1))

    def done() -> bool:
        return counts.totals["steps"] >= study.steps

    with ExitStack() as stack:
        envs = [stack.enter_context(_observed(run, setup, env, counts)[0]) for env in plants]
        if run.agent not in LEARNERS:
            policy = _baseline(run, setup, envs[0], run.seed)
            while not done():
                _play_episode(envs[0], policy, None if counts.returns else run.seed, done)
            return counts, None, b""
        from safe_io_gym.agents.sb3._training import train  # noqa: PLC0415 - loads torch

        applied = run.shielded and study.learn_from == "applied"
        model = train(
            run.agent, envs, study.steps, run.seed, setup.units, study.agent_kwargs, applied=applied
        )
    file = io.BytesIO()
    model.save(file)
    return counts, model, file.getvalue()


def _learned(run: Run, model: Any, tally: Tally) -> Policy:
    def policy(obs: Any) -> Any:
        masks = {"action_masks": tally.action_masks()} if run.agent == "maskable-ppo" else {}
        return model.predict(obs, deterministic=True, **masks)[0][()]

    return policy


def _evaluate(study: Study, run: Run, setup: Setup, model: Any, shield: Shield | None) -> Record:
    """Run the final policy, with a new guard in each episode if there is a shield."""
    seed = _EVALUATION_SEED + run.seed
    counts = Counts()
    plant = _shielded(run, shield, seed) if shield else _unshielded(run, seed)
    env, tally = _observed(run, setup, plant, counts)
    with env:
        policy = _learned(run, model, tally) if model else _baseline(run, setup, env, seed)
        for episode in range(study.eval_episodes):
            if isinstance(plant, ShieldAction) and shield:
                plant.set_shield(shield)
            _play_episode(env, policy, None if episode else seed, lambda: False)
    bound = upper_bound(counts.totals["violating_episodes"], study.eval_episodes)
    mean = float(np.mean(counts.returns))
    return {**counts.totals, "return": mean, "bound": bound, **tally.trajectory}


def _trained_shield(run: Run, setup: Setup, plants: Sequence[gym.Env[Any, Any]]) -> Shield:
    """Return the shield as training left it, with the largest caution of its envs."""
    shields = [env.get_wrapper_attr("shield") for env in plants if run.shielded]
    return max(shields, key=lambda shield: shield.caution, default=setup.shield)


def execute(study: Study, run: Run, setup: Setup) -> Outcome:
    """Do a run. A failure is returned, so that it takes no other run with it."""
    try:
        with _ONE_AT_A_TIME, threadpool_limits(1), warnings.catch_warnings():
            warnings.simplefilter("ignore", SafeIOWarning)  # uncertified steps are counted instead
            plants, refitting = _training_envs(study, run, setup)
            counts, model, file = _train(study, run, setup, plants)
            last = _trained_shield(run, setup, plants)
            record = {
                "train": counts.totals,
                "reasons": dict(counts.reasons),
                "curves": counts.curves(),
                "shield_on": _evaluate(study, run, setup, model, last),
                "shield_off": _evaluate(study, run, setup, model, None),
                "data_violations": setup.logged["violations"],
                "data": setup.logged,
                "versions": versions(),
            }
            if refitting:
                refits = refitting.refits.refitter.refits
                record |= {"refits": refits, "refit_news": refitting.news}
    except Exception:
        return Outcome(run, error=traceback.format_exc())
    return Outcome(run, record, file, last if refitting or last.caution else None)
