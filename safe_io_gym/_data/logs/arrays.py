"""Logs that are named arrays, in one run or several: from those to the wanted columns."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from safe_io_gym._base.arrays import Array, as_array
from safe_io_gym._base.errors import DataError
from safe_io_gym._data.logs.columns import Columns
from safe_io_gym._data.logs.table import Column, find_column
from safe_io_gym._data.logs.timeline import stamp_seconds

Arrays = dict[str, Callable[[], NDArray[Any]]]  # each is unpacked only if it is asked for
Named = list[tuple[str, NDArray[Any]]]

_EPISODE_ENDS = ("terminals", "timeouts", "terminations", "truncations")  # as offline RL logs them


class Run(NamedTuple):
    """Arrays of one length. A Minari episode is `closed` by one more row: its last reading."""

    arrays: Arrays
    closed: bool = False


def _split(arrays: Arrays, key: str) -> Named:
    array = arrays[key]()
    if array.ndim == 2:
        return [(f"{key}[{index}]", column) for index, column in enumerate(array.T)]
    return [(key, array)] * (array.ndim == 1)


def _named(arrays: Arrays, column: Column) -> Named:
    """Return the columns that a name or an index stands for: several for a 2-D array or a group."""
    keys = list(arrays)
    if not isinstance(column, str) or re.search(r"\[\d+]$", column):
        flat = [named for key in keys for named in _split(arrays, key)]
        return [flat[find_column([name for name, _ in flat], len(flat), column)]]
    path = column.replace("/", ".").strip(".")
    paths = {key: key.replace("/", ".") for key in keys}
    found = [key for key in keys if paths[key] == path]
    found = found or [key for key in keys if paths[key].startswith(f"{path}.")]
    endings = [key for key in keys if paths[key].endswith(f".{path}")]
    if not found:
        found = endings if len(endings) == 1 else [keys[find_column(keys, len(keys), column)]]
    if not (columns := [named for key in found for named in _split(arrays, key)]):
        raise DataError(f"{column!r} is no column or matrix; save it with one row for each step")
    return columns


def _seconds(values: NDArray[Any]) -> Array:
    if values.dtype.kind in "mM":
        return np.asarray((values - values[np.isnat(values).argmin()]) / np.timedelta64(1, "s"))
    return stamp_seconds(values.tolist()) if values.dtype.kind in "UO" else as_array("time", values)


def _run_columns(
    run: Run, signals: Sequence[Column], time: Column | None, episode: Column | None
) -> tuple[list[Named], Array | None, NDArray[np.bool_]]:
    """Return the columns of each signal, the times, and the rows that begin a trajectory."""
    wanted = [*signals, *(column for column in (time, episode) if column is not None)]
    groups = [_named(run.arrays, column) for column in wanted]
    rows = max(len(values) for group in groups for _, values in group)
    if run.closed:  # no action follows the last reading
        rows = len(run.arrays["rewards"]()) + 1
        groups = [[(name, np.resize(x, rows)) for name, x in group] for group in groups]
    lengths = {name: len(values) for group in groups for name, values in group}
    if set(lengths.values()) != {rows}:
        raise DataError(f"the arrays differ in length, {lengths!s:.200}; give a row for each step")
    if not rows:
        raise DataError("it has no rows of data")
    begins = np.arange(rows) == 0
    if episode is not None:
        labels = groups.pop()[0][1]
        begins[1:] = labels[1:] != labels[:-1]
    for ends in (run.arrays[key]() for key in _EPISODE_ENDS if key in run.arrays):
        if ends.size == rows and ends.dtype.kind in "biuf" and not run.closed:
            begins[1:] |= ends.ravel()[:-1] > 0
    return groups[: len(signals)], None if time is None else _seconds(groups[-1][0][1]), begins


def array_columns(
    runs: Iterable[Run],
    inputs: list[Column],
    outputs: list[Column],
    time: Column | None,
    episode: Column | None,
) -> tuple[Columns, int]:
    """Return the wanted columns of all runs, and how many of the signals are inputs."""
    parts = []
    layouts = set()
    for run in runs:
        groups, seconds, begins = _run_columns(run, inputs + outputs, time, episode)
        names = [name for group in groups for name, _ in group]
        layouts.add(tuple(names))
        values = np.column_stack([as_array(*column) for group in groups for column in group])
        closing = run.closed & (np.arange(len(values)) == len(values) - 1)
        parts.append((values, begins[:0] if seconds is None else seconds, begins, closing))
    if len(layouts) != 1:
        raise DataError("it has no episodes, or their columns differ; give each the same ones")
    values, seconds, begins, closing = map(np.concatenate, zip(*parts, strict=True))
    lines = np.arange(len(values))
    timed = None if time is None else seconds
    columns = Columns(names, values, timed, np.cumsum(begins), lines, lines < 0, closing)
    return columns, sum(map(len, groups[: len(inputs)]))
