"""Logs of inputs and outputs."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from safe_io_gym._base.arrays import Array, Indices, as_array, frozen
from safe_io_gym._base.errors import DataError
from safe_io_gym._base.sizes import MAX_CHANNELS, MAX_ROWS
from safe_io_gym._data.logs import read_log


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
    return frozen(array)


class Actions(NamedTuple):
    """The action space that a log was collected on. `choices` lists a discrete one."""

    low: Array
    high: Array
    choices: Array | None = None


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Dataset:
    """One trajectory or several. In row `t`, `y[t]` was measured before `u[t]` was applied.

    Args:
        u: Inputs, shape `(N, m)` or `(N,)`.
        y: Outputs, shape `(N, p)` or `(N,)`.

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

    def __init__(self, u: ArrayLike, y: ArrayLike) -> None:
        inputs, outputs = _columns("u", u), _columns("y", y)
        if len(inputs) != len(outputs):
            raise DataError(
                f"u has {len(inputs)} rows and y has {len(outputs)}; their shapes must have the "
                "same length, with one row for each time step"
            )
        vars(self).update(u=inputs, y=outputs, _starts=np.zeros(1, dtype=np.intp), _names=())

    @classmethod
    def concat(cls, datasets: Iterable["Dataset"]) -> "Dataset":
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
        firsts = np.cumsum([0, *map(len, parts[:-1])])
        return assemble(
            np.vstack([part.u for part in parts]),
            np.vstack([part.y for part in parts]),
            np.concatenate([starts_of(p) + first for p, first in zip(parts, firsts, strict=True)]),
            names[0] if names else (),
            actions=_common(list(filter(None, map(actions_of, parts)))),
        )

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
    ) -> "Dataset":
        """Read a CSV, TSV, whitespace-separated, LabVIEW, xlsx, npz or MATLAB log.

        Columns go by name or zero-based index. A missing cell or a gap in `time` starts a new
        trajectory and gives a `SafeIOWarning`. A change in `episode` starts one too. With `period`,
        the log is resampled on `time`, holding each column's last value.
        """
        return assemble(*read_log(path, inputs, outputs, time, episode, period))

    def __len__(self) -> int:
        return len(self.u)

    def __repr__(self) -> str:
        return (
            f"Dataset({len(self)} rows, {len(self._starts)} trajectories, "
            f"{self.u.shape[1]} inputs, {self.y.shape[1]} outputs)"
        )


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
) -> Dataset:
    """Return a log whose trajectories begin at `starts`."""
    data = Dataset(u, y)
    vars(data).update(_starts=starts, _names=tuple(names), _actions=actions, _lines=lines)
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


def lines_of(data: Dataset) -> Indices:
    """Return each row's number: in its file if it was read from one, or else from zero."""
    lines = data._lines
    return np.arange(len(data)) if lines is None else lines


def without_rows(data: Dataset, rows: Sequence[int]) -> Dataset:
    """Return the log split at these rows, and without them."""
    keep, first = np.ones(len(data), dtype=bool), np.zeros(len(data), dtype=bool)
    keep[list(rows)], first[starts_of(data)] = False, True
    first[1:] |= ~keep[:-1]
    layout = (np.flatnonzero(first[keep]), names_of(data), lines_of(data)[keep])
    return assemble(data.u[keep], data.y[keep], *layout, actions=actions_of(data))


def outputs_delayed(data: Dataset) -> Dataset:
    """Return the log with each output paired with the next row's input."""
    later = np.ones(len(data), dtype=bool)
    later[starts_of(data)] = False
    rows = np.flatnonzero(later)
    starts = np.flatnonzero(~later[rows - 1])
    return assemble(data.u[rows], data.y[rows - 1], starts, names_of(data))


def channel_labels(names: Sequence[str], m: int, p: int) -> list[str]:
    """Return how messages call each input and then each output."""
    tags = [repr(name) for name in names] or [*map(str, range(m)), *map(str, range(p))]
    return [f"{'input' if index < m else 'output'} {tag}" for index, tag in enumerate(tags)]
