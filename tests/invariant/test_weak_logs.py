"""A weak log gives a shield that holds, a warning, or a refusal with the true cause."""

import re
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gym_tasks import held
from oracle import PAPER, UNIT, Plant, drive, uniform
from scipy.signal import lfilter

from safe_io_gym import (
    DataError,
    Dataset,
    EmptySafeSetError,
    SafeIOWarning,
    Shield,
    ShieldAction,
    collect,
)

COUPLED = ([[0.8, 0.2], [-0.1, 0.7]], [[0.5, -0.3], [0.2, 0.4]], np.eye(2), 2)


def assert_holds(plant, shield, reach):
    run = drive(ShieldAction(plant, shield), 800)
    assert reach < run.peak <= 1 < drive(plant, 800).peak
    assert run.uncertified == 0


@pytest.mark.parametrize("feedback", [0.0, 0.3])
def test_a_faint_log_gives_a_wider_bound_and_a_shield_that_holds(feedback):
    plant, rng = Plant(*COUPLED, noise=uniform(0.005), length=999), np.random.default_rng(7)
    data = collect(plant, 2000, seed=0, policy=lambda y: rng.uniform(-0.04, 0.04, 2) - feedback * y)
    faint, full = (Shield.fit(log, **UNIT) for log in (data, collect(plant, 2000, seed=0)))
    assert (faint.predictor.noise_bound > 2 * full.predictor.noise_bound).all()
    assert_holds(plant, faint, 0.8)


@pytest.mark.parametrize("sines", [1, 2, 5])
@pytest.mark.parametrize("noise", [None, uniform(0.01)])
def test_a_few_sines_are_refused_with_noise_as_without(sines, noise):
    plant, clock = Plant([[0.9]], [[0.3]], [[1]], 3, noise=noise, length=999), iter(range(999))
    rates = np.geomspace(0.2, 2, sines)
    data = collect(plant, 999, seed=0, policy=lambda _: [np.sin(rates * next(clock)).mean()])
    with pytest.raises(DataError, match="does not excite"):
        Shield.fit(data, **UNIT)


@pytest.mark.parametrize("gain", [20, 1000])
def test_a_log_that_is_inside_the_limits_only_at_rest(gain):
    plant = Plant([[0.5, -0.85], [1, 0]], [[gain], [0]], [[0.9, -1]], 4, length=80)
    shield = Shield.fit(collect(plant, 800, seed=0), **UNIT)
    assert shield._evidence.audit.contradicted == 0
    assert_holds(plant, shield, 0.9)


def test_an_input_whose_effect_is_lost_in_the_noise_does_not_pass_in_silence():
    plant, rng = (
        Plant([[1.01]], [[0.01]], [[1]], 2, noise=uniform(0.01), length=100),
        np.random.default_rng(0),
    )
    data = collect(plant, 2000, seed=0, policy=lambda _: rng.uniform(-0.01, 0.01, 1))
    with pytest.raises((EmptySafeSetError, SafeIOWarning), match=r"input 0 spans 1 % .* random"):
        Shield.fit(data, **UNIT)


@pytest.mark.parametrize("noise", [0.0, 0.002])
def test_outputs_logged_a_row_early_are_named_and_the_cure_works(noise):
    rng = np.random.default_rng(7)
    u = rng.uniform(-1, 1, 1000)
    y = lfilter([0.3], [1, -0.9], u) + rng.uniform(-noise, noise, 1000)
    with pytest.raises((DataError, SafeIOWarning), match=r"feedthrough.*u\[1:\], y\[:-1\]"):
        Shield.fit(Dataset(u, y), **UNIT)
    assert_holds(Plant([[0.9]], [[0.3]], [[1]]), Shield.fit(Dataset(u[1:], y[:-1]), **UNIT), 0.95)


def loaded(size):
    rng = np.random.default_rng(0)
    runs = [(rng.uniform(-1, 1, 50), rng.uniform(-size, size)) for _ in range(20)]
    return Dataset.concat(Dataset(u, lfilter([0, 1], [1, -0.9], 0.3 * u + x)) for u, x in runs)


def test_a_small_load_that_changes_between_episodes_is_taken_for_an_error():
    assert 0.01 < Shield.fit(loaded(0.01), **UNIT).predictor.noise_bound[0] < 0.15


def bent():
    u, y = np.random.default_rng(0).uniform(-1, 1, 2000), [0.0]
    for push in u[:-1]:
        y.append(0.5 * y[-1] + 0.1 * push + 2 * push**2 - 0.67)
    return Dataset(u, y)


def half_logged():
    u, hidden = np.random.default_rng(0).uniform(-1, 1, (2, 2000))
    return Dataset(u, lfilter([0, 1], [1, -0.9], 0.1 * u + 0.3 * hidden))


def overflowing():
    u, y = np.random.default_rng(0).uniform(-1, 1, 2000), [0.0]
    for push in u[:-1]:
        y.append(
            min(0.99 * y[-1] + 0.02 * push + np.random.default_rng(len(y)).normal(0, 0.1), 0.9)
        )
    return Dataset(u, y)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: loaded(0.6), "changes from one episode to the next"),
        (bent, "nonlinear: products"),
        (overflowing, "nonlinear: output 0 saturates at 0.9"),
        (half_logged, "input or a disturbance is missing"),
    ],
)
def test_a_refusal_names_the_true_cause_and_offers_only_limits_that_work(make, cause):
    data = make()
    with pytest.raises(EmptySafeSetError, match=cause) as caught:
        Shield.fit(data, **UNIT, method="predictive")
    for low, high in np.array(re.findall(r"\((\S+), (\S+)\) on", str(caught.value)), dtype=float):
        assert max(-low, high) < 1.5 * np.abs(data.y).max()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SafeIOWarning)
            assert Shield.fit(data, u_limits=(-1, 1), y_limits=(low, high), method="predictive")


def test_the_audit_is_kept_in_the_file(shield, tmp_path):
    audit = shield._evidence.audit
    assert (audit.replayed, audit.contradicted) == (184, 0)
    assert 0.99 < audit.peak <= 1
    shield.save(tmp_path / "a.json")
    assert Shield.load(tmp_path / "a.json")._evidence.audit == audit


@pytest.mark.parametrize("shown", [False, True])
def test_a_progress_bar_shows_only_when_asked_for(capfd, shown):
    Shield.fit(collect(Plant(*PAPER), 100, seed=0), **UNIT, progress_bar=shown)
    out, err = capfd.readouterr()
    assert (out, "auditing" in err, bool(err)) == ("", shown, shown)


@pytest.mark.slow
def test_held_inputs_on_a_plant_that_falls_at_once_are_not_taken_for_feedback(briefly):
    env = gym.make("InvertedPendulum-v5")
    data = collect(env, 10_000, policy=held(env.action_space, 0), seed=0)
    limit = np.array([0.8, 0.18, np.inf, np.inf])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SafeIOWarning)
        assert Shield.fit(data, y_limits=(-limit, limit)).t_ini < 16
