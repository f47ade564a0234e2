"""Collecting a log from an env."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from safe_io_gym._base.arrays import as_vector, check_count
from safe_io_gym._base.sizes import MAX_ROWS
from safe_io_gym._data.dataset import Dataset, assemble
from safe_io_gym._filters.episode_guard import bad_action
from safe_io_gym.wrappers._order import Stack, check_single
from safe_io_gym.wrappers._signals import OutputLike, OutputReader, applied_action, box_of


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
    space, read = deepcopy(box_of(stack.actuator())), OutputReader(output, env.observation_space)
    # The actions get a stream of their own; on the env's seed they would repeat its noise.
    space.seed(int(np.random.SeedSequence(seed).spawn(1)[0].generate_state(1)[0]))
    obs, info = env.reset(seed=seed)
    stack.check("collect", read, info)
    u, y = np.empty((steps, space.low.size)), np.empty((steps, len(read(obs, info))))
    starts = [0]
    for t in range(steps):
        y[t] = as_vector("the output", read(obs, info), y.shape[1])
        wish = as_vector(
            "the action", space.sample() if policy is None else policy(obs), u.shape[1]
        )
        if not np.isfinite(wish).all():
            raise bad_action(wish)
        action = np.clip(wish.reshape(space.shape), space.low, space.high).astype(space.dtype)
        obs, _, terminated, truncated, info = env.step(action.copy())
        u[t] = applied_action(action, info, space, "collect").ravel()
        if (terminated or truncated) and t + 1 < steps:
            obs, info = env.reset()
            starts.append(t + 1)
    return assemble(u, y, np.array(starts, dtype=np.intp))
