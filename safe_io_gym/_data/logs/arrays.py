"""Logs that are named arrays: npz and MATLAB files."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safe_io_gym._base.errors import DataError
from safe_io_gym._base.sizes import MAX_CHANNELS
from safe_io_gym._data.logs.archives import damage_named
from safe_io_gym._data.logs.table import Column, find_column

Arrays = dict[str, NDArray[Any]]


def npz_arrays(file: Path) -> Arrays:
    """Return the arrays of an npz file, and the fields of its record arrays."""
    arrays: Arrays = {}
    with damage_named("an npz file"), np.load(file, allow_pickle=False) as archive:
        for key in archive.files:
            try:
                array = archive[key]
            except ValueError:  # pickled objects, which are never loaded
                continue
            fields = array.dtype.names or ()
            arrays |= {name: array[name] for name in fields} or {key: array}
    return arrays


def _variables(name: str, value: object) -> Iterator[tuple[str, NDArray[Any]]]:
    if isinstance(value, dict):
        for key, part in value.items():
            yield from _variables(f"{name}.{key}".lstrip("."), part)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biufc" and value.size > 1:
        yield (
            name,
            value.T if value.ndim == 2 and len(value) <= MAX_CHANNELS < value.shape[1] else value,
        )


def matlab_arrays(file: Path) -> Arrays:
    """Return the numeric variables of a MATLAB file, and its structs' fields as `struct.field`."""
    from scipy.io import loadmat  # noqa: PLC0415 - slow to import

    with file.open("rb") as raw:
        if raw.read(10) == b"MATLAB 7.3":
            raise DataError("it is a MATLAB 7.3 file; save it again with save(name, '-v7')")
    with damage_named("a MATLAB file"):
        arrays = dict(_variables("", loadmat(str(file), appendmat=False, simplify_cells=True)))
    if not arrays:
        raise DataError("it has no numeric arrays; save a table or a timeseries as plain arrays")
    return arrays


def array_columns(arrays: Arrays, wanted: Sequence[Column]) -> list[list[tuple[str, NDArray[Any]]]]:
    """Return the named columns that each entry of `wanted` stands for: several for a 2-D array."""
    groups = {
        key: [(key, array)]
        if array.ndim == 1
        else [(f"{key}[{i}]", x) for i, x in enumerate(array.T)]
        for key, array in arrays.items()
        if array.ndim in {1, 2}
    }
    flat, keys = [column for group in groups.values() for column in group], list(groups)
    chosen = [
        groups[keys[find_column(keys, len(keys), column)]]
        if isinstance(column, str) and not column.endswith("]")
        else [flat[find_column([name for name, _ in flat], len(flat), column)]]
        for column in wanted
    ]
    shapes = {name: len(values) for group in chosen for name, values in group}
    if len(set(shapes.values())) > 1:
        raise DataError(f"the arrays differ in length, {shapes!s:.200}; give one row for each step")
    return chosen
