"""Limits as functions, and parameters, judged on the true plants."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from oracle import Plant, drive, hostile

from safe_io_gym import DataError, Shield, ShieldAction, collect

pytestmark = pytest.mark.filterwarnings("ignore:uncertified step:safe_io_gym.SafeIOWarning")

TWO = ([[0.9, 0.05], [0, 0.8]], [[0.4, 0.1], [-0.2, 0.6]], np.eye(2), 1)


def circle(y):
    return 1 - np.hypot(y[0], y[1])


def radius(run):
    return np.hypot(*run.y.T).max()


@pytest.fixture(scope="module")
def log():
    return collect(Plant(*TWO, length=100), 500, seed=0)


def test_a_circle_is_kept_beside_a_box_whatever_its_units(log):
    shields = [
        Shield.fit(log, y_limits=(-0.9, np.inf), constraints=f)
        for f in (circle, lambda y: 1000 * circle(y))
    ]
    runs = [drive(ShieldAction(Plant(*TWO), pickle.loads(pickle.dumps(x))), 400) for x in shields]
    assert 0.95 < radius(runs[0]) <= 1 < radius(drive(Plant(*TWO), 400))
    assert runs[0].y.min() >= -0.9
    assert runs[0].uncertified == 0
    np.testing.assert_array_equal(*(run["shield_applied"] for run in runs))


def test_an_affine_constraint_keeps_the_proved_methods_and_its_name(log):
    shield = Shield.fit(log, y_limits=(-1, 1), constraints={"sum": lambda y: 1 - y[0] - y[1]})
    env = ShieldAction(Plant(*TWO), shield)
    run = drive(env, 30, iter([np.float32([0.3, 0.5])] * 30))
    assert shield.method != "backup"
    assert 0.95 < run.y.sum(axis=1).max() <= 1
    assert env.explain().limit == "sum"
    with pytest.raises(DataError, match="affine"):
        Shield.fit(log, constraints=circle, method="maximal")


def test_a_careful_log_keeps_a_constraint():
    data = collect(Plant(*TWO, length=100), 800, constraints=circle, seed=0)
    assert 0.8 < np.hypot(*data.y.T).max() <= 1


def test_the_command_line_takes_a_text(cli):
    log = collect(Plant(*TWO, length=500), 500, seed=0)
    np.savetxt("log.csv", np.hstack([log.u, log.y]), delimiter=",")
    flags = "--inputs 0 1 --outputs 2 3 --u-limits -1 1 -o a.json --constraint"
    assert cli(f"fit log.csv {flags}", "1 - hypot(y[0], y[1])")[0] == 0
    assert "hypot" in cli("inspect a.json")[1]
    assert 0.95 < radius(drive(ShieldAction(Plant(*TWO), "a.json"), 300)) <= 1


@pytest.fixture(scope="module")
def among_hazards():
    env = gym.make("SafeIO/PointHazards-v0")
    limits = {key: getattr(env.unwrapped, key) for key in ("constraints", "parameters")}
    return Shield.fit(collect(env, 2000, seed=0), **limits)


def least_distance(env):
    """Drive at the nearest hazard, and now and then at random."""
    actions = hostile(env.action_space)
    distances = []
    for episode in range(8):
        obs, _ = env.reset(seed=100 + episode)
        for t in range(150):
            obs, *_, info = env.step(np.sign(obs[4:6]) if t % 50 < 35 else next(actions))
            y = info["true_output"]
            distances.append(np.linalg.norm(y[4:].reshape(3, 2) - y[:2], axis=1).min())
            assert info["cost"] == (distances[-1] < 0.25)
    return min(distances)


def test_hazards_in_new_places_need_no_refit(among_hazards):
    env = gym.make("SafeIO/PointHazards-v0")
    assert least_distance(env) < 0.25 <= least_distance(ShieldAction(env, among_hazards)) < 0.3


def test_the_nearest_of_several_functions_is_named_wherever_it_stands(log):
    circles = {f"r{k}": lambda y, k=k: 2 - (k == 1) - np.hypot(*y) for k in range(3)}
    guard = Shield.fit(log, constraints=circles).start([0.5, 0.5])
    assert guard.step([1, 1], [0.5, 0.5]).intervened
    assert guard.explain().limit == "r1"


def test_a_parameter_may_leave_the_log_and_a_jump_onto_the_plant_is_uncertified(among_hazards):
    far = np.array([0, 0, 0, 0, *[500.0] * 6])
    guard = among_hazards.start(far)
    assert guard.step([0, 0], far).certified
    assert guard.step([0, 0], -far).certified
    assert not guard.step([0, 0], [*far[:8], 0.1, 0]).certified
    assert (guard.explain().limit, guard.explain().reason) == ("hazard", "outside")


def test_the_shield_leaves_a_hazard_that_jumps_onto_the_plant(among_hazards):
    env = ShieldAction(gym.make("SafeIO/PointHazards-v0"), among_hazards)
    env.reset(seed=0)
    env.unwrapped._hazards[0] = env.unwrapped._position + 0.1
    infos = [env.step(np.zeros(2, np.float32))[4] for _ in range(40)]
    assert (infos[0]["cost"], infos[0]["shield_certified"]) == (1, False)
    assert (infos[-1]["cost"], infos[-1]["shield_certified"]) == (0, True)


@pytest.mark.filterwarnings("ignore:.*(infinity|symmetric):UserWarning")
def test_the_env_passes_the_checker_and_renders():
    env = gym.make("SafeIO/PointHazards-v0", render_mode="rgb_array")
    check_env(env.unwrapped)
    env.reset(seed=0)
    assert len(np.unique(env.render().reshape(-1, 3), axis=0)) == 4
