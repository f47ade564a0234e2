import gymnasium as gym
import numpy as np
import pytest
from oracle import UNIT, Plant

from safe_io_gym import DataError, ObserveHistory, Shield, collect
from safe_io_gym.agents import BangBangAgent, LQRAgent, RandomAgent

SPACE = gym.spaces.Box(np.float32([0, -2]), np.float32([1, 2]))


def test_random_actions_are_held_fill_the_space_and_repeat_with_the_seed():
    actions, again = (
        [agent() for _ in range(600)]
        for agent in (RandomAgent(SPACE, hold=3, seed=1) for _ in "ab")
    )
    assert np.array_equal(actions, again)
    assert all(action in SPACE for action in actions)
    assert np.array_equal(actions[::3], actions[2::3])
    assert (np.ptp(actions, axis=0) > [0.9, 3.6]).all()


def test_bang_bang_visits_every_corner_and_nothing_else():
    agent = BangBangAgent(SPACE, seed=0)
    assert {tuple(agent()) for _ in range(1000)} == {(0, -2), (0, 2), (1, -2), (1, 2)}


def test_an_unbounded_space_is_refused():
    with pytest.raises(DataError, match="unbounded"):
        RandomAgent(gym.spaces.Box(-np.inf, 1))


@pytest.mark.parametrize("target", [None, 0.6])
def test_lqr_brings_an_unstable_plant_to_its_target(target):
    plant = Plant([[1.05, 0.1], [0, 0.9]], [[0], [0.5]], [[1, 0]], 1, length=30)
    shield = Shield.fit(collect(plant, 300, seed=0), **UNIT)
    plant.x0 = np.array([0.3, 0.0])
    env = ObserveHistory(plant, shield.t_ini)
    agent, (obs, _) = LQRAgent(shield, target=target and (lambda obs: target)), env.reset()
    for _ in range(100):
        obs = env.step(agent(obs))[0]
    assert plant.y[0] == pytest.approx(target or 0, abs=1e-4)
