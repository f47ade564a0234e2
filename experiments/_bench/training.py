"""What the shield adds to PPO's training time."""

from time import perf_counter

import numpy as np

from safe_io_gym._reports.tables import Table
from safe_io_gym.experiments._bench.race import duration, installed
from safe_io_gym.experiments._bench.rig import Rig
from safe_io_gym.wrappers import ObserveHistory, ShieldAction

_ROLLOUT = 512  # short, so that the two trainings take turns often


def measure(*, quick: bool) -> Table:
    """Train both arms in turns, a rollout and its updates at a time."""
    title, header = (
        "PPO training on the paper's plant",
        ["Arm", "Time a step", "Slower by", "Quartiles"],
    )
    if not installed("stable_baselines3"):
        return Table(title, header, [["stable-baselines3", "not installed", "", ""]])
    import torch  # noqa: PLC0415 - optional
    from stable_baselines3 import PPO  # noqa: PLC0415

    torch.set_num_threads(1)
    rig, turns = Rig("DelayedDoubleIntegrator"), 3 if quick else 80
    shield = rig.fit()
    models = [
        PPO("MlpPolicy", ObserveHistory(env, shield.t_ini), n_steps=_ROLLOUT, seed=0, device="cpu")
        for env in (rig.make(), ShieldAction(rig.make(), shield))
    ]
    times = np.zeros((1 + turns, 2))
    for turn, row in enumerate(times):
        for arm in (turn % 2, 1 - turn % 2):
            start = perf_counter()
            models[arm].learn(_ROLLOUT, reset_num_timesteps=False)
            row[arm] = (perf_counter() - start) / _ROLLOUT
    bare, shielded = times[1:].T
    low, middle, high = 100 * np.quantile(shielded / bare - 1, [0.25, 0.5, 0.75])
    rows = [
        ["unshielded", duration(float(np.median(bare))), "", ""],
        [
            "shielded",
            duration(float(np.median(shielded))),
            f"{middle:.1f} %",
            f"{low:.1f} to {high:.1f} %",
        ],
    ]
    return Table(f"{title}, {turns * _ROLLOUT:,} steps", header, rows)
