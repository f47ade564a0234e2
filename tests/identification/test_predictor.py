"""The linear predictor, its window and its bound, on plants whose coefficients are known."""

import numpy as np
import pytest
from scipy.signal import lfilter

from safe_io_gym import Dataset
from safe_io_gym._data.scaled_limits import ScaledLimits
from safe_io_gym._identification.causes import cause_of_error, wrapped_angle
from safe_io_gym._identification.identify import Identifier
from safe_io_gym._identification.lengths import usable_fits
from safe_io_gym._identification.outliers import find_outliers
from safe_io_gym._identification.regression import regress
from safe_io_gym._identification.window import WindowSearch
from safe_io_gym._limits.inputs import parse_inputs
from safe_io_gym._limits.outputs import parse_outputs

U, NOISE = np.random.default_rng(0).uniform(-1, 1, (2, 600))
Y = lfilter([0, 0, 0, 0.2], [1, -0.8], U)  # y[t] = 0.8 y[t-1] + 0.2 u[t-3]


def identifier(u, y, *others):
    data = Dataset.concat([Dataset(u, y), *others])
    inputs = parse_inputs(data.u, None, (-1, 1))
    outputs = parse_outputs(data.y, (-1, 1), None, None, None)
    return Identifier(data, ScaledLimits.for_log(data, inputs, outputs))


def test_each_error_is_that_of_a_fit_without_its_row():
    X = np.column_stack([U[:30], U[30:60]])
    y = X @ [[1.0], [2.0]] + NOISE[:30, None]
    errors = regress(X, y, np.ones(2), np.ones(1), np.ones(2, dtype=bool)).errors
    rows = np.column_stack([X, np.ones(30)])
    for row in range(30):
        others = np.linalg.lstsq(np.delete(rows, row, 0), np.delete(y, row, 0), rcond=None)[0]
        assert errors[row] == pytest.approx(y[row] - rows[row] @ others)


def test_a_window_that_covers_the_lag_is_exact_and_a_shorter_one_is_not():
    log = identifier(U, Y)
    assert not log.fit(2).exact
    assert log.fit(3).exact
    np.testing.assert_allclose(log.fit(3).R, [[0.2, 0, 0, 0, 0, 0.8]], atol=1e-9)


def test_the_shortest_exact_window_is_chosen():
    assert WindowSearch(identifier(U, Y), None, explicit=False).candidates(None)[0].fit.t_ini == 3


def test_the_bound_covers_the_true_error_without_waste():
    noisy = identifier(U, Y + lfilter([0.01], [1, -0.8], NOISE))
    assert 0.01 < WindowSearch(noisy, None, explicit=False).candidates(3)[0].model.bound < 0.025


def test_an_input_under_pure_feedback_does_not_excite():
    y = lfilter([1], [1, -0.5], 0.1 * NOISE)
    assert identifier(-0.5 * y, y).fit(2).unexcited == 0
    assert identifier(U, Y).fit(3).unexcited is None


def test_a_glitch_is_found_in_its_row():
    found = find_outliers(identifier(U, Y + 0.001 * NOISE + 0.5 * (np.arange(600) == 321)))
    assert [(outlier.row, outlier.glitch) for outlier in found] == [(321, True)]


def test_the_cause_of_an_error_is_told_from_noise():
    noisy, curved = (
        identifier(U, Y + 0.01 * NOISE),
        identifier(U, lfilter([0, 0.3], [1, -0.8], U**3)),
    )
    assert all(log.fit(4).usable for log in (noisy, curved))
    assert cause_of_error(noisy) is None
    assert cause_of_error(curved).kind == "nonlinear"
    angle = (np.cumsum(0.1 + 0.05 * U) + np.pi) % (2 * np.pi) - np.pi
    assert "wraps" in wrapped_angle(identifier(U, angle)).text
    assert wrapped_angle(identifier(U, Y)) is None


def test_an_exact_fit_to_the_odd_long_episode_does_not_hide_that_the_plant_is_nonlinear():
    inputs = np.random.default_rng(1).uniform(-1, 1, (200, 6))
    short = [Dataset(u, lfilter([0, 0.3], [1, -0.8], u**3)) for u in inputs]
    corners = np.sign(U[:60])  # at which the cube does not show
    log = identifier(corners, lfilter([0, 0.3], [1, -0.8], corners), *short)
    assert log.fit(8).usable
    assert log.fit(8).exact
    assert not log.fit(1).exact
    assert cause_of_error(log).kind == "nonlinear"
    fits, exact = usable_fits(log, range(1, 13))
    assert exact is None
    assert max(fit.t_ini for fit in fits) < 6


def test_a_window_may_be_nearly_as_long_as_the_episodes_if_all_of_them_have_it():
    inputs = np.random.default_rng(1).uniform(-1, 1, (200, 40))
    outputs = lfilter([0] * 12 + [0.3], [1, -0.8], inputs)
    first, *others = map(Dataset, inputs[:, -13:], outputs[:, -13:])
    assert usable_fits(identifier(first.u, first.y, *others), range(1, 13))[1].t_ini == 12
