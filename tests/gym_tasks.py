"""Gymnasium's envs with limits, and a judge that looks only at their true signals."""

from typing import NamedTuple

import gymnasium as gym
import numpy as np

from safe_io_gym import Shield, collect

INF = np.inf


class Task(NamedTuple):
    env: str
    low: list
    high: list
    output: list | None = None
    options: dict | None = None
    origin: float = 0.0  # from which a reach is measured
    method: str = "backup"


TASKS = {
    "pendulum": Task("Pendulum-v1", [-INF, -INF, -6], [INF, INF, 6]),
    "car": Task("MountainCarContinuous-v0", [-1.05, -INF], [INF, INF]),
    "discrete car": Task("MountainCar-v0", [-1.05, -INF], [INF, INF]),
    "cart": Task("CartPole-v1", [-2, -INF, -0.18, -INF], [2, INF, 0.18, INF]),
    "reacher": Task("Reacher-v5", [*[-INF] * 4, -8, -8], [*[INF] * 4, 8, 8], [0, 1, 2, 3, 6, 7]),
    "inverted pendulum": Task(
        "InvertedPendulum-v5", [-0.8, -0.18, -INF, -INF], [0.8, 0.18, INF, INF], method="auto"
    ),
    "reactor": Task("SafeIO/StirredTankReactor-v0", [-INF], [335], [0], {"noise": 0.05}, 315.0),
}


def held(space, seed, *, corners=False):
    """Return a policy that keeps each random action for 1 to 40 steps."""
    rng = np.random.default_rng([seed, 7])

    def actions():
        while True:
            if isinstance(space, gym.spaces.Discrete):
                action = rng.choice([0, space.n - 1]) if corners else rng.integers(space.n)
            else:
                share = rng.random(space.shape)
                action = space.low + (share.round() if corners else share) * (
                    space.high - space.low
                )
            yield from [action] * rng.integers(1, 41)

    stream = actions()
    return lambda obs=None: next(stream)


class Judged(gym.Wrapper):
    """Keeps each step's true use of the limits, which is 1 on one."""

    def __init__(self, task):
        super().__init__(gym.make(task.env, **task.options or {}))
        self.task = task
        self.uses = []

    def read(self, obs):
        return np.float64(obs if self.task.output is None else obs[self.task.output])

    def step(self, action):
        obs, *rest, info = self.env.step(action)
        y = info.get("true_output", self.read(obs)) - self.task.origin
        self.uses.append((y / (np.array([self.task.low, self.task.high]) - self.task.origin)).max())
        return obs, *rest, info


def fitted(task, seed, *, careful=False):
    """Return the furthest that the log went, and its shield."""
    env = Judged(task)
    limits = (task.low, task.high)
    how = {"y_limits": limits} if careful else {"policy": held(env.action_space, seed)}
    data = collect(env, 10_000, output=task.output, seed=seed, **how)
    return max(env.uses), Shield.fit(data, y_limits=limits, method=task.method, seed=seed)


def attack(task, shield, steps=3000):
    """Return each step's true use, and whether its decision was certified."""
    env = Judged(task)
    agent = held(env.action_space, 1, corners=True)
    space, certified, obs = env.action_space, [], env.reset(seed=1)[0]
    guard = shield and shield.start(env.read(obs))
    for _ in range(steps):
        action = agent()
        if guard:
            decision = guard.step(action, env.read(obs))
            action = decision.u.astype(space.dtype).reshape(space.shape)[()]
            certified.append(decision.certified)
        obs, _, terminated, truncated, _ = env.step(action)
        if terminated or truncated:
            obs = env.reset()[0]
            guard = shield and shield.start(env.read(obs))
    return np.array(env.uses), np.array(certified)
