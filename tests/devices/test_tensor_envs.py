"""The vector wrapper on envs of torch and JAX, and on ones that hide their last readings."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from batched_envs import Carts
from gymnasium.wrappers.vector import NumpyToTorch
from oracle import Cart

from safe_io_gym import DataError, SafeIOWarning, Shield, collect
from safe_io_gym.wrappers.vector import ShieldAction


@pytest.fixture(scope="module")
def shields():
    held = iter(np.random.default_rng(0).uniform(-1, 1, (25, 8, 1)).repeat(10, axis=0))
    data = collect(Carts("numpy", shows_final=True), 2000, policy=lambda _: next(held))
    methods = ("maximal", "predictive", "backup")
    return {x: Shield.fit(data, y_limits={"policy[0]": (-3, 3)}, method=x) for x in methods}


def pushed(envs, carts, steps=120):
    envs.reset(seed=0)
    return [
        envs.step(carts.xp.ones((carts.num_envs, 1), dtype=carts.xp.float32)) for _ in range(steps)
    ]


@pytest.mark.parametrize("method", ["maximal", "predictive", "backup"])
@pytest.mark.parametrize("name", ["numpy", "torch", "jax"])
def test_every_result_is_of_the_envs_own_kind(shields, name, method):
    carts = Carts(name, shows_final=method == "backup")
    with torch.inference_mode():
        results = pushed(ShieldAction(carts, shields[method], penalty=0.1), carts)
    assert 2.8 < carts.peak <= 3
    assert len({frozenset(x[4]) for x in results}) == 1
    for obs, *others, infos in results:
        assert infos.pop("log")["note"] == "text"
        infos.pop("final_obs", None)
        assert {type(x) for x in (obs["policy"], *others, *infos.values())} == {type(carts.y)}
        assert infos["shield_certified"].all()
        assert infos["_shield_applied"].all()


def test_a_hidden_termination_counts_unless_the_env_tells_otherwise(shields):
    carts = Carts("torch", falls_at=2)
    envs = ShieldAction(carts, shields["maximal"])
    with pytest.warns(SafeIOWarning) as caught:
        costs = sum(x[4]["cost"].sum() for x in pushed(envs, carts, 50))
    assert "unsafe=" in str(caught[0].message)
    assert costs == carts.falls > 0 < envs.shield.caution
    envs = ShieldAction(carts, shields["maximal"], unsafe=lambda *_: False)
    assert sum(x[4]["cost"].sum() for x in pushed(envs, carts)) == envs.shield.caution == 0
    with pytest.raises(DataError, match="reset_mask"):
        ShieldAction(carts, shields["maximal"], on_unsafe="truncate")


def test_roll_outs_run_on_an_accelerator(shields, monkeypatch):
    on_host = Carts("torch", 4)
    expected = pushed(ShieldAction(on_host, shields["backup"]), on_host, 24)
    monkeypatch.setattr("safe_io_gym._runtime.guards.is_accelerated", lambda like: True)
    carts = Carts("torch", 4)
    envs = ShieldAction(carts, shields["backup"])
    for ours, theirs in zip(pushed(envs, carts, 24), expected, strict=True):
        for key in ("shield_applied", "shield_intervened", "shield_certified"):
            torch.testing.assert_close(ours[4][key], theirs[4][key], atol=0.02, rtol=0)
    assert ours[4]["shield_intervened"].all()
    assert type(envs._groups[0].guards.backend).__name__ == "DeviceBackend"


@pytest.mark.filterwarnings("ignore:uncertified step")
@pytest.mark.parametrize("mode", list(gym.vector.AutoresetMode)[:2])
@pytest.mark.parametrize("is_outside", [False, True])
def test_gymnasiums_conversion_may_lie_on_either_side(cart_shield, mode, is_outside):
    envs = gym.vector.SyncVectorEnv([Cart] * 2, autoreset_mode=mode)
    shielded = lambda x: ShieldAction(x, cart_shield("maximal"), start=lambda *_: ([0], [[9, 0]]))  # noqa: E731
    if mode.name == "SAME_STEP":  # whose final observations are objects, which it cannot convert
        envs = shielded(envs)
    else:
        envs = NumpyToTorch(shielded(envs)) if is_outside else shielded(NumpyToTorch(envs))
    envs.reset(seed=0)
    infos = [envs.step(torch.ones(2, 1, dtype=torch.float64))[4] for _ in range(130)]
    assert len({frozenset(key for key in x if "final" not in key) for x in infos}) == 1
    assert {int(x["shield_reason_code"][0]) for x in infos} >= {0, 2}
