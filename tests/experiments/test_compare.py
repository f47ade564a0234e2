import csv
import json
import shutil
from html.parser import HTMLParser
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO

from safe_io_gym import ObserveHistory, Shield, ShieldAction
from safe_io_gym.envs import LinearPlant

QUICK = "compare --steps 400 --eval-episodes 2 --data-steps 200 "
OVEN = QUICK + "--agent bang-bang --seeds 1 --env users_envs:Oven-v0 --y-limits -inf 80 "


def rows(folder="runs/compare"):
    with Path(folder, "results.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def column(table, key, arm):
    return np.array([float(row[key]) for row in table if row["arm"] == arm])


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


def test_a_study_of_several_envs_agents_seeds_and_decay_rates(cli):
    status, printed = cli(
        QUICK + "--agent bang-bang lqr --seeds 2 --lambda-min 1 0.1 --penalty 0.5 "
        "--env SafeIO/DelayedDoubleIntegrator-v0 --env SafeIO/LinearPlant-v0 --env-kwargs",
        json.dumps({"A": 0.9, "B": 0.3, "C": 1}),
    )
    table = rows()
    assert (status, len(table), len({row["run"] for row in table})) == (0, 40, 40)
    assert "Data collection" in printed
    for arm in ("shielded", "penalty"):
        for key in ("train_violations", "train_uncertified", "eval_violations"):
            assert not column(table, key, arm).any()
        assert column(table, "train_interventions", arm).any()
    # A fixed policy ignores the penalty, and returns leave it out.
    assert (
        column(table, "eval_return", "penalty").tolist()
        == column(table, "eval_return", "shielded").tolist()
    )
    hostile = [row for row in table if row["agent"] == "bang-bang"]
    assert column(hostile, "train_violations", "unshielded").min() > 50
    assert column(hostile, "eval_violations_shield_off", "shielded").all()
    assert not column(table, "eval_violations_shield_on", "unshielded").any()
    assert column(table, "data_violations", "shielded").any()
    page = Page("runs/compare/report.html")
    sources = [attrs["src"] for tag, attrs in page.tags if "src" in attrs]
    assert [source[:22] for source in sources] == ["data:image/png;base64,"] * 5
    assert "±" in page.text


@pytest.mark.slow
def test_every_learner_trains_and_repeats_with_its_seed_in_any_number_of_jobs(cli):
    line = (
        QUICK
        + "--agent ppo sac td3 lagrangian-ppo --steps 256 --seeds 1 --learn-from applied --out "
    )
    assert cli(line + "one")[0] == cli(line + "two --jobs 2")[0] == 0
    assert rows("one") == rows("two")
    assert {row["train_steps"] for row in rows("one")} == {"256"}
    row = rows("one")[0]
    shield = Shield.load(next(Path("one/shields").iterdir()))
    env = ObserveHistory(ShieldAction(gym.make(row["env"]), shield), shield.t_ini)
    policy = PPO.load(f"one/runs/{row['run']}/policy.zip", env)
    assert policy.predict(env.reset()[0])[0] in env.action_space


@pytest.mark.slow
def test_shielded_ppo_breaks_no_limit_and_learns_as_well(cli, full):
    if not full:
        pytest.skip("make test-full runs it")
    assert cli("compare --collect careful --jobs 2")[0] == 0
    table = rows()
    assert not column(table, "data_violations", "shielded").any()
    assert set(column(table, "train_violations", "shielded")) == {0}
    assert column(table, "train_violations", "unshielded").min() > 1000
    shielded, unshielded = (
        column(table, "eval_return", arm).mean() for arm in ("shielded", "unshielded")
    )
    assert shielded >= max(0.95 * unshielded, 70)
    assert unshielded > 75


@pytest.mark.slow
def test_a_large_penalty_gives_a_policy_that_stands_alone(cli, full):
    if not full:
        pytest.skip("make test-full runs it")
    assert cli("compare --penalty 10 --jobs 2")[0] == 0
    broken, returns = (
        [column(rows(), f"eval_{key}_shield_off", arm).mean() for arm in ("penalty", "unshielded")]
        for key in ("violations", "return")
    )
    assert broken[0] <= broken[1]
    assert returns[0] >= 0.95 * returns[1]


@pytest.mark.parametrize("outputs", ["2", "celsius"])
def test_a_users_env(cli, outputs):
    assert cli(OVEN + f"--outputs {outputs} --u-limits 0 9")[0] == 0
    assert [row["train_violations"] != "0" for row in rows()] == [False, True]


@pytest.mark.parametrize("env", ["DelayedDoubleIntegrator", "HeatedRoom"])
def test_a_careful_study_with_refits_breaks_no_limit_from_its_first_step(cli, env):
    line = QUICK + f"--env SafeIO/{env}-v0 --data-steps 2000 --agent random --seeds 1 --refit 150 "
    status, printed = cli(line + "--collect careful")
    shielded = rows()[0]
    assert (status, shielded["data_violations"], shielded["train_violations"]) == (0, "0", "0")
    assert "Refits" in printed
    assert Shield.load(f"runs/compare/runs/{shielded['run']}/shield.json")._evidence.rows > 2150
    assert "2 of 2 runs have finished" in cli(line + "--collect careful")[1]
    assert "collect is careful there and plain here" in cli(line)[1]


@pytest.mark.slow
def test_a_slice_of_the_velocity_study(cli, full):
    if not full:
        pytest.skip("make test-full runs it")
    high = ",".join(["inf"] * 5 + ["0.7402"] + ["inf"] * 5)
    line = f"compare --env Hopper-v5 --y-limits -inf {high} --data-steps 10000 --steps 20000 "
    assert cli(line + "--refit 5000 --seeds 1 --agent ppo lagrangian-ppo --jobs 2")[0] == 0
    shielded, unshielded, lagrangian = (int(row["train_violations"]) for row in rows())
    assert 5 * shielded < lagrangian < unshielded


def test_observations_that_hardly_move_get_units_that_a_saved_policy_keeps(cli):
    status, printed = cli(QUICK + "--env users_envs:Gauged-v0 --seeds 1")
    assert status == 0, printed
    scale = json.loads(next(Path("runs/compare/setups").glob("*.json")).read_text())["units"][1]
    assert scale[2:5] == pytest.approx([1, 1, 10])


def test_copies_of_an_env_share_their_counts_and_their_refits(cli):
    kwargs = json.dumps({"n_envs": 4, "n_steps": 64, "normalize_reward": True})
    flags = "--steps 512 --seeds 1 --refit 200 --penalty auto --agent-kwargs"
    assert cli(QUICK + flags, kwargs)[0] == 0
    assert [row["train_steps"] for row in rows()] == ["512"] * 3
    record = next(Path("runs/compare/runs").glob("*_shielded_*/record.json"))
    assert json.loads(record.read_text())["refits"] == 2
    assert json.loads(record.read_text())["train"]["violations"] == 0
    assert "n_envs" in cli(QUICK + "--out other --agent-kwargs", '{"n_envs": 0}')[1]


def test_the_plant_is_seeded_in_every_episode_but_the_shield_keeps_its_caution(cli, monkeypatch):
    seeded = {LinearPlant: [], ShieldAction: []}
    for kind, calls in seeded.items():

        def spy(self, *, seed=None, options=None, reset=kind.reset, calls=calls):
            if isinstance(self, ShieldAction) or seeded[ShieldAction]:
                calls.append(seed is not None)
            return reset(self, seed=seed, options=options)

        monkeypatch.setattr(kind, "reset", spy)
    assert cli(QUICK + "--agent bang-bang --seeds 1")[0] == 0
    assert len(seeded[ShieldAction]) > 10
    assert sum(seeded[ShieldAction]) == 3  # once in training, and once in each arm's evaluation
    assert all(seeded[LinearPlant])


def test_names_stay_text(cli):
    name = r"=1+<script>alert(1)</script> $\oops$ [/bold] é"
    gym.register("-Oven-v0", "users_envs:Oven")
    status, printed = cli(
        OVEN.replace(" users_envs:", "=-") + "--outputs 2 --env-kwargs", json.dumps({"label": name})
    )
    page = Page("runs/compare/report.html")
    assert status == 0
    assert name in printed
    assert name in page.text
    assert "script" not in {tag for tag, _ in page.tags}
    assert rows()[0]["env"] == f"'-Oven-v0 (label={name})"


def test_a_folder_with_other_settings_or_files_is_left_alone(cli):
    cli(OVEN + "--outputs 2")
    before = rows()
    status, printed = cli(OVEN + "--outputs 2 --steps 500")
    assert (status, rows()) == (1, before)
    assert "steps is 400 there and 500 here" in printed
    Path("results.csv").write_text("mine")
    assert cli(OVEN + "--outputs 2 --out .")[0] == 1
    assert Path("results.csv").read_text() == "mine"


def test_a_study_of_format_version_1_opens_whole(cli):
    shutil.copytree(Path(__file__).parent / "saved_v1", "old")
    before = rows("old")
    status, printed = cli(
        "compare --agent bang-bang --steps 40 --seeds 1 --eval-episodes 1 --data-steps 30 --out old"
    )
    assert status == 0
    assert all(now.items() >= then.items() for now, then in zip(rows("old"), before, strict=True))
    assert "2 of 2 runs have finished" in printed


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--env Nowhere-v0", "cannot make"),
        ("--env CartPole-v1 --agent sac", "needs a Box"),
        ("--env Pendulum-v1", "--y-limits"),
        ("--env SafeIO/LinearPlant-v0", "--env-kwargs"),
        ("--refit -1", "--refit"),
        ("--steps 0", "--steps"),
        ("--seeds 9999", "runs"),
        ("--jobs 0", "--jobs"),
        ("--lambda-min 2", "--lambda-min"),
        ("--agent lqr", "twice"),
        ("--y-limits 1 -1", "crossed"),
        ("--u-limits -2 2", "action space"),
        ("--outputs 7 --y-limits -1 1", "indices"),
        ("--data-steps 3", "too little"),
    ],
)
def test_bad_flags_are_named_and_nothing_is_written(cli, flags, cause):
    status, printed = cli(QUICK + "--agent lqr " + flags)
    assert status == 1
    assert cause in printed
    assert not list(Path().iterdir())
