"""Noisy logs, and the monitor."""

import itertools
import warnings

import numpy as np
import pytest
from oracle import LAG, PAPER, UNIT, Plant, drive, hostile, random_plant, uniform

from safe_io_gym import Dataset, SafeIOWarning, Shield, ShieldAction, UnsafeStateError, collect

quiet = pytest.mark.filterwarnings("ignore::safe_io_gym.SafeIOWarning")


@pytest.fixture(scope="module")
def noisy():
    return Shield.fit(collect(Plant(*PAPER, noise=uniform(0.01)), 6000, seed=0), **UNIT)


@quiet
@pytest.mark.slow
def test_no_violation_in_100_000_noisy_steps(noisy):
    run = drive(ShieldAction(Plant(*PAPER, noise=uniform(0.01)), noisy), 100_000)
    assert 0.95 <= run.peak <= 1
    assert run.uncertified < 100


@quiet
@pytest.mark.parametrize("seed", range(12))
def test_random_noisy_plants(seed):
    env = random_plant(seed, noise=uniform(0.003))
    run = drive(ShieldAction(env, Shield.fit(collect(env, 3000, seed=0), **UNIT)), 2000)
    assert 0.9 <= run.peak <= 1 < drive(env, 2000).peak
    assert run.uncertified < 100


@pytest.mark.parametrize("method", ["maximal", "predictive"])
def test_the_set_survives_errors_that_sit_on_the_bound(method):
    data = collect(Plant(*LAG, dtype=np.float64), 100, seed=0)
    shield = Shield.fit(data, **UNIT, t_ini=2, noise=0.05, method=method)
    assert shield.predictor.noise_bound == pytest.approx([0.05])
    guard, y, last, peak = shield.start(0.0), 0.0, 0.0, 0.0
    rng = np.random.default_rng(0)
    for wish in itertools.islice(hostile(Plant(*PAPER).action_space), 3000):
        decision = guard.step(wish, y)
        assert decision.certified
        push = np.sign(y) if rng.random() < 0.8 else -np.sign(y)
        y, last = 0.9 * y + 0.3 * last + 0.05 * (1 - 1e-9) * push, decision.u[0]
        peak = max(peak, abs(y))
    assert 0.99 < peak <= 1


def test_each_output_gets_its_own_bound():
    env = Plant(
        0.5 * np.eye(2), np.eye(2), np.eye(2), noise=lambda r, _: r.uniform(-1, 1, 2) * [1e-3, 3e-2]
    )
    bound = Shield.fit(collect(env, 2000, seed=0), **UNIT).predictor.noise_bound
    assert (np.array([1e-3, 3e-2]) < bound).all()
    assert (bound < np.array([3e-3, 9e-2])).all()


def test_data_far_outside_the_limits_does_not_spoil_the_fit():
    rng, y = np.random.default_rng(0), np.zeros(3000)
    u = rng.uniform(-1, 1, 3000)
    for t in range(2999):
        y[t + 1] = 0.9 * y[t] + u[t]
    saturated = np.clip(y, -1.5, 1.5) + rng.uniform(-1e-3, 1e-3, 3000)
    assert Shield.fit(Dataset(u, saturated), **UNIT).predictor.noise_bound[0] < 5e-3


def test_a_bound_that_the_log_contradicts_is_warned_of():
    data = collect(Plant([[0.5]], [[1]], [[1]], noise=uniform(0.01)), 500, seed=0)
    with pytest.warns(SafeIOWarning, match="noise is below .* output 0"):
        Shield.fit(data, **UNIT, noise=1e-4)


def shove(plant):
    plant.x = plant.x + np.array([0, 1.5])


def change_gain(plant):
    plant.B = 0.7 * plant.B


@quiet
@pytest.mark.parametrize("fault", [shove, change_gain])
@pytest.mark.parametrize("when", [3, 11, 40])
def test_an_uncertified_step_comes_before_any_violation(either, fault, when):
    plant = Plant(*PAPER)
    guard, y, warned = either.start(0.0), plant.reset()[0], False
    for t in range(150):
        if t == when:
            plant.x[0] = min(plant.x[0], 0.8)
            fault(plant)
            y = plant.read()
        decision = guard.step(1.0, y)
        warned |= not decision.certified
        y = plant.step(decision.u)[0]
        assert warned or abs(plant.y[0]) <= 1
    assert warned


@quiet
@pytest.mark.parametrize("seed", range(4))
def test_a_change_of_gain_shows_through_noise(noisy, seed):
    plant = Plant(*PAPER, noise=uniform(0.01), length=3000)
    change_gain(plant)
    run = drive(ShieldAction(plant, noisy), 3000, seed=seed)
    first = np.argmin(run["shield_certified"])
    assert run.uncertified
    assert np.abs(run.y[: first + 1]).max() <= 1


@pytest.mark.parametrize("speed", [2.0, -4.0])
def test_recovery_brings_the_plant_back_and_warns_once_for_each_reason(either, speed):
    plant = Plant(*PAPER, length=400)
    env = ShieldAction(plant, either)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            env.reset()
            plant.x[1] = speed
            infos = [env.step([np.sign(speed)])[4] for _ in range(400)]
            assert not infos[0]["shield_certified"]
            assert infos[-1]["shield_violations"] == sum(info["cost"] for info in infos) > 0
            assert all(info["shield_certified"] for info in infos[-150:])
            assert not any(info["shield_certified"] and info["cost"] for info in infos)
    assert len({str(warning.message)[:30] for warning in caught}) == len(caught) == 3


@quiet
@pytest.mark.parametrize("method", ["auto", "predictive"])
@pytest.mark.parametrize("seed", [0, 1, 2, 4, 5, 6, 8, 9, 10, 12, 13, 14])
def test_stable_plants_recover_from_far_outside(seed, method):
    plant = random_plant(seed, length=1000)
    env = ShieldAction(plant, Shield.fit(collect(plant, 600, seed=0), **UNIT, method=method))
    plant.x0 = np.ones(len(plant.A)) * 3 / np.abs(plant.C.sum(axis=1)).max()
    run = drive(env, 500)
    assert not run["shield_certified"][0]
    assert run["shield_certified"][-100:].all()


@quiet
@pytest.mark.parametrize("method", ["maximal", "predictive"])
def test_recovery_does_not_stall_where_the_way_back_first_leads_away(method):
    plant = Plant([[0.9, 0], [0, 0.5]], [[0.1], [0.5]], [[5, -2]], length=1000)
    env = ShieldAction(plant, Shield.fit(collect(plant, 300, seed=0), **UNIT, method=method))
    plant.x0 = [0.6, 0.6]
    run = drive(env, 200, itertools.repeat([1.0]))
    assert run.peak > 1
    assert run["shield_certified"][-50:].all()


@quiet
def test_raise_leaves_the_plant_unstepped_and_truncate_ends_the_episode(either):
    plant = Plant(*PAPER)
    plant.x0 = [0.5, 3]
    env = ShieldAction(plant, either, on_unsafe="raise")
    env.reset()
    env.step([0.0])
    with pytest.raises(UnsafeStateError, match="outside the safe set"):
        env.step([1.0])
    assert plant.steps == 1
    env = ShieldAction(plant, either, on_unsafe="truncate")
    env.reset()
    assert not env.step([0.0])[3]
    _, _, terminated, truncated, info = env.step([1.0])
    assert (terminated, truncated, info["shield_certified"]) == (False, True, False)
    assert plant.received[0] < -0.9


@pytest.mark.filterwarnings("ignore:uncertified step. a reading broke a limit")
@pytest.mark.parametrize("reading", [np.nan, np.inf, -1e300])
def test_a_bad_reading_is_bridged_until_the_window_is_clean(either, reading):
    guard = either.start(0.5)
    with pytest.warns(SafeIOWarning, match="NaN"):
        decisions = [guard.step(0.0, reading if t == 2 else 0.5) for t in range(9)]
    assert [d.certified for d in decisions] == [True] * 2 + [False] * 5 + [True] * 2
    assert np.isfinite([[*d.u, d.h] for d in decisions]).all()


@quiet
def test_a_sensor_that_stays_dead_is_never_certified(either):
    guard = either.start(0.0)
    for _ in range(300):
        decision = guard.step(1.0, np.nan)
        assert not decision.certified
        assert abs(decision.u[0]) <= 1
