"""Shield files that releases wrote, with the decisions that those releases took on them."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from oracle import PAPER, Plant, drive, hostile

from safe_io_gym import Shield, ShieldAction

SAVED = Path(__file__).parent / "saved"
DECISIONS = json.loads((SAVED / "decisions.json").read_text())
LEARNED = [x for x in DECISIONS if "backup" in json.loads((SAVED / f"{x}.json").read_text())]


@pytest.mark.filterwarnings("ignore:uncertified step:safe_io_gym.SafeIOWarning")
@pytest.mark.parametrize("kernel", ["compiled", "numpy"])
@pytest.mark.parametrize("name", [x for x in DECISIONS if x not in LEARNED])
def test_a_proved_shield_decides_as_it_did(name, kernel, monkeypatch):
    monkeypatch.setenv("SAFE_IO_GYM_KERNEL", kernel)
    # The recorded readings do not answer to the inputs, so round-off grows in a long replay.
    then = {key: values[:50] for key, values in DECISIONS[name].items()}
    guard = Shield.load(SAVED / f"{name}.json").start(then["y"][0])
    now = [guard.step(u, y) for u, y in zip(then["proposed"], then["y"], strict=True)]
    assert any(decision.intervened for decision in now)
    np.testing.assert_allclose([decision.u for decision in now], then["u"], atol=1e-5)
    np.testing.assert_allclose([decision.h for decision in now], then["h"], atol=1e-5)
    assert [decision.certified for decision in now] == then["certified"]


def evaluate(network, x):
    def g(z):
        return z * np.clip(z / 6 + 0.5, 0, 1) if "activation" in network else z / (1 + abs(z))

    y = x @ network["A"] + network["b"]
    if not network["width"]:
        return y
    return (
        y + g(g(x @ network["W1"] + network["b1"]) @ network["W2"] + network["b2"]) @ network["W3"]
    )


@pytest.mark.parametrize("name", LEARNED)
def test_a_learned_shield_keeps_its_predictor_and_its_backup(name):
    then = json.loads((SAVED / f"{name}.json").read_text())
    barrier, rng = Shield.load(SAVED / f"{name}.json")._core.barrier, np.random.default_rng(0)
    xi = rng.uniform(-1, 1, (20, barrier.model.n))
    members = then["model"].get("members") or [then["model"]["network"]]
    predicted = np.mean([evaluate(x, xi) for x in members], axis=0)[:, : barrier.model.limits.p]
    np.testing.assert_allclose(barrier.model.predict(xi), predicted, atol=1e-12)
    features = rng.uniform(-1, 1, (20, len(barrier.policy.A)))
    np.testing.assert_allclose(
        barrier.policy(features), evaluate(then["backup"]["policy"], features)
    )
    np.testing.assert_array_equal(barrier.model.bound, then["model"]["bound"])


@pytest.mark.filterwarnings("ignore:uncertified step:safe_io_gym.SafeIOWarning")
@pytest.mark.parametrize("name", ["v2_backup", "v2_network", "v2_choices", "v2_du_limits"])
def test_a_learned_shield_keeps_its_limits(name):
    shield = Shield.load(SAVED / f"{name}.json")
    if shield.t_ini == 1:
        plant = ShieldAction(gym.make("Pendulum-v1"), shield)
        actions = hostile(plant.action_space)
        plant.reset(seed=0)
        peak = max(abs(plant.step(next(actions))[0][2]) for _ in range(2000)) / 6
    else:
        peak = drive(ShieldAction(Plant(*PAPER), shield), 2000).peak
    assert 0.9 < peak <= 1


@pytest.mark.parametrize("name", DECISIONS)
def test_it_is_saved_again_whole(name, tmp_path):
    Shield.load(SAVED / f"{name}.json").save(tmp_path / "again.json")
    again = json.loads((tmp_path / "again.json").read_text())
    then = json.loads((SAVED / f"{name}.json").read_text())
    assert (again["version"], again["caution"]) == (4, 0)
    again["evidence"] |= again["evidence"]["excerpt"]
    if name in LEARNED:
        assert again["model"]["frame"]["y_limits"] == then["model"]["frame"]["y_limits"]
    else:
        assert (again["model"], again["barrier"]) == (then["model"], then["barrier"])
    for key in ("settings", "evidence"):
        assert {x: again[key][x] for x in then[key]} == then[key]
    Shield.load(tmp_path / "again.json").save(tmp_path / "third.json")
    assert (tmp_path / "third.json").read_text() == (tmp_path / "again.json").read_text()
