"""The backup method, judged on the true plants."""

import itertools
import json
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gym_tasks import TASKS, attack, fitted
from oracle import PAPER, UNIT, Plant, drive, points_inside

from safe_io_gym import DataError, SafeIOWarning, Shield, ShieldAction, collect

pytestmark = pytest.mark.filterwarnings("ignore:uncertified step:safe_io_gym.SafeIOWarning")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the proved methods have no safe set:safe_io_gym.SafeIOWarning")
@pytest.mark.parametrize("name", TASKS)
def test_envs_that_people_train_on(name, full):
    if not full and name != "cart":
        pytest.skip("make test-full runs it")
    task = TASKS[name]
    shield = fitted(task, 0)[1]
    uses, certified = attack(task, shield)
    assert 0.9 < uses.max() <= 1 < attack(task, None)[0].max()
    assert certified.mean() > 0.8
    if name == "cart":
        env = gym.make(task.env)
        env = ShieldAction(env, shield)
        env.reset(seed=0)
        seen = np.abs([env.step(1)[0] for _ in range(500)]).max(axis=0)
        assert 1.8 < seen[0] <= 2
        assert seen[2] <= 0.18


@pytest.mark.slow
def test_a_limit_that_the_log_did_not_reach_is_named_and_never_certified(briefly):
    env = gym.make("MountainCarContinuous-v0")
    with pytest.warns(SafeIOWarning, match="covers output 0 only") as caught:
        shield = Shield.fit(
            collect(env, 3000, seed=0), y_limits=([-1.15, -np.inf], np.inf), method="backup"
        )
    assert len(caught) == 1
    assert not shield.filter([-1.0] * shield.t_ini + [-1.1, 0.0] * shield.t_ini, -1.0).certified


@pytest.mark.slow
def test_auto_falls_back_to_it_and_warns_once_of_the_weaker_guarantee(briefly):
    env, limit = gym.make("Pendulum-v1"), np.array([np.inf, np.inf, 6])
    with pytest.warns(SafeIOWarning) as caught:
        shield = Shield.fit(collect(env, 3000, seed=0), y_limits=(-limit, limit))
    assert shield.method == "backup"
    assert sum("whose guarantee is weaker" in str(x.message) for x in caught) == 1


def test_it_keeps_most_of_the_maximal_set(paper_log):
    maximal, backup = (Shield.fit(paper_log, **UNIT, method=x) for x in ("maximal", "backup"))
    assert np.mean(backup.h(points_inside(maximal.safe_set.H, maximal.safe_set.c, 400)) >= 0) >= 0.9
    run = drive(ShieldAction(Plant(*PAPER), backup), 2000)
    assert 0.95 < run.peak <= 1
    assert run.uncertified == 0


def test_with_two_inputs_the_correction_is_nearly_the_least():
    plant = Plant([[0.9, 0.05], [0, 0.8]], [[0.4, 0.1], [-0.2, 0.6]], np.eye(2))
    shield, rng = (
        Shield.fit(collect(plant, 500, seed=0), **UNIT, method="backup"),
        np.random.default_rng(0),
    )
    grid = np.array(list(itertools.product(np.linspace(-1, 1, 81), repeat=2)))
    ours, least = [], []
    for xi, wish in zip(rng.uniform(-1, 1, (60, 4)), rng.choice([-1.0, 1.0], (60, 2)), strict=True):
        decision = shield.filter(xi, wish)
        if decision.certified:
            after = np.hstack([grid, np.tile(shield.predict(xi), (len(grid), 1))])
            least.append(np.linalg.norm(grid[shield.h(after) >= 0] - wish, axis=1).min())
            ours.append(np.linalg.norm(decision.u - wish))
    assert 0.05 < np.mean(ours) <= 1.25 * np.mean(least)


def test_a_file_of_version_2_opens_whole_and_without_torch(root, tmp_path):
    file = root / "tests" / "formats" / "saved" / "v2_backup.json"
    code = (
        "import sys; sys.modules['torch'] = None; from safe_io_gym import Shield; "
        f"s = Shield.load({str(file)!r}); s.save({str(tmp_path / 'a.json')!r}); "
        "print(s.method, s.start([-1, 0, 5.9]).step(2, [-1, 0, 5.9]).intervened)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "backup True\n"
    assert json.loads(file.read_text())["version"] == 2


def test_a_nonlinear_log_without_torch_names_the_extra(monkeypatch):
    data = collect(gym.make("Pendulum-v1"), 1000, seed=0)
    monkeypatch.setattr("safe_io_gym._base.extras.find_spec", lambda _: None)
    with pytest.raises(ImportError, match=r"\[nonlinear\]"):
        Shield.fit(data, y_limits=([-np.inf, -np.inf, -6], [np.inf, np.inf, 6]), method="backup")


def test_inspect_says_what_is_guaranteed_and_draws_slices(cli, root):
    status, printed = cli(
        "inspect -o plots", root / "tests" / "formats" / "saved" / "v2_backup.json"
    )
    assert status == 0
    assert "not proved for ever" in printed


def test_a_proved_method_is_refused_for_choices(paper_log):
    with pytest.raises(DataError, match="continuous inputs"):
        Shield.fit(paper_log, y_limits=(-1, 1), u_choices=[-1, 1], method="maximal")
