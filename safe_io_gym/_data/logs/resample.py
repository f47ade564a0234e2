"""Signals that were logged at their own times, brought onto one clock."""

import numpy as np

from safe_io_gym._base.arrays import Array, Indices
from safe_io_gym._base.errors import DataError
from safe_io_gym._base.sizes import MAX_ROWS
from safe_io_gym._data.logs.columns import Columns

_JITTER = 0.4  # of the period, or of a column's own if shorter: a sample this late still counts
_SAME_RATE = 0.1  # periods that differ by less than this share are of one loop
_STEADY = 0.7  # the length of the mean phase, from which commands follow their readings
_STALE = 3.0  # an output is held for at most this many periods, or its own if longer
_EPOCH_NANOSECONDS = 1e17
_SHORTEST_IN_NANOSECONDS = 1e3


def _grid(readings: Array, own: float, period: float) -> Array | None:
    """Return every so many of an output's own times, so that the grid cannot drift through them."""
    every = round(period / own)
    if not every or abs(period / own - every) > _SAME_RATE or len(readings) < 2:
        return None
    ticks = np.append(0, np.cumsum(np.round(np.diff(readings) / own)))
    return np.asarray(np.interp(np.arange(0, ticks[-1] + 1, every), ticks, readings))


def _lag(commands: Array, readings: Array, own: float) -> float | None:
    """Return how long after its reading a command is stamped, if that is steady."""
    before = readings[np.maximum(np.searchsorted(readings, commands, "right") - 1, 0)]
    mean = np.mean(np.exp(2j * np.pi * (commands - before) / own))
    latest = 1 - (_JITTER if commands[0] < readings[0] else _SAME_RATE)  # or it is the next one's
    share = (np.angle(mean) / (2 * np.pi) - latest) % 1 + latest - 1
    return float(own * share) if abs(mean) > _STEADY else None


def _held(time: Array, signals: Array, period: float, m: int) -> tuple[Array, Indices]:
    """Return each column's last value at each step of one run, and the row that each step is at."""
    known = [np.flatnonzero(np.isfinite(column)) for column in signals.T]
    if not all(map(len, known)):
        return signals[:0], np.arange(0)
    times = [time[rows] for rows in known]
    first = max(x[0] for x in times)
    steps = (time[-1] - first) / period + _JITTER
    if steps >= min(MAX_ROWS, 1_000 * len(time)):
        raise DataError(
            f"period={period:g} would make {steps:,.0f} rows of {len(time):,}; give it in the "
            "units of the time column, or in seconds for time stamps"
        )
    owns = [(len(x) > 1 and float(np.median(np.diff(x)))) or period for x in times]
    leader = m + int(np.argmax([own * (own < (1 + _SAME_RATE) * period) for own in owns[m:]]))
    led = _grid(times[leader], owns[leader], period)
    grid = first + period * np.arange(int(steps) + 1) if led is None else led
    values = np.empty((len(grid), len(known)))
    has_begun = np.ones(len(grid), dtype=bool)
    for index, own in enumerate(owns):
        answers = led is not None and index < m and abs(own / owns[leader] - 1) < _SAME_RATE
        lag = _lag(times[index], times[leader], owns[leader]) if answers else None
        slack = _JITTER * min(period, own) if lag is None else lag + own / 2
        last = np.searchsorted(times[index], grid + slack, "right") - 1
        stale = (grid - times[index][last] > _STALE * max(period, own)) & (index >= m)
        values[:, index] = np.where(stale, np.nan, signals[known[index][last], index])
        has_begun &= last >= 0
    return values[has_begun], np.searchsorted(time, grid[has_begun], "right") - 1


def resampled(columns: Columns, period: float) -> Columns:
    """Return a row for every `period`. An output that falls silent leaves missing cells."""
    rows = np.flatnonzero(np.isfinite(columns.time) & ~columns.closing)
    if not len(rows):
        raise DataError("no row has a time")
    time = columns.time[rows]
    if time[0] > _EPOCH_NANOSECONDS and period < _SHORTEST_IN_NANOSECONDS:
        time = (time - time[0]) / 1e9
    new = np.diff(time) < -period  # a clock that starts again; less is rows out of order
    new |= np.diff(np.cumsum(columns.begins)[rows]) > 0
    parts = []
    for run in np.split(np.arange(len(rows)), 1 + np.flatnonzero(new)):
        order = run[np.argsort(time[run], kind="stable")]
        values, at = _held(time[order], columns.signals[rows[order]], period, columns.m)
        parts.append((values, np.arange(len(at)), columns.lines[rows[order[at]]]))
    values, steps, lines = map(np.concatenate, zip(*parts, strict=True))
    return Columns(*columns[:3], values, period * steps, steps == 0, lines, lines < 0, lines < 0)
