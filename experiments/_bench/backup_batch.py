"""A batch of the pendulum's states, against one at a time."""

import warnings
from collections.abc import Callable

import gymnasium as gym
import numpy as np

from safe_io_gym._base.errors import SafeIOWarning
from safe_io_gym._reports.tables import Table
from safe_io_gym.agents import BangBangAgent
from safe_io_gym.experiments._bench.backup import pendulum_plant, pendulum_shield
from safe_io_gym.experiments._bench.race import (
    ROUNDS,
    absent,
    duration,
    median_times,
    ratio,
    recorded_run,
)

_SIZE = 1_024


def measure(*, quick: bool) -> Table:
    """Decide on the same steps of one hostile run, in each way."""
    title = f"A backup batch of {_SIZE:,} states"
    if note := absent("torch"):
        return Table(title, [], note)
    shield = pendulum_shield()
    agent = BangBangAgent(gym.spaces.Box(-2, 2, dtype=np.float64), seed=0)
    wishes = np.array([agent() for _ in range(_SIZE)])
    plant, first = pendulum_plant()

    def steps() -> None:
        guard = shield.start(first)
        for wish, reading in zip(wishes, readings, strict=True):
            guard.step(wish, reading)

    def singly() -> None:
        for row in zip(states, wishes, readings, strict=True):
            shield.filter(*row)

    calls: dict[str, Callable[[], object]] = {
        "shield.filter, on the batch": lambda: shield.filter(states, wishes, readings),
        "the same, with threads=2": lambda: shield.filter(states, wishes, readings, threads=2),
        "shield.filter, on each": singly,
        "guard.step, on each": steps,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SafeIOWarning)
        states, readings = recorded_run(shield, plant, first, wishes)
        times = median_times([(x, 1) for x in calls.values()], 1 if quick else 4 * ROUNDS)
    rows = [
        {
            "Calls": name,
            "For each state": duration(seconds / _SIZE),
            "Against the batch": ratio(seconds, times[0]),
        }
        for name, seconds in zip(calls, times, strict=True)
    ]
    return Table(title, rows)
