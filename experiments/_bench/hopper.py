"""One step of the backup method on the hopper, against the env's own step."""

import warnings
from time import perf_counter

import gymnasium as gym
import numpy as np

from safe_io_gym._base.errors import SafeIOWarning
from safe_io_gym._reports.tables import Table
from safe_io_gym._shield import Shield
from safe_io_gym.agents import BangBangAgent, RandomAgent
from safe_io_gym.experiments._bench.nonlinear import Task, fitted, held, make_env
from safe_io_gym.experiments._bench.race import duration, installed

_FREE = [np.inf] * 5
_SPEED = Task("Hopper-v5", [-np.inf] * 11, [*_FREE, 0.7402, *_FREE])
_UPRIGHT = _SPEED._replace(low=[0.7, -0.2, *_SPEED.low[2:]], high=[np.inf, 0.2, *_SPEED.high[2:]])


def _row(env: gym.Env[object, object], shield: Shield, hostile: bool, steps: int) -> list[str]:
    space = env.action_space
    agent = held(BangBangAgent(space, hold=1, seed=0), 0) if hostile else RandomAgent(space, seed=0)
    y = np.asarray(env.reset(seed=0)[0])
    guard = shield.start(y)
    rows = []
    for _ in range(steps):
        wish = agent(y)
        start = perf_counter()
        decision = guard.step(wish, y)
        middle = perf_counter()
        obs, _, terminated, truncated, _ = env.step(decision.u)
        rows.append((middle - start, perf_counter() - middle, decision.intervened))
        y = np.asarray(env.reset()[0] if terminated or truncated else obs)
        guard = shield.start(y) if terminated or truncated else guard
    ours, theirs, corrected = np.mean(rows, axis=0)
    name = "hostile" if hostile else "random"
    return [name, duration(ours), duration(theirs), f"{ours / theirs:.2f} ×", f"{corrected:.0%}"]


def measure(*, quick: bool) -> Table:
    """Time both in one loop, with and without a fall among the limits. A quick run fits nothing."""
    header = ["Limits", "Agent", "guard.step", "env.step", "Against the env", "Corrected"]
    tasks = {"speed": _SPEED, "speed, and no fall": _UPRIGHT}
    rows = []
    for name, task in (
        tasks.items() if installed("torch") and installed("mujoco") and not quick else ()
    ):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SafeIOWarning)
            shield = fitted(task, 0)[1]
            rows += [[name, *_row(make_env(task), shield, x, 5_000)] for x in (False, True)]
    return Table("A backup step on the hopper", header, rows)
