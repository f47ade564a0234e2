"""Logs gathered inside the limits, judged on the true plants."""

import gymnasium as gym
import numpy as np
import pytest
from gym_tasks import TASKS, Judged, attack, fitted
from oracle import PAPER, Plant, drive, uniform

from safe_io_gym import DataError, SafeIOWarning, Shield, ShieldAction, collect

PLANTS = {
    "the paper's": (PAPER, {}),
    "high gain and a long delay": (([[0.8]], [[100.0]], [[1.0]], 6), {}),
    "unstable and noisy": (([[1.04]], [[0.3]], [[1.0]], 1), {"noise": uniform(0.003)}),
}


class Peak(gym.Wrapper):
    peak = 0.0

    def step(self, action):
        result = self.env.step(action)
        self.peak = max(self.peak, np.abs(self.env.y).max())
        return result


@pytest.mark.parametrize("name", PLANTS)
@pytest.mark.parametrize("length", [100, 10**6])
def test_no_limit_is_broken_and_the_shield_is_a_good_one(name, length):
    env = Peak(Plant(*PLANTS[name][0], **PLANTS[name][1], length=length))
    data = collect(env, 1500, y_limits=(-1, 1), seed=0)
    assert len(data) == 1500
    assert 0.8 < env.peak <= 1
    assert np.abs(data.u[:10]).max() <= 1.001e-3
    run = drive(ShieldAction(env.env, Shield.fit(data, y_limits=(-1, 1))), 500)
    assert 0.9 < run.peak <= 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::safe_io_gym.SafeIOWarning")
@pytest.mark.parametrize("name", TASKS)
def test_envs_that_people_train_on(name, full):
    if not full:
        pytest.skip("make test-full runs it")
    peak, shield = fitted(TASKS[name], 0, careful=True)
    assert peak <= 1
    reach = attack(TASKS[name], shield)[0].max()
    assert 0.9 < reach <= 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::safe_io_gym.SafeIOWarning")
def test_an_unstable_nonlinear_plant_is_logged_inside_its_limits(briefly):
    task = TASKS["inverted pendulum"]
    env = Judged(task)
    collect(env, 3000, y_limits=(task.low, task.high), seed=0)
    assert 0.7 < max(env.uses) <= 1


def test_discrete_actions_are_logged_inside_the_limits():
    env = Peak(Plant([[0.95]], [[0.2]], [[1.0]], length=200))
    choices = gym.wrappers.TransformAction(
        env, lambda a: np.float32([a - 1]), gym.spaces.Discrete(3)
    )
    data = collect(choices, 600, y_limits=(-1, 1), seed=0)
    assert set(data.u.ravel()) == {0, 1, 2}
    assert 0.8 < env.peak <= 1


def test_the_signal_is_added_to_a_policy_and_repeats_with_its_seed(capsys):
    def log(**options):
        env = Plant([[0.9]], [[0.3]], [[1.0]], length=100)
        return collect(env, 600, y_limits=(-1, 1), policy=lambda y: 0.2 - y, seed=1, **options)

    data = log()
    np.testing.assert_allclose(data.u[:10], 0.2 - data.y[:10], atol=1.1e-3)
    assert np.std(data.u + data.y) > 0.1
    assert (log(progress_bar=True).u == data.u).all()
    assert "logging" in capsys.readouterr().err
    assert np.abs(log(u_limits=(-0.5, 0.5)).u).max() == 0.5


def test_a_start_outside_the_limits_is_told_and_the_log_returned():
    with pytest.warns(SafeIOWarning) as caught:
        data = collect(Plant(*PAPER, length=50), 200, y_limits=(1, 2), seed=0)
    assert "started outside" in str(caught[0].message)
    assert len(data) == 200
    assert np.abs(data.u).max() <= 1.001e-3


def test_too_few_steps_are_told_and_the_log_returned():
    with pytest.warns(SafeIOWarning, match="steps ran out"):
        assert len(collect(Plant(*PAPER), 6, y_limits=(-1, 1), seed=0)) == 6


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"y_limits": (1, -1)}, "crossed"),
        ({"y_limits": ([0, 0], [1, 1])}, "shape"),
        ({"u_limits": (0, 1)}, "needs y_limits"),
        ({"y_limits": (-1, 1), "u_limits": (2, 3)}, "action space"),
    ],
)
def test_bad_limits_are_refused_before_any_step(options, cause):
    plant = Plant(*PAPER)
    with pytest.raises(DataError, match=cause):
        collect(plant, 100, **options)
    assert plant.steps == 0


def test_a_reading_that_is_missing_ends_its_episode_and_loses_nothing():
    env = Plant([[0.9]], [[0.3]], [[1.0]], length=100)
    flaky = gym.wrappers.TransformObservation(
        env, lambda y: y * np.nan if env.steps == 77 and y.any() else y, None
    )
    assert len(collect(flaky, 600, y_limits=(-1, 1), seed=0)) == 600


HIDDEN = {
    "a dead band": lambda u, last: np.sign(u) * max(abs(u) - 0.3, 0),
    "stiction": lambda u, last: u if abs(u - last) > 0.2 else last,
    "backlash": lambda u, last: np.clip(last, u - 0.2, u + 0.2),
}


@pytest.mark.parametrize("name", HIDDEN)
def test_a_hidden_gain_is_warned_of_before_any_limit_is_broken(name):
    class Actuator(gym.ActionWrapper):
        last = 0.0

        def action(self, action):
            self.last = HIDDEN[name](float(action[0]), self.last)
            return np.float32([self.last])

    env = Peak(Plant([[0.9]], [[10.0]], [[1.0]], 3, length=200))
    with pytest.raises(SafeIOWarning, match="input 0 has shown no effect"):  # warnings are errors
        collect(Actuator(env), 1500, y_limits=(-1, 1), seed=0)
    assert env.peak <= 1


def test_a_room_is_logged_inside_its_limits_in_any_weather():
    env = gym.make("SafeIO/HeatedRoom-v0")
    data = collect(env, 1500, y_limits=env.unwrapped.y_limits, disturbances=[1, 2], seed=0)
    assert np.ptp(data.u) > 3.9
    assert 18 <= data.y[:, 0].min() < data.y[:, 0].max() <= 24
