"""A value that is missing hides nothing, and spoils nothing else."""

import gymnasium as gym
import numpy as np
import pytest
from oracle import PAPER, Cart, Plant

from safe_io_gym import DataError, Dataset, Shield, ShieldAction, collect
from safe_io_gym.wrappers import vector

pytestmark = pytest.mark.filterwarnings("ignore:uncertified step:safe_io_gym.SafeIOWarning")

HIDDEN = np.ma.array([0.0], mask=True)


@pytest.mark.parametrize("backend", ["kernel", "numpy"])
@pytest.mark.parametrize(
    ("reading", "cost"), [((np.nan, 2), 1), ((np.nan, 0), 0), ((0, np.nan), 0)]
)
def test_a_function_limit_is_judged_by_the_outputs_that_it_reads(
    monkeypatch, backend, reading, cost
):
    monkeypatch.setenv("SAFE_IO_GYM_KERNEL", backend)
    shield = Shield.fit(collect(Cart(), 300, seed=0), constraints=lambda y: 0.5 - abs(y[1]))
    env = ShieldAction(Cart(), shield, output=lambda y, _: reading if env.unwrapped.t else y)
    env.reset(seed=0)
    assert env.step([0.0])[4]["cost"] == cost


@pytest.mark.parametrize("value", [np.ma.masked, HIDDEN, [np.ma.masked], HIDDEN.astype("f")])
def test_a_masked_value_is_missing(shield, value):
    assert not shield.start(0.0).step(np.zeros(1), value).certified
    for call in (
        lambda: shield.start(value),
        lambda: shield.start(0.0).step(value, np.zeros(1)),
        lambda: Dataset([[0.0], [1.0]], [value, value]),
    ):
        with pytest.raises(DataError, match="NaN"):
            call()


@pytest.mark.parametrize("nested", [False, True])
def test_a_masked_observation_is_not_certified(shield, nested):
    plant = Plant(*PAPER)
    space = gym.spaces.Dict(y=plant.observation_space) if nested else None

    def seen(y):
        return {"y": HIDDEN if plant.t else y} if nested else HIDDEN if plant.t else y

    env = ShieldAction(gym.wrappers.TransformObservation(plant, seen, space), shield)
    env.reset(seed=0)
    assert env.step([0.0])[4]["shield_reason_code"] == 2


def test_one_bad_reward_leaves_the_automatic_penalty_a_number(shield):
    rewards = iter([1.0, np.nan, np.inf, *[1.0] * 7])
    makers = [lambda: gym.wrappers.TransformReward(Plant(*PAPER), lambda _: next(rewards))] * 2
    envs = vector.ShieldAction(gym.vector.SyncVectorEnv(makers), shield, penalty="auto")
    envs.reset(seed=0)
    paid = [envs.step(np.full((2, 1), 2, "f"))[4]["shield_penalty"] for _ in range(5)]
    assert (np.array(paid) > 1).all()
    assert np.isfinite(paid).all()
