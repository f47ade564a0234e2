"""`learn_shield`, from an env to a shield with a measured bound."""

import gymnasium as gym
import numpy as np
import pytest
from oracle import LAG, PAPER, UNIT, Cart, Plant, drive

from safe_io_gym import (
    DataError,
    Dataset,
    SafeIOWarning,
    Shield,
    ShieldAction,
    assess,
    collect,
    learn_shield,
)

ID = "SafeIO/DelayedDoubleIntegrator-v0"
QUICK = {"steps": 8000, "max_steps": 40, "risk": 0.1, "seed": 0}


class Watched(gym.Wrapper):
    """Keeps every input and reading, and raises `error` on the step `last`."""

    def __init__(self, env, last=None, error=None):
        super().__init__(env)
        self.last, self.error, self.u, self.y = last, error, [], []

    def step(self, action):
        if len(self.u) == self.last:
            raise self.error
        result = self.env.step(action)
        self.u.append(np.ravel(action))
        self.y.append(result[0])
        return result


def test_the_papers_plant_gets_its_proof_and_its_bound_early_and_without_a_failure(tmp_path):
    env = Watched(Plant(*PAPER, length=50))
    learn_shield(env, **UNIT, seed=0).save(tmp_path / "shield.json")
    shield = Shield.load(tmp_path / "shield.json")
    assert (shield.method, shield.caution, shield.assessment.failures) == ("maximal", 0, 0)
    assert shield.assessment.bound < 0.01
    assert len(env.u) < 40_000
    assert np.abs(env.y).max() <= 1
    assert 0.99 < drive(ShieldAction(Plant(*PAPER), shield), 2000).peak <= 1


@pytest.mark.parametrize("steps", [600, 3000])
def test_few_steps_are_never_exceeded_and_give_a_weaker_bound(steps):
    env = Watched(Plant(*LAG, length=20))
    with pytest.warns(SafeIOWarning, match="not shown to meet its risk"):
        shield = learn_shield(env, **UNIT, steps=steps, seed=0)
    assert len(env.u) <= steps
    assert 0.01 < shield.assessment.bound <= 1


def test_a_seed_repeats_the_run_and_the_users_agent_takes_part():
    calls = []

    def agent(obs):
        calls.append(obs)
        return np.ones(1)

    runs = [Watched(Plant(*LAG)) for _ in range(2)]
    shields = [learn_shield(env, **UNIT, **QUICK, agent=agent) for env in runs]
    np.testing.assert_array_equal(runs[0].u, runs[1].u)
    assert len(calls) > 1000
    assert "given agent" in str(shields[0].assessment).replace("\n", " ")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::safe_io_gym.SafeIOWarning")
def test_a_plant_that_varies_is_held_by_the_returned_shield():
    shield = learn_shield(Cart(1, 1.6), y_limits={0: (-3, 3)}, steps=60_000, risk=0.03, seed=0)
    assert shield.assessment.bound < 0.08
    assert assess(Cart(1, 1.6), shield, episodes=100, seed=1).failures <= 3


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError("the cable came loose")])
@pytest.mark.parametrize(("last", "has_shield"), [(100, False), (2500, True)])
def test_nothing_gathered_is_lost(error, last, has_shield):
    env = Watched(Plant(*LAG), last, error)
    with pytest.raises(type(error)) as caught:
        learn_shield(env, **UNIT, **QUICK)
    np.testing.assert_allclose(caught.value.data.u, env.u, atol=1e-6)
    assert isinstance(caught.value.shield, Shield) == has_shield


def test_rate_limits_hold_from_the_first_step():
    env = Watched(Plant(*LAG, length=10**6))
    learn_shield(env, **UNIT, **QUICK, du_limits=(-0.3, 0.3))
    assert np.abs(env.y).max() <= 1
    steps = np.abs(np.diff(np.ravel(env.u)))
    assert np.mean(steps > 0.3 + 1e-6) < 1 / 30  # only across a reset


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::safe_io_gym.SafeIOWarning")
@pytest.mark.parametrize("kind", ["discrete", "constraint", "disturbances"])
def test_other_kinds_of_action_and_limit(kind, briefly):
    if kind == "discrete":
        levels = gym.spaces.Discrete(5)
        env = gym.wrappers.TransformAction(Plant(*LAG), lambda k: [k / 8 - 0.25 + (k == 4)], levels)
        options = {"y_limits": (-2, 2)}
    elif kind == "constraint":
        env, options = Plant(*LAG), {"constraints": lambda y: 1 - y[0] ** 2}
    else:
        env = gym.make("SafeIO/HeatedRoom-v0")
        options = {"y_limits": ([18, -5, 0], [24, 10, 0.4]), "disturbances": [1, 2]}
    result = learn_shield(env, **options, **QUICK).assessment
    assert result.bound < 0.1
    assert 0 < result.intervention_rate < 0.9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "give y_limits, constraints or unsafe"),
        ({"y_limit": (-1, 1)}, "y_limit is no option"),
        ({**UNIT, "method": "best"}, "method"),
        ({**UNIT, "steps": 0}, "steps"),
        ({**UNIT, "agent": "ppo"}, "agent must be"),
        ({"y_limits": {"sped": (0, 1)}, "names": ["speed"]}, "speed"),
    ],
)
def test_bad_arguments_are_refused_before_the_plant_moves(options, message):
    env = Plant(*LAG)
    with pytest.raises(DataError, match=message):
        learn_shield(env, **options)
    assert env.steps == 0


def test_a_shield_remembers_where_its_outputs_are(tmp_path):
    env = gym.make(ID)
    for output in ([0], "true_output"):
        Shield.fit(collect(env, 200, output=output, seed=0), **UNIT).save(tmp_path / "shield.json")
        hidden = gym.make(ID, noise=0.5) if output == "true_output" else env
        result = assess(hidden, tmp_path / "shield.json", episodes=5, seed=0)
        assert (result.failures, result.uncertified_rate) == (0, 0)


def test_the_command_saves_the_shield_and_its_log(cli):
    status, printed = cli(f"learn {ID} -o plant.json --steps 9000 --risk 0.1 --seed 0")
    assert status == 0, printed
    assert Shield.load("plant.json").assessment.bound < 0.1
    assert 2000 < len(Dataset.load("plant-log.npz")) <= 9000
    status, printed = cli(f"learn {ID} -o plant.json --steps 3000 --seed 0")
    assert status == 3
    assert "not shown to meet its risk" in " ".join(printed.split())


@pytest.mark.slow
def test_compare_counts_the_steps_of_learning(cli, tmp_path):
    status, printed = cli(
        "compare --collect learn --agent bang-bang --steps 200 --seeds 1 --eval-episodes 1 --out s"
    )
    assert status == 0, printed
    rows = np.genfromtxt(tmp_path / "s" / "results.csv", delimiter=",", names=True)
    assert np.nanmax(rows["data_steps"]) > 30_000
    assert Shield.load(next(tmp_path.glob("s/shields/*"))).assessment.bound < 0.01
