"""`learn_shield` with no limit but an env's own terminations."""

import warnings
from time import process_time

import gymnasium as gym

from safe_io_gym import SafeIOWarning, assess, learn_shield
from safe_io_gym._interfaces.assessment import percent
from safe_io_gym._reports.tables import Row, Table
from safe_io_gym._trials.learn import DEFAULT_MAX_STEPS
from safe_io_gym.experiments._bench.race import absent
from safe_io_gym.experiments._compare.tally import Tally

_ENVS = ("CartPole-v1", "InvertedPendulum-v5", "Hopper-v5")
_OTHER_SEED = 1_000


def _row(name: str, seed: int) -> Row:
    env = Tally(gym.make(name), None, None)
    start = process_time()
    shield = learn_shield(env, unsafe="terminated", seed=seed)
    seconds = process_time() - start
    assert shield.assessment
    again = assess(gym.make(name), shield, max_steps=DEFAULT_MAX_STEPS, seed=_OTHER_SEED + seed)
    return {
        "Env": name,
        "Seed": str(seed),
        "Steps": f"{env.totals['steps']:,}",
        "Failures spent": str(env.totals["terminations"]),
        "Time": f"{seconds:.0f} s",
        "Caution": f"{shield.caution:g}",
        "Stated bound": percent(shield.assessment.bound),
        f"Failures in {again.episodes}": str(again.failures),
    }


def measure(*, quick: bool) -> Table:
    """Learn each shield on two seeds, and assess it again on others."""
    title = "From the env's own signal"
    if (note := absent("torch", "mujoco")) or quick:
        return Table(title, [], note or "A quick run leaves this out.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SafeIOWarning)  # the table shows what they would say
        return Table(title, [_row(name, seed) for name in _ENVS for seed in range(2)])
