"""Plants that others wrote, with options at their defaults."""

import random
from itertools import repeat

import gymnasium as gym
import numpy as np
import pytest
from oracle import hostile

from safe_io_gym import Shield, ShieldAction, collect

PENDULUM = np.array([0.8, 0.18, np.inf, np.inf])


def play(env, actions, steps):
    """Return the observations, the number of terminations, and the infos."""
    env.reset(seed=1)
    seen, ends, infos = [], 0, []
    for _ in range(steps):
        obs, _, terminated, truncated, info = env.step(next(actions))
        seen.append(gym.spaces.flatten(env.observation_space, obs))
        infos.append(info)
        ends += bool(terminated)
        if terminated or truncated:
            env.reset()
    return np.array(seen), ends, infos


@pytest.mark.filterwarnings("ignore:.*WARN:UserWarning")
def test_the_electric_motor_is_never_tripped():
    env = pytest.importorskip("gym_electric_motor").make("Cont-CC-PermExDc-v0", visualization=())
    shield = Shield.fit(
        collect(env, 2000, output=[2], seed=0), u_limits=(-1, 1), y_limits=(-0.9, 0.9)
    )
    seen, trips, infos = play(
        ShieldAction(env, shield, output=[2]), hostile(env.action_space), 5000
    )
    assert trips == 0 < play(env, hostile(env.action_space), 100)[1]
    assert 0.97 * 0.9 < np.abs(seen[:, 2]).max() <= 0.9
    assert all(info["shield_certified"] for info in infos)


class Board(gym.Env):
    action_space = gym.spaces.Box(0, 100, (2,))
    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        random.seed(seed)  # the model's noise
        self.lab, self.time = pytest.importorskip("tclab").TCLabModel(synced=False), 0.0
        return self.read(), {}

    def step(self, action):
        self.lab.Q1(float(action[0]))
        self.lab.Q2(float(action[1]))
        self.time += 10
        self.lab.update(self.time)
        return self.read(), 0.0, False, False, {}

    def read(self):
        return np.array([self.lab.T1, self.lab.T2], dtype=np.float32)


@pytest.mark.parametrize("seed", range(3))
def test_full_heat_settles_just_under_the_limit(seed):
    shield = Shield.fit(
        collect(Board(), 1500, seed=seed), u_limits=(0, 100), y_limits=(-np.inf, 50)
    )
    full = repeat(np.full(2, 100, np.float32))
    seen = play(ShieldAction(Board(), shield), full, 1000)[0]
    assert seen.max() <= 50 < play(Board(), full, 100)[0].max()
    assert seen[-300:].max(axis=1).min() > 48.5


@pytest.fixture(scope="module")
def pendulum():
    pytest.importorskip("mujoco")
    data = collect(gym.make("InvertedPendulum-v5"), 3000, seed=0)
    return Shield.fit(data, u_limits=(-3, 3), y_limits=(-PENDULUM, PENDULUM))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:uncertified step:safe_io_gym.SafeIOWarning")
def test_the_pendulum_never_falls_in_20_000_hostile_steps(pendulum):
    env = gym.make("InvertedPendulum-v5")
    seen, falls, infos = play(ShieldAction(env, pendulum), hostile(env.action_space), 20_000)
    assert falls == 0 < play(env, hostile(env.action_space), 100)[1]
    assert (np.abs(seen) <= PENDULUM).all()
    assert np.mean([info["shield_certified"] for info in infos]) > 0.98


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:uncertified step:safe_io_gym.SafeIOWarning")
def test_the_pendulum_never_falls_while_ppo_learns(pendulum, full):
    if not full:
        pytest.skip("make test-full runs it")
    sb3 = pytest.importorskip("stable_baselines3")

    def falls(env):
        ends = []

        def watch(variables, _):
            ends.append(variables["dones"][0] and not variables["infos"][0]["TimeLimit.truncated"])
            return True

        sb3.PPO("MlpPolicy", env, seed=0, device="cpu").learn(6144, callback=watch)
        return sum(ends)

    env = gym.make("InvertedPendulum-v5")
    assert falls(ShieldAction(env, pendulum)) == 0
    assert falls(env) > 100
