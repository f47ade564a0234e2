"""A refit is judged on the plant."""

import numpy as np
import pytest
from oracle import Cart

from safe_io_gym import Shield, ShieldAction, collect
from safe_io_gym._collect.probation import Probation
from safe_io_gym.experiments._compare.refitting import Refitting

pytestmark = pytest.mark.filterwarnings("ignore::safe_io_gym.SafeIOWarning")

LIMITS = {"y_limits": ([-3, -np.inf], [3, np.inf])}


def train(plant, data, shield, episodes, every):
    """Return the refitting, and whether each episode failed."""
    refitting = Refitting([ShieldAction(plant, shield)], data, every)
    (env,), rng, failed = refitting.envs, np.random.default_rng(0), []
    for seed in range(episodes):
        env.reset(seed=seed)
        infos = [env.step(rng.uniform(0, 1, 1))[4] for _ in range(Cart.length)]
        failed.append(infos[-1]["shield_violations"] > 0)
    return refitting, failed


def test_the_old_shield_returns_if_its_refit_fails_on_the_plant(monkeypatch, cart_shield):
    data = collect(Cart(2, 2), 1000, seed=0)
    sound = Shield.fit(data, **LIMITS)
    monkeypatch.setattr(Shield, "refit", lambda *_: cart_shield("maximal"))
    monkeypatch.setattr("safe_io_gym._collect.refitter._WORSE", np.inf)
    refitting, failed = train(Cart(2, 2), data, sound, 14, 5 * Cart.length)
    assert failed == [False] * 5 + [True] * 2 + [False] * 7
    assert "the old shield returns, as 2 of 2" in refitting.news[0]
    assert refitting.refits.shield.predictor.R.tolist() == sound.predictor.R.tolist()


@pytest.mark.parametrize(
    ("old", "new", "returns"),
    [
        ("0" * 30, "0010001", True),
        ("0" * 30, "1" + "0" * 20 + "11", False),  # its probation is over
        ("01" * 15, "0101010101", False),
        ("01" * 15, "1" * 9, True),
        ("0" * 30 + "1111", "1111", False),  # the plant has changed
        ("", "111", False),
    ],
)
def test_a_refit_must_do_clearly_worse(old, new, returns):
    probation = Probation("old")
    for episodes in (old, new):
        for failed in episodes:
            probation.begin(0)
            if int(failed):
                probation.fail(0)
        if episodes is old:
            probation.replace("new", for_good=False)
    assert probation.shield == ("old" if returns else "new")


@pytest.mark.parametrize(("masses", "changed"), [((1.1, 1.6), False), ((1.3, 1.3), True)])
def test_a_plant_that_varies_between_episodes_has_not_changed(masses, changed):
    data = collect(Cart(), 300, seed=0)
    shield = Shield.fit(data, **LIMITS, method="predictive", t_ini=2, horizon=20)
    refitting, _ = train(Cart(*masses), data, shield, 8, 100)
    assert any("seems to have changed" in text for text in refitting.news) == changed
    assert (refitting.refits.refitter.data.u[0] == data.u[0]) != changed
