"""From a file to trajectories, split wherever two rows may not be consecutive samples."""

import warnings
from collections.abc import Iterable, Sequence
from encodings import search_function
from functools import partial
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from safe_io_gym._base.arrays import Array, Indices, Mask, check_number
from safe_io_gym._base.errors import DataError, SafeIOWarning
from safe_io_gym._base.files import readable_file
from safe_io_gym._data.logs.arrow import minari_runs, parquet_runs
from safe_io_gym._data.logs.columns import Columns, Request, wanted_columns
from safe_io_gym._data.logs.hdf5 import hdf5_runs
from safe_io_gym._data.logs.kinds import damage_named, kind_of
from safe_io_gym._data.logs.numpy_matlab import matlab_runs, npz_runs
from safe_io_gym._data.logs.resample import resampled
from safe_io_gym._data.logs.run import Column
from safe_io_gym._data.logs.text import text_runs
from safe_io_gym._data.logs.timeline import gaps
from safe_io_gym._data.logs.workbook import workbook_runs

_READERS = {
    "xlsx": workbook_runs,
    "npz": npz_runs,
    "MATLAB": matlab_runs,
    "Parquet": parquet_runs,
    "HDF5": hdf5_runs,
    "Minari": minari_runs,
}
_SPACING = 0.25  # rows of empty cells this frequent are layout, not lost samples


def _listed(name: str, columns: Column | Sequence[Column]) -> list[Column]:
    if isinstance(columns, str) or not isinstance(columns, Iterable):
        return [columns]
    listed = list(columns)
    if not listed:
        raise DataError(f"{name} is empty; name one column or more")
    return listed


def _located(path: str | PathLike[str]) -> Path:
    """Return the file to read, or a Minari dataset's folder of episodes."""
    if isinstance(path, str | PathLike):
        for folder in (Path(path), Path(path, "data")):
            if (folder / "main_data.hdf5").is_file():
                return readable_file(folder / "main_data.hdf5")
            if (folder / "metadata.json").is_file() and any(folder.glob("*/part-0.*")):
                return folder
    return readable_file(path)


def _load(file: Path, request: Request, encoding: str | None) -> Columns:
    kind = "Minari" if file.is_dir() else kind_of(file)
    read = _READERS.get(kind) or partial(text_runs, encoding=encoding)
    with damage_named(f"a log in {kind}"):
        return wanted_columns(read(file, request.wanted), request)


def _where(lines: Indices) -> str:
    return "row " + ", ".join(map(str, lines[:5])) + (", ..." if len(lines) > 5 else "")


def _check_one_rate(columns: Columns, keep: NDArray[np.bool_]) -> None:
    """Refuse a log in which complete rows hardly ever follow each other."""
    counts = np.isfinite(columns.signals).sum(axis=0)
    if 2 < counts.min() < len(keep) and np.sum(keep[1:] & keep[:-1]) < keep.sum() / 4 + 1:
        raise DataError(
            f"{columns.names[counts.argmin()]!r} has a value in only {counts.min():,} of "
            f"{len(keep):,} rows, as when signals are logged at different rates; name the time "
            "column and give period (--period), the slower signal's, to resample them"
        )


def _trajectories(columns: Columns, has_time: bool) -> tuple[NDArray[np.bool_], Indices, list[str]]:
    """Return the rows to keep, where trajectories start among them, and what to report."""
    keep = np.isfinite(columns.signals).all(axis=1) & np.isfinite(columns.time)
    _check_one_rate(columns, keep)
    if not keep.any():
        raise DataError("no row has a number in every wanted column")
    reports = sorted(columns.notes)
    joined = keep[1:] & keep[:-1] & ~columns.begins[1:]
    if not keep.all():
        lost = columns.lines[~keep]
        reports.append(f"{len(lost)} row(s) with missing cells were left out ({_where(lost)})")
    if has_time:
        breaks = gaps(columns.time, joined)
        kind = "gap(s) in time"
    else:
        breaks = joined & columns.after_void[1:] & (columns.after_void.mean() < _SPACING)
        kind = "row(s) with every cell missing"
    if breaks.any():
        reports.append(f"{breaks.sum()} {kind} found (before {_where(columns.lines[1:][breaks])})")
    return keep, np.flatnonzero(np.append(True, ~joined | breaks)[keep]), reports


def read_log(
    path: str | PathLike[str],
    inputs: Column | Sequence[Column],
    outputs: Column | Sequence[Column],
    time: Column | None,
    episode: Column | None,
    period: float | None,
    encoding: str | None,
) -> tuple[tuple[Array, Array, Indices, list[str], Indices], Mask]:
    """Return a log's inputs, outputs, first row of each trajectory, names, and row numbers.

    Also mark the rows that only hold an episode's last reading.
    """
    if period is not None and time is None:
        raise DataError("period needs the time column; name it with time= or --time")
    if encoding is not None and not (
        isinstance(encoding, str) and search_function(encoding.lower())
    ):
        raise DataError(
            f"encoding must be one that Python knows, as 'cp1251'; got {encoding!r:.80}"
        )
    file = _located(path)
    try:
        request = Request(_listed("inputs", inputs), _listed("outputs", outputs), time, episode)
        columns = _load(file, request, encoding)
        if period is not None:
            columns = resampled(columns, check_number("period", period))
        keep, starts, reports = _trajectories(columns, time is not None)
    except DataError as error:
        raise DataError(f"{file}: {error}") from None
    if reports:
        warnings.warn(
            f"{file}: {'; '.join(reports)}. The log is split there, into {len(starts)} "
            "trajectories, and no window spans a split",
            SafeIOWarning,
            stacklevel=3,
        )
    u, y = np.split(columns.signals[keep], [columns.m], axis=1)
    return (u, y, starts, columns.names, columns.lines[keep]), columns.closing[keep]
