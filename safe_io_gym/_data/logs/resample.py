"""Signals that were logged at their own times, brought onto one clock."""

from typing import cast

import numpy as np

from safe_io_gym._base.arrays import Array, Indices
from safe_io_gym._base.errors import DataError
from safe_io_gym._base.sizes import MAX_ROWS
from safe_io_gym._data.logs.columns import Columns

_JITTER = 0.4  # of the period, or of a column's own if shorter: a sample this late still counts
_STALE = 3.0  # an output is held for at most this many periods, or its own if longer
_EPOCH_NANOSECONDS = 1e17
_SHORTEST_IN_NANOSECONDS = 1e3


def _held(time: Array, signals: Array, period: float, m: int) -> tuple[Array, Array, Indices]:
    """Return one run's grid, each column's last value on it, and the row that each step is at."""
    known = [np.flatnonzero(np.isfinite(column)) for column in signals.T]
    if not all(map(len, known)):
        return time[:0], signals[:0], np.arange(0)
    first = max(time[rows[0]] for rows in known)
    steps = (time[-1] - first) / period + _JITTER
    if steps >= min(MAX_ROWS, 1_000 * len(time)):
        raise DataError(
            f"period={period:g} would make {steps:,.0f} rows of {len(time):,}; give it in the "
            "units of the time column, or in seconds for time stamps"
        )
    grid = first + period * np.arange(int(steps) + 1)
    values = np.empty((len(grid), len(known)))
    for index, rows in enumerate(known):
        own = float(np.median(np.diff(time[rows]))) if len(rows) > 1 else period
        last = rows[np.searchsorted(time[rows], grid + _JITTER * min(period, own), "right") - 1]
        stale = (grid - time[last] > _STALE * max(period, own)) & (index >= m)
        values[:, index] = np.where(stale, np.nan, signals[last, index])
    return grid, values, np.searchsorted(time, grid, "right") - 1


def resampled(columns: Columns, period: float, m: int) -> Columns:
    """Return a row for every `period`. An output that falls silent leaves missing cells."""
    rows = np.flatnonzero(np.isfinite(cast("Array", columns.time)))
    time = cast("Array", columns.time)[rows]
    if time[0] > _EPOCH_NANOSECONDS and period < _SHORTEST_IN_NANOSECONDS:
        time = (time - time[0]) / 1e9
    new = np.diff(time) < -period  # a clock that starts again; less is rows out of order
    if columns.episode is not None:
        new |= columns.episode[rows[1:]] != columns.episode[rows[:-1]]
    parts = []
    for label, run in enumerate(np.split(np.arange(len(rows)), 1 + np.flatnonzero(new))):
        order = run[np.argsort(time[run], kind="stable")]
        grid, values, at = _held(time[order], columns.signals[rows[order]], period, m)
        parts.append((values, grid, np.full(len(grid), label), columns.lines[rows[order[at]]]))
    values, grid, labels, lines = map(np.concatenate, zip(*parts, strict=True))
    return Columns(columns.names, values, grid, labels, lines, lines < 0)
