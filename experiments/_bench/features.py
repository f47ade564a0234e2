"""Each feature through each interface, on a small plant and a large one, neither tuned to."""

import ctypes
import json
import shutil
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from timeit import timeit
from typing import Any

import gymnasium as gym
import numpy as np
import pandas as pd

from safe_io_gym import Dataset, SafeIOWarning, Shield, assess, collect, learn_shield
from safe_io_gym._base.arrays import Array
from safe_io_gym._reports.tables import Row, Table
from safe_io_gym.agents import BangBangAgent
from safe_io_gym.experiments._bench.race import absent, duration, median_times, recorded_run
from safe_io_gym.experiments._bench.rig import held_log
from safe_io_gym.wrappers import ShieldAction, vector

Make = Callable[[], gym.Env[Any, Any]]
Timing = tuple[str, float, str, float]  # what took how long, and likewise its yardstick if any

_STEPS = 2_048
_ENVS = 64
_LOOP = """
#include "timed.c"
void run(int steps, const double *u, int m, const double *y, int p, double *applied)
{
    static timed_guard guard;
    timed_start(&guard, y);
    for (int i = 0; i < steps; i++) timed_step(&guard, u + i * m, y + i * p, applied);
}
"""


def _once(call: Callable[[], object]) -> float:
    return timeit(call, number=1)


def _usual(call: Callable[[], object]) -> float:
    return median_times([(call, 1)], 3)[0]


def _beyond(env: Any, work: Callable[[], object]) -> tuple[float, float, int]:
    """Return the time of some work outside an env's steps, that within them, and their number."""
    step = env.step
    times = []

    def timed(action: Any) -> Any:
        start = perf_counter()
        result = step(action)
        times.append(perf_counter() - start)
        return result

    env.step = timed
    whole = _once(work)
    del env.step
    return whole - sum(times), sum(times), len(times)


def _fits(make: Make, limits: dict[str, Any], data: Dataset, shield: Shield) -> Iterator[Timing]:
    env = make()
    learning = partial(learn_shield, env, seed=0, **limits)
    ours, theirs, _ = _beyond(env, learning)
    yield "learn_shield", ours, "the env's steps", theirs
    yield "Shield.fit", _once(lambda: Shield.fit(data, **limits, method=shield.method)), "", 0
    more = Dataset.concat([data, collect(ShieldAction(env, shield), _STEPS, seed=1)])
    yield "shield.refit", _once(lambda: shield.refit(more)), "", 0


def _files(data: Dataset, shield: Shield, rows: int, folder: Path) -> Iterator[Timing]:
    log = folder / "log.csv"
    m, width = data.u.shape[1], data.u.shape[1] + data.y.shape[1]
    np.savetxt(log, np.resize(np.hstack([data.u, data.y]), (rows, width)), "%.6g", ",")
    read = partial(Dataset.read, log, inputs=[*range(m)], outputs=[*range(m, width)])
    yield "Dataset.read", _usual(read), "pandas", _usual(partial(pd.read_csv, log))
    shield.save(file := folder / "shield.json")
    parsing = _usual(lambda: json.loads(file.read_bytes()))
    yield "Shield.load", _usual(partial(Shield.load, file)), "json", parsing
    export = ["-m", "safe_io_gym", "export", str(file), "-o", str(folder / "timed.c")]
    ours, theirs = (
        _usual(partial(subprocess.check_output, [sys.executable, *words]))
        for words in (export, ["-c", "import gymnasium"])
    )
    yield "The export command", ours, "importing Gymnasium", theirs


def _exported(folder: Path, u: Array, y: Array) -> Callable[[], object]:
    (folder / "loop.c").write_text(_LOOP)
    flags = ["-O2", "-march=native", "-shared", "-fPIC", "-o", "loop.so", "loop.c", "-lm"]
    subprocess.check_call(["cc", *flags], cwd=folder)
    run = ctypes.CDLL(str(folder / "loop.so")).run
    y, applied = np.ascontiguousarray(y), u[0].copy()
    return lambda: run(len(u), u.ctypes, u.shape[1], y.ctypes, y.shape[1], applied.ctypes)


def _steps(make: Make, shield: Shield, folder: Path) -> Iterator[Timing]:
    """All meet the same hostile proposals."""
    env = make().unwrapped
    agent = BangBangAgent(env.action_space, seed=0)
    wishes = np.array([agent() for _ in range(_STEPS)])
    u = wishes.astype(float)
    obs, info = env.reset(seed=0)
    first = np.asarray(info.get("output", obs), dtype=float)

    def plant(action: Array) -> Array:
        obs, *_, info = env.step(action)
        return np.asarray(info.get("output", obs), dtype=float)

    states, y = recorded_run(shield, plant, first, u)
    pairs = [*zip(u, y, strict=True)]

    def guarded() -> object:
        step = shield.start(first).step
        return [step(*pair) for pair in pairs]

    calls: dict[str, Callable[[], object]] = {
        "guard.step": guarded,
        "shield.filter, a state of a batch": partial(shield.filter, states, u, y),
    }
    if shutil.which("cc"):
        calls["A step of exported C"] = _exported(folder, u, y)
    own = _usual(lambda: [*map(env.step, wishes)]) / _STEPS
    for name, call in calls.items():
        yield name, _usual(call) / _STEPS, "env.step", own
    envs = gym.vector.SyncVectorEnv([lambda: make().unwrapped] * _ENVS)
    single, many = ShieldAction(env, shield), vector.ShieldAction(envs, shield)
    single.reset(seed=0)
    many.reset(seed=0)
    batches = np.array([np.roll(wishes, -k * _STEPS // _ENVS, 0)[:200] for k in range(_ENVS)])
    works: dict[str, tuple[Any, Callable[[], object], int]] = {
        "ShieldAction.step": (env, lambda: [*map(single.step, wishes)], 1),
        f"The vector wrapper, one of {_ENVS} envs": (
            envs,
            lambda: [*map(many.step, batches.swapaxes(0, 1))],
            _ENVS,
        ),
        "A step of assess": (env, partial(assess, env, shield, episodes=20, max_steps=300), 1),
    }
    for name, (inner, work, width) in works.items():
        ours, theirs, steps = _beyond(inner, work)
        yield name, ours / steps / width, "env.step", theirs / steps / width


def _timings(make: Make, limits: dict[str, Any], steps: int, rows: int) -> Iterator[Timing]:
    data = held_log(make(), steps)
    shield = Shield.fit(data, **limits)
    yield from _fits(make, limits, data, shield)
    with TemporaryDirectory() as folder:
        yield from _files(data, shield, rows, Path(folder))
        yield from _steps(make, shield, Path(folder))


def measure(*, quick: bool) -> Table:
    """Time each without the env's own steps, beside a yardstick of the same run."""
    spring = partial(gym.make, "SafeIO/MassSpringChain-v0", masses=1)
    plants = {"Small": _timings(spring, {"y_limits": (-1, 1)}, 2_000, 2_000)}
    if not ((note := absent("torch", "mujoco")) or quick):
        cheetah = partial(gym.make, "HalfCheetah-v5")
        plants["Large"] = _timings(cheetah, {"y_limits": {8: (-2, 2)}}, 10_000, 200_000)
    rows: dict[str, Row] = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SafeIOWarning)
        for size, timings in plants.items():
            for name, ours, yardstick, theirs in timings:
                row = rows.setdefault(name, {"Feature": name, "Yardstick": yardstick})
                row[size] = duration(ours) + (f" ({ours / theirs:.2f} ×)" if theirs else "")
    return Table("Each feature", [*rows.values()], note)
