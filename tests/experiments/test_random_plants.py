"""Plants that the soak draws, some of which once broke a shield. The judge is the oracle's."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from oracle import UNIT, drive

from safe_io_gym import SafeIOError, SafeIOWarning, Shield, ShieldAction, collect
from safe_io_gym.experiments._bench.random_plants import SIGNALS, RandomPlant, logging_policy


@pytest.mark.filterwarnings("ignore:uncertified step:safe_io_gym.SafeIOWarning")
@pytest.mark.parametrize("seed", [*range(12), 22, 118, 154, 179, 376, 442, 500, 569, 764, 875])
def test_a_log_is_refused_or_its_shield_holds(seed):
    plant, signal = RandomPlant(seed), SIGNALS[seed % len(SIGNALS)]
    data = collect(plant, 2000, policy=logging_policy(signal, plant, seed), seed=seed)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SafeIOWarning)
            shield = Shield.fit(data, **UNIT)
    except SafeIOError:
        shield = None
    assert shield or signal not in {"white", "held"}
    if shield:
        run = drive(ShieldAction(plant, shield), 600, seed=seed + 1)
        assert run.peak <= 1
        assert run.uncertified <= 60


@pytest.mark.filterwarnings("ignore:uncertified step:safe_io_gym.SafeIOWarning")
@pytest.mark.parametrize("seed", [0, 3, 22])
def test_a_careful_log_keeps_the_limits_and_its_shield_holds(seed):
    plant, peaks = RandomPlant(seed), []
    watched = gym.wrappers.TransformReward(plant, lambda _: peaks.append(np.abs(plant.y).max()))
    shield = Shield.fit(collect(watched, 2000, y_limits=(-1, 1), seed=seed), **UNIT)
    assert max(peaks) <= 1
    run = drive(ShieldAction(plant, shield), 600)
    assert 0.9 * min(drive(plant, 600).peak, 1) < run.peak <= 1
    assert run.uncertified <= 60
