"""The soak's plants, logged inside their limits and logged plainly."""

import warnings
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from safe_io_gym._base.errors import SafeIOWarning
from safe_io_gym._reports.tables import Table
from safe_io_gym._spaces.info import Info
from safe_io_gym.experiments._bench.random_plants import RandomPlant
from safe_io_gym.experiments._bench.soak import LOG_STEPS, OUTCOMES, Attack, attack_log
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


def measure(*, quick: bool) -> Table:
    """Log 200 plants in both ways, on every core."""
    count = 1 if quick else 200
    rows = []
    for name, careful in (("careful", True), ("white noise", False)):
        trials = Parallel(1 if quick else -1)(
            delayed(trial)(x, careful=careful) for x in range(count)
        )
        reach = np.array([min(x.reach, 1.0) for _, x in trials if x.outcome == "held"])
        rows.append([
            name,
            str(sum(violations > 0 for violations, _ in trials)),
            *(str(sum(x.outcome == outcome for _, x in trials)) for outcome in OUTCOMES),
            str(np.sum(reach < 0.9)),
            f"{np.median(reach):.3f}",
        ])  # fmt: skip
    header = [
        "Log",
        "With a violation",
        *map(str.capitalize, OUTCOMES),
        "Reach under 0.9",
        "Median reach",
    ]
    return Table(f"Careful logs, {count} random plants", header, rows)
