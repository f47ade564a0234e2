"""Obstacles: stopping in time, not passing through, and getting past."""

import numpy as np
import pytest

from safe_io_gym import Dataset, Shield

pytestmark = pytest.mark.filterwarnings("ignore:uncertified step:safe_io_gym.SafeIOWarning")


def moved(y, u, drag, push=0.1):
    position, speed = np.split(y, 2)
    return np.append(position + 0.1 * speed, (1 - drag) * speed + push * np.asarray(u))


def log(axes, drag, room=0.0, noise=0.0, push=0.1):
    rng, parts = np.random.default_rng(0), []
    for _ in range(12):
        u = np.repeat(rng.uniform(-1, 1, (25, axes)), 8, axis=0)
        y = [np.append(rng.uniform(-room, room, axes), np.zeros(axes))]
        for row in u[:-1]:
            y.append(moved(y[-1], row, drag, push))
        parts.append(Dataset(u, y + noise * rng.normal(size=np.shape(y))))
    return Dataset.concat(parts)


def path(shield, start, agent, drag, steps, noise=0.0):
    """Return the true positions."""
    rng, y = np.random.default_rng(1), [np.append(start, np.zeros(np.size(start)))]
    guard = shield.start(y[0])
    for _ in range(steps):
        reading = y[-1] + noise * rng.normal(size=len(y[0]))
        y.append(moved(y[-1], guard.step(agent(reading), reading).u, drag))
    return np.array(y)[:, : np.size(start)]


@pytest.mark.parametrize(
    "limit",
    [
        {"constraints": lambda y: abs(y[0] - 3) - 2},
        {"y_limits": (-np.inf, [1, np.inf]), "method": "backup"},
    ],
)
def test_a_long_run_up_still_ends_before_the_wall(limit):
    shield = Shield.fit(log(1, 0), u_limits=(-1, 1), **limit)
    for start in (-2.0, -16.0, -40.0):
        assert 0.8 < path(shield, start, lambda _: 1.0, 0, 250).max() <= 1


@pytest.mark.parametrize("wall", [lambda y: abs(y[0] - 1) - 0.01, lambda y: (y[0] - 1) ** 2 - 1e-4])
def test_no_step_passes_through_a_thin_wall(wall):
    shield = Shield.fit(log(1, 0.05), u_limits=(-1, 1), constraints=wall)
    assert np.abs(path(shield, 0.0, lambda _: 0.0, 0.05, 80)).max() < 1e-6
    assert 0.9 < path(shield, 0.0, lambda _: 1.0, 0.05, 80).max() <= 0.99


CENTRES = np.array([0.75, -0.75])
GAPS = {
    "distance": lambda y: np.hypot(y[0], y[1] - CENTRES) - 0.5,
    "squared": lambda y: y[0] ** 2 + (y[1] - CENTRES) ** 2 - 0.25,
    "exponential": lambda y: np.exp(-1) - np.exp(-4 * (y[0] ** 2 + (y[1] - CENTRES) ** 2)),
}


def steering(y):
    return np.clip(1.5 * ([4, 0] - y[:2]) - 2 * y[2:], -1, 1)


@pytest.mark.parametrize(
    ("form", "room", "noise"),
    [
        *((x, 20, 0) for x in GAPS),
        ("squared", 500, 0),
        ("distance", 20, 0.005),
        ("squared", 20, 0.005),
    ],
)
def test_neither_form_nor_room_nor_noise_closes_a_gap(form, room, noise):
    shield = Shield.fit(log(2, 0.05, room, noise), u_limits=(-1, 1), constraints=GAPS[form])
    positions = path(shield, [-4, 0.02], steering, 0.05, 400, noise)
    assert np.hypot(*(positions[-1] - [4, 0])) < 0.1
    assert min(GAPS["distance"](x).min() for x in positions) >= 0


@pytest.mark.parametrize(("change", "offsets"), [(0.2, [0.4]), (0.5, [0.1, 0.4])])
def test_a_robot_with_a_rate_limit_slides_round_an_obstacle(change, offsets):
    options = {"constraints": lambda y: np.hypot(y[0], y[1]) - 0.5, "du_limits": (-change, change)}
    shield = Shield.fit(log(2, 0.05, 2), u_limits=(-1, 1), **options)
    for offset in offsets:
        positions = path(shield, [-2, offset], steering, 0.05, 400)
        assert np.hypot(*(positions[-1] - [4, 0])) < 0.1 < 0.5 <= np.hypot(*positions.T).min()
