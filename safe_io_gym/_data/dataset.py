"""Logs of inputs and outputs."""

from __future__ import annotations  # so that help() shows short names

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from safe_io_gym._base.arrays import Array, Indices, Mask, as_array, frozen
from safe_io_gym._base.errors import DataError
from safe_io_gym._base.saved import Saved
from safe_io_gym._base.sizes import MAX_CHANNELS, MAX_MAGNITUDE, MAX_ROWS
from safe_io_gym._data import log_file
from safe_io_gym._data.logs import read_log
from safe_io_gym._limits.inputs import Actions


class Source(NamedTuple):
    """Where in an env a log's outputs and failures were, as far as a file can say so."""

    output: str | tuple[int, ...] | None = None  # a key of info, or indices
    observed: int = 0  # the size of the flattened observation that those index
    unsafe: str | None = None  # the word for the env's own signal of a failure

    @classmethod
    def restored(cls, part: Saved) -> Source:
        """Read its fields from a file."""
        output = part["output"]
        is_plain = output is None or isinstance(output, str)
        return cls(
            output if is_plain else tuple(map(int, output)),
            int(part["observed"]),
            part["unsafe"] and str(part["unsafe"]),
        )


_NOWHERE = Source()


def _columns(name: str, value: ArrayLike) -> Array:
    array = as_array(name, value)
    if array.ndim not in {1, 2} or array.size == 0:
        raise DataError(f"{name} must have shape (N,) or (N, channels), N > 0, got {array.shape}")
    array = array.reshape(len(array), -1)
    if array.shape[1] > MAX_CHANNELS or len(array) > MAX_ROWS:
        raise DataError(
            f"{name} has shape {array.shape}, past the limit of {MAX_ROWS:,} rows and "
            f"{MAX_CHANNELS} channels; time runs down the rows, so transpose it or use less"
        )
    if not np.isfinite(array).all():
        row, column = np.argwhere(~np.isfinite(array))[0]
        raise DataError(
            f"{name} has NaN or infinity in row {row}, column {column}; "
            "split the log there and join the parts with Dataset.concat"
        )
    if (huge := np.abs(array) > MAX_MAGNITUDE).any():
        row, column = np.argwhere(huge)[0]
        raise DataError(
            f"{name} has the huge value {array[row, column]:.3g} in row {row}, column {column}, as "
            "a logger writes for an overload; split the log there and join the parts with "
            "Dataset.concat"
        )
    return frozen(array)


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Dataset:
    """One trajectory or several. In row `t`, `y[t]` was measured before `u[t]` was applied.

    Args:
        u: Inputs, shape `(N, m)` or `(N,)`.
        y: Outputs, shape `(N, p)` or `(N,)`.
        unsafe: Flags, shape `(N,)`, of the readings that were failures, for `fit`.

    >>> part = Dataset([0.0, 1.0, 0.0], [0.0, 0.0, 0.5])
    >>> Dataset.concat([part, part])
    Dataset(6 rows, 2 trajectories, 1 inputs, 1 outputs)
    """

    u: Array
    y: Array
    _starts: Indices  # first row of each trajectory
    _names: tuple[str, ...]  # of inputs and then outputs; empty where there are none
    _actions: Actions | None = None
    _lines: Indices | None = None  # how a file numbers the rows
    _finals: Array | None = None  # the reading after each trajectory's last input, or NaN
    _source: Source = _NOWHERE
    _marks: Mask | None = None  # of the rows whose next reading was a failure

    def __init__(self, u: ArrayLike, y: ArrayLike, unsafe: ArrayLike | None = None) -> None:
        inputs = _columns("u", u)
        outputs = _columns("y", y)
        if len(inputs) != len(outputs):
            raise DataError(
                f"u has {len(inputs)} rows and y has {len(outputs)}; their shapes must have the "
                "same length, with one row for each time step"
            )
        vars(self).update(u=inputs, y=outputs, _starts=np.zeros(1, dtype=np.intp), _names=())
        if unsafe is not None:
            vars(self).update(_marks=_marks(_columns("unsafe", unsafe), starts_of(self), len(self)))

    @classmethod
    def concat(cls, datasets: Iterable[Dataset]) -> Dataset:
        """Gather trajectories of the same plant. No window spans two of them."""
        parts = list(datasets) if isinstance(datasets, Iterable) else []
        if not parts or not all(isinstance(part, Dataset) for part in parts):
            raise DataError("Dataset.concat needs a list of one Dataset or more")
        shapes = {(part.u.shape[1], part.y.shape[1]) for part in parts}
        if len(shapes) > 1:
            raise DataError(
                f"the datasets differ in shape: (inputs, outputs) are {sorted(shapes)}; "
                "give each the same channels"
            )
        names = list(filter(None, map(names_of, parts)))
        if any(other != names[0] and set(other) == set(names[0]) for other in names):
            raise DataError(f"the datasets order their channels differently; use {names[0]} in all")
        if (rows := sum(map(len, parts))) > MAX_ROWS:
            raise DataError(
                f"the logs have {rows:,} rows, past the limit of {MAX_ROWS:,}; use fewer"
            )
        sources = {source_of(part) for part in parts} - {_NOWHERE}
        firsts = np.cumsum([0, *map(len, parts[:-1])])
        return assemble(
            np.vstack([part.u for part in parts]),
            np.vstack([part.y for part in parts]),
            np.concatenate([starts_of(p) + first for p, first in zip(parts, firsts, strict=True)]),
            names[0] if names else (),
            actions=_common(list(filter(None, map(actions_of, parts)))),
            finals=np.vstack([finals_of(part) for part in parts]),
            source=sources.pop() if len(sources) == 1 else _NOWHERE,
            marks=_joined_marks(parts),
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Write the whole log as an npz file. One at `path` is replaced whole or not at all."""
        actions = self._actions._asdict() if self._actions else {}
        arrays = {"u": self.u, "y": self.y, "starts": self._starts, "finals": finals_of(self)}
        facts = {"names": self._names, **self._source._asdict()}
        log_file.save(path, arrays | actions | {"lines": self._lines, "marks": self._marks}, facts)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Dataset:
        """Read a file written by `save`. For any other log, use `read`."""
        with log_file.opened(path) as (arrays, facts):
            data = assemble(
                arrays["u"],
                arrays["y"],
                arrays["starts"].astype(np.intp),
                tuple(map(str, facts["names"])),
                arrays.get("lines"),
                actions=Actions(arrays["low"], arrays["high"], arrays.get("choices"))
                if "low" in arrays
                else None,
                finals=arrays["finals"].astype(float),
                source=Source.restored(facts),
                marks=arrays["marks"].astype(bool).reshape(len(arrays["u"]))
                if "marks" in arrays
                else None,
            )
            _check_layout(data)
        return data

    @classmethod
    def read(
        cls,
        path: str | PathLike[str],
        *,
        inputs: str | int | Sequence[str | int],
        outputs: str | int | Sequence[str | int],
        time: str | int | None = None,
        episode: str | int | None = None,
        period: float | None = None,
        unsafe: str | int | None = None,
        encoding: str | None = None,
    ) -> Dataset:
        """Read a text, LabVIEW, xlsx, npz, MATLAB, Parquet or HDF5 log, or a Minari dataset.

        Columns go by name or zero-based index. A missing cell or a gap in `time` starts a new
        trajectory and gives a `SafeIOWarning`. A change in `episode` starts one too. With `period`,
        the log is resampled on `time`, holding each column's last value. The column
        `unsafe` is 1 where a reading was a failure. Text that is neither Unicode nor Windows-1252
        needs its `encoding`.
        """
        if unsafe is not None:
            outputs = [*([outputs] if isinstance(outputs, str | int) else outputs), unsafe]
        (u, y, starts, names, lines), closing = read_log(
            path, inputs, outputs, time, episode, period, encoding
        )
        if unsafe is None:
            data = assemble(u, y, starts, names, lines)
        else:
            marks = _marks(y[:, -1:], starts, len(y))
            data = assemble(u, y[:, :-1], starts, names[:-1], lines, marks=marks)
        return part_of(data, np.flatnonzero(~closing)) if closing.any() else data

    def __len__(self) -> int:
        return len(self.u)

    def __repr__(self) -> str:
        return (
            f"Dataset({len(self)} rows, {len(self._starts)} trajectories, "
            f"{self.u.shape[1]} inputs, {self.y.shape[1]} outputs)"
        )


def _marks(flags: Array, starts: Indices, rows: int) -> Mask:
    """Return flags of readings as marks on the rows before them."""
    if flags.shape != (rows, 1) or not np.isin(flags, (0, 1)).all():
        raise DataError(
            f"unsafe must be 0 or 1 in each of the {rows:,} rows; flag the failures with 1"
        )
    marks = np.roll(flags[:, 0] > 0, -1)
    marks[starts - 1] = False
    return marks


def _joined_marks(parts: list[Dataset]) -> Mask | None:
    marks = [x for x in map(marks_of, parts) if x is not None]
    if marks and len(marks) < len(parts):
        raise DataError(
            "only some of the logs mark their failures; gather each with the same unsafe="
        )
    return np.concatenate(marks) if marks else None


def _check_layout(data: Dataset) -> None:
    """Raise `ValueError` unless the parts of a loaded log fit together."""
    starts = starts_of(data)
    m, p = data.u.shape[1], data.y.shape[1]
    if (
        starts[0] != 0
        or (np.diff(starts, append=len(data)) <= 0).any()
        or finals_of(data).shape != (len(starts), p)
        or len(names_of(data)) not in {0, m + p}
        or len(lines_of(data)) != len(data)
    ):
        raise ValueError("its episodes or names do not match its rows")


def _common(spaces: list[Actions]) -> Actions | None:
    """Return the action space of several logs, unless they disagree."""
    same = all(np.array_equal(a, b) for x in spaces for a, b in zip(x, spaces[0], strict=True))  # type: ignore[arg-type]
    return spaces[0] if spaces and same else None


def assemble(
    u: Array,
    y: Array,
    starts: Indices,
    names: Sequence[str] = (),
    lines: Indices | None = None,
    *,
    actions: Actions | None = None,
    finals: Array | None = None,
    source: Source = _NOWHERE,
    marks: Mask | None = None,
) -> Dataset:
    """Return a log whose trajectories begin at `starts`."""
    data = Dataset(u, y)
    vars(data).update(_starts=starts, _names=tuple(names), _actions=actions, _lines=lines)
    vars(data).update(_finals=finals, _source=source, _marks=marks)
    return data


def starts_of(data: Dataset) -> Indices:
    """Return the first row of each trajectory."""
    return data._starts


def names_of(data: Dataset) -> tuple[str, ...]:
    """Return the names of the inputs and then the outputs; empty where there are none."""
    return data._names


def actions_of(data: Dataset) -> Actions | None:
    """Return the action space of a log from `collect`."""
    return data._actions


def source_of(data: Dataset) -> Source:
    """Return where in its env a log from `collect` found the outputs."""
    return data._source


def marks_of(data: Dataset) -> Mask | None:
    """Mark the rows whose next reading was a failure; None if the log does not tell."""
    return data._marks


def output_names(data: Dataset) -> tuple[str, ...]:
    """Return the names of the outputs; empty where there are none."""
    return names_of(data)[data.u.shape[1] :]


def next_readings(data: Dataset) -> Array:
    """Return the reading after each row, or NaN where it is not known."""
    after = np.roll(data.y, -1, axis=0)
    after[np.roll(starts_of(data), -1) - 1] = finals_of(data)
    return after


def lines_of(data: Dataset) -> Indices:
    """Return each row's number: in its file if it was read from one, or else from zero."""
    lines = data._lines
    return np.arange(len(data)) if lines is None else lines


def finals_of(data: Dataset) -> Array:
    """Return the reading after each trajectory's last input, or NaN where it is not known."""
    finals = data._finals
    return np.full((len(starts_of(data)), data.y.shape[1]), np.nan) if finals is None else finals


def part_of(data: Dataset, rows: Indices) -> Dataset:
    """Return these rows, in trajectories that are split wherever others are left out."""
    starts = starts_of(data)
    trajectory = np.searchsorted(starts, rows, "right") - 1
    first = (rows == starts[trajectory]) | (np.diff(rows, prepend=-2) != 1)
    last = np.roll(first, -1)
    following = np.minimum(rows[last] + 1, len(data) - 1)
    goes_on = (following > rows[last]) & ~np.isin(following, starts)
    finals = np.where(goes_on[:, None], data.y[following], finals_of(data)[trajectory[last]])
    marks = marks_of(data)
    layout = (np.flatnonzero(first), names_of(data), lines_of(data)[rows])
    return assemble(
        data.u[rows],
        data.y[rows],
        *layout,
        actions=actions_of(data),
        finals=finals,
        source=source_of(data),
        marks=None if marks is None else marks[rows],
    )


def without_rows(data: Dataset, rows: Sequence[int]) -> Dataset:
    """Return the log split at these rows, whose readings are not to be trusted."""
    kept = np.delete(np.arange(len(data)), np.array(rows, dtype=np.intp))
    part = part_of(data, kept)
    last = kept[np.append(starts_of(part)[1:], len(part)) - 1]
    finals_of(part)[np.isin(last + 1, rows)] = np.nan
    return part


def with_finals(data: Dataset) -> tuple[Array, Indices]:
    """Return the samples `[u, y]`, and where trajectories start among them.

    Each final reading that is known gets a row. No input followed it, so the last is repeated.
    """
    starts = starts_of(data)
    known = np.isfinite(finals_of(data)).all(axis=1)
    ends = np.append(starts[1:], len(data))[known]
    finals = np.hstack([data.u[ends - 1], finals_of(data)[known]])
    samples = np.insert(np.hstack([data.u, data.y]), ends, finals, axis=0)
    return samples, starts + np.cumsum(known) - known


def outputs_delayed(data: Dataset) -> Dataset:
    """Return the log with each output paired with the next row's input."""
    later = np.ones(len(data), dtype=bool)
    later[starts_of(data)] = False
    rows = np.flatnonzero(later)
    starts = np.flatnonzero(~later[rows - 1])
    return assemble(data.u[rows], data.y[rows - 1], starts, names_of(data))


def channel_labels(names: Sequence[str], m: int, p: int) -> list[str]:
    """Return how messages call each input and then each output."""
    places = [*range(m), *range(p)]
    tags = [
        repr(name or place) for name, place in zip(names or [""] * (m + p), places, strict=True)
    ]
    return [f"{'input' if index < m else 'output'} {tag}" for index, tag in enumerate(tags)]
