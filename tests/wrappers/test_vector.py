from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from oracle import PAPER, Plant, hostile

from safe_io_gym import DataError, ShieldAction, UnsafeStateError
from safe_io_gym._runtime.guards import Guards
from safe_io_gym.wrappers import vector

LENGTHS = (23, 31, 40)


class Wandering(Plant):
    """Starts each episode somewhere else, so a history kept too long would show."""

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x0 = np.array([self.np_random.uniform(-0.9, 0.9), 0.0])
        return super().reset()


class Shoved(Wandering):
    def step(self, action):
        self.x[1] += 3.0 * (self.t == self.length // 2)
        return super().step(action)


def make(plant, length, shield=None, **options):
    env = plant(*PAPER, length=length)
    return env if shield is None else ShieldAction(env, shield, **options)


def same(ours, theirs, mask=slice(None)):
    if isinstance(theirs, dict):
        assert not [key for key in ours.keys() - theirs.keys() if ours[key].any()]
        for key, value in theirs.items():
            same(ours[key], value, theirs.get(f"_{key}", slice(None)))
    else:
        assert np.asarray(ours).dtype == np.asarray(theirs).dtype
        ours, theirs = (np.array(list(np.asarray(x)[mask]), float) for x in (ours, theirs))
        np.testing.assert_allclose(ours, theirs, atol=1e-5)


def run_both(kind, mode, shield, plant, **options):
    """Step the vector wrapper and a wrapper per env side by side, and return the results."""
    bare = kind([partial(make, plant, n) for n in LENGTHS], autoreset_mode=mode)
    ours = vector.ShieldAction(bare, shield, **options)
    theirs = SyncVectorEnv(
        [partial(make, plant, n, shield, **options) for n in LENGTHS], autoreset_mode=mode
    )
    actions, results = hostile(ours.action_space), []
    try:
        for a, b in zip(ours.reset(seed=0), theirs.reset(seed=0), strict=True):
            same(a, b)
        for _ in range(150):
            action = next(actions)
            results.append(ours.step(action))
            for a, b in zip(results[-1], theirs.step(action), strict=True):
                same(a, b)
            ended = results[-1][2] | results[-1][3]
            if mode == AutoresetMode.DISABLED and ended.any():
                resets = (env.reset(options={"reset_mask": ended.copy()}) for env in (ours, theirs))
                for a, b in zip(*resets, strict=True):
                    same(a, b)
    finally:
        ours.close()
    return results


@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
def test_it_agrees_with_a_wrapper_per_env(either, kind, mode):
    results = run_both(kind, mode, either, Wandering, penalty=0.3)
    assert 0.99 < max(np.abs(result[0]).max() for result in results) <= 1
    for *_, infos in results:
        assert infos["shield_certified"][infos["_shield_certified"]].all()
    assert sum(result[3].sum() for result in results) > 10


@pytest.mark.filterwarnings("ignore::safe_io_gym.SafeIOWarning")
@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize("options", [{"on_unsafe": "truncate"}, {"start": "warmup"}])
def test_it_agrees_when_plants_are_shoved(shield, mode, options, monkeypatch):
    monkeypatch.setattr("safe_io_gym._runtime.rules.RISE", 0.0)  # which only ours would share
    results = run_both(SyncVectorEnv, mode, shield, Shoved, **options)
    assert (sum(result[3].sum() for result in results) > 20) == ("on_unsafe" in options)


def test_the_action_after_an_episodes_end_is_ignored(shield):
    envs = vector.ShieldAction(
        SyncVectorEnv([partial(make, Wandering, n) for n in (3, 50)]), shield
    )
    envs.reset(seed=0)
    for _ in range(3):
        envs.step(np.ones((2, 1)))
    infos = envs.step(np.array([[np.nan], [1.0]]))[4]
    assert infos["_shield_applied"].tolist() == [False, True]
    assert envs.step(np.ones((2, 1)))[4]["shield_certified"].all()


def test_there_is_one_filter_call_a_step(shield, monkeypatch):
    calls, batch = [], Guards.decide
    monkeypatch.setattr(Guards, "decide", lambda *a: calls.append(len(a[2])) or batch(*a))
    envs = vector.ShieldAction(gym.make_vec("SafeIO/DelayedDoubleIntegrator-v0", 8), shield)
    envs.reset(seed=0)
    for _ in range(5):
        envs.step(envs.action_space.sample())
    assert calls == [8] * 5


@pytest.mark.parametrize(("actions", "cause"), [([[0.0], [np.nan]], "NaN"), ([[0.0]], "shape")])
def test_a_bad_action_steps_no_plant(shield, actions, cause):
    envs = vector.ShieldAction(SyncVectorEnv([partial(make, Plant, 9)] * 2), shield)
    envs.reset()
    with pytest.raises(DataError, match=cause):
        envs.step(actions)
    assert envs.unwrapped.get_attr("steps") == (0, 0)
    assert envs.step([[1.0], [1.0]])[4]["shield_certified"].all()


@pytest.mark.filterwarnings("ignore::safe_io_gym.SafeIOWarning")
def test_raise_steps_no_plant(shield):
    bare = SyncVectorEnv([partial(make, Plant, 99), partial(make, Shoved, 4)])
    envs = vector.ShieldAction(bare, shield, on_unsafe="raise")
    envs.reset(seed=0)
    for _ in range(3):
        envs.step(np.zeros((2, 1)))
    with pytest.raises(UnsafeStateError):
        envs.step(np.zeros((2, 1)))
    assert bare.get_attr("steps") == (3, 3)


def test_each_wrapper_points_to_its_twin(shield):
    with pytest.raises(DataError, match=r"vector\.ShieldAction"):
        ShieldAction(SyncVectorEnv([partial(make, Plant, 9)]), shield)
    with pytest.raises(DataError, match=r"use safe_io_gym\.ShieldAction"):
        vector.ShieldAction(Plant(*PAPER), shield)
