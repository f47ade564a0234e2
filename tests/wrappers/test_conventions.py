"""Envs that follow other conventions: masks, goals, six values, and an `output` of their own."""

import gymnasium as gym
import numpy as np
import pytest
from oracle import PAPER, UNIT, Plant, drive

from safe_io_gym import DataError, SafeIOWarning, Shield, ShieldAction, collect
from safe_io_gym._data.dataset import finals_of
from safe_io_gym.wrappers import vector

LAG = ([[0.9]], [[0.3]], [[1.0]])


class Switches(gym.ActionWrapper):
    """A heater and a cooler. The mask is in sb3-contrib's form, and may lock the cooler."""

    def __init__(self, space, locked):
        super().__init__(Plant(*LAG, length=100))
        self.action_space = space
        self.locked = locked

    def action_masks(self):
        return np.array([True, True, True, not self.locked])

    def action(self, action):
        assert not (self.locked and action[1])
        return np.float32([action[0] - 0.5 * action[1]])


@pytest.mark.parametrize("space", [gym.spaces.MultiDiscrete([2, 2]), gym.spaces.MultiBinary(2)])
def test_an_envs_own_mask_is_respected(space):
    assert collect(Switches(space, locked=True), 100, seed=0).u.max(axis=0).tolist() == [1, 0]
    shield = Shield.fit(collect(Switches(space, locked=False), 600, seed=0), y_limits=(-1, 1))
    run = drive(ShieldAction(Switches(space, locked=True), shield), 99, iter([[1, 0]] * 99))
    assert 0.7 < run.peak <= 1


def test_a_log_keeps_the_reading_that_ended_each_episode():
    data = collect(Plant([[1.1]], [[0.3]], [[1.0]], escape=1), 200, seed=0)
    assert np.abs(data.y).max() <= 1 < np.abs(finals_of(data)[:-1]).min()


def test_a_step_of_six_values_is_named(shield):
    class WithCost(gym.Wrapper):
        def step(self, action):
            obs, reward, *rest = self.env.step(action)
            return obs, reward, 0.0, *rest

    env = WithCost(Plant(*PAPER))
    for call in (lambda: collect(env, 10), lambda: drive(ShieldAction(env, shield), 1)):
        with pytest.raises(DataError, match=r"6 values.*cost"):
            call()


def test_an_output_key_that_reset_lacks_is_not_the_plants():
    class WithYield(gym.Wrapper):
        def step(self, action):
            return *self.env.step(action)[:4], {"output": "ok"}

    env = WithYield(Plant(*LAG, length=100))
    with pytest.warns(SafeIOWarning, match="not at reset"):
        run = drive(ShieldAction(env, Shield.fit(collect(env, 200, seed=0), **UNIT)), 200)
    assert 0.95 < run.peak <= 1


def test_recomputed_rewards_keep_the_penalty_or_warn(shield):
    plant = Plant(*PAPER)
    plant.compute_reward = lambda achieved, desired, info: -np.abs(achieved - desired)
    env = ShieldAction(plant, shield, penalty=10)
    infos = np.array([{"shield_correction": 0.5}, {"shield_correction": 0.0}])
    assert env.compute_reward(np.ones(2), np.zeros(2), infos).tolist() == [-3.5, -1]
    with pytest.warns(SafeIOWarning, match="copy_info_dict"):
        env.compute_reward(np.ones(2), np.zeros(2), np.array([{}, {}]))


def test_an_automatic_price_rises_with_corrections_and_falls_without(shield):
    def make():
        return gym.wrappers.TransformReward(Plant(*PAPER, length=100), lambda _: 5.0)

    env = ShieldAction(make(), shield, penalty="auto")
    envs = vector.ShieldAction(gym.vector.SyncVectorEnv([make]), shield, penalty="auto")

    def paid():
        env.reset(seed=0)
        return [env.step(np.float32([1])) for _ in range(99)]

    first = paid()
    envs.reset(seed=0)
    assert [envs.step([[1.0]])[1][0] for _ in range(99)] == pytest.approx([x[1] for x in first])
    assert first[0][1] == 5 > 0 > first[-1][1] == 5 - first[-1][4]["shield_penalty"]
    assert paid()[-1][1] < first[-1][1]
    penalty = env._options.penalty
    price = penalty.of(1.0)
    penalty.charge(np.zeros(100_000), np.full(100_000, 5.0))
    assert penalty.of(1.0) < 0.95 * price
    with pytest.raises(DataError, match='number or "auto"'):
        ShieldAction(make(), shield, penalty="high")


@pytest.mark.parametrize("layout", ["unaligned", "big-endian", "strided"])
def test_a_guard_takes_an_array_in_any_layout(shield, layout):
    def packed(x):
        if layout == "unaligned":
            return np.frombuffer(b"\0" + np.float64(x).tobytes(), offset=1)
        return np.array([x], ">f8") if layout == "big-endian" else np.full(4, x)[::4]

    plain = shield.start(0.999).step(1.0, 0.999)
    assert shield.start(packed(0.999)).step(packed(1.0), packed(0.999)).u == plain.u < 1
