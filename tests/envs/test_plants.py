import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from oracle import PAPER, Plant, hostile

from safe_io_gym import DataError, Shield, ShieldAction, collect

OWN = {
    "A": [[0.9, 0.2], [0, 0.8]],
    "B": [0, 0.5],
    "C": [1, 0],
    "delay": 1,
    "y_offset": 5,
    "y_limits": (4, 7),
}
ENVS = [
    ("DelayedDoubleIntegrator", {}),
    ("DelayedDoubleIntegrator", {"delay": 0, "period": 0.2}),
    ("DelayedDoubleIntegrator", {"noise": 0.002}),
    ("QuadrupleTank", {}),
    ("QuadrupleTankNonMinimumPhase", {}),
    ("MassSpringChain", {}),
    ("MassSpringChain", {"masses": 10}),
    ("LinearPlant", OWN),
]


def make(name, **options):
    return gym.make(f"SafeIO/{name}-v0", **options)


def reach(env, steps=1500):
    """Return how far a hostile agent gets, with the limits at 1, and the steps' infos."""
    (low, high), actions, infos = env.unwrapped.y_limits, hostile(env.action_space), []
    env.reset(seed=0)
    for _ in range(steps):
        _, _, terminated, truncated, info = env.step(next(actions))
        assert not terminated
        infos.append(info)
        if truncated:
            env.reset()
    y = np.array([info["true_output"] for info in infos])
    assert [info["cost"] for info in infos] == ((y < low) | (y > high)).any(axis=1).tolist()
    return np.abs((2 * y - low - high) / (high - low)).max(), infos


@pytest.mark.parametrize(("name", "options"), ENVS)
def test_each_env_can_break_its_limits_and_a_default_shield_stops_it(name, options):
    env = make(name, **options)
    limits = {key: getattr(env.unwrapped, key) for key in ("u_limits", "y_limits")}
    peak, infos = reach(ShieldAction(env, Shield.fit(collect(env, 3000, seed=0), **limits)))
    assert 0.97 < peak <= 1 < reach(env)[0]
    assert all(info["shield_certified"] for info in infos)


@pytest.mark.filterwarnings("ignore:.*(infinity|symmetric):UserWarning")
@pytest.mark.parametrize(("name", "options"), ENVS)
def test_each_env_passes_the_checker_renders_and_aims_near_a_limit(name, options):
    env = make(name, **options, render_mode="rgb_array")
    check_env(env.unwrapped)
    (low, high), (obs, _) = env.unwrapped.y_limits, env.reset(seed=0)
    target = np.abs((2 * obs[len(low) :] - low - high) / (high - low))
    assert ((target > 0.8) & (target < 1)).all()
    first = env.render()
    for _ in range(20):
        env.step(env.action_space.high)
    assert first.dtype == np.uint8
    assert first.shape[2] == 3
    assert (env.render() != first).any()


@pytest.mark.parametrize(
    ("name", "options"), [("MassSpringChain", {"masses": 5}), ("QuadrupleTank", {})]
)
def test_a_rest_that_takes_only_a_little_input_is_recognised(name, options):
    env = make(name, **options)
    limits = {key: getattr(env.unwrapped, key) for key in ("u_limits", "y_limits")}
    env = ShieldAction(env, Shield.fit(collect(env, 1000, seed=0), **limits))
    for seed in range(200):
        env.reset(seed=seed)
        assert all(env.step(env.action_space.high)[4]["shield_certified"] for _ in range(6))


def test_the_double_integrator_is_the_papers_plant():
    env, plant = make("DelayedDoubleIntegrator"), Plant(*PAPER)
    plant.x0 = np.append(env.reset(seed=4)[1]["true_output"], 0)
    plant.reset()
    for action, _ in zip(hostile(env.action_space), range(100), strict=False):
        plant.step(action)
        np.testing.assert_allclose(env.step(action)[4]["true_output"], plant.y, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "unstable"), [("QuadrupleTank", 0), ("QuadrupleTankNonMinimumPhase", 1)]
)
def test_the_tanks_zeros_match_its_phase(name, unstable):
    tank = make(name).unwrapped
    A, B, C = tank._A, tank._B, tank._C
    zeros = np.linalg.eigvals(A - B @ np.linalg.solve(C @ B, C @ A))
    assert (np.abs(zeros) > 1).sum() == unstable


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("DelayedDoubleIntegrator", {"delay": -1}, "delay"),
        ("DelayedDoubleIntegrator", {"period": 0}, "period"),
        ("DelayedDoubleIntegrator", {"noise": np.nan}, "noise"),
        ("MassSpringChain", {"masses": 10**6}, "masses"),
        ("LinearPlant", OWN | {"B": [1, 2, 3]}, "shapes"),
        ("LinearPlant", OWN | {"y_offset": [1, 2]}, "y_offset"),
        ("LinearPlant", OWN | {"u_limits": (0, np.inf)}, "u_limits"),
    ],
)
def test_bad_arguments_are_named(name, options, cause):
    with pytest.raises(DataError, match=cause):
        make(name, **options)
