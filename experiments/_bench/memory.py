"""Memory against the number of steps and of envs."""

import gc
import tracemalloc
import warnings
from typing import Any

import gymnasium as gym
import numpy as np

from safe_io_gym._base.errors import SafeIOWarning
from safe_io_gym._reports.tables import Table
from safe_io_gym._shield import Shield
from safe_io_gym.agents import BangBangAgent
from safe_io_gym.experiments._bench.backup import PENDULUM, pendulum_shield
from safe_io_gym.experiments._bench.race import absent, installed
from safe_io_gym.experiments._bench.rig import Rig
from safe_io_gym.wrappers import ShieldAction, vector


def _growth(bare: gym.Env[Any, Any], shield: Shield, steps: int) -> str:
    """Return what the process gains over a run, after its first tenth. That counts solvers too."""
    if note := absent("psutil"):
        return note
    import psutil  # noqa: PLC0415 - optional

    env = ShieldAction(bare, shield)
    sizes = []
    agent = BangBangAgent(env.action_space, seed=0)
    env.reset(seed=0)
    for count in (steps // 10, steps):
        for _ in range(count):
            if env.step(agent())[3]:
                env.reset()
        gc.collect()
        sizes.append(psutil.Process().memory_info().rss)
    return f"{(sizes[1] - sizes[0]) / 1e3:+,.0f} kB"


def _vector_size(rig: Rig, shield: Shield, count: int) -> str:
    """Return what the vector wrapper holds, in Python and NumPy, once it is running."""
    bare = gym.vector.SyncVectorEnv([rig.make] * count)
    ones = np.ones((count, 1), dtype=np.float32)
    bare.reset(seed=0)
    bare.step(ones)
    tracemalloc.start()
    envs = vector.ShieldAction(bare, shield)
    envs.reset()
    envs.step(ones)
    gc.collect()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    return f"{held / 1e3:,.0f} kB, or {held / count / 1e3:.1f} kB an env"


def measure(*, quick: bool) -> Table:
    """Run long, and run wide."""
    rig = Rig("DelayedDoubleIntegrator")
    tank = Rig("QuadrupleTank")
    shield = rig.fit()
    steps = 2_000 if quick else 1_000_000
    runs = [(rig.make(), shield), (tank.make(), tank.fit())]
    if installed("torch"):
        runs.append((gym.make(PENDULUM), pendulum_shield()))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SafeIOWarning)
        sizes = {
            f"Growth over {steps:,} steps, {each.method}": _growth(env, each, steps)
            for env, each in runs
        }
    for count in (4, 16) if quick else (16, 128, 1_024):
        sizes[f"Vector wrapper, {count:,} envs"] = _vector_size(rig, shield, count)
    return Table("Memory", [{"Work": work, "Memory": size} for work, size in sizes.items()])
