"""The QP's answers, and what happens when a solver lets us down."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from oracle import PAPER, UNIT, Plant, drive, random_plant
from scipy.optimize import linprog

from safe_io_gym import Shield, ShieldAction, UnsafeStateError, collect
from safe_io_gym._base import qp
from safe_io_gym._interfaces.options import Settings
from safe_io_gym._invariant import programs
from safe_io_gym._invariant.filter import InvariantFilter
from safe_io_gym._invariant.predictive import plan_barrier
from safe_io_gym._invariant.terminal import Rows, loop_for


def safe_states(shield, count, seed=0):
    rng = np.random.default_rng(seed)
    y = rng.uniform(-1, 1, (count, 1)) + rng.uniform(-0.2, 0.2, (count, 1)) * np.arange(-4, 1)
    xi = np.hstack([rng.uniform(-0.5, 0.5, (count, 5)), y])
    xi *= (rng.uniform(0.3, 1, count) / (1 - shield.h(xi)))[:, None]
    return xi, rng.uniform(-1.3, 1.3, count)


def qp_by_search(shield, xi, wish, lambda_min, beta):
    """The least cost of the paper's QP, from a fine grid of λ and the public matrices."""
    H, c, predictor = shield.safe_set.H, shield.safe_set.c, shield.predictor
    decay = np.linspace(lambda_min, 1, 4001)[:, None]
    g, room = (H @ predictor.B)[:, 0], c - H @ predictor.A @ xi - (1 - decay) * shield.h(xi)
    high, low = (room[:, g > 0] / g[g > 0]).min(axis=1), (room[:, g < 0] / g[g < 0]).max(axis=1)
    cost = (np.clip(wish, low, high) - wish) ** 2 + beta * decay[:, 0] ** 2
    return cost[(low <= high) & (room[:, g == 0] >= 0).all(axis=1)].min()


@pytest.mark.parametrize("solver", ["auto", "daqp", "osqp"])
@pytest.mark.parametrize(("lambda_min", "beta"), [(1, 1e6), (0.1, 1e6), (0.01, 1e6), (0.1, 1.0)])
def test_the_answer_solves_the_papers_qp(paper_log, solver, lambda_min, beta):
    shield = Shield.fit(paper_log, **UNIT, t_ini=5, lambda_min=lambda_min, beta=beta, solver=solver)
    states, wishes = safe_states(shield, 150)
    batch = shield.filter(states, wishes)
    assert batch.certified.all()
    assert 0 < batch.intervened.sum() < 150
    for xi, wish, u, h, decay in zip(states, wishes, *batch[:3], strict=True):
        best = qp_by_search(shield, xi, wish, lambda_min, beta)
        assert (u[0] - wish) ** 2 + beta * decay**2 <= best * (1 + 1e-4) + 1e-4
        after = shield.predictor.A @ xi + shield.predictor.B @ u
        assert h == pytest.approx(shield.h(after), abs=1e-7)
        assert h >= (1 - decay) * shield.h(xi) - 1e-12
        assert shield.filter(xi, wish).u == pytest.approx(u, abs=1e-5)


def test_horizon_one_on_the_maximal_set_is_the_barrier_filter(shield):
    model, maximal = shield._core.predictor, shield._core.barrier
    rows = len(maximal.H)
    terminal = Rows(
        np.hstack([maximal.H, np.zeros((rows, 1))]),
        np.ones(rows),
        np.zeros(rows),
        maximal.softness == 0,
    )
    barrier = plan_barrier(model, loop_for(model, np.zeros((1, model.n))), terminal, horizon=1)
    predictive = Shield(
        InvariantFilter(model, barrier, Settings(1.0, 1e6, "daqp")), shield._evidence
    )
    states, wishes = safe_states(shield, 300)
    ours, theirs = predictive.filter(states, wishes), shield.filter(states, wishes)
    assert predictive.method == "predictive"
    assert (theirs.intervened & (np.abs(wishes) < 1)).sum() > 5
    np.testing.assert_allclose(ours.u, theirs.u, atol=1e-6)


def test_the_predictive_set_is_inside_the_maximal_one_and_nearly_all_of_it(paper_log, shield):
    predictive = Shield.fit(paper_log, **UNIT, t_ini=5, method="predictive")
    states, _ = safe_states(shield, 400)
    assert (predictive.h(states) <= shield.h(states) + 1e-4).all()
    assert np.mean(predictive.h(states) >= 0) >= 0.95


@pytest.mark.parametrize("lambda_min", [0.1, 1.0])
@pytest.mark.parametrize("seed", [1, 2, 7])
def test_a_predictive_step_reports_the_barrier_of_the_next_state(seed, lambda_min):
    env = random_plant(seed, dtype=np.float64, length=1000)
    options = {"method": "predictive", "lambda_min": lambda_min}
    shield = Shield.fit(collect(env, 600, seed=0), **UNIT, **options)
    run, T = drive(ShieldAction(env, shield), 150), shield.t_ini
    u, h, decay = run["shield_applied"], run["shield_h"], run["shield_lambda"]
    states = [np.append(u[t - T + 1 : t + 1], run.y[t - T : t]) for t in range(T, 150)]
    np.testing.assert_allclose(h[T:], shield.h(states), atol=1e-3)
    assert (h[1:] >= (1 - decay[1:]) * h[:-1] - 1e-12).all()


def test_the_predictive_barrier_is_the_value_of_its_lp(paper_log):
    shield = Shield.fit(paper_log, **UNIT, t_ini=5, method="predictive")
    barrier = shield._core.barrier
    A = np.column_stack([barrier.G, np.ones(len(barrier.G))])
    for xi in 1.2 * safe_states(shield, 20)[0]:
        best = linprog(-np.eye(A.shape[1])[-1], A, 1 - barrier.H @ xi, bounds=(None, None))
        assert shield.h(xi) == pytest.approx(-best.fun, abs=1e-4)


LIES = {
    "nothing": lambda self, target, b: None,
    "nan": lambda self, target, b: qp.Solution(np.full(len(target), np.nan), 0 * b),
    "the proposal": lambda self, target, b: qp.Solution(target, 0 * b),
    "zero": lambda self, target, b: qp.Solution(0 * target, 0 * b),
}


@pytest.mark.parametrize("lie", LIES)
@pytest.mark.parametrize("method", ["maximal", "predictive"])
def test_a_failing_solver_never_lets_an_unsafe_action_through(paper_log, monkeypatch, method, lie):
    shield = Shield.fit(paper_log, **UNIT, method=method, solver="daqp")
    monkeypatch.setattr(qp.Daqp, "project", LIES[lie])
    run = drive(ShieldAction(Plant(*PAPER), shield), 300)
    assert run.peak <= 1
    assert run.uncertified == 0


def test_the_last_plan_carries_on_when_every_solver_fails(paper_log, monkeypatch, caplog):
    plant = Plant(*PAPER)
    env = ShieldAction(plant, Shield.fit(paper_log, **UNIT, method="predictive"))
    env.reset()
    for _ in range(8):
        env.step([1.0])
    monkeypatch.setattr(qp.Daqp, "project", LIES["nothing"])
    monkeypatch.setattr("safe_io_gym._base.lp.LinearProgram.maximise", lambda *_: np.nan)
    with caplog.at_level("INFO", "safe_io_gym"):
        for _ in range(150):
            assert env.step([1.0])[4]["shield_certified"]
            assert abs(plant.y[0]) <= 1
    assert "last plan" in caplog.text


def test_with_no_answer_at_all_the_plant_is_not_stepped(paper_log, monkeypatch):
    guard = Shield.fit(paper_log, **UNIT, solver="daqp").start(0.9999)
    monkeypatch.setattr(qp.Daqp, "project", LIES["nothing"])
    monkeypatch.setattr(programs, "deepest_point", lambda *_: (None, -np.inf))
    with pytest.raises(UnsafeStateError, match="no solver"):
        guard.step(1.0, 0.9999)


def test_outside_the_set_it_brakes_and_says_so(either):
    decision = either.filter(np.append(np.zeros(5), 0.9 + 0.15 * np.arange(-4, 1)), 1.0)
    assert not decision.certified
    assert decision.h < 0
    assert decision.u[0] == pytest.approx(-1, abs=0.02)


@pytest.mark.parametrize("y", [0.01, np.nan, np.inf])
def test_a_reading_past_the_bound_is_not_certified(either, y):
    assert either.filter(np.zeros(10), 0.0, y=0.0).certified
    decision = either.filter(np.zeros(10), 0.0, y=y)
    assert not decision.certified
    assert np.isfinite([*decision.u, decision.h]).all()


def test_a_huge_proposal_is_clipped(either):
    assert either.filter(np.zeros(10), 1e300).u[0] == pytest.approx(1)
    assert either.start(0).step(-1e300, 0).u[0] == pytest.approx(-1)


def test_an_empty_batch_gives_empty_answers(either):
    assert either.h(np.zeros((0, 10))).shape == (0,)
    assert either.filter(np.zeros((0, 10)), np.zeros((0, 1))).u.shape == (0, 1)


def test_a_shield_is_immutable_and_threads_may_share_it(either):
    with pytest.raises(AttributeError):
        either.t_ini = 3
    with pytest.raises(ValueError, match="read-only"):
        either.predictor.R[0, 0] = 1

    def applied(seed):
        return drive(ShieldAction(Plant(*PAPER), either), 500, seed=seed)["shield_applied"]

    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(
            list(pool.map(applied, range(4))), list(map(applied, range(4)))
        )


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copied_guard_carries_on_by_itself(either, clone):
    guard = either.start(0.99)
    guard.step(1.0, 0.99)
    twin = clone(guard)
    for _ in range(3):
        assert twin.step(1.0, 0.99).u == pytest.approx(guard.step(1.0, 0.99).u, abs=1e-6)
