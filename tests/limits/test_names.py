"""Limits by name, and as comparisons."""

import gymnasium as gym
import numpy as np
import pytest
from oracle import Cart

from safe_io_gym import DataError, Shield, ShieldAction, collect
from safe_io_gym._limits.text import parse_constraint


@pytest.fixture(scope="module")
def data():
    return collect(Cart(), 400, names=["place", "speed"], seed=0)


def pushed(shield, env=None, action=(1.0,)):
    env = ShieldAction(env or Cart(), shield)
    env.reset(seed=0)
    return [env.step(action)[0] for _ in range(30)], env.explain()


@pytest.mark.parametrize(
    "limits",
    [
        {"y_limits": {"speed": (None, 0.5), 0: (-3, 3)}},
        {"y_limits": {"place": (-3, 3)}, "constraints": lambda y: 0.5 - y["speed"]},
        {"constraints": [*map(parse_constraint, ["abs(place) <= 3", "speed <= 0.5"])]},
        {"constraints": [*map(parse_constraint, ["-3 <= y[0] <= 3", "0.5 > y['speed']"])]},
    ],
)
def test_each_spelling_of_a_box_keeps_its_proof(data, limits):
    shield = Shield.fit(data, **limits)
    assert shield.method in {"maximal", "predictive"}
    assert 0.49 < np.max(pushed(shield)[0], axis=0)[1] <= 0.5


def test_an_explanation_uses_the_name(data, tmp_path):
    Shield.fit(data, y_limits={"speed": (None, 0.5), "place": (-3, 3)}).save(tmp_path / "s.json")
    assert pushed(tmp_path / "s.json")[1].limit == "speed <= 0.5"


@pytest.mark.parametrize(
    "limits",
    [
        {"y_limits": {"sped": (-1, 1)}},
        {"constraints": lambda y: 1 - y["sped"]},
        {"constraints": parse_constraint("sped <= 1")},
        {"y_limits": {0: (-3, 3)}, "disturbances": ["sped"]},
    ],
)
def test_an_unknown_name_gets_the_nearest(data, limits):
    with pytest.raises(DataError, match=r"sped.*speed"):
        Shield.fit(data, **limits)


def test_dict_observations_name_the_outputs_and_dict_actions_work():
    box = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)
    env = gym.wrappers.TransformObservation(Cart(), lambda y: {"x": y}, gym.spaces.Dict(x=box))
    actions = gym.spaces.Dict(force=gym.spaces.Tuple([Cart.action_space]))
    env = gym.wrappers.TransformAction(env, lambda a: a["force"][0], actions)
    data = collect(env, 400, seed=0)
    for limits, top in (({"x": (-0.4, 0.4)}, 0.4), ({"x[0]": (-3, 3), "x[1]": (-1, 1)}, 1)):
        seen, _ = pushed(Shield.fit(data, y_limits=limits), env, {"force": (np.ones(1),)})
        assert 0.97 * top < max(obs["x"][1] for obs in seen) <= top
