"""One step on the paper's plant."""

import gymnasium as gym
import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._reports.tables import Table
from safe_io_gym.agents import RandomAgent
from safe_io_gym.experiments._bench.cbfpy import cbfpy_step
from safe_io_gym.experiments._bench.peers import WithCvxpy, WithOsqp
from safe_io_gym.experiments._bench.race import Plant, Step, absent, installed, lap_rows, race
from safe_io_gym.experiments._paper import PaperPlant, paper_shield

LAMBDA_MIN = 0.1
_HOLD = 15  # steps; the shield then corrects about half of them


def proposals(steps: int) -> Array:
    """Return held random inputs, shape `(steps, 1)`."""
    agent = RandomAgent(gym.spaces.Box(-1, 1, dtype=np.float64), hold=_HOLD, seed=0)
    return np.array([agent() for _ in range(steps)])


def paper_plant() -> tuple[Plant, Array]:
    """Return the plant, and its first output."""
    plant = PaperPlant()
    return lambda u: np.array([plant.step(float(u[0]))]), np.zeros(1)


def measure(*, quick: bool) -> Table:
    """Race `guard.step` against each peer."""
    shield = paper_shield(LAMBDA_MIN)
    steps = 500 if quick else 10_000
    filters: dict[str, Step] = {
        "guard.step": shield.start(0.0).step,
        "OSQP": WithOsqp(shield).step,
        "OSQP, λ fixed": WithOsqp(shield, fixed=True).step,
    }
    if installed("cvxpy"):
        filters["CVXPY, Clarabel"] = WithCvxpy(shield).step
    if installed("cbfpy"):
        filters["cbfpy"] = cbfpy_step(LAMBDA_MIN)
    laps = race(filters, paper_plant, proposals(steps), (-1, 1))
    title = f"A step on the paper's plant, λ_min = {LAMBDA_MIN}, {steps:,} steps"
    return Table(title, lap_rows(laps), absent("cvxpy", "cbfpy"))
