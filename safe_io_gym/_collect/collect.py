"""Collecting a log from an env."""

import warnings
from collections.abc import Callable, Sequence
from copy import deepcopy
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from safe_io_gym._base.arrays import Array, check_count
from safe_io_gym._base.errors import DataError, SafeIOWarning
from safe_io_gym._base.progress import Progress
from safe_io_gym._base.sizes import MAX_ROWS
from safe_io_gym._collect.explorer import Explorer
from safe_io_gym._collect.recorder import Recorder
from safe_io_gym._collect.signal import Signal
from safe_io_gym._data.dataset import Dataset
from safe_io_gym._limits.function import ConstraintsLike
from safe_io_gym._limits.linear import LimitsLike, parse_linear
from safe_io_gym._limits.outputs import parse_outputs
from safe_io_gym._runtime.numpy_backend import check_actions
from safe_io_gym._spaces.actions import ActionCodec, own_mask
from safe_io_gym._spaces.outputs import OutputLike, OutputReader
from safe_io_gym._spaces.stack import Stack, check_single, stepped


def _signal(codec: ActionCodec, u_limits: LimitsLike | None, rng: np.random.Generator) -> Signal:
    """Return a signal that keeps to the action space and to `u_limits`."""
    given = (codec.low, codec.high) if u_limits is None else u_limits
    limits = parse_linear("u_limits", given, np.zeros((1, codec.size)))
    low, high = np.maximum(limits.low, codec.low), np.minimum(limits.high, codec.high)
    choices = None if codec.choices is None else codec.choices[~limits.broken(codec.choices)]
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


def _within_mask(u: Array, choices: Array, permitted: Any, rng: np.random.Generator) -> Array:
    """Return a discrete input if it is in the env's own mask, or else a random one that is."""
    allowed = choices[permitted]
    return u if (allowed == u).all(axis=1).any() else rng.choice(allowed)


def collect(
    env: gym.Env[Any, Any],
    steps: int,
    *,
    output: OutputLike = None,
    policy: Callable[[Any], ArrayLike] | None = None,
    seed: int | None = None,
    y_limits: LimitsLike | None = None,
    u_limits: tuple[ArrayLike, ArrayLike] | None = None,
    constraints: ConstraintsLike | None = None,
    parameters: Sequence[int] | None = None,
    disturbances: Sequence[int] | None = None,
    progress_bar: bool = False,
) -> Dataset:
    """Run `env` for `steps` steps, across episodes, and return its log.

    Args:
        env: An env with a Box action space, or a discrete one. If it is shielded, the applied
            actions are logged. An action that its own mask forbids gives way to a random one.
        steps: The number of rows. The reading after each episode's last row is kept too.
        output: As for `ShieldAction`.
        policy: `policy(obs)` gives the action, which is clipped to the space. Random by default.
        seed: Seeds the env and the random actions.
        y_limits: If given, the log is gathered inside them, by a signal that starts faint and is
            added to `policy`. This assumes that a reset is safe, and a faint signal harmless. A
            `SafeIOWarning` tells of a broken limit, or a log that is not yet good enough.
        u_limits: With `y_limits`, the inputs to keep to, if not the whole action space.
        constraints: As for `Shield.fit`. The log is gathered inside them, as for `y_limits`.
        parameters: As for `Shield.fit`.
        disturbances: As for `Shield.fit`.
        progress_bar: Whether to show progress on standard error.
    """
    steps = check_count("steps", steps, 1, MAX_ROWS)
    check_single(env, "collect", "pass one of its sub-envs")
    careful = y_limits is not None or constraints is not None
    needs_limits = {"u_limits": u_limits, "parameters": parameters, "disturbances": disturbances}
    for name, value in needs_limits.items():
        if value is not None and not careful:
            raise DataError(f"{name} needs y_limits or constraints, as it is for a careful log")
    stack = Stack(env)
    codec = ActionCodec(stack.actuator())
    read = OutputReader(output, env.observation_space)
    recorder = Recorder(codec)
    # The actions get a stream of their own; on the env's seed they would repeat its noise.
    space = deepcopy(codec.space)
    space.seed(int(np.random.SeedSequence(seed).spawn(1)[0].generate_state(1)[0]))
    obs, info = env.reset(seed=seed)
    stack.check("collect", read, info)
    explorer = None
    choices = codec.choices
    if careful:
        first = read(obs, info)[None].astype(float)
        limits = parse_outputs(first, y_limits, constraints, disturbances, parameters)
        signal = _signal(codec, u_limits, space.np_random)
        choices = signal.choices
        explorer = Explorer(signal, limits, steps, recorder.log)

    def choose() -> Array | None:
        """Return the next input, or None if a careful log must end the episode first."""
        u = None
        if policy is not None or not explorer:
            u = codec.input(space.sample() if policy is None else policy(obs))
            check_actions(u[None])
            u = np.clip(u, codec.low, codec.high)
        mask = None if choices is None or "ShieldAction" in stack else own_mask(env, info)

        def masked(u: Array) -> Array:
            if choices is None or mask is None:
                return u
            return _within_mask(u, choices, codec.permitted(mask, choices), space.np_random)

        return explorer.choose(u, masked) if explorer else masked(np.asarray(u))

    with Progress(shown=progress_bar, total=steps) as progress:
        ended = True
        while len(recorder) < steps:
            if ended:
                recorder.begin(read(obs, info))
                if explorer:
                    explorer.begin(read(obs, info).astype(float))
            ended = (u := choose()) is None
            if u is not None:
                obs, _, terminated, truncated, info = stepped(env, codec.action(u))
                u = codec.applied(codec.action(u), info, "collect")
                y = read(obs, info)
                recorder.add(u, y)
                ended = terminated or truncated
                if explorer and (warning := explorer.observe(u.astype(float), y.astype(float))):
                    warnings.warn(warning, SafeIOWarning, stacklevel=2)
                progress.stage("logging", len(recorder))
            if ended and len(recorder) < steps:
                obs, info = env.reset()
        problems = explorer.problems() if explorer else []
    for text in problems:
        warnings.warn(text, SafeIOWarning, stacklevel=2)
    return recorder.log()
