"""From runs of named columns to the wanted ones, and where episodes begin among their rows."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from safe_io_gym._base.arrays import Array, Indices, Mask, as_array
from safe_io_gym._base.errors import DataError
from safe_io_gym._data.logs.numbers import SWITCHES
from safe_io_gym._data.logs.run import Column, Run, find_column, matches
from safe_io_gym._data.logs.timeline import stamp_seconds

# The names under which logs of reinforcement learning tell episodes apart.
_ENDS = re.compile(
    r"(?i)(.*[./])?(dones?|terminals?|timeouts?|is_last|is_terminal|(termina|trunca)t(ed|ions?))"
)
_STARTS = re.compile(r"(?i)(.*[./])?(episode_starts?|is_first)")
_LABELS = re.compile(r"(?i)(.*[./])?(episode|traj(ectory)?)[_ ]?(id|ids|idx|index|number)?")
_FLAGS = {**SWITCHES, "1": 1.0, "1.0": 1.0, "0": 0.0, "0.0": 0.0, "": 0.0}

Pick = tuple[int, int | None]  # an array's place, and one of its columns or None for all


class Request(NamedTuple):
    """The columns that the user has named."""

    inputs: list[Column]
    outputs: list[Column]
    time: Column | None
    episode: Column | None

    @property
    def wanted(self) -> list[Column]:
        """All of them."""
        return [*self.inputs, *self.outputs, *(x for x in self[2:] if x is not None)]


class Columns(NamedTuple):
    """A log's `m` inputs and then its outputs, with NaN for missing cells.

    A `closing` row has only an episode's last reading. `notes` tell of splits that were not asked
    for. See also `Cells`.
    """

    names: list[str]
    m: int
    notes: set[str]
    signals: Array
    time: Array
    begins: Mask
    lines: Indices
    after_void: Mask
    closing: Mask


def picks(run: Run, column: Column) -> list[Pick]:
    """Return what a name or an index stands for: an array, a column of one, or a group."""
    if isinstance(column, Integral) and not isinstance(column, bool):
        return [run.indexed(int(column))]
    if not isinstance(column, str) or column in run.names:
        return [(find_column(run.names, 0, column), None)]
    paths = [name.replace("/", ".") for name in run.names]
    path = column.replace("/", ".").strip(".")
    same = [place for place, x in enumerate(paths) if x == path]
    group = [place for place, x in enumerate(paths) if x.startswith(f"{path}.")]
    ends = [place for place, x in enumerate(paths) if x.endswith(f".{path}") and column[0] != "/"]
    if found := same[:1] or group or ([] if matches(run.names, column) or ends[1:] else ends):
        return [(place, None) for place in found]
    if (part := re.fullmatch(r"(.+)\[(\d+)]", column)) and not matches(run.names, column):
        whole = [(x, k) for x, _ in picks(run, part[1]) for k in range(run.width(x))]
        return [whole[find_column([], len(whole), int(part[2]))]]
    return [(find_column(run.names, 0, column), None)]


def _named(name: str, array: NDArray[Any], part: int | None) -> dict[str, NDArray[Any]]:
    """Return an array's columns. A row of several axes is flattened, as an observation is."""
    if array.ndim == 0 or not array.size:
        raise DataError(f"{name!r} has no rows of data; save it with one row for each step")
    if array.ndim == 1:
        return {name: array}
    columns = enumerate(array.reshape(len(array), -1).T)
    return {f"{name}[{k}]": column for k, column in columns if part in {None, k}}


def _seconds(values: NDArray[Any]) -> Array:
    if values.dtype.kind in "mM":
        return np.asarray((values - values[np.isnat(values).argmin()]) / np.timedelta64(1, "s"))
    return stamp_seconds(values.tolist()) if values.dtype.kind in "UO" else as_array("time", values)


def _begins(name: str, values: NDArray[Any]) -> Mask:
    """Mark the rows at which a column of flags or labels begins an episode."""
    if _ENDS.fullmatch(name) or _STARTS.fullmatch(name):
        if values.dtype.kind in "UO":
            values = np.array([_FLAGS.get(str(x).casefold(), 2.0) for x in values])
        is_flags = np.isin(np.nan_to_num(values), (0, 1)).all() and not values.all()
        return np.asarray(np.roll(values == 1, bool(_ENDS.fullmatch(name))) & is_flags)
    given = (values == values) & (values.astype(bool) | (values.dtype.kind not in "UO"))
    if not given.any():
        raise DataError("the episode column is empty, so runs cannot be told apart; fill it in")
    filled = values[np.maximum.accumulate(np.arange(len(values)) * given)]  # from the one above
    return np.asarray(filled != np.roll(filled, 1))


def _unasked(run: Run, has_labels: bool) -> list[int]:
    """Return the places of the columns that tell episodes apart by their names alone."""
    patterns = [_ENDS, _STARTS] if has_labels else [_ENDS, _STARTS, _LABELS]
    found = []
    for place, name in enumerate([] if run.rows else run.names):
        with suppress(DataError):  # from one that cannot be read, and so is no such column
            if any(x.fullmatch(name) for x in patterns) and run.width(place) == 1:
                found.append(place)
    return found


def _check_rows(run: Run, arrays: dict[str, NDArray[Any]]) -> None:
    shapes = {name: x.shape for name, x in arrays.items()}
    if (
        not run.rows
        and len({x[:2] for x in shapes.values()}) == 1 < max(map(len, shapes.values())) - 1
    ):
        raise DataError(
            f"the arrays have the shapes {shapes!s:.200}, as if their first axis were of episodes; "
            "save them with one row for each step, and a column of episodes"
        )


def _run_columns(run: Run, request: Request) -> Columns:
    inputs, outputs = ([x for name in names for x in picks(run, name)] for names in request[:2])
    clock, label = (
        None if x is None else picks(run, x)[0] for x in (request.time, request.episode)
    )
    unasked = _unasked(run, label is not None)
    others = unasked + ([label[0]] if label else [])
    cells = run.read([x for x, _ in inputs + outputs], others, clock and clock[0])

    def columns(chosen: Sequence[Pick]) -> list[tuple[str, NDArray[Any]]]:
        named = (_named(run.names[x] or f"column {x}", cells.values[x], k) for x, k in chosen)
        return [item for each in named for item in each.items()]

    u, y = columns(inputs), columns(outputs)
    extra = columns([x for x in (clock, label) if x])
    _check_rows(run, {run.names[x]: cells.values[x] for x, _ in inputs + outputs})
    if run.rows:  # no input follows the last reading, and no end comes before the first
        u = [(name, np.append(x, x[-1]) if len(x) == run.rows - 1 else x) for name, x in u]
        y = [(name, np.append(0, x) if _ENDS.fullmatch(name) else x) for name, x in y]
    lengths = {name: len(x) for name, x in u + y + extra}
    rows = run.rows or len(y[0][1])
    if set(lengths.values()) != {rows}:
        raise DataError(
            f"the arrays differ in length from the {rows:,} rows of readings, {lengths!s:.200}, so "
            "their rows are not known to be of one instant; choose ones with a row for each reading"
        )
    begins = np.arange(rows) == 0
    if label:
        begins |= _begins(*extra[-1])
    notes = set()
    for name, values in columns([(x, None) for x in unasked]):
        with suppress(DataError):
            found = _begins(name, values) & ~begins if len(values) == rows else begins & False
            if found.any() and (_LABELS.fullmatch(name) or (found[1:] & found[:-1]).any()):
                notes.add(f"episodes were taken to begin where {name!r} says so")
            begins |= found
    return Columns(
        [name for name, _ in u + y],
        len(u),
        notes,
        np.column_stack([as_array(repr(name), x) for name, x in u + y]),
        _seconds(extra[0][1]) if clock else np.zeros(rows),
        begins,
        np.arange(rows) if cells.lines is None else cells.lines,
        np.zeros(rows, dtype=bool) if cells.after_void is None else cells.after_void,
        bool(run.rows) & (np.arange(rows) == rows - 1),
    )


def wanted_columns(runs: Iterable[Run], request: Request) -> Columns:
    """Return the wanted columns of all runs, one after the other."""
    parts = [_run_columns(run, request) for run in runs]
    if len({tuple(part.names) for part in parts}) != 1:
        raise DataError("it has no episodes, or their columns differ; give each the same ones")
    if len(parts) == 1:
        return parts[0]
    notes = set().union(*(part.notes for part in parts))
    joined = map(np.concatenate, zip(*(part[3:] for part in parts), strict=True))
    whole = Columns._make([*parts[0][:2], notes, *joined])
    return whole._replace(lines=np.arange(len(whole.lines)))
