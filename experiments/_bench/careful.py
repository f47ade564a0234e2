"""The soak's plants, logged inside their limits and logged plainly."""

import warnings
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from safe_io_gym._base.errors import SafeIOWarning
from safe_io_gym._reports.tables import Row, Table
from safe_io_gym._spaces.info import Info
from safe_io_gym.experiments._bench.random_plants import RandomPlant
from safe_io_gym.experiments._bench.soak import (
    LOG_STEPS,
    Attack,
    attack_log,
    outcome_counts,
    reaches,
)
from safe_io_gym.wrappers import collect


class _Counted(gym.Wrapper[Any, Any, Any, Any]):
    env: RandomPlant
    violations = 0

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, Info]:
        result = self.env.step(action)
        self.violations += bool(np.abs(self.env.y).max() > 1)
        return result


def trial(seed: int, *, careful: bool) -> tuple[int, Attack]:
    """Return the violations while a plant is logged, and how its shield then fares."""
    env = _Counted(RandomPlant(seed))
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", SafeIOWarning)  # the fit will warn of a poor log too
        data = collect(env, LOG_STEPS, y_limits=(-1, 1) if careful else None, seed=seed)
    return env.violations, attack_log(env.env, data, "", seed)


def _row(count: int, *, careful: bool) -> Row:
    jobs = (delayed(trial)(seed, careful=careful) for seed in range(count))
    trials = Parallel(-1 if count > 1 else 1)(jobs)
    attacks = [attack for _, attack in trials]
    return {
        "Log": "careful" if careful else "white noise",
        "With a violation": str(sum(violations > 0 for violations, _ in trials)),
        **outcome_counts(attacks),
        "Reach under 0.9": str(np.sum(reaches(attacks) < 0.9)),
        "Median reach": f"{np.median(reaches(attacks)):.3f}",
    }


def measure(*, quick: bool) -> Table:
    """Log 200 plants in both ways, on every core."""
    count = 1 if quick else 200
    rows = [_row(count, careful=True), _row(count, careful=False)]
    return Table(f"Careful logs, {count} random plants", rows)
