"""Discrete actions, masks, and changing the shield."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Discrete, MultiBinary, MultiDiscrete
from gymnasium.utils.env_checker import check_env
from oracle import UNIT, Plant, drive

from safe_io_gym import DataError, ObserveHistory, Shield, ShieldAction, collect
from safe_io_gym.agents import BangBangAgent
from safe_io_gym.agents.sb3 import make_shielded_vec_env
from safe_io_gym.wrappers import vector


class Switched(gym.Env):
    """A lag whose input is the sum of some switches, less 1. It may bar its middle action."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,))

    def __init__(self, space=None, *, barring=False):
        self.action_space, self.barring = space or Discrete(3), barring

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.y, self.age = np.zeros(1), 0
        return self.read()

    def step(self, action):
        assert action in self.action_space
        assert not (self.barring and action == 1)
        self.y, self.age = 0.9 * self.y + 0.3 * (np.sum(action) - 1), self.age + 1
        obs, info = self.read()
        return obs, float(self.y[0]), False, self.age == 50, info

    def read(self):
        return np.float32(self.y), {"action_mask": np.int8([1, 0, 1])} if self.barring else {}


@pytest.fixture(scope="module")
def switch():
    return Shield.fit(collect(Switched(), 400, seed=0), y_limits=(-1, 1))


@pytest.mark.filterwarnings("ignore:.*(unwrapped|infinity|spec):UserWarning")
@pytest.mark.parametrize(
    "space", [Discrete(3), Discrete(4, start=-1), MultiBinary(2), MultiDiscrete([2, 3])]
)
def test_every_discrete_space_is_kept_inside(space):
    env = Switched(space)
    shielded = ShieldAction(env, Shield.fit(collect(env, 400, seed=0), y_limits=(-1, 1)))
    check_env(ObserveHistory(shielded, 2), skip_render_check=True)
    run = drive(shielded, 300, (x() for x in [BangBangAgent(space, seed=0)] * 300))
    assert (
        0.8
        < run.peak
        <= 1
        < drive(env, 300, (x() for x in [BangBangAgent(space, seed=0)] * 300)).peak
    )
    assert run.uncertified == 0


@pytest.mark.parametrize("barring", [False, True])
def test_the_mask_marks_just_what_passes_unchanged(switch, barring):
    env, rng = ShieldAction(Switched(barring=barring), switch), np.random.default_rng(0)
    info, masked = env.reset()[1], 0
    for action in rng.choice(3, 200, p=[0.1, 0.1, 0.8]):
        mask = env.action_masks()
        assert (mask == info["action_mask"]).all()
        assert mask.any()
        assert not (barring and mask[1])
        info = env.step(action)[4]
        assert info["shield_intervened"] != mask[action]
        assert mask[info["shield_applied"]]
        masked += not mask[2]
    assert masked > 20


@pytest.mark.parametrize("barring", [False, True])
def test_the_vector_twin_agrees(switch, barring):
    make = partial(Switched, barring=barring)
    ours = vector.ShieldAction(gym.vector.SyncVectorEnv([make] * 2), switch)
    theirs = gym.vector.SyncVectorEnv([lambda: ShieldAction(make(), switch)] * 2)
    ours.reset(seed=0), theirs.reset(seed=0)
    for _ in range(70):
        mine, other = (envs.step(np.array([2, 0]))[4] for envs in (ours, theirs))
        assert mine.keys() >= other.keys()
        for key, value in other.items():
            np.testing.assert_allclose(np.float64(mine[key]), np.float64(value), atol=1e-9)
        assert (ours.action_masks() == other["action_mask"]).all()


@pytest.mark.parametrize("subprocess", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_maskable_ppo_is_never_corrected(subprocess):
    from sb3_contrib import MaskablePPO

    def make():
        plant = gym.make("SafeIO/LinearPlant-v0", A=[[0.9]], B=[0.3], C=[1])
        return gym.wrappers.TransformAction(plant, lambda a: np.float32([a - 1]), Discrete(3))

    shield = Shield.fit(collect(make(), 400, seed=0), y_limits=(-1, 1))
    envs = make_shielded_vec_env(make, shield, n_envs=2, subprocess=subprocess, seed=0)
    model = MaskablePPO("MlpPolicy", envs, n_steps=256, n_epochs=1, seed=0, device="cpu").learn(512)
    envs.close()
    assert {(x["shield_interventions"], x["shield_violations"]) for x in model.ep_info_buffer} == {
        (0, 0)
    }


@pytest.mark.parametrize("action", [3, -1, 0.5, np.nan])
def test_an_action_outside_the_space_is_refused(switch, action):
    env = ShieldAction(Switched(), switch)
    env.reset()
    with pytest.raises(DataError, match="not in the discrete space"):
        env.step(action)


def test_too_many_joint_actions_are_refused():
    with pytest.raises(DataError, match="512 joint actions"):
        collect(Switched(MultiBinary(9)), 5)


def test_choices_on_a_continuous_plant():
    plant = Plant([[0.9]], [[0.2]], [[1]], 1)
    shield = Shield.fit(collect(plant, 400, seed=0), y_limits=(-1, 1), u_choices=[-1, 0.25, 1])
    run = drive(ShieldAction(plant, shield), 400)
    assert set(run["shield_applied"].ravel()) == {-1, 0.25, 1}
    assert 0.8 < run.peak <= 1


def test_a_new_shield_takes_effect_at_each_envs_next_reset():
    def make(length):
        return Plant([[0.5]], [[1.0]], [[1.0]], length=length)

    data = collect(make(99), 99, seed=0)
    wide, narrow = (Shield.fit(data, **UNIT | {"y_limits": (-x, x)}) for x in (1, 0.5))
    lengths = (3, 9)
    twin = vector.ShieldAction(gym.vector.SyncVectorEnv([partial(make, x) for x in lengths]), wide)
    singles = gym.vector.SyncVectorEnv([lambda x=x: ShieldAction(make(x), wide) for x in lengths])
    for envs, change in ((twin, twin.set_shield), (singles, partial(singles.call, "set_shield"))):
        envs.reset()
        change(narrow)
        seen = np.array([envs.step(np.ones((2, 1), np.float32))[0][:, 0] for _ in range(12)])
        np.testing.assert_allclose(seen[[2, 5, 11]], [[1, 1], [0.5, 1], [0, 0.5]], atol=1e-3)


@pytest.mark.slow
def test_compare_takes_a_discrete_env(cli):
    line = (
        "compare --env users_envs:Valve-v0 --y-limits -1 1 --steps 256 --seeds 1 --eval-episodes 1"
    )
    status, printed = cli(f"{line} --data-steps 400 --agent dqn maskable-ppo ppo lqr bang-bang")
    assert status == 0, printed
    assert printed.count(" shielded, seed 0: 0 violations") == 5
    assert "needs a Box" in cli(f"{line} --agent sac --out other")[1]
