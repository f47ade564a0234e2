"""Collecting a log from an env."""

from __future__ import annotations  # so that help() shows short names

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
from numpy.typing import ArrayLike

from safe_io_gym._base.arrays import check_count
from safe_io_gym._base.errors import DataError, SafeIOWarning
from safe_io_gym._base.progress import Progress
from safe_io_gym._base.sizes import MAX_ROWS
from safe_io_gym._collect.explorer import Explorer
from safe_io_gym._collect.logger import Logger, handing_over
from safe_io_gym._data.dataset import Dataset
from safe_io_gym._limits.function import ConstraintsLike
from safe_io_gym._limits.outputs import OutputLimitsLike, parse_outputs
from safe_io_gym._spaces.failures import UnsafeLike
from safe_io_gym._spaces.host import Envs
from safe_io_gym._spaces.outputs import OutputLike


def collect(
    env: gym.Env[Any, Any] | Envs,
    steps: int,
    *,
    output: OutputLike = None,
    policy: Callable[[Any], ArrayLike] | None = None,
    seed: int | None = None,
    y_limits: OutputLimitsLike | None = None,
    u_limits: tuple[ArrayLike, ArrayLike] | None = None,
    constraints: ConstraintsLike | None = None,
    parameters: Sequence[int | str] | None = None,
    disturbances: Sequence[int | str] | None = None,
    progress_bar: bool = False,
    names: Sequence[str] | None = None,
    unsafe: UnsafeLike = None,
) -> Dataset:
    """Run `env` for `steps` steps, across episodes, and return its log.

    A reading of NaN is left out, with a warning. An error or Ctrl-C has the log so far as `.data`.

    Args:
        env: An env with a Box action space, or a discrete one. If it is shielded, the applied
            actions are logged. An action that its own mask forbids gives way to a random one.
            It may be a vector env, whose `policy` takes and gives batches.
        steps: The rows of all envs. The reading after each episode's last row is kept too.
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
        names: Of the outputs. By default a `Dict` observation's keys, if there are any.
        unsafe: The env's own signal of a failure: "terminated", "cost" for `info["cost"] > 0`, or
            `f(obs, info, terminated)`. The log marks those readings, and `fit` learns their limit.
    """
    steps = check_count("steps", steps, 1, MAX_ROWS)
    careful = y_limits is not None or constraints is not None
    needs_limits = {"u_limits": u_limits, "parameters": parameters, "disturbances": disturbances}
    for name, value in needs_limits.items():
        if value is not None and not careful:
            raise DataError(f"{name} needs y_limits or constraints, as it is for a careful log")
    logger = Logger(env, output, names, unsafe, seed, "collect")
    explorer = None
    if careful:
        limits = parse_outputs(
            logger.first[None], y_limits, constraints, disturbances, parameters, logger.names
        )
        explorer = Explorer(logger.signal(u_limits), limits, steps // logger.count, logger.log)
    with (
        handing_over("the log so far as .data", data=logger.so_far),
        Progress(shown=progress_bar, total=steps) as progress,
    ):
        while logger.rows < steps:
            logger.run(steps - logger.rows, policy, explorer, progress)
        problems = explorer.problems() if explorer else []
        data = logger.log()
        if logger.unreadable:
            problems.append(
                f"{logger.unreadable:,} reading(s) held NaN or an absurd value, so the log "
                "leaves them out and is split there"
            )
        for text in problems:
            warnings.warn(text, SafeIOWarning, stacklevel=2)
    return data
