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
from safe_io_gym._shield import Shield, filter_of
from safe_io_gym._spaces.actions import ActionCodec
from safe_io_gym.agents import BangBangAgent, LQRAgent, RandomAgent
from safe_io_gym.experiments._compare.prepare import Setup, declared, make_env
from safe_io_gym.experiments._compare.refitting import Refits, Refitting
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
    """A finished run's record, saved policy and refitted shield, or a failed run's traceback."""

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


def _play(env: gym.Env[Any, Any], policy: Policy, seed: int, done: Callable[[], bool]) -> None:
    obs, _ = env.reset(seed=seed)
    while not done():
        obs, _, terminated, truncated, _ = env.step(policy(obs))
        if terminated or truncated:
            obs, _ = env.reset()


def _training_envs(
    study: Study, run: Run, setup: Setup
) -> tuple[Sequence[gym.Env[Any, Any]], Refits | None]:
    copies = range(study.n_envs if run.agent in LEARNERS else 1)
    if not run.shielded:
        return [_unshielded(run, run.seed) for _ in copies], None
    penalty = study.penalty if run.arm == "penalty" else 0.0
    envs = [_shielded(run, setup.shield, run.seed, penalty) for _ in copies]
    if not study.refit:
        return envs, None
    refits = Refits(envs, setup.data, None if isinstance(study.refit, str) else study.refit)
    return [Refitting(env, refits) for env in envs], refits


def _train(
    study: Study, run: Run, setup: Setup, plants: Sequence[gym.Env[Any, Any]]
) -> tuple[Counts, Any, bytes]:
    """Return the counts of the training, and the learned model and its file if there is one."""
    counts = Counts(stride=max(study.steps // _MARKS, 1))
    with ExitStack() as stack:
        envs = [stack.enter_context(_observed(run, setup, env, counts)[0]) for env in plants]
        if run.agent not in LEARNERS:
            policy = _baseline(run, setup, envs[0], run.seed)
            _play(envs[0], policy, run.seed, lambda: counts.totals["steps"] >= study.steps)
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
    seed = _EVALUATION_SEED + run.seed
    counts = Counts()
    plant = _shielded(run, shield, seed) if shield else _unshielded(run, seed)
    env, tally = _observed(run, setup, plant, counts)
    with env:
        policy = _learned(run, model, tally) if model else _baseline(run, setup, env, seed)
        _play(env, policy, seed, lambda: len(counts.returns) >= study.eval_episodes)
    return {**counts.totals, "return": float(np.mean(counts.returns)), **tally.trajectory}


def execute(study: Study, run: Run, setup: Setup) -> Outcome:
    """Do a run. A failure is returned, so that it takes no other run with it."""
    try:
        with _ONE_AT_A_TIME, threadpool_limits(1), warnings.catch_warnings():
            warnings.simplefilter("ignore", SafeIOWarning)  # uncertified steps are counted instead
            plants, refits = _training_envs(study, run, setup)
            counts, model, file = _train(study, run, setup, plants)
            last = refits.refitter.shield if refits else None
            record = {
                "train": counts.totals,
                "reasons": dict(counts.reasons),
                "curves": counts.curves(),
                "shield_on": _evaluate(study, run, setup, model, last or setup.shield),
                "shield_off": _evaluate(study, run, setup, model, None),
                "data_violations": setup.logged["violations"],
                "data": setup.logged,
                "versions": versions(),
            }
            if refits:
                record |= {"refits": refits.refitter.refits, "refit_news": refits.news}
    except Exception:
        return Outcome(run, error=traceback.format_exc())
    return Outcome(run, record, file, last)
