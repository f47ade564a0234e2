"""Import paths that users have stored. `stored/` is from release e020727: never remake it."""

import json
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from oracle import PAPER, UNIT, Plant, drive

from safe_io_gym import Shield, ShieldAction, collect

STORED = Path(__file__).parent / "stored"
SPECS = json.loads((STORED / "specs.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", SPECS)
def test_a_stored_spec_makes_its_env(name, shield, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shield.save("shield.json")
    env = gym.make(EnvSpec.from_json(json.dumps(SPECS[name])))
    env.reset(seed=0)
    obs, *_, info = env.step(env.action_space.high)
    assert obs in env.observation_space
    assert ("shield_certified" in info) == (name == "stack")


def test_a_stored_policy_loads_with_its_buffer():
    from stable_baselines3 import SAC

    from safe_io_gym.agents.sb3 import AppliedActionBuffer

    model = SAC.load(STORED / "policy.zip", device="cpu")
    assert isinstance(model.replay_buffer, AppliedActionBuffer)
    action = model.predict(np.float32([0.5, 0.9]), deterministic=True)[0]
    assert action == pytest.approx([0.068524], abs=1e-5)


def test_pickled_logs_limits_and_shields_load():
    stored = pickle.loads((STORED / "objects.pickle").read_bytes())
    assert repr(stored["data"]).startswith("Dataset(120 rows, 2 trajectories")
    assert stored["decision"].intervened
    refitted = Shield.fit(stored["data"], **UNIT | {"y_limits": stored["limits"]})
    for method in ("maximal", "predictive"):
        assert (stored[method].method, stored[method].t_ini) == (method, refitted.t_ini)
        run = drive(ShieldAction(Plant(*PAPER), stored[method]), 500)
        assert 0.97 < run.peak <= 1
        assert run.uncertified == 0


def test_a_pickled_reference_to_collect_loads():
    assert pickle.loads(b"csafe_io_gym.wrappers._collect\ncollect\n.") is collect


def test_pickles_of_release_73090cd_load():
    stored = pickle.loads((STORED / "objects_73090cd.pickle").read_bytes())
    assert Shield.fit(stored["data"], **UNIT | {"y_limits": stored["limits"]}).method == "maximal"
    assert stored["decision"].intervened
    assert stored["predictor"].noise_bound.shape == stored["bound"].noise_bound.shape == (1,)
    for method in ("maximal", "backup"):
        assert 0.95 < drive(ShieldAction(Plant(*PAPER), stored[method]), 500).peak <= 1
