"""Collecting a log from an env."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from safe_io_gym._base.arrays import check_count
from safe_io_gym._base.sizes import MAX_ROWS
from safe_io_gym._data.dataset import Dataset
from safe_io_gym._filters.guards import bad_action
from safe_io_gym.wrappers._actions import ActionCodec
from safe_io_gym.wrappers._order import Stack, check_single
from safe_io_gym.wrappers._recorder import Recorder
from safe_io_gym.wrappers._signals import OutputLike, OutputReader


def collect(
    env: gym.Env[Any, Any],
    steps: int,
    *,
    output: OutputLike = None,
    policy: Callable[[Any], ArrayLike] | None = None,
    seed: int | None = None,
) -> Dataset:
    """Run `env` for `steps` steps, across episodes, and return its log. Nothing shields this run.

    Args:
        env: An env with a Box action space. If it is shielded, the applied actions are logged.
        steps: The number of rows.
        output: As for `ShieldAction`.
        policy: `policy(obs)` gives the action, which is clipped to the space. Random by default.
        seed: Seeds the env and the random actions.
    """
    steps = check_count("steps", steps, 1, MAX_ROWS)
    check_single(env, "collect", "pass one of its sub-envs")
    stack = Stack(env)
    codec, read = ActionCodec(stack.actuator()), OutputReader(output, env.observation_space)
    # The actions get a stream of their own; on the env's seed they would repeat its noise.
    space, recorder = deepcopy(codec.space), Recorder(codec)
    space.seed(int(np.random.SeedSequence(seed).spawn(1)[0].generate_state(1)[0]))
    obs, info = env.reset(seed=seed)
    stack.check("collect", read, info)
    recorder.begin(read(obs, info))
    for t in range(steps):
        wish = codec.input(space.sample() if policy is None else policy(obs))
        if not np.isfinite(wish).all():
            raise bad_action(wish)
        u = np.clip(wish, codec.low, codec.high)
        obs, _, terminated, truncated, info = env.step(codec.action(u))
        recorder.add(codec.applied(u, info, "collect"), read(obs, info))
        if (terminated or truncated) and t + 1 < steps:
            obs, info = env.reset()
            recorder.begin(read(obs, info))
    return recorder.log()
