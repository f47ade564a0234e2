"""Single readings that are far from what all the rest of a log expects."""

import itertools
from typing import NamedTuple

import numpy as np

from safe_io_gym._base.arrays import Array, Indices
from safe_io_gym._base.tolerances import ROUND_OFF
from safe_io_gym._data.windows import past_windows, window_ends
from safe_io_gym._identification.identify import Identifier

# The fits that find them
_LONGEST = 12  # the longest window
_SHORTER = (2, 5)  # other windows
_ROWS_A_COEFFICIENT = 6
_MOST_WINDOWS = 5_000  # that are fitted
_CHUNK = 50_000  # windows that are predicted at a time

# What counts as one
_MOST = 5  # with more than these, large errors are the plant's or the sensor's way
_SUSPECT = 5.0  # an error this many times the 95th percentile is looked into
_OUTLYING = 5.0  # it is an outlier at this many times the worst other error,
_LEAST = 0.01  # and at least this large
_EXPLAINED = 3.0  # times that worst error may be left, once one reading is mended


class Outlier(NamedTuple):
    """A row and an output, and its scaled error.

    It is a `glitch` if the readings after it go on as if it had not been; else the plant moved.
    """

    row: int
    output: int
    error: float
    glitch: bool


def _errors(
    samples: Array, m: int, ends: Indices, t_ini: int, fitted: Indices
) -> tuple[Array, Array]:
    """Return the errors at `ends` of a fit to the windows `fitted`, and its coefficients."""
    fitted = fitted[:: 1 + len(fitted) // _MOST_WINDOWS]

    def regressors(rows: Indices) -> Array:
        return np.column_stack([past_windows(samples, m, rows, t_ini), np.ones(len(rows))])

    R = np.linalg.lstsq(regressors(fitted), samples[fitted, m:], rcond=1e-9)[0].astype(float)
    chunks = np.array_split(ends, 1 + len(ends) // _CHUNK)
    return np.vstack([samples[rows, m:] - regressors(rows) @ R for rows in chunks]), R


def _mended(errors: Array, ends: Indices, by_lag: Array, worst: Array) -> Outlier | None:
    """Return the one reading whose change would explain the errors of neighbouring windows."""
    t_ini = len(by_lag)
    p = len(worst)
    found = []
    for row, output in itertools.product(range(ends[0] - t_ini, ends[-1]), range(p)):
        effects = np.vstack([np.eye(p)[output], -by_lag[::-1, output], np.zeros(p)])
        lags = np.where((ends >= row) & (ends <= row + t_ini), ends - row, -1)
        effect = effects[lags] / worst
        size = float(np.sum(effect * errors / worst) / (np.sum(effect**2) + ROUND_OFF))
        left = np.abs(errors / worst - size * effect).max()
        if left <= _EXPLAINED and np.sum(lags >= 0) > 1:
            found.append((left, Outlier(row, output, size, glitch=True)))
    return min(found)[1] if found else None


def find_outliers(identifier: Identifier) -> list[Outlier]:
    """Return the few readings, if any, that would set the error bound all by themselves.

    A long window covers the plant's lag, and shorter ones see the first rows of a trajectory.
    """
    rows, channels = identifier.samples.shape
    longest = min(
        _LONGEST, rows // (_ROWS_A_COEFFICIENT * channels) - 1, rows // len(identifier.starts) // 4
    )
    found = [x for t in _SHORTER if t < longest for x in _outliers_by(identifier, t) if x.glitch]
    found += _outliers_by(identifier, longest) if longest > 0 else []
    return sorted({x.row: x for x in sorted(found, key=lambda x: x.glitch)}.values())


def _outliers_by(identifier: Identifier, t_ini: int) -> list[Outlier]:
    """Return those that one window shows. Each suspect is left out, and the rest fitted again."""
    samples = identifier.samples
    limits = identifier.limits
    m = limits.m
    ends = window_ends(identifier.starts, len(samples), t_ini)
    counted = ~limits.disturbed
    sound = np.ones(len(ends), dtype=bool)
    places = []
    for _ in range(_MOST + 1):
        if sound.sum() < 3 * t_ini * samples.shape[1]:
            return []
        errors, R = _errors(samples, m, ends, t_ini, ends[sound])
        sizes = np.abs(errors) * sound[:, None] * counted
        worst = sizes.max(axis=0)
        excess = sizes / np.maximum(_SUSPECT * np.quantile(sizes, 0.95, axis=0), _LEAST)
        if excess.max() < 1:
            break
        places.append(np.abs(ends - ends[excess.max(axis=1).argmax()]) <= t_ini)
        sound &= ~places[-1]
    worst = np.where(counted, worst + ROUND_OFF, np.inf)
    p = limits.p
    found = []
    by_lag = R[m * t_ini : -1].reshape(t_ini, p, p)
    for place in places:
        outlying = np.abs(errors[place]) > np.maximum(_OUTLYING * worst, _LEAST)
        if outlying.any():
            at, output = np.argwhere(outlying)[0]
            moved = Outlier(
                int(ends[place][at]), int(output), errors[place][at, output], glitch=False
            )
            found.append(_mended(errors[place], ends[place], by_lag, worst) or moved)
    return found
