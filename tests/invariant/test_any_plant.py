"""Plants as they come. Each is broken by the hostile agent, and then kept by a default shield."""

import gymnasium as gym
import numpy as np
import pytest
from oracle import LAG, PAPER, UNIT, Plant, drive, hostile, random_plant
from scipy.signal import tf2ss

from safe_io_gym import BudgetError, Dataset, Polytope, Shield, ShieldAction, collect

INF = np.inf


def from_transfer(numerator, poles, gain, delay=0, **options):
    denominator = np.poly(poles)
    scaled = np.array(numerator) * gain * np.sum(denominator) / np.sum(numerator)
    return Plant(*tf2ss(scaled, denominator)[:3], delay, **options)


def assert_kept(env, shield, steps=1500, hold=25, reach=0.97):
    assert drive(env, steps, hostile(env.action_space, hold=hold)).peak > 1
    run = drive(ShieldAction(env, shield), steps, hostile(env.action_space, hold=hold))
    assert reach <= run.peak <= 1
    assert run.uncertified == 0


@pytest.mark.parametrize("seed", range(32))
def test_random_plants(seed):
    env = random_plant(seed, dtype=[np.float32, np.float64][seed // 4 % 2])
    method = "auto" if seed % 3 == 0 else "predictive"
    assert_kept(env, Shield.fit(collect(env, 600, seed=seed), **UNIT, method=method))


PLANTS = {
    "unstable": (lambda: Plant([[1.2]], [[0.1]], [[1]], 1, escape=3), 25, 0.3),
    "unstable, logged while it diverges": (lambda: Plant([[1.1]], [[0.3]], [[1]]), 25, 0.97),
    "slow": (lambda: from_transfer([1], [0.999, 0.99], 3, length=6000), 2000, 0.97),
    "sampled fast": (
        lambda: Plant([[1, 0.01], [0, 1]], [[0], [0.01]], [[1, 0]], length=2000),
        300,
        0.97,
    ),
    "non-minimum phase": (lambda: from_transfer([-1, 1.1], [0.9, 0.8], 3), 25, 0.97),
    "long delay": (lambda: from_transfer([1], [0.9], 3, 30), 25, 0.97),
    "very long delay": (lambda: from_transfer([1], [0.9], 3, 70, length=600), 25, 0.97),
    "eighth order": (lambda: from_transfer([1], np.linspace(0.3, 0.9, 8), 3), 50, 0.97),
    "undamped": (lambda: Plant([[0.8, 0.6], [-0.6, 0.8]], [[0], [0.3]], [[1, 0]]), 5, 0.97),
    "zero steady gain": (lambda: Plant([[0, 0], [-2, 0.5]], [[1], [2]], [[0, 1]]), 5, 0.97),
    "pure delay": (lambda: Plant([[0]], [[2]], [[1]], 3), 5, 0.97),
    "copied output": (lambda: Plant(*PAPER[:2], [[1, 0], [1, 0], [-0.5, 0]], 2), 25, 0.97),
    "constant output": (lambda: Plant(*PAPER[:2], [[1, 0], [0, 0]], 2, y_units=(1, 5)), 25, 0.97),
    "twin inputs": (lambda: Plant(PAPER[0], [[0, 0], [0.1, 0.1]], PAPER[2], 1), 25, 0.97),
    "idle input": (lambda: Plant([[0.9]], [[0.3, 0]], [[1]]), 25, 0.97),
    "float32 far from zero": (lambda: Plant(*PAPER, y_units=(1, 300), u_units=(2, 100)), 25, 0.97),
}


@pytest.mark.parametrize("method", ["auto", "predictive"])
@pytest.mark.parametrize("name", PLANTS)
def test_awkward_plants(name, method):
    make, hold, reach = PLANTS[name]
    env = make()
    shield = Shield.fit(collect(env, 1000, seed=0), **env.limits, method=method)
    assert_kept(env, shield, max(1500, 3 * hold), hold, reach)


def test_a_log_that_starts_mid_transient():
    env = from_transfer([1, 0.5], [0.95, 0.7, 0.2], 3)
    env.x0 = [40, -20, 10]
    data = collect(env, 150, seed=0)
    env.x0 = [0, 0, 0]
    assert_kept(env, Shield.fit(data, **UNIT))


def test_a_gentle_log_still_covers_a_hostile_agent():
    env, rng = Plant(*PAPER), np.random.default_rng(0)
    data = collect(env, 200, policy=lambda _: rng.uniform(-0.01, 0.01, 1))
    assert_kept(env, Shield.fit(data, **UNIT))


@pytest.mark.parametrize("method", ["maximal", "predictive"])
@pytest.mark.parametrize("lambda_min", [0.2, 1.0])
@pytest.mark.parametrize("units", [(1e-6, 0, 1e6, 0), (50, 50, 20, 293.15), (1e3, -1e7, 1e-3, 10)])
def test_a_change_of_units_changes_no_decision(units, lambda_min, method):
    runs = []
    for u_units, y_units in (((1, 0), (1, 0)), (units[:2], units[2:])):
        env = Plant(*PAPER, dtype=np.float64, u_units=u_units, y_units=y_units)
        options = {"lambda_min": lambda_min, "method": method}
        shield = Shield.fit(collect(env, 200, seed=0), **env.limits, **options)
        run = drive(ShieldAction(env, shield), 400)
        assert run.uncertified == 0
        runs.append([(run["shield_applied"][:, 0] - u_units[1]) / u_units[0], run["shield_h"]])
    np.testing.assert_allclose(*runs, atol=1e-4)


@pytest.mark.parametrize("plant", [PAPER, LAG])
def test_a_one_sided_limit_leaves_the_other_side_free(plant):
    env = Plant(*plant)
    shield = Shield.fit(collect(env, 300, seed=0), u_limits=(-1, 1), y_limits=(-INF, 1))
    run = drive(ShieldAction(env, shield), 4000)
    assert 0.97 <= run.y.max() <= 1
    assert run.y.min() < -2
    assert run.uncertified == 0


@pytest.mark.parametrize("free", [0, 1])
@pytest.mark.parametrize("method", ["auto", "predictive"])
def test_an_output_may_have_no_limit(free, method):
    env, limit = Plant(*PAPER[:2], np.eye(2), 2), np.where(np.arange(2) == free, INF, 1)
    data = collect(env, 300, seed=0)
    shield = Shield.fit(data, u_limits=(-1, 1), y_limits=(-limit, limit), method=method)
    run = drive(ShieldAction(env, shield), 2000)
    peaks = np.abs(run.y).max(axis=0)
    assert 0.97 <= peaks[1 - free] <= 1 < peaks[free]
    assert run.uncertified == 0


@pytest.mark.parametrize(("method", "limit"), [("auto", INF), ("predictive", INF), ("auto", 1e30)])
def test_without_output_limits_only_the_input_is_clipped(paper_log, method, limit):
    shield = Shield.fit(paper_log, u_limits=(-0.5, 0.5), y_limits=(-limit, limit), method=method)
    run = drive(ShieldAction(Plant(*PAPER), shield), 300)
    np.testing.assert_array_equal(run["shield_applied"], run["shield_proposed"] / 2)
    assert run.uncertified == 0


@pytest.mark.parametrize("method", ["auto", "predictive"])
def test_coupled_limits(method):
    env = Plant([[0.9, 0.05], [0, 0.8]], [[0.4, 0], [0.1, 0.6]], np.eye(2))
    diamond = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    limits = {"u_limits": Polytope(diamond, np.ones(4)), "y_limits": Polytope(diamond, np.ones(4))}
    shield = Shield.fit(collect(env, 300, seed=0), **limits, method=method)
    assert np.abs(drive(env, 500).y).sum(axis=1).max() > 1
    run = drive(ShieldAction(env, shield), 2000)
    assert 0.97 <= np.abs(run.y).sum(axis=1).max() <= 1
    assert np.abs(run["shield_applied"].astype(float)).sum(axis=1).max() <= 1
    assert run.uncertified == 0


def test_inputs_are_weighed_by_their_range():
    u = np.random.default_rng(0).uniform(-1, 1, (100, 2)) * [1, 1000]
    data = Dataset(u, np.append(0, u[:-1] @ [1, 1e-3]))
    shield = Shield.fit(data, u_limits=([-1, -1000], [1, 1000]), y_limits=(-1, 1))
    assert shield.start(0).step([1, 1000], 0).u == pytest.approx([0.5, 500], rel=1e-3)


def test_the_maximal_method_raises_past_its_budget_and_auto_moves_on():
    data = collect(gym.make("SafeIO/MassSpringChain-v0"), 600, seed=0)
    with pytest.raises(BudgetError, match="predictive"):
        Shield.fit(data, **UNIT, method="maximal")
    shield = Shield.fit(data, **UNIT)
    assert shield.method == "predictive"
    assert shield.safe_set is None


@pytest.mark.parametrize("horizon", [1, 2, 30])
def test_any_horizon_is_safe(paper_log, horizon):
    assert_kept(Plant(*PAPER), Shield.fit(paper_log, **UNIT, method="predictive", horizon=horizon))
