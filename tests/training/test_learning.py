"""What a backup shield learns of its own limits: the log's reach, and whether a refit is better."""

from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from oracle import LAG, UNIT, Plant, drive, uniform

from safe_io_gym import Dataset, EmptySafeSetError, SafeIOWarning, Shield, ShieldAction, collect
from safe_io_gym._backup import hyperparameters
from safe_io_gym._data.scaled_limits import ScaledLimits
from safe_io_gym._interfaces.evidence import Audit
from safe_io_gym._interfaces.network import Network
from safe_io_gym._limits.inputs import parse_inputs
from safe_io_gym._limits.outputs import parse_outputs
from safe_io_gym._training import calibration, fit, policies, signals, value_training
from safe_io_gym._training.audit import Findings, audit
from safe_io_gym._training.linear_members import linear_ensemble
from safe_io_gym._training.log import Log
from safe_io_gym._training.network_members import network_ensemble
from safe_io_gym._training.runs import Runs

pytestmark = pytest.mark.filterwarnings("ignore:uncertified step:safe_io_gym.SafeIOWarning")

SAVED = Path(__file__).parents[1] / "formats" / "saved"


def test_there_are_at_most_forty_hyperparameters():
    assert sum(name.isupper() for name in vars(hyperparameters)) <= 40


def test_a_network_predicts_an_output_better_if_that_has_the_limit():
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, (3000, 3))
    y = np.sin(np.roll(u, 1, axis=0) @ rng.normal(0, 1.5, (3, 16)))
    data = Dataset(u, y)

    def errors(limited):
        high = np.where(np.arange(16) == limited, 1.0, np.inf)
        outputs = parse_outputs(y, (-high, high))
        limits = ScaledLimits.for_log(data, parse_inputs(u, None, (-1, 1)), outputs)
        windows = Log(data, limits).windows(1)
        model = network_ensemble(limits, windows, 32, 300, np.random.default_rng(0))
        misses = np.abs(calibration.one_step_errors(model, windows)) * limits.scaling.y_scale
        return misses.mean(axis=0)[:2]

    with_first, with_second = errors(0), errors(1)
    assert with_first[0] < 0.7 * with_second[0]
    assert with_second[1] < 0.7 * with_first[1]


def test_a_value_that_loses_every_state_gives_a_warning_and_a_shield_that_is_safe(
    noisy, monkeypatch
):
    def hopeless(*arguments):
        barrier = sound(*arguments)
        return replace(barrier, value=Network(np.zeros((barrier.model.n, 2)), np.full(2, 9.0)))

    sound = fit._with_backup
    monkeypatch.setattr(fit, "_with_backup", hopeless)
    with pytest.warns(SafeIOWarning, match="no step can be certified yet.*refit"):
        shield = Shield.fit(noisy[0], **UNIT, method="backup")
    run = drive(ShieldAction(Plant(*LAG), shield), 200)
    assert run.peak <= 1 < drive(Plant(*LAG), 200).peak
    assert run.uncertified == 200
    with pytest.warns(SafeIOWarning, match="keeps the old shield"):
        assert noisy[1].refit(noisy[0]) is noisy[1]
    monkeypatch.undo()
    assert drive(ShieldAction(Plant(*LAG), shield.refit(noisy[0])), 200).uncertified == 0


def test_limits_that_no_input_keeps_even_briefly_are_refused(noisy):
    with pytest.raises(EmptySafeSetError, match=r"^no backup policy is sure to keep y\[0\]"):
        Shield.fit(noisy[0], u_limits=(-1, 1), y_limits=(-0.002, 0.002), method="backup")


def test_lqr_balances_a_plant_whose_slope_at_rest_is_not_the_logs_mean_slope(noisy):
    def plant(u, y):
        return 0.3 * u + 0.5 * np.tanh(4 * y)

    u, y = np.random.default_rng(0).uniform(-1, 1, (2, 1500))
    data = Dataset.concat([Dataset([a, 0], [b, plant(a, b)]) for a, b in zip(u, y, strict=True)])
    barrier = noisy[1]._core.barrier
    windows = Log(data, barrier.model.limits).windows(1)
    model = network_ensemble(barrier.model.limits, windows, 32, 300, np.random.default_rng(0))

    def end(model):
        policy = next(policies.lqr_policies(replace(barrier, model=model)))
        y = 0.05
        for _ in range(30):
            y = plant(policy(np.array([0, y]))[0].clip(-1, 1), y)
        return abs(y)

    assert end(model) < 0.03 < end(linear_ensemble(model.limits, windows, np.random.default_rng(0)))


def test_a_policy_that_does_best_at_first_is_not_chosen_if_it_later_breaks_a_limit(noisy):
    barrier = noisy[1]._core.barrier
    model = barrier.model
    A = np.zeros((model.n, 2))
    A[model.u_slot, 0], A[-1, 0] = 0.02, 1.0
    model = replace(model, members=(Network(A, np.zeros(2)),) * 4).without_errors()
    # From 0.5, the first passes the middle after 40 steps, and the lower limit after 125.
    sinking, resting = (Network(np.zeros((model.n, 1)), np.array([u])) for u in (-0.6, 0.0))
    starts = np.full((4, model.n), 0.5)
    best = policies.best_policy(
        replace(barrier, model=model), [sinking, resting], None, starts, np.zeros(1, bool)
    )
    assert best is resting


def test_a_simulated_signal_without_a_limit_halts_just_past_where_it_is_trusted():
    plant = Plant(0.5 * np.eye(2) + 0.2, [[0.1], [0.3]], np.eye(2), noise=uniform(0.01))
    limit = np.array([0.5, np.inf])
    data = collect(plant, 500, seed=0)
    barrier = Shield.fit(data, y_limits=(-limit, limit), method="backup", t_ini=1)._core.barrier
    doubling = Network(np.eye(3, 4, -1) * 2, np.zeros(4))
    model = replace(barrier.model, members=(doubling,) * 4).without_errors()
    barrier = replace(barrier, model=model, trusted_range=np.outer([-1, 1], [9, 9e9, 3]))
    runs = Runs(barrier, np.random.default_rng(0))
    *_, last = runs.under_the_backup(np.ones((4, 3)), 10)
    assert last.xi[0, 1:] == pytest.approx([2**10, 3.01])
    assert not runs.is_trusted(last.xi).any()


def test_a_long_run_that_drifts_out_of_the_log_is_not_believed(noisy):
    barrier = noisy[1]._core.barrier
    model = barrier.model
    A = np.zeros((model.n, 2))
    A[-1, 0] = 1.0
    drifting = (Network(A, np.array([0.002, 0.0])),) * len(model.members)
    trusted = np.array([[-9, -9], [9, 0.6]])
    barrier = replace(barrier, model=replace(model, members=drifting), trusted_range=trusted)
    xi = np.outer(np.linspace(0.3, 0.59, 16), np.ones(model.n))
    least = value_training._least_margins_later(barrier, xi.copy(), np.random.default_rng(0))
    assert least[-1, 0].min() == pytest.approx(
        1 - 0.3 - 0.002 * hyperparameters.LOOKAHEAD, abs=1e-5
    )


def test_the_reserve_allows_for_a_noisy_speed_whose_position_is_read_exactly():
    def noise(rng, _):
        return np.array([0.0, rng.uniform(-0.02, 0.02)])

    plant = Plant([[1, 0.02], [0, 0.9]], [[0], [0.2]], np.eye(2), noise=noise, length=100)
    limit = np.array([1, np.inf])
    data = collect(plant, 1500, seed=0)
    shield = Shield.fit(data, y_limits=(-limit, limit), method="backup", t_ini=1)
    run = drive(ShieldAction(plant, shield), 1000)
    assert 0.95 < np.abs(run.y[:, 0]).max() <= 1
    assert run["shield_h"].min() >= 0


def test_a_return_from_far_outside_counts_as_inside_only_after_a_while(noisy):
    first = Dataset(np.zeros(7), [0, 5, 0, 0, 0, 5, 5])
    second = Dataset(np.zeros(2), [0, 0])
    windows = Log(Dataset.concat([first, second]), noisy[1]._core.predictor.limits).windows(1)
    assert (windows.use <= 1).tolist() == [True, False, False, False, True, False, True]


def test_no_step_far_from_the_log_is_certified_at_a_reset_either():
    rng = np.random.default_rng(0)
    data = collect(Plant(*LAG), 500, policy=lambda _: rng.uniform(-0.05, 0.05, 1), seed=0)
    with pytest.warns(SafeIOWarning, match="short of its limits"):
        shield = Shield.fit(data, **UNIT, method="backup")
    run = drive(ShieldAction(Plant(*LAG), shield), 200)
    assert np.abs(run.y[run["shield_certified"]]).max(initial=0) < 0.3 < run.peak
    plant = Plant(*LAG)
    plant.x0 = [0.8]
    assert ShieldAction(plant, shield).reset(seed=0)[1]["shield_reason_code"] == 4


def test_a_refit_that_audits_worse_returns_the_old_shield(noisy, monkeypatch):
    data, shield = noisy
    assert shield.refit(data) is not shield
    sound = fit._with_backup
    monkeypatch.setattr(fit, "_with_backup", lambda *x: replace(sound(*x), factor=500.0))
    with pytest.warns(SafeIOWarning, match="keeps the old shield"):
        assert shield.refit(data) is shield


def test_a_timid_shield_does_not_win_the_audit_by_keeping_the_agent_inside_the_log():
    def score(rehearsed, logged):
        return Findings(Audit(1000, 0, 4, 3200, 0.9, logged), rehearsed, 0.0, 1.0).score

    assert score(rehearsed=0.08, logged=0.92) > score(rehearsed=0.23, logged=0.36)


def test_the_audit_judges_the_monitor_on_logged_steps_and_not_on_simulated_ones(noisy):
    data, shield = noisy
    barrier = shield._core.barrier
    model = barrier.model
    windows = Log(data, model.limits).windows(model.t_ini)
    wild = replace(model, log_spread_range=np.full_like(model.log_spread_range, np.log(0.02)))

    def score(bound):
        judged = replace(barrier, model=replace(model, bound=bound * model.bound), factor=0.1)
        return audit(judged, replace(barrier, model=wild), windows, 0).score

    assert score(10) == pytest.approx(score(1), abs=0.01)
    assert score(0.1) < score(1) - 0.2


@pytest.mark.filterwarnings("ignore::safe_io_gym.SafeIOWarning")
def test_a_released_file_with_a_network_can_be_refitted(briefly):
    old = Shield.load(SAVED / "v2_network.json")
    new = old.refit(collect(gym.make("Pendulum-v1"), 1000, seed=0))
    assert new.start([-1, 0, 5.95]).step(2, [-1, 0, 5.95]).intervened


@pytest.mark.filterwarnings("ignore::safe_io_gym.SafeIOWarning")
@pytest.mark.parametrize("chosen", ["former", "trained", "lqr"])
def test_no_policy_or_value_reads_an_unlimited_position_as_it_is_trusted_far_beyond_the_log(
    briefly, monkeypatch, chosen
):
    def choose(barrier, candidates, former, *_):
        named = {"former": former, "trained": candidates[-1], "lqr": candidates[-4]}
        return named[chosen] or named["trained"]

    def effects(barrier):
        near, far = np.zeros((2, barrier.model.n))
        far[1] = 5.0
        return [np.abs(f(far) - f(near)).max() for f in (barrier.policy, barrier.value)]

    monkeypatch.setattr(policies, "best_policy", choose)
    data = collect(gym.make("Pendulum-v1"), 1000, seed=0)
    limit = np.array([np.inf, np.inf, 6])
    old = Shield.fit(data, y_limits=(-limit, limit), method="backup", t_ini=1)
    monkeypatch.setattr(signals, "positions", lambda *_: np.array([True, False, False]))
    monkeypatch.setattr(Findings, "is_worse_than", lambda *_: False)
    assert min(effects(old._core.barrier)) > 1e-3
    assert max(effects(old.refit(data)._core.barrier)) < 1e-9


@pytest.mark.filterwarnings("ignore::safe_io_gym.SafeIOWarning")
def test_a_fit_is_the_same_under_torchs_modes_and_leaves_them(briefly):
    data = collect(gym.make("Pendulum-v1"), 1000, seed=0)
    limit = np.array([np.inf, np.inf, 6])

    def fitted():
        return Shield.fit(data, y_limits=(-limit, limit), method="backup", t_ini=1).__getstate__()

    plain = fitted()
    state = (torch.get_rng_state().tolist(), np.random.get_state()[1].tolist())
    precision = torch.backends.cuda.matmul.fp32_precision
    torch.backends.cuda.matmul.fp32_precision = "tf32"
    torch.set_default_dtype(torch.float64)
    try:
        with torch.inference_mode(), torch.autocast("cpu"), torch.device("meta"):
            assert fitted() == plain
            assert torch.is_inference_mode_enabled()
        assert torch.get_default_dtype() == torch.float64
        assert torch.backends.cuda.matmul.fp32_precision == "tf32"
    finally:
        torch.backends.cuda.matmul.fp32_precision = precision
        torch.set_default_dtype(torch.float32)
    assert state == (torch.get_rng_state().tolist(), np.random.get_state()[1].tolist())
    assert plain["model"]["members"][0]["width"]


@pytest.mark.filterwarnings("ignore:expect uncertified steps:safe_io_gym.SafeIOWarning")
@pytest.mark.parametrize("method", ["auto", "backup"])
def test_the_noisy_room_gets_a_shield_with_its_disturbances(method):
    fair, foul = (
        gym.make("SafeIO/HeatedRoom-v0", weather=x, noise=0.1) for x in ("days", "hostile")
    )
    data = collect(fair, 3000, seed=0)
    shield = Shield.fit(data, y_limits=fair.unwrapped.y_limits, disturbances=[1, 2], method=method)
    assert "network" not in shield._core.describe()
    for env, safe in ((foul, False), (ShieldAction(foul, shield), True)):
        env.reset(seed=0)
        infos = [env.step(np.float32([4 * (t // 100 % 2)]))[4] for t in range(600)]
        assert all(18 <= info["true_output"][0] <= 24 for info in infos) == safe
