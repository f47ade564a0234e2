"""Collecting a log from an env."""

import warnings
from collections.abc import Callable
from copy import deepcopy
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from safe_io_gym._base.arrays import Array, check_count
from safe_io_gym._base.errors import DataError, SafeIOWarning
from safe_io_gym._base.progress import Progress
from safe_io_gym._base.sizes import MAX_ROWS
from safe_io_gym._data.dataset import Dataset
from safe_io_gym._data.limits import LimitsLike, parse_limits
from safe_io_gym._filters.guards import bad_action
from safe_io_gym.wrappers._actions import ActionCodec
from safe_io_gym.wrappers._careful.explorer import Explorer
from safe_io_gym.wrappers._careful.signal import Signal
from safe_io_gym.wrappers._order import Stack, check_single
from safe_io_gym.wrappers._recorder import Recorder
from safe_io_gym.wrappers._signals import OutputLike, OutputReader


def _signal(codec: ActionCodec, u_limits: LimitsLike | None, rng: np.random.Generator) -> Signal:
    """Return a signal that keeps to the action space and to `u_limits`."""
    given = (codec.low, codec.high) if u_limits is None else u_limits
    limits = parse_limits("u_limits", given, np.zeros((1, codec.size)))
    low, high = np.maximum(limits.low, codec.low), np.minimum(limits.high, codec.high)
    choices = None if codec.choices is None else codec.choices[~limits.broken_rows(codec.choices)]
    if (
        limits.coupled.any()
        or not (np.isfinite(high - low) & (low < high)).all()
        or (choices is not None and not len(choices))
    ):
        raise DataError(
            f"a careful log needs a finite range of inputs in the action space {codec.space}; "
            "give the actuator's range as u_limits=(low, high)"
        )
    return Signal(low, high, choices, rng)


def collect(
    env: gym.Env[Any, Any],
    steps: int,
    *,
    output: OutputLike = None,
    policy: Callable[[Any], ArrayLike] | None = None,
    seed: int | None = None,
    y_limits: LimitsLike | None = None,
    u_limits: tuple[ArrayLike, ArrayLike] | None = None,
    progress_bar: bool = False,
) -> Dataset:
    """Run `env` for `steps` steps, across episodes, and return its log.

    Args:
        env: An env with a Box action space, or a discrete one. If it is shielded, the applied
            actions are logged.
        steps: The number of rows.
        output: As for `ShieldAction`.
        policy: `policy(obs)` gives the action, which is clipped to the space. Random by default.
        seed: Seeds the env and the random actions.
        y_limits: If given, the log is gathered inside them, by a signal that starts faint and is
            added to `policy`. This assumes that a reset is safe, and a faint signal harmless. A
            `SafeIOWarning` tells of a broken limit, or a log that is not yet good enough.
        u_limits: With `y_limits`, the inputs to keep to, if not the whole action space.
        progress_bar: Whether to show progress on standard error.
    """
    steps = check_count("steps", steps, 1, MAX_ROWS)
    check_single(env, "collect", "pass one of its sub-envs")
    if y_limits is None and u_limits is not None:
        raise DataError("u_limits needs y_limits; for a plain log, give a policy that keeps them")
    stack = Stack(env)
    codec, read = ActionCodec(stack.actuator()), OutputReader(output, env.observation_space)
    # The actions get a stream of their own; on the env's seed they would repeat its noise.
    space, recorder, explorer = deepcopy(codec.space), Recorder(codec), None
    space.seed(int(np.random.SeedSequence(seed).spawn(1)[0].generate_state(1)[0]))
    obs, info = env.reset(seed=seed)
    stack.check("collect", read, info)
    if y_limits is not None:
        limits = parse_limits("y_limits", y_limits, read(obs, info)[None].astype(float))
        explorer = Explorer(_signal(codec, u_limits, space.np_random), limits, steps, recorder.log)

    def choose(obs: Any) -> Array | None:
        if explorer and policy is None:
            return explorer.choose(None)
        wish = codec.input(space.sample() if policy is None else policy(obs))
        if not np.isfinite(wish).all():
            raise bad_action(wish)
        u = np.clip(wish, codec.low, codec.high)
        return explorer.choose(u) if explorer else u

    with Progress(shown=progress_bar, total=steps) as progress:
        ended = True
        while len(recorder) < steps:
            if ended:
                recorder.begin(read(obs, info))
                if explorer:
                    explorer.begin(read(obs, info).astype(float))
            ended = (u := choose(obs)) is None
            if u is not None:
                obs, _, terminated, truncated, info = env.step(codec.action(u))
                u, y = codec.applied(codec.action(u), info, "collect"), read(obs, info)
                recorder.add(u, y)
                ended = terminated or truncated
                if explorer:
                    explorer.observe(u.astype(float), y.astype(float))
                progress.stage("logging", len(recorder))
            if ended and len(recorder) < steps:
                obs, info = env.reset()
        problems = explorer.problems() if explorer else []
    for text in problems:
        warnings.warn(text, SafeIOWarning, stacklevel=2)
    return recorder.log()
