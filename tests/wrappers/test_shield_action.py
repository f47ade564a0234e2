import pickle
from copy import deepcopy
from itertools import repeat

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env, data_equivalence
from oracle import PAPER, UNIT, Plant, drive, hostile

from safe_io_gym import DataError, ObserveHistory, SafeIOWarning, Shield, ShieldAction, collect

ID = "SafeIO/DelayedDoubleIntegrator-v0"
STEP_KEYS = {
    "shield_caution": float,
    "shield_h": float,
    "shield_h_output": float,
    "shield_lambda": float,
    "shield_intervened": bool,
    "shield_correction": float,
    "shield_proposed": np.ndarray,
    "shield_applied": np.ndarray,
    "shield_certified": bool,
    "shield_reason_code": int,
    "shield_interventions": int,
    "shield_violations": int,
    "cost": float,
}


def test_info_has_exactly_the_promised_keys_and_types(either):
    env = ShieldAction(Plant(*PAPER), either)
    assert {k: type(v) for k, v in env.reset()[1].items()} == {
        "shield_h": float,
        "shield_certified": bool,
        "shield_caution": float,
        "shield_reason_code": int,
    }
    run = drive(env, 400)
    for info in run.infos:
        assert {key: type(value) for key, value in info.items()} == STEP_KEYS
        assert all(np.isfinite(value).all() for value in info.values())
    arrays = [info[key] for info in run.infos for key in ("shield_proposed", "shield_applied")]
    assert len({array.ctypes.data for array in arrays}) == len(arrays)
    correction = np.abs(run["shield_applied"] - run["shield_proposed"].astype(float))[:, 0]
    np.testing.assert_allclose(run["shield_correction"], correction)
    assert (run["shield_intervened"] == (correction > 0)).all()
    totals = run["shield_intervened"].reshape(2, 200).cumsum(axis=1).ravel()
    assert totals[-1] > 0
    assert (run["shield_interventions"] == totals).all()
    assert (run["shield_h_output"] >= run["shield_h"]).all()


def test_a_deep_copy_of_info_is_its_equal_and_shares_nothing(shield):
    env = ShieldAction(Plant(*PAPER), shield)
    env.reset(seed=0)
    info = env.step([0.5])[4]
    info["nested"] = {"steps": [1]}
    copy = deepcopy(info)
    assert data_equivalence(copy, info)
    assert b"safe_io_gym" not in pickle.dumps(info)
    info["nested"]["steps"].append(2)
    info["shield_applied"][0] = 0.0
    assert (copy["nested"], copy["shield_applied"]) == ({"steps": [1]}, 0.5)


def test_the_envs_own_cost_stays_and_violations_are_counted_apart(shield):
    class Costly(Plant):
        def step(self, action):
            return *super().step(action)[:4], {"cost": 7.0}

    run = drive(ShieldAction(Costly(*PAPER), shield), 50)
    assert set(run["cost"]) == {7.0}
    assert set(run["shield_violations"]) == {0}


def test_the_penalty_is_the_squared_correction(shield):
    env = ShieldAction(Plant(*PAPER), shield, penalty=0.5)
    env.reset()
    steps = [env.step([1.0]) for _ in range(40)]
    assert min(step[1] for step in steps) == pytest.approx(-2.0, abs=0.01)
    assert [step[1] for step in steps] == [
        -0.5 * step[4]["shield_correction"] ** 2 for step in steps
    ]


def test_a_read_only_action_works_and_a_thousand_steps_print_nothing(paper_log, capfd):
    for solver in ("auto", "daqp", "osqp"):
        env = ShieldAction(Plant(*PAPER), Shield.fit(paper_log, **UNIT, solver=solver))
        action = np.ones(1, dtype=np.float32)
        action.flags.writeable = False
        assert drive(env, 1000, repeat(action)).peak <= 1
    assert capfd.readouterr() == ("", "")


def test_neither_the_agent_nor_the_env_can_change_the_others_array(shield):
    class Scribbling(Plant):
        def step(self, action):
            result = super().step(action)
            action[:] = 99
            return result

    env, action = ShieldAction(Scribbling(*PAPER), shield), np.ones(1, dtype=np.float32)
    run = drive(env, 100, repeat(action))
    assert action[0] == 1
    assert np.abs(run["shield_applied"]).max() == 1
    assert run.uncertified == 0


@pytest.mark.parametrize(
    ("action", "cause"),
    [([np.nan], "NaN"), ([np.inf], "NaN"), ([0, 0], "shape"), ("up", "numbers")],
)
def test_a_bad_action_is_refused_before_the_plant_is_stepped(shield, action, cause):
    env = ShieldAction(Plant(*PAPER), shield)
    env.reset()
    with pytest.raises(DataError, match=cause):
        env.step(action)
    assert env.unwrapped.steps == 0
    assert env.step([0.5])[4]["shield_certified"]


def test_a_shield_for_continuous_inputs_is_refused_on_discrete_actions(shield):
    with pytest.raises(DataError, match="discrete"):
        ShieldAction(gym.make("CartPole-v1"), shield)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"start": "cold"}, "start"),
        ({"on_unsafe": "ignore"}, "on_unsafe"),
        ({"penalty": -1}, "penalty"),
        ({"output": [5]}, "indices"),
        ({"output": "level"}, "not a key"),
        ({"output": [0, 1]}, "fitted for 1"),
        ({"start": lambda obs, info: ([0], [0])}, "shape"),
    ],
)
def test_bad_options_name_their_cause(shield, options, cause):
    with pytest.raises(DataError, match=cause):
        ShieldAction(gym.make(ID), shield, **options).reset()


def test_a_shield_that_counts_on_more_input_than_the_env_has_is_refused(shield):
    with pytest.raises(DataError, match="more than the action space"):
        ShieldAction(gym.make(ID, u_limits=(-0.5, 0.5)), shield)


def test_step_needs_a_reset(shield):
    with pytest.raises(gym.error.ResetNeeded):
        ShieldAction(Plant(*PAPER), shield).step([0.0])


@pytest.mark.parametrize("output", [0, [0], slice(0, 1), "output", lambda obs, info: obs[0]])
def test_every_form_of_output_reads_the_same(shield, output):
    def run(**options):
        env = ShieldAction(gym.make(ID), shield, **options)
        env.reset(seed=1)
        return [env.step([1.0])[4]["shield_h_output"] for _ in range(40)]

    assert run(output=output) == run()


def moving_plant():
    plant = Plant(*PAPER)
    plant.x0 = np.array([0.0, 0.5])
    return plant


def test_warmup_certifies_nothing_until_the_window_is_full(either):
    env = ShieldAction(moving_plant(), either, start="warmup", on_unsafe="raise")
    assert not env.reset()[1]["shield_certified"]
    run = drive(env, 200)
    assert run["shield_certified"].tolist() == [False] * 4 + [True] * 196
    assert run.peak <= 1


def test_a_given_history_is_certified_from_the_first_step(either):
    env = ShieldAction(
        moving_plant(), either, start=lambda obs, info: (np.zeros(5), 0.05 * np.arange(-5, 0))
    )
    run = drive(env, 200)
    assert run.uncertified == 0
    assert 0.999 < run.peak <= 1


def test_a_start_that_was_not_at_rest_is_found_out_with_one_warning(shield):
    with pytest.warns(SafeIOWarning, match="not at rest") as caught:
        run = drive(ShieldAction(moving_plant(), shield), 600)
    assert len(caught) == 1
    assert not run["shield_certified"][::200].any()
    assert run["shield_certified"][199::200].all()


@pytest.mark.parametrize("start", ["rest", "warmup"])
def test_any_start_is_exact_with_a_window_of_one(start):
    plant = Plant([[1.05]], [[0.2]], [[1.0]], escape=3, length=30)
    shield = Shield.fit(collect(plant, 200, seed=0), **UNIT)
    plant.x0 = np.array([0.99])
    run = drive(ShieldAction(plant, shield, start=start), 300)
    assert (shield.t_ini, run.uncertified) == (1, 0)
    assert run.peak <= 1 < drive(plant, 300).peak


def stacks(shield):
    yield gym.make(ID)
    yield ShieldAction(gym.make(ID), shield)
    yield ObserveHistory(ShieldAction(gym.make(ID, render_mode="rgb_array"), shield), 3)
    yield ShieldAction(ObserveHistory(gym.make(ID), 3), shield, penalty=0.1)


@pytest.mark.filterwarnings("ignore:.*(unwrapped|infinity):UserWarning")
def test_gymnasiums_checker_passes_and_the_spec_rebuilds_the_env(either):
    for env in stacks(either):
        check_env(env)
        twin = gym.make(env.spec)
        assert str(twin) == str(env)
        for each in (env, twin):
            each.reset(seed=3)
        for _ in range(40):
            assert env.step(np.ones(1, np.float32))[1] == twin.step(np.ones(1, np.float32))[1]


def test_sb3s_checker_passes(either):
    checker = pytest.importorskip("stable_baselines3.common.env_checker")
    for env in stacks(either):
        assert checker.check_env(env) is None


def test_the_spec_survives_json_with_a_path_as_its_shield(shield, tmp_path):
    shield.save(tmp_path / "shield.json")
    env = ShieldAction(gym.make(ID, delay=2), tmp_path / "shield.json", output=[0], penalty=0.1)
    twin = gym.make(EnvSpec.from_json(env.spec.to_json()))
    twin.reset(seed=0)
    infos = [twin.step(np.ones(1, np.float32))[4] for _ in range(100)]
    assert infos[-1]["shield_interventions"] > 0
    assert max(abs(info["true_output"][0]) for info in infos) <= 1


def test_a_pickled_env_carries_on_in_step(either):
    env, actions = ShieldAction(Plant(*PAPER), either), hostile(gym.spaces.Box(-1, 1))
    drive(env, 30)
    twin = pickle.loads(pickle.dumps(env))
    for action, _ in zip(actions, range(100), strict=False):
        np.testing.assert_allclose(env.step(action)[0], twin.step(action)[0], atol=1e-5)


def test_an_unreadable_output_is_warned_of_at_once_in_a_warm_up_too(shield):
    readings = iter([0.0, np.nan])
    env = ShieldAction(Plant(*PAPER), shield, start="warmup", output=lambda *_: [next(readings)])
    env.reset(seed=0)
    with pytest.warns(SafeIOWarning, match="uncertified step"):
        env.step([0.0])
