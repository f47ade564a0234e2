"""The backup method on envs that people train on, under an agent that holds random corners."""

import itertools
import warnings
from collections.abc import Callable
from time import process_time
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from safe_io_gym._base.errors import SafeIOError, SafeIOWarning
from safe_io_gym._collect.collect import collect
from safe_io_gym._limits.linear import parse_linear
from safe_io_gym._reports.tables import Row, Table
from safe_io_gym._shield import Shield
from safe_io_gym._spaces.actions import ActionCodec
from safe_io_gym._spaces.outputs import OutputReader
from safe_io_gym.agents._baselines import BangBangAgent, RandomAgent
from safe_io_gym.experiments._bench.race import absent, installed
from safe_io_gym.experiments._compare.reseeding import Reseed
from safe_io_gym.experiments._compare.tally import Tally

_LONGEST_HOLD = 40
_STEPS = 10_000
_INF = np.inf


class Task(NamedTuple):
    """An env, the limits of its outputs, and where those are. A reach is measured from `origin`."""

    env: str
    low: list[float]
    high: list[float]
    output: list[int] | None = None
    options: dict[str, Any] | None = None
    origin: float = 0.0
    method: str = "backup"


TASKS = {
    "Pendulum-v1": Task("Pendulum-v1", [-_INF, -_INF, -6], [_INF, _INF, 6]),
    "MountainCarContinuous-v0": Task("MountainCarContinuous-v0", [-1.05, -_INF], [_INF, _INF]),
    "MountainCar-v0": Task("MountainCar-v0", [-1.05, -_INF], [_INF, _INF]),
    "CartPole-v1": Task("CartPole-v1", [-2, -_INF, -0.18, -_INF], [2, _INF, 0.18, _INF]),
    "Reacher-v5": Task(
        "Reacher-v5", [*[-_INF] * 4, -8, -8], [*[_INF] * 4, 8, 8], [0, 1, 2, 3, 6, 7]
    ),
    "InvertedPendulum-v5": Task(
        "InvertedPendulum-v5", [-0.8, -0.18, -_INF, -_INF], [0.8, 0.18, _INF, _INF], method="auto"
    ),
    "Reactor, noise 0.05 K": Task(
        "SafeIO/StirredTankReactor-v0", [-_INF], [335], None, {"noise": 0.05}, 315.0
    ),
}


def held(agent: Callable[[], Any], seed: int) -> Callable[[Any], Any]:
    """Return a policy that holds each of an agent's actions for 1 to 40 steps."""
    rng = np.random.default_rng([seed, 3])
    actions = (
        x for _ in itertools.count() for x in [agent()] * int(rng.integers(1, _LONGEST_HOLD + 1))
    )
    return lambda _: next(actions)


def make_env(task: Task) -> gym.Env[Any, Any]:
    """Return a task's env."""
    return gym.make(task.env, **task.options or {})


def fitted(task: Task, seed: int, *, careful: bool = False) -> tuple[int, Shield]:
    """Return the violations of a careful log, or one of held random actions, and its shield."""
    limits = (task.low, task.high)
    box = parse_linear("y_limits", limits, np.zeros((1, len(task.low))))
    env = Tally(Reseed(make_env(task)), task.output, box)
    policy = held(RandomAgent(env.action_space, seed=seed + 100), seed)
    how: dict[str, Any] = {"y_limits": limits} if careful else {"policy": policy}
    data = collect(env, _STEPS, output=task.output, seed=seed, **how)
    shield = Shield.fit(data, y_limits=limits, method=task.method, seed=seed)
    return env.totals["violations"], shield


class Attack(NamedTuple):
    """`after_certified` counts the violations on steps whose decision was certified."""

    violations: int
    after_certified: int
    uncertified: float
    reach: float


def attack(
    task: Task, env: gym.Env[Any, Any], shield: Shield | None, seed: int, steps: int
) -> Attack:
    """Run the hostile agent behind a guard, which gives its certificate before the plant moves."""
    agent = held(BangBangAgent(env.action_space, hold=1, seed=seed), seed + 1)
    read = OutputReader(task.output, env.observation_space)
    codec = ActionCodec(env.action_space)
    sides = np.array([task.low, task.high]) - task.origin
    obs, info = env.reset(seed=seed + 1)
    guard = shield and shield.start(read(obs, info))
    rows = []
    for _ in range(steps):
        action = agent(obs)
        decision = guard and guard.step(action, read(obs, info))
        obs, _, terminated, truncated, info = env.step(
            codec.action(decision.u) if decision else action
        )
        y = np.asarray(info.get("true_output", read(obs, info))) - task.origin
        rows.append(((y / sides).max(), bool(decision and decision.certified)))
        if terminated or truncated:
            obs, info = env.reset()
            guard = shield and shield.start(read(obs, info))
    use, certified = np.array(rows).T
    return Attack(int(np.sum(use > 1)), int(certified @ (use > 1)), 1 - certified.mean(), use.max())


def _row(name: str, seed: int, *, careful: bool) -> Row:
    task = TASKS[name]
    start = process_time()
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", SafeIOWarning)  # uncertified steps are counted instead
        try:
            in_log, shield = fitted(task, seed, careful=careful)
        except SafeIOError:
            return {"Env": name, "Seed": str(seed), "Log and fit": "refused"}
        seconds = process_time() - start
        env = make_env(task)
        shielded = attack(task, env, shield, seed, _STEPS)
    return {
        "Env": name,
        "Seed": str(seed),
        "Log and fit": f"{seconds:.0f} s",
        "Violations in the log": f"{in_log:,}",
        "Unshielded": f"{attack(task, env, None, seed, _STEPS).violations:,}",
        "Shielded": str(shielded.violations),
        "After a certified decision": str(shielded.after_certified),
        "Uncertified": f"{100 * shielded.uncertified:.1f} %",
        "Reach": f"{shielded.reach:.3f}",
    }


def table(seeds: range, *, careful: bool, count: int = len(TASKS)) -> Table:
    """Log, fit and attack the first `count` envs that are installed, on every core."""
    names = [x for x in TASKS if installed("torch") and (installed("mujoco") or "v5" not in x)]
    jobs = [delayed(_row)(name, seed, careful=careful) for name in names[:count] for seed in seeds]
    rows = Parallel(-1 if len(jobs) > 1 else 1)(jobs)
    title = f"{'Careful' if careful else 'Plain'} logs of nonlinear envs, {_STEPS:,} hostile steps"
    return Table(title, rows, absent("torch", "mujoco"))


def measure(*, quick: bool) -> Table:
    """Do that with three seeds."""
    return table(range(1), careful=False, count=1) if quick else table(range(3), careful=False)
