"""`collect`, `assess` and `learn_shield` on many envs at once."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from batched_envs import Carts
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from oracle import LAG, UNIT, Cart, Plant

from safe_io_gym import DataError, Shield, assess, collect, learn_shield
from safe_io_gym._data.dataset import marks_of, next_readings, starts_of
from safe_io_gym.wrappers import vector

LIMITS = {"y_limits": {0: (-3, 3)}}


def lags(mode, kind=SyncVectorEnv, **options):
    plants = [partial(Plant, *LAG[:3], length=n, escape=0.55) for n in (5, 7, 12)]
    return kind(plants, autoreset_mode=mode, **options)


def assert_true_steps(data):
    after = next_readings(data)
    np.testing.assert_allclose(after, 0.9 * data.y + 0.3 * data.u, atol=1e-6)
    assert not data.y[starts_of(data)].any()
    return after


@pytest.mark.parametrize("mode", list(AutoresetMode))
def test_a_log_has_only_true_steps_and_their_failures(mode):
    data = collect(lags(mode), 500, unsafe="terminated", seed=0)
    assert len(data) == 500
    after = assert_true_steps(data)
    np.testing.assert_array_equal(marks_of(data), abs(after[:, 0]) > 0.55)
    assert marks_of(data).any()


@pytest.mark.parametrize("mode", list(AutoresetMode))
def test_a_log_behind_a_shield_has_the_applied_actions(mode):
    shield = Shield.fit(collect(lags(mode), 200, seed=0), y_limits=(-0.5, 0.5))
    data = collect(vector.ShieldAction(lags(mode), shield), 200, policy=np.ones_like, seed=0)
    assert 0.49 < assert_true_steps(data).max() <= 0.5


def test_an_async_env_that_resets_twice_is_refused():
    envs = lags(AutoresetMode.NEXT_STEP, AsyncVectorEnv, shared_memory=False)
    with pytest.raises(DataError, match="shared_memory=True"):
        collect(envs, 20)
    envs.close()


@pytest.mark.parametrize("name", ["torch", "gymnasium"])
def test_a_careful_log_keeps_every_env_inside(name):
    envs = Carts(name, 4) if name == "torch" else SyncVectorEnv([Cart] * 4)
    data = collect(envs, 4000, **LIMITS, seed=0)
    assert len(data) == 4000
    assert 1 < np.nanmax(abs(next_readings(data)[:, 0])) <= getattr(envs, "peak", 3) <= 3
    assert Shield.fit(data, **LIMITS).method != "backup"


class Unlucky(Plant):
    """Breaks its limit on the first step of a fifth of its episodes."""

    def step(self, action):
        self.x = self.x + 5 * (self.t == 0 and self.np_random.random() < 0.2)
        return super().step(action)


@pytest.mark.parametrize("mode", list(AutoresetMode))
def test_episodes_that_end_early_do_not_bias_the_count(mode):
    shield = Shield.fit(collect(Plant(*LAG), 200, seed=0), **UNIT)
    envs = SyncVectorEnv([partial(Unlucky, *LAG, escape=2, length=20)] * 64, autoreset_mode=mode)
    result = assess(envs, shield, episodes=300, seed=0)
    assert result.episodes == len(starts_of(result.data)) == 300
    assert result.failures == pytest.approx(60, abs=20)
    assert len(result.data) == result.failures + 20 * (300 - result.failures)


@pytest.mark.parametrize("name", ["torch", "jax"])
def test_each_episode_has_a_new_guard_and_a_hidden_end_counts(cart_shield, name, monkeypatch):
    monkeypatch.setitem(gym.Env.metadata, "autoreset_mode", AutoresetMode.NEXT_STEP)  # stale
    shield, heavy = cart_shield("maximal"), Carts(name, mass=1.5)

    def agent(obs):
        assert type(obs["policy"]) is type(heavy.y)
        return heavy.xp.ones((8, 1))

    assert assess(heavy, shield, agent, episodes=20).failures == 20
    assert assess(Carts(name), shield, agent, episodes=8).failures == 0
    hidden = assess(Carts(name, falls_at=2), shield, agent, episodes=8)
    assert hidden.failures == 8
    assert "did not show" in " ".join(str(hidden).split())
    told = assess(Carts(name, falls_at=2), shield, agent, episodes=8, unsafe=lambda *_: False)
    assert told.failures == 0


def test_learning_counts_the_steps_of_all_envs():
    carts = Carts("torch", 16)
    shield = learn_shield(carts, **LIMITS, steps=60_000, max_steps=57, seed=0)
    assert carts.steps <= 60_000
    assert 2.99 < carts.peak <= 3
    assert (shield.method, shield.assessment.failures) == ("maximal", 0)
    assert shield.assessment.bound < 0.01
    with pytest.raises(DataError, match="steps count over all 4,096 envs"):
        learn_shield(Carts("torch", 4096), **LIMITS)


def test_a_discrete_vector_env_keeps_to_its_own_masks():
    class Masked(gym.Wrapper):
        def reset(self, **options):
            return self.env.reset(**options)[0], {"action_mask": [True, True, False]}

        def step(self, action):
            assert action != 2
            return *self.env.step([action - 0.7])[:4], {"action_mask": [True, True, False]}

    def make():
        env = Masked(Plant(*LAG[:3], length=30))
        env.action_space = gym.spaces.Discrete(3)
        return env

    envs = SyncVectorEnv([make] * 2)
    shield = Shield.fit(collect(envs, 400, seed=0), **UNIT | {"u_limits": None}, u_choices=[0, 1])
    assert assess(envs, shield, episodes=6, seed=0).failures == 0
    shielded = vector.ShieldAction(envs, shield)
    assert not shielded.reset(seed=0)[1]["action_mask"][:, 2].any()
