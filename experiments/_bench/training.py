"""What the shield adds to PPO's training time."""

import warnings
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

import gymnasium as gym
import numpy as np

from safe_io_gym._base.errors import SafeIOWarning
from safe_io_gym._reports.tables import Row, Table
from safe_io_gym.experiments._bench.backup import PENDULUM, pendulum_shield
from safe_io_gym.experiments._bench.race import absent, duration
from safe_io_gym.experiments._bench.rig import Rig
from safe_io_gym.wrappers import ObserveHistory, ShieldAction

Make = Callable[[], gym.Env[Any, Any]]

_ROLLOUT = 512  # short, so that the two trainings take turns often
_PENDULUMS = 8


def _row(name: str, arms: list[Make], count: int, turns: int) -> Row:
    """Train both arms in turns, a rollout and its updates at a time."""
    import torch  # noqa: PLC0415 - optional
    from stable_baselines3 import PPO  # noqa: PLC0415
    from stable_baselines3.common.env_util import make_vec_env  # noqa: PLC0415

    torch.set_num_threads(1)
    settings: dict[str, Any] = {"n_steps": _ROLLOUT // count, "seed": 0, "device": "cpu"}
    models = [PPO("MlpPolicy", make_vec_env(make, count, 0), **settings) for make in arms]
    times = np.zeros((1 + turns, 2))
    for turn, row in enumerate(times):
        for arm in (turn % 2, 1 - turn % 2):
            start = perf_counter()
            models[arm].learn(_ROLLOUT, reset_num_timesteps=False)
            row[arm] = (perf_counter() - start) / _ROLLOUT
    bare, shielded = times[1:].T
    low, middle, high = 100 * np.quantile(shielded / bare - 1, [0.25, 0.5, 0.75])
    return {
        "Envs": name,
        "A step, unshielded": duration(float(np.median(bare))),
        "Shielded": duration(float(np.median(shielded))),
        "Slower by": f"{middle:.1f} %",
        "Quartiles": f"{low:.1f} to {high:.1f} %",
    }


def measure(*, quick: bool) -> Table:
    """Time a linear shield on one env, and a backup shield on several."""
    title = "PPO training"
    if note := absent("stable_baselines3"):
        return Table(title, [], note)
    rig = Rig("DelayedDoubleIntegrator")
    turns = 2 if quick else 320  # a pair differs by several percent at random
    shield = rig.fit()
    linear: list[Make] = [
        lambda: ObserveHistory(rig.make(), shield.t_ini),
        lambda: ObserveHistory(ShieldAction(rig.make(), shield), shield.t_ini),
    ]
    pendulum = partial(gym.make, PENDULUM)
    backup: list[Make] = [pendulum, lambda: ShieldAction(pendulum(), pendulum_shield())]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SafeIOWarning)
        rows = [
            _row("the paper's plant", linear, 1, turns),
            _row(f"{_PENDULUMS} pendulums", backup, _PENDULUMS, turns),
        ]
    return Table(f"{title}, {turns * _ROLLOUT:,} steps", rows)
