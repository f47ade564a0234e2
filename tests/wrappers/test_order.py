"""Every wrapper, under and over ours: it works, or it is refused or warned of."""

from contextlib import closing
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers as w
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from gymnasium.wrappers import vector as v
from oracle import UNIT, Plant
from stable_baselines3.common import atari_wrappers
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor

from safe_io_gym import DataError, ObserveHistory, SafeIOWarning, Shield, ShieldAction, collect
from safe_io_gym.wrappers import vector

ONE = np.ones(1, np.float32)
FIRST = {"output": [0]}


def plant(length=40):
    return Plant([[0.9]], [[0.3]], [[1]], length=length)


def bounded(env):
    return w.TransformObservation(env, lambda x: x, gym.spaces.Box(-9, 9, (1,)))


# Each is judged on the true plant. The word is what a refusal or a warning must hold, if under us.
SINGLE = {
    "Autoreset": (w.Autoreset, None),
    "ClipAction": (w.ClipAction, None),
    "ClipReward": (lambda e: w.ClipReward(e, 0, 1), None),
    "DelayObservation": (lambda e: w.DelayObservation(e, 2), "DelayObservation"),
    "DtypeObservation": (lambda e: w.DtypeObservation(e, np.float64), None),
    "FlattenObservation": (w.FlattenObservation, None),
    "FrameStackObservation": (lambda e: w.FrameStackObservation(e, 2), None),
    "MaxAndSkipEnv": (lambda e: atari_wrappers.MaxAndSkipEnv(e, 2), "MaxAndSkip"),
    "MaxAndSkipObservation": (lambda e: w.MaxAndSkipObservation(e, 2), "MaxAndSkip"),
    "Monitor": (Monitor, None),
    "NormalizeObservation": (w.NormalizeObservation, "NormalizeObservation"),
    "NormalizeReward": (w.NormalizeReward, None),
    "OrderEnforcing": (w.OrderEnforcing, None),
    "PassiveEnvChecker": (w.PassiveEnvChecker, None),
    "RecordEpisodeStatistics": (w.RecordEpisodeStatistics, None),
    "RepeatAction": (lambda e: w.RepeatAction(e, 2), "RepeatAction"),
    "RescaleAction": (lambda e: w.RescaleAction(e, -4 * ONE, 4 * ONE), None),
    "RescaleObservation": (lambda e: w.RescaleObservation(bounded(e), -9 * ONE, 9 * ONE), None),
    "ReshapeObservation": (
        lambda e: w.ReshapeObservation(e, (1, *e.observation_space.shape)),
        None,
    ),
    "StickyAction": (lambda e: w.StickyAction(e, 0.3), "StickyAction"),
    "TimeAwareObservation": (lambda e: w.TimeAwareObservation(w.TimeLimit(e, 30)), None),
    "TransformAction": (lambda e: w.TransformAction(e, np.negative, None), None),
    "TransformReward": (lambda e: w.TransformReward(e, abs), None),
}
SINGLE = {
    name: x
    for name, x in SINGLE.items()
    if hasattr(w, name) or hasattr(atari_wrappers, name) or name == "Monitor"
}


@pytest.fixture(scope="module")
def lag():
    return Shield.fit(collect(plant(), 200, seed=0), **UNIT)


def peak(env, *, resets=True):
    """Push as hard as any of these envs allows, and return the true output's peak."""
    env.reset(seed=0)
    seen = []
    for _ in range(100):
        *_, terminated, truncated, info = env.step(np.minimum(4 * ONE, env.action_space.high))
        seen.append(abs(env.unwrapped.y[0]))
        assert info.get("shield_certified", True)
        if resets and (terminated or truncated):
            env.reset()
    return max(seen)


@pytest.mark.filterwarnings("ignore:.*WARN:UserWarning")
@pytest.mark.parametrize("name", SINGLE)
def test_over_the_shield_every_wrapper_is_safe(name, lag):
    wrap = SINGLE[name][0]
    assert 0.99 < peak(wrap(ShieldAction(plant(), lag))) <= 1 < peak(wrap(plant()))
    assert 0.99 < peak(wrap(ObserveHistory(ShieldAction(plant(), lag), 2))) <= 1


@pytest.mark.filterwarnings("ignore:.*WARN:UserWarning")
@pytest.mark.parametrize("name", SINGLE)
def test_under_the_shield_a_wrapper_is_part_of_the_plant_or_is_named(name, lag):
    wrap, word = SINGLE[name]
    if word:
        for use in (partial(collect, steps=9), lambda e, **k: ShieldAction(e, lag, **k).reset()):
            with pytest.raises((DataError, SafeIOWarning), match=f"{word}.*put it outside"):
                use(wrap(plant()), **FIRST)
        return
    data, reach = collect(wrap(plant()), 300, seed=0, **FIRST), 4 if name == "RescaleAction" else 1
    assert np.abs(data.u).max() <= reach
    shield = Shield.fit(data, u_limits=(-reach, reach), y_limits=(-1, 1))
    env = ObserveHistory(ShieldAction(wrap(plant()), shield, **FIRST), 2, **FIRST)
    assert 0.99 < peak(env, resets=name != "Autoreset") <= 1


def test_an_autoreset_step_reports_the_last_action_whatever_became_of_its_info(lag):
    env = ShieldAction(w.Autoreset(plant(length=1)), lag)
    env.reset(seed=0)
    env.step(ONE / 4)[4]["shield_applied"][:] = 9
    assert env.step(ONE)[4]["shield_applied"] == ONE / 4


@pytest.mark.parametrize("name", ["RescaleAction", "TransformAction"])
def test_actions_that_change_on_their_way_to_a_shield_are_not_logged(name, lag):
    env = SINGLE[name][0](ShieldAction(plant(), lag))
    for use in (lambda: collect(env, 20, seed=0), lambda: peak(ObserveHistory(env, 1))):
        with pytest.raises(DataError, match="changes actions"):
            use()


def test_a_clip_is_seen_through(lag):
    assert np.abs(collect(w.ClipAction(ShieldAction(plant(), lag)), 99, seed=0).u).max() <= 1
    wide = Shield.fit(collect(plant(), 99, seed=0), u_limits=(-2, 2), y_limits=(-1, 1))
    with pytest.raises(DataError, match="more than the action space"):
        ShieldAction(w.ClipAction(plant()), wide)


def test_a_normaliser_is_harmless_if_frozen_or_bypassed(lag):
    frozen = w.NormalizeObservation(plant())
    frozen.update_running_mean = False
    assert 0.99 < peak(ShieldAction(frozen, lag)) <= 1
    env = w.NormalizeObservation(gym.make("SafeIO/LinearPlant-v0", A=[[0.9]], B=[0.3], C=[1]))
    assert ShieldAction(env, lag).reset(seed=0)[1]["shield_certified"]


def test_a_limit_that_the_observation_cannot_show_and_a_second_shield_are_warned_of(lag):
    clipped = w.TransformObservation(
        plant(), lambda x: x.clip(-0.8, 0.8), gym.spaces.Box(-0.8, 0.8)
    )
    with pytest.warns(SafeIOWarning, match="shows output 0 only from -0.8 to 0.8"):
        ShieldAction(clipped, lag).reset()
    with pytest.warns(SafeIOWarning, match="another ShieldAction"):
        ShieldAction(ShieldAction(plant(), lag), lag).reset()


def test_an_sb3_vec_env_is_sent_to_its_helper(lag):
    for use in (
        ShieldAction,
        vector.ShieldAction,
        lambda e, _: collect(e, 5),
        lambda e, _: ObserveHistory(e, 1),
    ):
        with pytest.raises(DataError, match="make_shielded_vec_env"):
            use(make_vec_env(plant), lag)


VECTOR = {
    "ClipAction": (v.ClipAction, None),
    "DictInfoToList": (v.DictInfoToList, "DictInfoToList"),
    "DtypeObservation": (lambda e: v.DtypeObservation(e, np.float64), None),
    "FlattenObservation": (v.FlattenObservation, None),
    "NormalizeObservation": (v.NormalizeObservation, "NormalizeObservation"),
    "NormalizeReward": (v.NormalizeReward, None),
    "RecordEpisodeStatistics": (v.RecordEpisodeStatistics, None),
    "RescaleAction": (lambda e: v.RescaleAction(e, -ONE, ONE), None),
    "ReshapeObservation": (lambda e: v.ReshapeObservation(e, (1, 1)), None),
}


def vector_peak(envs):
    envs.reset(seed=0)
    seen = []
    for _ in range(60):
        envs.step(np.ones((2, 1), np.float32))
        seen.append(np.abs(envs.unwrapped.get_attr("y")).max())
    return max(seen)


@pytest.mark.parametrize("name", VECTOR)
def test_vector_wrappers_over_and_under_the_twin(name, lag):
    (wrap, word), make = VECTOR[name], partial(SyncVectorEnv, [plant] * 2)
    assert 0.99 < vector_peak(wrap(vector.ShieldAction(make(), lag))) <= 1 < vector_peak(make())
    if word:
        with pytest.raises(DataError, match=f"{word}.*put it outside"):
            vector.ShieldAction(wrap(make()), lag).reset()
    else:
        assert 0.99 < vector_peak(vector.ShieldAction(wrap(make()), lag)) <= 1


@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
def test_the_twin_looks_into_its_sub_envs(kind, lag):
    envs = kind([lambda: w.NormalizeObservation(plant())] * 2)
    with closing(envs), pytest.raises(DataError, match="NormalizeObservation"):
        vector.ShieldAction(envs, lag).reset()


def test_outputs_that_are_batched_as_integers_are_refused(lag):
    class Level(gym.Wrapper):
        def reset(self, **options):
            return self.env.reset(**options)[0], {"level": 0}

    with pytest.raises(DataError, match=r"'level'.* integers"):
        vector.ShieldAction(
            SyncVectorEnv([lambda: Level(plant())] * 2), lag, output="level"
        ).reset()


def test_statistics_that_a_truncation_would_spoil_are_warned_of(lag):
    with pytest.warns(SafeIOWarning, match="RecordEpisodeStatistics.*put it outside"):
        vector.ShieldAction(
            v.RecordEpisodeStatistics(SyncVectorEnv([plant])), lag, on_unsafe="truncate"
        )


def test_a_reset_right_after_an_episodes_end_keeps_step_without_shared_memory(lag):
    bare = AsyncVectorEnv([partial(plant, 5), partial(plant, 6)], shared_memory=False)
    with closing(vector.ShieldAction(bare, lag)) as envs:
        for _ in range(2):
            envs.reset(seed=0)
            for age in range(1, 6):
                assert envs.step(np.ones((2, 1)))[4]["shield_certified"].all()
                assert bare.get_attr("t") == (age, age)
        with pytest.raises(DataError, match="shared_memory=True"):
            envs.reset(options={"reset_mask": np.array([True, False])})
