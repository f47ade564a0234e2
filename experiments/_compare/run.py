"""One run: train an agent, then evaluate it with the shield on and off."""

import io
import platform
import threading
import traceback
import warnings
from collections.abc import Callable
from contextlib import suppress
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
from safe_io_gym.experiments._compare.refitting import Refitting
from safe_io_gym.experiments._compare.study import LEARNERS, Run, Study
from safe_io_gym.experiments._compare.tally import Tally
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


def _shielded(run: Run, shield: Shield, seed: int, penalty: float | str = 0.0) -> ShieldAction:
    env = make_env(run.plant, seed)
    plant = run.plant
    return ShieldAction(env, shield, output=plant.outputs, start=plant.start, penalty=penalty)


def _observed(
    run: Run, setup: Setup, env: gym.Env[Any, Any], stride: int = 0
) -> tuple[gym.Env[Any, Any], Tally]:
    """Return the env that an agent sees, which has the same observations in every arm."""
    limits = filter_of(setup.shield).predictor.limits.outputs
    output = run.plant.outputs
    tally = Tally(env, output, limits, stride=stride)
    return ObserveHistory(tally, setup.shield.t_ini, output=output), tally


def _baseline(run: Run, setup: Setup, env: gym.Env[Any, Any], seed: int) -> Policy:
    if run.agent != "lqr":
        return (RandomAgent if run.agent == "random" else BangBangAgent)(
            env.action_space, seed=seed
        )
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


def _training_env(study: Study, run: Run, setup: Setup) -> gym.Env[Any, Any]:
    if run.arm == "unshielded":
        return make_env(run.plant, run.seed)
    env = _shielded(run, setup.shield, run.seed, study.penalty if run.arm == "penalty" else 0.0)
    every = None if isinstance(study.refit, str) else study.refit
    return Refitting(env, setup.data, every) if study.refit else env


def _train(study: Study, run: Run, setup: Setup) -> tuple[Tally, Any, bytes]:
    """Return the tally of the training, and the learned model and its file if there is one."""
    stride = max(study.steps // _MARKS, 1)
    env, tally = _observed(run, setup, _training_env(study, run, setup), stride)
    with env:
        if run.agent not in LEARNERS:
            policy = _baseline(run, setup, env, run.seed)
            _play(env, policy, run.seed, lambda: tally.totals["steps"] >= study.steps)
            return tally, None, b""
        from safe_io_gym.agents.sb3._training import train  # noqa: PLC0415 - loads torch

        applied = run.arm != "unshielded" and study.learn_from == "applied"
        model = train(
            run.agent, env, study.steps, run.seed, setup.units, study.agent_kwargs, applied=applied
        )
    file = io.BytesIO()
    model.save(file)
    return tally, model, file.getvalue()


def _learned(run: Run, model: Any, tally: Tally) -> Policy:
    def policy(obs: Any) -> Any:
        masks = {"action_masks": tally.action_masks()} if run.agent == "maskable-ppo" else {}
        return model.predict(obs, deterministic=True, **masks)[0][()]

    return policy


def _evaluate(study: Study, run: Run, setup: Setup, model: Any, shield: Shield | None) -> Record:
    seed = _EVALUATION_SEED + run.seed
    env, tally = _observed(
        run, setup, _shielded(run, shield, seed) if shield else make_env(run.plant, seed)
    )
    with env:
        policy = _learned(run, model, tally) if model else _baseline(run, setup, env, seed)
        _play(env, policy, seed, lambda: len(tally.returns) >= study.eval_episodes)
    return {**tally.totals, "return": float(np.mean(tally.returns)), **tally.trajectory}


def execute(study: Study, run: Run, setup: Setup) -> Outcome:
    """Do a run. A failure is returned, so that it takes no other run with it."""
    try:
        with _ONE_AT_A_TIME, threadpool_limits(1), warnings.catch_warnings():
            warnings.simplefilter("ignore", SafeIOWarning)  # uncertified steps are counted instead
            tally, model, file = _train(study, run, setup)
            refitting = tally.env if isinstance(tally.env, Refitting) else None
            last = refitting.refitter.shield if refitting else None
            record = {
                "train": tally.totals,
                "reasons": dict(tally.reasons),
                "curves": tally.curves(),
                "shield_on": _evaluate(study, run, setup, model, last or setup.shield),
                "shield_off": _evaluate(study, run, setup, model, None),
                "data_violations": setup.logged["violations"],
                "data": setup.logged,
                "versions": versions(),
            }
            if refitting:
                record |= {"refits": refitting.refitter.refits, "refit_news": refitting.news}
    except Exception:
        return Outcome(run, error=traceback.format_exc())
    return Outcome(run, record, file, last)
