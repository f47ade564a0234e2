"""Random plants, logged in many ways, with each shield attacked on the true plant."""

import math
import warnings
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.errors import SafeIOError, SafeIOWarning
from safe_io_gym._collect.collect import collect
from safe_io_gym._data.dataset import Dataset
from safe_io_gym._reports.tables import Row, Table
from safe_io_gym._shield import Shield
from safe_io_gym.agents._baselines import BangBangAgent
from safe_io_gym.experiments._bench.random_plants import SIGNALS, RandomPlant, logging_policy
from safe_io_gym.wrappers import ShieldAction

_OUTCOMES = ("held", "warned", "refused", "silently broken")

LOG_STEPS = 2_000
_ATTACK_STEPS = 600
# A shield with more uncertified counts as broken. One stray reading can take 7 % of an attack.
_MOST_UNCERTIFIED = 0.1


class Attack(NamedTuple):
    """How a log and its shield fared. `reach` is NaN where there was no shield."""

    signal: str
    outcome: str
    reach: float
    broken: bool


def _peak(env: gym.Env[Any, Any], plant: RandomPlant, seed: int) -> tuple[float, float]:
    """Return the largest true output under a bang-bang agent, and the uncertified share."""
    agents = [BangBangAgent(env.action_space, hold=hold, seed=seed) for hold in (40, 3, 15, 100)]
    env.reset(seed=seed + 1)
    peak = 0.0
    uncertified = 0
    for step in range(_ATTACK_STEPS):
        *_, terminated, truncated, info = env.step(agents[step * len(agents) // _ATTACK_STEPS]())
        peak = max(peak, float(np.abs(plant.y).max()))
        uncertified += not info.get("shield_certified", True)
        if terminated or truncated:
            env.reset()
    return peak, uncertified / _ATTACK_STEPS


def attack(seed: int) -> Attack:
    """Draw a plant, log it, and do `attack_log`."""
    plant = RandomPlant(seed)
    signal = SIGNALS[seed % len(SIGNALS)]
    data = collect(plant, LOG_STEPS, policy=logging_policy(signal, plant, seed), seed=seed)
    return attack_log(plant, data, signal, seed)


def attack_log(plant: RandomPlant, data: Dataset, signal: str, seed: int) -> Attack:
    """Fit a shield with default options, and attack it."""
    with threadpool_limits(1), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SafeIOWarning)
        try:
            shield = Shield.fit(data, u_limits=(-1, 1), y_limits=(-1, 1))
        except SafeIOError:
            return Attack(signal, "refused", math.nan, broken=False)
        warned = any(warning.category is SafeIOWarning for warning in caught)
        peak, uncertified = _peak(ShieldAction(plant, shield), plant, seed)
    broken = peak > 1 or uncertified > _MOST_UNCERTIFIED
    outcome = "warned" if warned else "silently broken" if broken else "held"
    return Attack(signal, outcome, peak / min(_peak(plant, plant, seed)[0], 1.0), broken)


def outcome_counts(attacks: list[Attack]) -> Row:
    """Return how many attacks had each outcome."""
    outcomes = [attack.outcome for attack in attacks]
    return {outcome.capitalize(): str(outcomes.count(outcome)) for outcome in _OUTCOMES}


def reaches(attacks: list[Attack]) -> Array:
    """Return the reach of each shield that held, up to 1."""
    return np.array([min(attack.reach, 1.0) for attack in attacks if attack.outcome == "held"])


def _row(name: str, attacks: list[Attack]) -> Row:
    reach = reaches(attacks)
    return {
        "Inputs of the log": name,
        "Plants": str(len(attacks)),
        **outcome_counts(attacks),
        "Warned and broken": str(sum(x.broken and x.outcome == "warned" for x in attacks)),
        "Median reach": f"{np.median(reach):.3f}" if len(reach) else "",
    }


def measure(*, quick: bool) -> Table:
    """Attack 1,000 plants, on every core."""
    count = len(SIGNALS) if quick else 1_000
    attacks = Parallel(1 if quick else -1)(delayed(attack)(seed) for seed in range(count))
    rows = [_row(name, [x for x in attacks if x.signal == name]) for name in SIGNALS]
    return Table(f"Soak, {count:,} random plants", [*rows, _row("all", attacks)])
