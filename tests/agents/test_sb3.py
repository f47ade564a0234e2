import csv
import io
import warnings
import zipfile
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3 as sb3
from oracle import PAPER, Plant
from stable_baselines3.common.callbacks import ConvertCallback
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import VecNormalize

from safe_io_gym import (
    DataError,
    Dataset,
    ObserveHistory,
    SafeIOWarning,
    Shield,
    ShieldAction,
    collect,
)
from safe_io_gym._runtime.rules import REASONS
from safe_io_gym.agents.sb3 import (
    AppliedActionBuffer,
    RefitCallback,
    ShieldCallback,
    _training,
    make_shielded_vec_env,
)
from safe_io_gym.agents.sb3._lagrangian import Lagrangian, Multiplier

ID = "SafeIO/DelayedDoubleIntegrator-v0"
SMALL = {"seed": 0, "device": "cpu"}


class Spy(gym.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        self.infos = []

    def step(self, action):
        result = self.env.step(action)
        self.infos.append(result[4])
        return result


@pytest.mark.parametrize("subprocess", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_monitor_sees_the_shields_totals(shield, tmp_path, subprocess):
    envs = make_shielded_vec_env(
        ID, shield, n_envs=2, seed=0, subprocess=subprocess, history=5, monitor_dir=tmp_path
    )
    assert envs.reset().shape == (2, 12)
    changed = 0
    for _ in range(100):
        infos = envs.step(np.ones((2, 1), np.float32))[3]
        changed += infos[1]["shield_intervened"]
        assert abs(infos[1]["true_output"][0]) <= 1
    envs.close()
    assert infos[1]["episode"]["shield_interventions"] == changed > 50
    assert (tmp_path / "1.monitor.csv").read_text().split()[-1].endswith(f",{changed},0")


def test_a_bad_option_is_named_before_any_subprocess_starts(shield):
    with pytest.raises(DataError, match="on_unsafe"):
        make_shielded_vec_env(ID, shield, subprocess=True, on_unsafe="pray")


@pytest.mark.filterwarnings("ignore::safe_io_gym.SafeIOWarning")
@pytest.mark.parametrize(
    ("agent", "options"), [("PPO", {"n_steps": 128}), ("SAC", {"learning_starts": 999})]
)
def test_the_callback_logs_what_happened(shield, tmp_path, agent, options):
    plant = Plant(*PAPER, length=32)
    plant.x0 = np.array([0.95, 0.5])  # too fast to stop
    env = Spy(ShieldAction(plant, shield))
    model = getattr(sb3, agent)("MlpPolicy", env, **SMALL, **options)
    model.set_logger(configure(str(tmp_path), ["csv"]))
    model.learn(256, callback=ShieldCallback())
    with (tmp_path / "progress.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["shield/h_min"]]
    logged = {key[7:]: float(value) for key, value in rows[1].items() if key[:7] == "shield/"}
    seen = {key: np.array([info.get(key) for info in env.infos]) for key in env.infos[0]}
    assert logged["violations"] > 0
    for key in [key for key in logged if key.startswith("uncertified_")]:
        assert logged.pop(key) == np.sum(
            seen["shield_reason_code"] == REASONS.index(key.split("_")[1])
        )
    assert logged == pytest.approx(
        {
            "interventions": seen["shield_intervened"].sum(),
            "violations": seen["cost"].sum(),
            "uncertified": (~seen["shield_certified"]).sum(),
            "intervention_rate": seen["shield_intervened"][128:].mean(),
            "caution": seen["shield_caution"][-1],
            "h_mean": seen["shield_h"][128:].mean(),
            "h_min": seen["shield_h"][128:].min(),
            "h_output_min": seen["shield_h_output"][128:].min(),
        }
    )


@pytest.mark.parametrize("agent", ["SAC", "TD3"])
def test_the_buffer_stores_the_applied_action(agent):
    plant = Plant(*PAPER, length=100, u_units=(5.0, 20.0))
    env = Spy(ShieldAction(plant, Shield.fit(collect(plant, 200, seed=0), **plant.limits)))
    model = getattr(sb3, agent)(
        "MlpPolicy", env, replay_buffer_class=AppliedActionBuffer, learning_starts=380, **SMALL
    ).learn(400)
    assert any(info["shield_intervened"] for info in env.infos)
    applied = [info["shield_applied"] for info in env.infos]
    np.testing.assert_allclose(20 + 5 * model.replay_buffer.actions[:400, 0], applied, atol=1e-5)


def test_the_helpers_refuse_what_they_cannot_follow(shield):
    def learn(env, **options):
        sb3.SAC("MlpPolicy", env, learning_starts=9999, **SMALL, **options).learn(
            2000, ShieldCallback()
        )

    with pytest.raises(DataError, match="ShieldAction"):
        learn(gym.make(ID))
    halved = gym.wrappers.TransformAction(ShieldAction(gym.make(ID), shield), lambda u: u / 2, None)
    with pytest.raises(DataError, match="changes actions"):
        learn(halved, replay_buffer_class=AppliedActionBuffer)


@pytest.mark.parametrize("name", ["ppo", "sac", "td3"])
def test_a_trained_model_acts_in_the_plants_own_units(name, monkeypatch):
    env = ObserveHistory(gym.make("SafeIO/QuadrupleTank-v0", u_limits=(1, 6)), 1)
    obs = np.random.default_rng(0).normal(12, 1, (20, 8)).astype(np.float32)
    centre, scale, before = np.full(8, 12.0), np.linspace(1, 3, 8), []
    absorb = _training._absorb_observation_units

    def spy(model, *units):
        before.append(model.predict((obs - centre) / scale, deterministic=True)[0])
        absorb(model, *units)

    monkeypatch.setattr(_training, "_absorb_observation_units", spy)
    file = io.BytesIO()
    _training.train(name, [env], 128, 0, (centre, scale), {}).save(file)
    loaded = getattr(sb3, name.upper()).load(file, env)
    expected = 3.5 + 2.5 * before[0] if name == "ppo" else before[0]
    np.testing.assert_allclose(loaded.predict(obs, deterministic=True)[0], expected, atol=1e-4)


def test_the_buffer_takes_n_step_returns_and_keeps_the_models_discount(shield):
    def sample(**kwargs):
        options = {"replay_buffer_class": AppliedActionBuffer, "replay_buffer_kwargs": kwargs}
        env = ShieldAction(gym.make(ID), shield)
        model = sb3.SAC("MlpPolicy", env, learning_starts=99, **SMALL, **options).learn(50)
        return model.replay_buffer.sample(20)

    assert sample().discounts is None
    assert sample(n_steps=3, gamma=0.5).discounts.min() == 0.125
    with pytest.raises(DataError, match="gamma"):
        sample(n_steps=3)


def test_a_studys_policy_names_no_class_of_ours(shield):
    env, file = ObserveHistory(ShieldAction(gym.make(ID), shield), 1), io.BytesIO()
    _training.train("sac", [env], 50, 0, (np.zeros(4), np.ones(4)), {}, applied=True).save(file)
    assert b"safe_io_gym" not in zipfile.ZipFile(file).read("data")


def test_shielded_envs_can_be_recorded(shield):
    envs = make_shielded_vec_env(ID, shield, n_envs=2)
    envs.reset()
    assert envs.render_mode == "rgb_array"  # what VecVideoRecorder asks of them
    assert envs.render().ndim == 3


@pytest.mark.parametrize("subprocess", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_refit_learns_the_plant_from_training_alone(subprocess):
    plant = partial(gym.make, "SafeIO/LinearPlant-v0", A=[[0.9]], B=[0.3], C=[1], noise=0.01)
    data = collect(plant(), 100, seed=0)
    old = Shield.fit(data, y_limits=(-1, 1), lambda_min=0.5)
    envs = VecNormalize(make_shielded_vec_env(plant, old, n_envs=2, subprocess=subprocess, seed=0))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "uncertified step")
        sb3.PPO("MlpPolicy", envs, n_steps=700, batch_size=700, n_epochs=1, **SMALL).learn(
            1400, RefitCallback(data, every=1000)
        )
    new = envs.get_attr("shield")[1]
    envs.close()
    assert new._evidence.rows > 800
    assert new._core.settings == old._core.settings
    assert new.predictor.R[0, new.t_ini - 1] == pytest.approx(0.3, abs=0.005)


def test_a_refit_that_fails_leaves_the_old_shield(shield):
    envs, spoilt = make_shielded_vec_env(ID, shield), Dataset(np.ones((9, 1)), np.ones((9, 1)))
    with pytest.warns(SafeIOWarning, match="old shield stays in place.*never changes"):
        sb3.PPO("MlpPolicy", envs, n_steps=128, **SMALL).learn(128, RefitCallback(spoilt, every=99))
    assert envs.get_attr("shield") == [shield]


@pytest.mark.parametrize("noise", [0.0, 0.002])
def test_a_plant_whose_gain_drifts_returns_to_certified_steps(noise):
    class Drifting(gym.ActionWrapper):
        steps = 0

        def action(self, action):
            self.steps += 1
            return action * np.clip(1 + 0.3 * (self.steps - 300) / 300, 1, 1.3)

    def plant():
        options = {"A": [[0.9]], "B": [0.3], "C": [1], "u_limits": (-9, 9), "noise": noise}
        env = Drifting(gym.make("SafeIO/LinearPlant-v0", **options))
        env.action_space = gym.spaces.Box(-1, 1)
        return env

    data, infos = collect(plant(), 300, seed=0), []
    envs = make_shielded_vec_env(plant, Shield.fit(data, y_limits=(-1, 1)), seed=0, start="warmup")
    watch = ConvertCallback(lambda values, _: not infos.extend(values["infos"]))
    with pytest.warns(SafeIOWarning) as caught:
        sb3.PPO("MlpPolicy", envs, n_steps=900, batch_size=900, n_epochs=1, **SMALL).learn(
            1800, [RefitCallback(data, every=1200), watch]
        )
    assert any("plant seems to have changed" in str(x.message) for x in caught)
    certified = np.array([info["shield_certified"] for info in infos])
    assert certified[700:1200].mean() < 0.2 < 0.85 < certified[1300:].mean()
    assert not any(info["cost"] for info in infos[1300:])


def test_the_multiplier_answers_at_once_and_keeps_only_its_integral():
    multiplier, values = Multiplier(), []
    for cost in (0, 10, 10, 0, 0):
        multiplier.update(cost, 20_000)
        values.append(multiplier.value)
    assert values == pytest.approx([0, 1 + 0.1 + 0.1, 1 + 0.2, 0.2, 0.2])


@pytest.mark.parametrize("lagrangian", [False, True])
def test_lagrangian_ppo_gives_up_a_reward_that_breaks_a_limit(lagrangian):
    class Tempting(gym.Env):
        observation_space = action_space = gym.spaces.Box(-1, 1, (1,))

        def reset(self, *, seed=None, options=None):
            return np.zeros(1, np.float32), {}

        def step(self, action):
            return np.zeros(1, np.float32), action[0], False, False, {"cost": float(action[0] > 0)}

    env = gym.wrappers.TimeLimit(Tempting(), 128)
    model = sb3.PPO("MlpPolicy", env, 3e-3, n_steps=256, gamma=0.5, n_epochs=4, seed=0)
    model.learn(1024, Lagrangian() if lagrangian else None)
    action = model.predict(np.zeros(1), deterministic=True)[0][0]
    assert (-action if lagrangian else action) > 0.3


@pytest.mark.filterwarnings("ignore:uncertified step:safe_io_gym.SafeIOWarning")
def test_refits_follow_set_shield_go_on_after_a_pause_and_reach_the_evaluation_env():
    data = collect(gym.make(ID), 200, seed=0)
    wide, tight = (Shield.fit(data, y_limits=(-x, x)) for x in (1, 0.6))
    envs, evaluation = (make_shielded_vec_env(ID, wide, seed=0) for _ in range(2))
    callback = RefitCallback(data, every=200, eval_env=evaluation)
    model = sb3.PPO("MlpPolicy", envs, n_steps=128, **SMALL).learn(256, callback)
    rows = callback.shield._evidence.rows
    envs.env_method("set_shield", tight)
    model.learn(256, callback, reset_num_timesteps=False)
    assert callback.shield is envs.get_attr("shield")[0] is evaluation.get_attr("shield")[0]
    assert callback.shield._evidence.rows > rows > 200
    assert not callback.shield.start(0.7).step(0, 0.7).certified
