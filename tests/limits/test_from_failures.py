"""A limit that is learned from the env's own signal of failure."""

import gymnasium as gym
import numpy as np
import pytest
from oracle import LAG, Plant, drive

from safe_io_gym import DataError, Dataset, Shield, ShieldAction, assess, collect, learn_shield
from safe_io_gym._limits.outputs import parse_outputs
from safe_io_gym._methods import with_learned_limit
from safe_io_gym.agents import RandomAgent
from safe_io_gym.wrappers import vector


def fragile(escape=1.0):
    return Plant(*LAG, escape=escape, length=50)


def held(env):
    return RandomAgent(env.action_space, hold=8, seed=0)


@pytest.fixture(scope="module")
def learned():
    env = fragile()
    return Shield.fit(collect(env, 3000, unsafe="terminated", policy=held(env), seed=0))


def test_the_limit_is_learned_saved_and_shown(learned, cli):
    learned.save("shield.json")
    assert 0.9 < drive(ShieldAction(fragile(), "shield.json"), 2000).peak <= 1
    printed = " ".join(cli("inspect shield.json")[1].split())
    assert "unsafe unless y[0] <= 0.9" in printed
    assert "on held-out episodes it missed" in printed


@pytest.mark.filterwarnings("ignore::safe_io_gym.SafeIOWarning")
def test_counts_go_by_the_envs_signal_and_not_by_the_learned_limit(learned):
    assert assess(fragile(0.5), learned, lambda _: [1.0], episodes=5).failures == 5
    jumpy = fragile(np.inf)
    jumpy.x0 = [1.5]
    assert assess(jumpy, learned, episodes=5).failures == 0
    single = ShieldAction(fragile(0.5), learned)
    assert drive(single, 200)["cost"].sum() > 3
    batch = vector.ShieldAction(gym.vector.SyncVectorEnv([lambda: fragile(0.5)] * 2), learned)
    batch.reset(seed=0)
    steps = [batch.step(np.ones((2, 1))) for _ in range(30)]
    assert sum(x[4]["cost"].sum() for x in steps) == sum(x[2].sum() for x in steps) > 3
    assert min(single.shield.caution, batch.shield.caution) > 0


@pytest.mark.slow
def test_learn_shield_needs_nothing_else_and_spends_few_failures():
    ends = []
    env = gym.wrappers.TransformReward(fragile(), lambda _: ends.append(env.unwrapped.y) or 0.0)
    shield = learn_shield(env, unsafe="terminated", steps=20_000, risk=0.05, seed=0)
    assert shield.assessment.bound < 0.05
    assert 0 < np.sum(np.abs(ends) > 1) < 100
    assert 0.8 < drive(ShieldAction(fragile(), shield), 2000).peak <= 1


def limit_of(y, failed):
    data = Dataset.concat(map(Dataset, *(np.split(x, 50) for x in (y[:, 0], y, failed))))
    return with_learned_limit(data, parse_outputs(y, {}))[0]


def test_a_round_obstacle_is_learned_too():
    y, new = np.random.default_rng(0).uniform(-1, 1, (2, 5000, 2))
    limit = limit_of(y, np.hypot(*y.T) < 0.5)
    barred = limit.margins(new).min(axis=1) < 0
    assert barred[np.hypot(*new.T) < 0.48].all()
    assert not barred[np.hypot(*new.T) > 0.56].any()


def test_a_hard_stop_that_leads_to_failures_gets_a_bound():
    y = np.random.default_rng(0).normal(0, 0.35, (5000, 3))
    y[:, 0] = y[:, 0].clip(-1, 1)
    assert len(limit_of(y, y[:, 1] > 0.8).names) == 1
    y[np.flatnonzero(y[:, 0] == 1)[::2], 1] = 0.9
    y[10:5000:500] = 1, 0.9, 0
    assert limit_of(y, y[:, 1] > 0.8).names[1:] == ("unsafe unless y[0] <= 0.9",)


def test_failures_that_the_outputs_do_not_explain_are_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(DataError, match="A signal is missing"):
        limit_of(rng.normal(size=(2000, 2)), rng.random(2000) < 0.05)
    with pytest.raises(DataError, match="the log has no failure"):
        limit_of(rng.normal(size=(2000, 2)), np.zeros(2000))


def test_a_files_flags_serve_as_unsafe_but_not_as_an_output(cli, tmp_path):
    env = Plant(*LAG, length=10**6)
    data = collect(env, 2000, policy=held(env), seed=0)
    table = np.hstack([data.u, data.y, data.y > 1])
    np.savetxt(tmp_path / "log.csv", table, delimiter=",", header="u,y,trip", comments="")
    fit = "fit log.csv --inputs u --u-limits -1 1 -o shield.json --outputs y"
    status, printed = cli(fit, "trip", "--constraint", "trip <= 0.5")
    assert status == 1
    assert "--unsafe" in printed
    assert cli(fit, "--unsafe", "trip")[0] == 0
    run = drive(ShieldAction(Plant(*LAG), "shield.json", unsafe=lambda y, *_: y[0] > 1), 1000)
    assert 0.9 < run.y.max() <= 1
