"""Import paths that users have stored. `stored/` is from release e020727: never remake it."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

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
