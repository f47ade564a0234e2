"""A batch of the pendulum's states, against one at a time."""

import warnings
from collections.abc import Callable
from statistics import median
from timeit import timeit

import gymnasium as gym
import numpy as np

from safe_io_gym._base.errors import SafeIOWarning
from safe_io_gym._data.windows import past_windows
from safe_io_gym._reports.tables import Table
from safe_io_gym.agents import BangBangAgent
from safe_io_gym.experiments._bench.backup import pendulum_plant, pendulum_shield
from safe_io_gym.experiments._bench.race import ROUNDS, duration, installed, ratio

_SIZE = 1_024


def measure(*, quick: bool) -> Table:
    """Decide on the same steps of one hostile run, in each way."""
    title = f"A backup batch of {_SIZE:,} states"
    header = ["Calls", "For each state", "Against the batch"]
    if not installed("torch"):
        return Table(title, header, [["torch", "not installed", ""]])
    shield = pendulum_shield()
    agent = BangBangAgent(gym.spaces.Box(-2, 2, dtype=np.float64), seed=0)
    wishes = np.array([agent() for _ in range(_SIZE)])
    plant, first = pendulum_plant()
    samples = [np.append(0.0, first)] * shield.t_ini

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
        guard = shield.start(y := first)
        for wish in wishes:
            samples.append(np.append(guard.step(wish, y).u, y))
            y = plant(samples[-1][:1])
        states = past_windows(np.array(samples), 1, shield.t_ini + np.arange(_SIZE), shield.t_ini)
        readings = np.array(samples)[shield.t_ini :, 1:]
        rounds = [
            [timeit(call, number=1) / _SIZE for call in calls.values()]
            for _ in range(1 if quick else 4 * ROUNDS)
        ]
    times = [median(column) for column in zip(*rounds, strict=True)]
    rows = [[name, duration(x), ratio(x, times[0])] for name, x in zip(calls, times, strict=True)]
    return Table(title, header, rows)
