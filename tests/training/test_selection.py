"""Which predictor a log gets, and how long it is trained."""

import numpy as np
import pytest

from safe_io_gym import Dataset
from safe_io_gym._backup import hyperparameters
from safe_io_gym._base.progress import Progress
from safe_io_gym._data.scaled_limits import ScaledLimits
from safe_io_gym._limits.inputs import parse_inputs
from safe_io_gym._limits.outputs import parse_outputs
from safe_io_gym._training.log import Log
from safe_io_gym._training.selection import best_predictor, candidate_windows


def _predictor(rows, noise_at, *, nonlinear=False):
    """Choose a predictor for a lag whose noise depends on its input."""
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, (rows, 1))
    y = np.zeros((rows, 1))
    for t in range(1, rows):
        y[t] = 0.8 * y[t - 1] + 0.3 * u[t - 1] + noise_at(u[t - 1]) * rng.standard_normal()
    data = Dataset(u, y)
    limits = ScaledLimits.for_log(data, parse_inputs(u, None, (-1, 1)), parse_outputs(y, (-1, 1)))
    log = Log(data, limits)
    return best_predictor(log, candidate_windows(log, 1), nonlinear, rng, Progress(shown=False))


def test_a_plant_that_is_linear_but_for_its_shocks_gets_networks_that_know_where_they_come(
    monkeypatch,
):
    monkeypatch.setattr(hyperparameters, "TRAINING_STEPS", 600)
    assert _predictor(2000, lambda _: 0.02).is_linear
    model = _predictor(2000, lambda u: 0.002 + 0.1 * (u > 0.5))
    calm, shaken = np.exp(model.stack(np.array([[-0.5, 0], [0.8, 0]]))[..., 1]).mean(axis=0)
    assert shaken == pytest.approx(0.08, rel=0.3)
    assert calm < shaken / 5


@pytest.mark.parametrize(
    ("rows", "windows"), [(30_000, 29_999), (40_001, 40_000), (50_000, 40_000)]
)
def test_a_long_log_gives_as_many_windows_as_are_allowed_from_all_of_its_length(rows, windows):
    data = Dataset(*np.random.default_rng(0).uniform(-1, 1, (2, rows)))
    ends = Log(data, _predictor(300, lambda _: 0.02).limits).windows(1).ends
    assert len(set(ends)) == windows
    assert ends[-1] >= rows - 2
