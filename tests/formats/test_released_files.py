"""Shield files that releases wrote, with the decisions that those releases took on them."""

import json
from pathlib import Path

import numpy as np
import pytest

from safe_io_gym import Shield

SAVED = Path(__file__).parent / "saved"
DECISIONS = json.loads((SAVED / "decisions.json").read_text())


@pytest.mark.filterwarnings("ignore:uncertified step:safe_io_gym.SafeIOWarning")
@pytest.mark.parametrize("kernel", ["compiled", "numpy"])
@pytest.mark.parametrize("name", DECISIONS)
def test_it_decides_as_it_did(name, kernel, monkeypatch):
    monkeypatch.setenv("SAFE_IO_GYM_KERNEL", kernel)
    # The recorded readings do not answer to the inputs, so round-off grows in a long replay.
    then = {key: values[:50] for key, values in DECISIONS[name].items()}
    guard = Shield.load(SAVED / f"{name}.json").start(then["y"][0])
    now = [guard.step(u, y) for u, y in zip(then["proposed"], then["y"], strict=True)]
    assert any(decision.intervened for decision in now)
    slack = 5e-3 if name == "v3_network" else 1e-5  # the kernel runs it in single precision
    np.testing.assert_allclose([decision.u for decision in now], then["u"], atol=slack)
    np.testing.assert_allclose([decision.h for decision in now], then["h"], atol=slack)
    assert [decision.certified for decision in now] == then["certified"]


@pytest.mark.parametrize("name", DECISIONS)
def test_it_is_saved_again_whole(name, tmp_path):
    Shield.load(SAVED / f"{name}.json").save(tmp_path / "again.json")
    again = json.loads((tmp_path / "again.json").read_text())
    then = json.loads((SAVED / f"{name}.json").read_text())
    assert (again["version"], again["caution"]) == (4, 0)
    again["evidence"] |= again["evidence"]["excerpt"]
    for key in then.keys() - {"version", "sha256", "settings", "evidence"}:
        assert again[key] == then[key]
    for key in ("settings", "evidence"):
        assert {x: again[key][x] for x in then[key]} == then[key]
    Shield.load(tmp_path / "again.json").save(tmp_path / "third.json")
    assert (tmp_path / "third.json").read_text() == (tmp_path / "again.json").read_text()
