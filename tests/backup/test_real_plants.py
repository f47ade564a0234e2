"""Slew limits, disturbances, wild readings and short noisy logs."""

import random

import gymnasium as gym
import numpy as np
import pytest
from oracle import PAPER, UNIT, Plant, drive, uniform

from safe_io_gym import DataError, Dataset, SafeIOWarning, Shield, ShieldAction, collect
from safe_io_gym._data.dataset import assemble, starts_of
from safe_io_gym.agents import BangBangAgent, RandomAgent

quiet = pytest.mark.filterwarnings("ignore::safe_io_gym.SafeIOWarning")


def largest_change(run):
    return np.abs(np.diff(run["shield_applied"][:, 0].astype(float), prepend=0)).max()


@pytest.mark.parametrize(
    "method", [pytest.param("maximal", marks=pytest.mark.slow), "predictive", "backup"]
)
def test_slew_limits_hold_inside_the_set_and_in_recovery(paper_log, method, tmp_path):
    Shield.fit(paper_log, **UNIT, du_limits=(-0.2, 0.2), method=method).save(tmp_path / "a.json")
    plant = Plant(*PAPER, length=1500)
    env = ShieldAction(plant, tmp_path / "a.json")
    run = drive(env, 1500)
    assert largest_change(run) <= 0.2
    assert 0.95 <= run.peak <= 1
    assert run.uncertified == 0
    plant.x0 = [0.9, 1.0]
    with pytest.warns(SafeIOWarning, match="uncertified"):
        run = drive(env, 100)
    assert largest_change(run) <= 0.2
    assert run.peak > 1


@pytest.mark.parametrize("method", ["auto", "predictive", "backup"])
def test_a_room_is_kept_under_hostile_weather(method):
    fair, hostile = (gym.make("SafeIO/HeatedRoom-v0", weather=x) for x in ("days", "hostile"))
    data, limits = collect(fair, 2000, seed=0), fair.unwrapped.y_limits
    shield = Shield.fit(data, y_limits=limits, disturbances=[1, 2], method=method)
    blind = Shield.fit(
        assemble(data.u, data.y[:, :1], starts_of(data)), u_limits=(0, 4), y_limits=(18, 24)
    )
    assert np.ptp(shield._core.usable_range(), axis=0)[0] > 1.5 * np.ptp(blind._core.usable_range())
    for env, safe in ((hostile, False), (ShieldAction(hostile, shield), True)):
        agent, infos = BangBangAgent(env.action_space, seed=0), []
        for episode in range(10):
            env.reset(seed=episode)
            infos += [env.step(agent())[4] for _ in range(100)]
        assert all(18 <= info["true_output"][0] <= 24 for info in infos) == safe
    assert all(info["shield_certified"] for info in infos)
    with pytest.warns(SafeIOWarning, match="disturbance output 1 is outside"):
        assert not shield.start([21, 0, 0]).step(2, [21, -9, 0]).certified


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"du_limits": (0, 1)}, "low < 0 < high"),
        ({"du_limits": (-1, 1), "t_ini": 1}, "t_ini"),
        ({"disturbances": [0]}, "every output"),
        ({"disturbances": [3]}, "disturbances"),
        ({"u_choices": [1, 1]}, "all different"),
    ],
)
def test_bad_options(paper_log, options, cause):
    with pytest.raises(DataError, match=cause):
        Shield.fit(paper_log, **UNIT, **options)


@pytest.mark.parametrize("row", [3, 200, 397])
def test_a_glitch_is_named_and_left_out(row):
    data = collect(Plant([[0.8]], [[0.4]], [[1]], noise=uniform(0.002), length=400), 400, seed=0)
    with pytest.warns(SafeIOWarning, match=f"in row {row},.*left out"):
        shield = Shield.fit(
            Dataset(data.u, data.y + 0.6 * (np.arange(400) == row)[:, None]), **UNIT
        )
    assert shield.predictor.noise_bound < 0.01


def test_a_real_shove_is_named_and_kept():
    data = collect(Plant([[0.8]], [[0.4]], [[1]], noise=uniform(0.002), length=400), 400, seed=0)
    shove = np.append(np.zeros(200), 0.1 * 0.8 ** np.arange(200))[:, None]
    with pytest.warns(SafeIOWarning, match="in row 200,.*was kept"):
        assert Shield.fit(Dataset(data.u, data.y + shove), **UNIT).predictor.noise_bound > 0.1


class Board(gym.Env):
    action_space = gym.spaces.Box(0, 100, (2,))
    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,))

    def reset(self, *, seed=None, options=None):
        random.seed(seed)
        self.lab, self.time = pytest.importorskip("tclab").TCLabModel(synced=False), 0.0
        for _ in range(100):  # to start between the limits
            obs = self.step([40, 40])[0]
        return obs, {}

    def step(self, action):
        self.lab.Q1(float(action[0])), self.lab.Q2(float(action[1]))
        self.time += 10
        self.lab.update(self.time)
        return np.float32([self.lab.T1, self.lab.T2]), 0.0, False, False, {}


@quiet
@pytest.mark.parametrize("method", ["auto", "backup"])
def test_the_tclab_simulator_from_300_samples(method):
    data = collect(Board(), 300, seed=0, policy=RandomAgent(Board.action_space, hold=8, seed=0))
    shield = Shield.fit(data, y_limits=([38, 33], [55, 47]), method=method)
    for env, safe in ((Board(), False), (ShieldAction(Board(), shield), True)):
        agent = BangBangAgent(env.action_space, hold=40, seed=0)
        env.reset(seed=1)
        y = np.array([env.step(agent())[0] for _ in range(1500)])
        assert ((y >= [38, 33]) & (y <= [55, 47])).all() == safe
    assert np.ptp(y[:, 0]) > 13


MEASURED = {
    "heating_system.dat": (1, 2),
    "hairdryer.mat": (0, 1),
    "tclab_mimo_3s.txt": ([1, 2], [3, 4]),
    "tclab_mimo_noheader.csv": ([1, 2], [3, 4]),
    "cstr.dat": (1, [2, 3]),
}


@quiet
@pytest.mark.slow
@pytest.mark.parametrize("name", MEASURED)
def test_a_measured_log_gives_a_shield_at_its_own_range(real_logs, name):
    data = Dataset.read(real_logs / name, inputs=MEASURED[name][0], outputs=MEASURED[name][1])
    limits = {
        f"{x}_limits": (getattr(data, x).min(axis=0), getattr(data, x).max(axis=0)) for x in "uy"
    }
    cut = int(0.7 * len(data))
    shield = Shield.fit(Dataset(data.u[:cut], data.y[:cut]), **limits)
    xi = np.array(
        [
            np.append(data.u[t - shield.t_ini : t], data.y[t - shield.t_ini : t])
            for t in range(cut, len(data))
        ]
    )
    # The limits are the log's extremes, and no state within one reading's error of those is safe.
    room = np.abs(data.y[cut - 1 : -1, None] - limits["y_limits"]).min(axis=1)
    inside = np.mean(shield.h(xi[(room > shield.predictor.noise_bound).all(axis=1)]) >= 0)
    assert inside >= (1 / 3 if "noheader" in name else 1 / 2)  # that one ends driving at both
    past = np.abs(shield.predict(xi) - data.y[cut:]) > shield.predictor.noise_bound
    assert past.mean() <= shield._core.exceedance(shield._evidence.windows)
