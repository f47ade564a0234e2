"""True plants and hostile agents. Nothing here shares code with the shield or its envs."""

from dataclasses import dataclass

import gymnasium as gym
import numpy as np
from scipy.optimize import linprog

PAPER = (np.array([[1, 0.1], [0, 1]]), np.array([[0], [0.1]]), np.array([[1.0, 0]]), 2)
LAG = ([[0.9]], [[0.3]], [[1.0]], 1)
UNIT = {"u_limits": (-1, 1), "y_limits": (-1, 1)}


class Plant(gym.Env):
    """A linear plant whose limits are ±1 before `u_units` and `y_units`, each (scale, offset)."""

    def __init__(
        self,
        A,
        B,
        C,
        delay=0,
        *,
        length=200,
        escape=np.inf,
        noise=None,
        dtype=np.float32,
        u_units=(1.0, 0.0),
        y_units=(1.0, 0.0),
    ):
        self.A, self.B, self.C = (np.atleast_2d(np.array(x, dtype=float)) for x in (A, B, C))
        self.delay, self.length, self.escape, self.noise = delay, length, escape, noise
        self.dtype, self.u_units, self.y_units = dtype, u_units, y_units
        m, p = self.B.shape[1], len(self.C)
        self.limits = {
            name: (offset - scale * np.ones(size), offset + scale * np.ones(size))
            for name, size, (scale, offset) in (("u_limits", m, u_units), ("y_limits", p, y_units))
        }
        low, high = (side.astype(dtype) for side in self.limits["u_limits"])
        self.action_space = gym.spaces.Box(low, high, dtype=dtype)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (p,), dtype)
        self.x0, self.steps = np.zeros(len(self.A)), 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.t = np.array(self.x0, dtype=float), 0
        self.queue = [np.zeros(self.B.shape[1])] * self.delay
        return self.read(), {}

    def step(self, action):
        self.steps += 1
        self.t += 1
        self.received = np.array(action)
        self.queue.append((np.array(action, dtype=float) - self.u_units[1]) / self.u_units[0])
        self.x = self.A @ self.x + self.B @ self.queue.pop(0)
        return self.read(), 0.0, bool(np.abs(self.y).max() > self.escape), self.t >= self.length, {}

    @property
    def y(self):
        return self.C @ self.x

    def read(self):
        y = self.y + (self.noise(self.np_random, len(self.C)) if self.noise else 0)
        return (y * self.y_units[0] + self.y_units[1]).astype(self.dtype)


class Cart(gym.Env):
    """A position, limited to ±3, and a speed. Each reset draws the mass between these two."""

    action_space = gym.spaces.Box(-1, 1, (1,), np.float64)
    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)
    length = 60

    def __init__(self, lightest=1.0, heaviest=1.0):
        self.masses = (lightest, heaviest)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.mass, self.y, self.t = self.np_random.uniform(*self.masses), np.zeros(2), 0
        return self.y, {}

    def step(self, action):
        x, v = self.y
        self.y, self.t = np.array([x + 0.1 * v, v + 0.1 * action[0] / self.mass]), self.t + 1
        return self.y, self.y[0], False, self.t >= self.length, {}


def uniform(width):
    return lambda rng, size: rng.uniform(-width, width, size)


def random_plant(seed, **options):
    """Up to 8 states, 3 inputs, 4 outputs and a delay of 5. Every fourth plant is unstable."""
    rng = np.random.default_rng(seed)
    n, m, p, delay = (int(rng.integers(*span)) for span in ((1, 9), (1, 4), (1, 5), (0, 6)))
    A, B, C = rng.normal(size=(n, n)), rng.normal(size=(n, m)), rng.normal(size=(p, n))
    A *= (1.03 if seed % 4 == 3 else rng.uniform(0.5, 0.99)) / np.abs(np.linalg.eigvals(A)).max()
    pulse = sum(np.abs(C @ np.linalg.matrix_power(A, k) @ B).sum(axis=1) for k in range(25))
    return Plant(A, B, C / pulse[:, None] * rng.uniform(2.5, 6), delay, escape=20, **options)


def hostile(space, seed=0, hold=25):
    """Yield corners of the action space, each for a random time."""
    rng = np.random.default_rng(seed)
    while True:
        corner = np.where(rng.random(space.shape) < 0.5, space.low, space.high)
        for _ in range(rng.geometric(1 / rng.choice([2, hold, hold]))):
            yield corner


@dataclass
class Run:
    y: np.ndarray  # true outputs, with limits at ±1
    infos: list

    @property
    def peak(self):
        return np.abs(self.y).max()

    @property
    def uncertified(self):
        return sum(not info["shield_certified"] for info in self.infos)

    def __getitem__(self, key):
        return np.array([info[key] for info in self.infos])


def drive(env, steps, actions=None, seed=0):
    """Run a `Plant`, wrapped or not, across episodes."""
    actions = actions or hostile(env.action_space, seed)
    env.reset(seed=seed)
    y, infos = [], []
    for _ in range(steps):
        _, _, terminated, truncated, info = env.step(next(actions))
        y.append(env.unwrapped.y)
        infos.append(info)
        if terminated or truncated:
            env.reset()
    return Run(np.array(y), infos)


def paper_can_stay_inside(xi, horizon=60):
    """Decide by one long LP whether the paper's plant can be kept in limits after the window xi."""
    u, y = np.split(np.asarray(xi), 2)
    # Each signal is an affine function of the inputs to come: [coefficients..., constant].
    inputs = [np.append(np.zeros(horizon), value) for value in u] + list(
        np.eye(horizon, horizon + 1)
    )
    outputs = [np.append(np.zeros(horizon), value) for value in y]
    for t in range(len(y), len(y) + horizon):
        outputs.append(2 * outputs[t - 1] - outputs[t - 2] + 0.01 * inputs[t - 4])
    rows = np.array(outputs + inputs)
    A, b = np.vstack([rows[:, :-1], -rows[:, :-1]]), np.append(1 - rows[:, -1], 1 + rows[:, -1])
    return linprog(np.zeros(horizon), A_ub=A, b_ub=b, bounds=(None, None)).status == 0


def points_inside(H, c, count):
    """Return points spread evenly over a polytope around zero, by a hit-and-run walk."""
    rng, x, points = np.random.default_rng(0), np.zeros(H.shape[1]), []
    shape = np.linalg.cholesky(np.linalg.inv((H / c[:, None]).T @ (H / c[:, None])))
    for _ in range(count):
        for direction in rng.normal(size=(40, len(x))) @ shape.T:
            closing = H @ direction / (c - H @ x)
            x = x + rng.uniform(1 / closing.min(), 1 / closing.max()) * direction
        points.append(x)
    return np.array(points)
