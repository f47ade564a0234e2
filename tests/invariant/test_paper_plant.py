"""The paper's plant, judged on the true dynamics."""

import numpy as np
import pytest
from oracle import PAPER, UNIT, Plant, drive, paper_can_stay_inside

from safe_io_gym import Dataset, Shield, ShieldAction, collect


def boundary_points(shield, count, seed=0):
    """Windows of real trajectories, scaled about the centre onto the boundary."""
    rng, points = np.random.default_rng(seed), []
    for _ in range(count):
        u = rng.uniform(-0.3, 0.3, 5)
        y = rng.uniform(-1, 1) + rng.uniform(-0.25, 0.25) * np.arange(-4, 1)
        y[4] += 0.01 * u[0]
        xi = np.append(u, y)
        for _ in range(3):  # the centre is zero only to within the log's rounding
            xi = xi / (1 - shield.h(xi))
        points.append(xi)
    return np.array(points)


def test_unshielded_plant_breaks_the_limit():
    assert drive(Plant(*PAPER), 500).peak > 5


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "daqp", "osqp"])
@pytest.mark.parametrize("lambda_min", [0.01, 0.1, 1.0])
def test_no_violation_under_a_bang_bang_agent(paper_log, solver, lambda_min, full):
    shield = Shield.fit(paper_log, **UNIT, lambda_min=lambda_min, solver=solver)
    steps = 100_000 if full or solver == "auto" else 20_000
    run = drive(ShieldAction(Plant(*PAPER, length=1000), shield), steps)
    assert run.peak <= 1
    assert run.uncertified == 0
    assert run.peak >= 0.999 or lambda_min < 1
    h, decay = run["shield_h"].reshape(-1, 1000), run["shield_lambda"].reshape(-1, 1000)
    assert h.min() >= 0
    assert (h[:, 1:] >= (1 - decay[:, 1:]) * h[:, :-1] - 1e-12).all()
    assert lambda_min <= decay.min() <= decay.max() <= 1


def test_seventeen_samples_give_the_minimum_norm_predictor():
    data = collect(Plant(*PAPER, dtype=np.float64), 17, seed=1)
    predictor = Shield.fit(data, **UNIT, t_ini=5).predictor
    expected = [0.0067, 0.01, 0, 0, 0, 0, 0, -0.6667, 0.3333, 1.3333]
    np.testing.assert_allclose(predictor.R[0], expected, atol=5e-5)
    xi = np.append(data.u[3:8], data.y[3:8])
    after = predictor.A @ xi + predictor.B @ data.u[8]
    np.testing.assert_allclose(after, np.append(data.u[4:9], data.y[4:9]), atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("seed", range(5))
def test_the_lag_is_found_and_a_delay_gives_exact_zeros(dtype, seed):
    shield = Shield.fit(collect(Plant(*PAPER, dtype=dtype), 200, seed=seed), **UNIT)
    assert (shield.t_ini, shield.method) == (4, "maximal")
    assert np.flatnonzero(shield.predictor.R).tolist() == [0, 6, 7]
    assert len(shield.safe_set.c) == 56
    assert np.abs(shield.safe_set.H[shield.safe_set.H != 0]).min() > 1e-4


def test_the_set_has_sixty_faces_and_h_is_their_minimum(shield):
    H, c = shield.safe_set.H, shield.safe_set.c
    assert H.shape == (60, 10)
    xi = np.random.default_rng(0).uniform(-1, 1, (50, 10))
    np.testing.assert_allclose(shield.h(xi), (c - xi @ H.T).min(axis=1), atol=1e-12)
    assert shield.h(np.zeros(10)) == pytest.approx(1, abs=1e-6)


def test_the_set_agrees_with_a_long_lp_on_both_sides_of_its_boundary(shield):
    for xi in boundary_points(shield, 100):
        assert paper_can_stay_inside(xi)
        assert not paper_can_stay_inside(1.001 * xi)


def test_every_boundary_state_has_a_certified_action(either):
    points = boundary_points(either, 200)
    for wish in (-1.0, 1.0):
        decision = either.filter(points, np.full(len(points), wish))
        assert decision.certified.all()
        assert decision.h.min() >= 0


@pytest.mark.parametrize("solver", ["auto", "daqp", "osqp"])
def test_brakes_fully_where_nothing_else_is_safe(paper_log, solver):
    shield = Shield.fit(paper_log, **UNIT, t_ini=5, solver=solver)
    xi = np.append(np.zeros(5), -0.1 + 0.1 * np.arange(-4, 1))
    xi[5:] += min(
        (c - row @ xi) / row[5:].sum()
        for row, c in zip(shield.safe_set.H, shield.safe_set.c, strict=True)
        if row[5:].sum() > 0
    )
    assert shield.h(xi) == pytest.approx(0, abs=1e-12)
    decision = shield.filter(xi, 1.0)
    assert decision.certified
    assert decision.u[0] == pytest.approx(-1, abs=1e-3)


@pytest.mark.parametrize("solver", ["auto", "daqp", "osqp"])
def test_a_safe_action_passes_bit_for_bit(solver):
    env = Plant(*PAPER, u_units=(0.3, 7.1), y_units=(3.0, -2.0), dtype=np.float64)
    shield = Shield.fit(collect(env, 200, seed=0), **env.limits, solver=solver)
    for u in np.random.default_rng(0).uniform(6.8, 7.4, 50):
        xi = np.append(np.full(4, 7.1), np.full(4, -2.0))
        for decision in (shield.start(-2.0).step(u, -2.0), shield.filter(xi, u)):
            assert not decision.intervened
            assert decision.u[0] == u


def test_no_window_spans_two_trajectories():
    env = Plant(*PAPER, dtype=np.float64)
    parts = []
    for seed in range(30):
        env.x0 = np.random.default_rng(seed).normal(size=2)
        parts.append(collect(env, 7, seed=seed))
    data = Dataset.concat(parts)
    assert data.u.shape == data.y.shape == (210, 1)
    assert Shield.fit(data, **UNIT).predictor.noise_bound[0] < 1e-5
