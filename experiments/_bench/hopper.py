"""One step of the backup method on the hopper, against the env's own step."""

import warnings
from time import perf_counter
from typing import Any

import gymnasium as gym
import numpy as np

from safe_io_gym._base.errors import SafeIOWarning
from safe_io_gym._reports.tables import Row, Table
from safe_io_gym._shield import Shield
from safe_io_gym.agents import BangBangAgent, RandomAgent
from safe_io_gym.experiments._bench.race import absent, duration
from safe_io_gym.experiments._bench.rig import held, held_log

_STEPS = 5_000
_SPEED: dict[Any, Any] = {5: (None, 0.7402)}
_LIMITS = {"speed": _SPEED, "speed, and no fall": _SPEED | {0: (0.7, None), 1: (-0.2, 0.2)}}


def _row(env: gym.Env[object, object], shield: Shield, *, hostile: bool) -> Row:
    space = env.action_space
    agent = held(BangBangAgent(space, hold=1, seed=0)) if hostile else RandomAgent(space, seed=0)
    y = np.asarray(env.reset(seed=0)[0])
    guard = shield.start(y)
    rows = []
    for _ in range(_STEPS):
        wish = agent(y)
        start = perf_counter()
        decision = guard.step(wish, y)
        middle = perf_counter()
        obs, _, terminated, truncated, _ = env.step(decision.u)
        rows.append((middle - start, perf_counter() - middle, decision.intervened))
        y = np.asarray(env.reset()[0] if terminated or truncated else obs)
        guard = shield.start(y) if terminated or truncated else guard
    ours, theirs, corrected = np.mean(rows, axis=0)
    return {
        "Agent": "hostile" if hostile else "random",
        "guard.step": duration(ours),
        "env.step": duration(theirs),
        "Against the env": f"{ours / theirs:.2f} ×",
        "Corrected": f"{100 * corrected:.0f} %",
    }


def measure(*, quick: bool) -> Table:
    """Time both in one loop, with and without a fall among the limits."""
    title = "A backup step on the hopper"
    if (note := absent("torch", "mujoco")) or quick:
        return Table(title, [], note or "A quick run leaves this out.")
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SafeIOWarning)
        env = gym.make("Hopper-v5")
        for name, limits in _LIMITS.items():
            shield = Shield.fit(held_log(env), y_limits=limits, method="backup")
            for hostile in (False, True):
                rows.append({"Limits": name, **_row(env, shield, hostile=hostile)})
    return Table(title, rows)
