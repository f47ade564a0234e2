"""One step of the backup method on the pendulum, under a hostile agent."""

import warnings
from functools import cache
from typing import Any

import gymnasium as gym
import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.errors import SafeIOWarning
from safe_io_gym._reports.tables import Table
from safe_io_gym._shield import Shield
from safe_io_gym.agents import BangBangAgent
from safe_io_gym.experiments._bench.race import Plant, Step, absent, installed, lap_rows, race
from safe_io_gym.experiments._bench.rig import held_log

PENDULUM = "Pendulum-v1"
_HIGHEST = np.array([np.inf, np.inf, 6.0])
_HORIZON = 25
_PERIOD = 0.05
_TORQUE = 2.0
_MARGIN = 1e-3
_SLACK_PRICE = 1e4  # the peer's limit is soft, so that it always has an answer


@cache
def pendulum_shield() -> Shield:
    """Return the pendulum's shield, which several sections share."""
    return Shield.fit(held_log(gym.make(PENDULUM)), y_limits=(-_HIGHEST, _HIGHEST), method="backup")


def pendulum_plant() -> tuple[Plant, Array]:
    """Return the true pendulum, and its first reading."""
    env = gym.make(PENDULUM).unwrapped
    return lambda u: env.step(u)[0].astype(float), env.reset(seed=0)[0].astype(float)


def _ipopt_step() -> Step:
    """Return a predictive filter on the true model and state, warm-started from its last plan."""
    import casadi  # noqa: PLC0415 - optional

    given = casadi.SX.sym("given", 3)
    x = casadi.SX.sym("x", _HORIZON + 1)
    angle = given[0]
    speed = given[1]
    rows = []
    for step in range(_HORIZON):
        speed = speed + _PERIOD * (15 * casadi.sin(angle) + 3 * x[step])
        angle = angle + _PERIOD * speed
        rows += [speed - x[-1], -speed - x[-1]]
    cost = (x[0] - given[2]) ** 2 + 1e-4 * casadi.sumsqr(x[1:-1]) + _SLACK_PRICE * x[-1]
    ipopt: dict[str, Any] = {
        "print_level": 0,
        "sb": "yes",
        "warm_start_init_point": "yes",
        "mu_init": 1e-4,
        "tol": 1e-5,
    }
    problem = {"x": x, "p": given, "f": cost, "g": casadi.vertcat(*rows)}
    solver = casadi.nlpsol("filter", "ipopt", problem, {"ipopt": ipopt, "print_time": False})
    low, high = [-_TORQUE] * _HORIZON + [0.0], [_TORQUE] * _HORIZON + [np.inf]
    warm = {"x0": np.zeros(_HORIZON + 1)}

    def decide(u: Array, y: Array) -> tuple[Array]:
        state = [np.arctan2(y[1], y[0]), y[2], u[0]]
        answer = solver(p=state, lbx=low, ubx=high, ubg=_HIGHEST[2] - _MARGIN, **warm)
        plan = answer["x"].full().ravel()
        warm.update(x0=np.r_[plan[1:-1], plan[-2:]], lam_x0=answer["lam_x"], lam_g0=answer["lam_g"])
        return (plan[:1],)

    return decide


def measure(*, quick: bool) -> Table:
    """Race `guard.step` against IPOPT."""
    title = "A backup step on the pendulum"
    steps = 50 if quick else 3_000
    if note := absent("torch"):
        return Table(title, [], note)
    filters: dict[str, Step] = {"guard.step": pendulum_shield().start(pendulum_plant()[1]).step}
    if installed("casadi"):
        filters["IPOPT, true model"] = _ipopt_step()
    agent = BangBangAgent(gym.spaces.Box(-_TORQUE, _TORQUE, dtype=np.float64), seed=0)
    limits = [-_HIGHEST, _HIGHEST]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SafeIOWarning)  # violations are counted instead
        laps = race(filters, pendulum_plant, np.array([agent() for _ in range(steps)]), limits)
    return Table(f"{title}, {steps:,} steps", lap_rows(laps), absent("casadi"))
