"""Caution: one rule by episodes, which a shield carries wherever it goes."""

import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from oracle import PAPER, Cart, Plant, drive

from safe_io_gym import DataError, SafeIOWarning, Shield, ShieldAction
from safe_io_gym.wrappers import vector

pytestmark = pytest.mark.filterwarnings("ignore:uncertified step:safe_io_gym.SafeIOWarning")

FALL = 0.1 * 0.01 / 0.99


@pytest.fixture(scope="module", params=["maximal", "predictive", "backup"])
def light(request, cart_shield):
    return cart_shield(request.param)


@pytest.fixture(params=["kernel", "numpy"])
def each(request, monkeypatch, shield):
    monkeypatch.setenv("SAFE_IO_GYM_KERNEL", request.param)
    return pickle.loads(pickle.dumps(shield))


def fails(env, seed=None):
    env.reset(seed=seed)
    return max(env.step(np.ones(1))[0][0] for _ in range(Cart.length)) > 3


def test_a_heavier_cart_keeps_the_bound_and_so_does_its_saved_shield(light, tmp_path):
    episodes = 60 if light.method == "predictive" else 400
    assert fails(ShieldAction(Cart(1.5, 1.5), light))
    env = ShieldAction(Cart(1, 1.6), light)
    assert 0 < sum(fails(env, seed) for seed in range(episodes)) <= 0.01 * episodes + 11
    env.shield.save(tmp_path / "a.json")
    saved = Shield.load(tmp_path / "a.json")
    assert 0 < saved.caution == env.shield.caution < 1
    assert light.caution == 0
    assert sum(fails(ShieldAction(Cart(1, 1.6), saved), 1000 + x) for x in range(20)) <= 1


def test_it_stays_at_zero_on_a_plant_that_matches_its_log(either):
    env = ShieldAction(Plant(*PAPER, length=50), either)
    assert not drive(env, 500)["shield_caution"].any()
    assert env.shield is either


@pytest.mark.parametrize("caution", [0.2, 0.9])
def test_it_is_a_margin_under_every_method_and_interface(light, caution):
    shield, cart = light.with_caution(caution), Cart()
    y = cart.reset()[0]
    guard, history = shield.start(y), []
    for _ in range(100):
        decision = guard.step([1.0], y)
        assert decision.h >= 0
        history.append((decision.u, y))
        y = cart.step(decision.u)[0]
    assert y[0] == pytest.approx(3 * (1 - caution / 2), abs=0.1)
    u, past = map(np.ravel, zip(*history[-shield.t_ini :], strict=True))
    states = np.tile(np.append(u, past), (32, 1))
    np.testing.assert_allclose(
        shield.filter(states, np.ones(32)).u, guard.step(1, y).u[0], atol=0.02
    )
    assert (light.filter(states, np.ones(32)).u == 1).all()


def test_at_full_caution_the_agent_has_no_say(light):
    def applied(push):
        env = ShieldAction(Cart(), light.with_caution(1))
        env.reset(seed=0)
        inputs = [env.step(np.array([push]))[4]["shield_applied"] for _ in range(30)]
        assert "no say" in str(env.explain())
        return inputs

    np.testing.assert_allclose(applied(1.0), applied(-0.3), atol=1e-9)


def test_the_rule_of_a_guard(each):
    guard = each.start(0.0)

    def episode(*readings, start=0.0, **options):
        before = guard.caution
        for y in readings:
            guard.step(0.0, y)
        guard.restart(start, **options)
        return guard.caution - before

    assert episode(0.0) == 0  # not below zero
    assert episode(0.0, 1.2, 1.2, 1.2) == pytest.approx(0.1)  # once an episode
    assert episode(0.0, failed=True) == pytest.approx(0.1)
    assert episode() == 0  # no step was taken
    assert episode(0.0, start=1.5) == pytest.approx(-FALL)
    assert episode(1.5, 1.5, failed=True) == 0  # it began outside
    assert episode(*[0.0] * 2500) == pytest.approx(-3 * FALL)  # for each 1,000 steps
    with pytest.raises(DataError, match="NaN"):
        guard.restart(np.nan, failed=True)
    assert guard.caution == pytest.approx(0.2 - 4 * FALL)


def test_full_caution_and_its_failure_are_each_told_once(each):
    guard = each.with_caution(0.95).start(0.0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(5):
            guard.restart(0.0, failed=True)
    first, second = (str(x.message) for x in caught)
    assert "caution is full" in first
    assert "failed at full caution" in second
    assert guard.caution == pytest.approx(1.1)


def test_each_reason_has_a_warning_of_its_own(each):
    guard = each.start(0.0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for y in [0.0, 0.001, *[0.0] * 20, 1.2, 1.2]:
            guard.step(0.0, y)
    words = ("from its prediction", "broke the limit y[0] <= 1")
    assert [sum(word in str(x.message) for x in caught) for word in words] == [1, 1]


def test_a_reset_counts_an_episode_that_it_cuts_short_only_if_that_failed(shield):
    plant = Plant(*PAPER)
    env = ShieldAction(plant, shield.with_caution(0.3))
    env.reset(seed=0)
    env.step([0.0])
    assert env.reset(seed=0)[1]["shield_caution"] == 0.3
    plant.x[0] = 2
    env.step([0.0])
    assert env.reset(seed=0)[1]["shield_caution"] == pytest.approx(0.4)
    env.set_shield(shield)
    assert env.reset()[1]["shield_caution"] == 0


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_the_envs_of_a_vector_share_it_and_each_change_is_divided(mode, cart_shield):
    makers = [lambda: Cart(1.6, 1.6)] + [Cart] * 3
    envs = vector.ShieldAction(SyncVectorEnv(makers, autoreset_mode=mode), cart_shield("maximal"))
    envs.reset(seed=0)
    for _ in range(Cart.length):
        envs.step(np.ones((4, 1)))
    expected = (0.1 - 3 * FALL) / 4
    assert envs.shield.caution == pytest.approx(expected)
    np.testing.assert_allclose(envs.reset(seed=0)[1]["shield_caution"], [expected] * 4)


def test_a_refit_keeps_it_and_the_risk(paper_log):
    shield = Shield.fit(paper_log, y_limits=(-1, 1), risk=0.2).with_caution(0.5).refit(paper_log)
    guard = shield.start(0.0)
    guard.step(0.0, 0.0)
    guard.restart(0.0)
    assert (shield.caution, shield.risk, guard.caution) == (0.5, 0.2, pytest.approx(0.475))


@pytest.mark.parametrize("bad", [-0.1, np.nan, np.inf, "1", None])
def test_impossible_values_are_refused(shield, paper_log, bad):
    with pytest.raises(DataError, match="caution must be"):
        shield.with_caution(bad)
    with pytest.raises(DataError, match="risk must be"):
        Shield.fit(paper_log, y_limits=(-1, 1), risk=bad)


@pytest.mark.filterwarnings("ignore:.*WARN")
def test_a_cautious_shield_passes_the_env_checker(shield):
    env = gym.make("SafeIO/DelayedDoubleIntegrator-v0").unwrapped
    with warnings.catch_warnings():
        warnings.simplefilter("error", SafeIOWarning)
        wrapped = ShieldAction(env, shield.with_caution(0.4))
        check_env(wrapped, skip_render_check=True)
    assert wrapped.shield.caution == 0.4


@pytest.mark.parametrize("when", [999, 1000, 1001])
def test_an_endless_run_counts_a_failure_in_its_own_thousand_steps(each, when):
    guard, cautions = each.start(np.zeros(1)), []
    for step in range(2001):
        guard.step(np.zeros(1), np.full(1, 2.0 * (step == when)))
        cautions.append(guard.caution)
    expected = [0, 0.1, 0.1 - FALL] if when <= 1000 else [0, 0, 0.1]
    assert [cautions[999], cautions[1000], cautions[2000]] == pytest.approx(expected)
