"""Logs in Parquet files, and Minari's datasets in Parquet or Arrow."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safe_io_gym._base.errors import DataError
from safe_io_gym._base.extras import require
from safe_io_gym._data.logs.episodes import episode, spaces_in
from safe_io_gym._data.logs.kinds import Unpacked
from safe_io_gym._data.logs.run import Arrays, Column, Run

_PADDED = ("actions", "rewards", "terminations", "truncations")  # by Minari, with one more row


def _paths(fields: Any, above: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    """Yield the path to each column. A struct's fields are columns."""
    from pyarrow import types  # noqa: PLC0415 - optional

    for field in fields:
        path = (*above, field.name)
        yield from _paths(field.type, path) if types.is_struct(field.type) else [path]


def _as_numpy(name: str, column: Any) -> NDArray[Any]:
    """Return a column with NaN for missing numbers. One of lists gets more axes."""
    from pyarrow import compute, types  # noqa: PLC0415 - optional

    column = getattr(column, "storage", column)  # of an extension, such as a tensor
    kind = column.type
    if types.is_dictionary(kind):  # its texts are shared, not copied to each row
        texts = np.array([*column.dictionary.to_pylist(), ""], dtype=object)
        return np.asarray(texts[column.indices.cast("int64").fill_null(-1).to_numpy()])
    if types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
        widths = compute.list_value_length(column).drop_null().unique().to_pylist()
        if len(widths) != 1:
            raise DataError(f"the lists of {name!r} differ in length; give each as many values")
        values = _as_numpy(name, column.flatten())
        if values.dtype.kind not in "iuf":
            raise DataError(f"the lists of {name!r} hold {kind.value_type}; give plain numbers")
        matrix = np.full((len(column), widths[0], *values.shape[1:]), np.nan)
        given = column.is_valid().to_numpy(zero_copy_only=False)
        matrix[given] = values.reshape(given.sum(), *matrix.shape[1:])
        return matrix
    if types.is_boolean(kind) or types.is_decimal(kind):
        column = column.cast("float64")
    elif types.is_time(kind) or types.is_string(kind) or types.is_large_string(kind):
        column = column.cast("large_string").fill_null("")
    return np.asarray(column.to_numpy(zero_copy_only=False))


def _field(table: Any, path: tuple[str, ...]) -> NDArray[Any]:
    column = table[path[0]].combine_chunks()
    for name in path[1:]:
        column = column.flatten()[column.type.get_field_index(name)]
    return _as_numpy(".".join(path), column)


def _parquet_arrays(file: Path, unpacked: Unpacked) -> Arrays:
    from pyarrow.parquet import ParquetFile  # noqa: PLC0415 - optional

    with ParquetFile(file) as plain:
        texts = [x.path for x in plain.schema if x.physical_type == "BYTE_ARRAY"]
    opened = ParquetFile(file, read_dictionary=texts)

    def column(path: tuple[str, ...]) -> NDArray[Any]:
        name = ".".join(path)
        leaves = [i for i, x in enumerate(opened.schema) if f"{x.path}.".startswith(f"{name}.")]
        for group in map(opened.metadata.row_group, range(opened.num_row_groups)):
            for chunk in map(group.column, leaves):
                unpacked.add(max(chunk.total_uncompressed_size, 8 * chunk.num_values))
        return _field(opened.read([name]), path)

    return {".".join(x): partial(column, x) for x in _paths(opened.schema_arrow)}


def parquet_runs(file: Path, wanted: Sequence[Column]) -> Iterator[Run]:
    """Yield the columns of a Parquet file."""
    require("pyarrow", "files")
    yield Run(_parquet_arrays(file, Unpacked()))


def _arrow_arrays(file: Path, unpacked: Unpacked) -> Arrays:
    """Return the columns of a file that is not compressed, as Minari writes them."""
    import pyarrow as pa  # noqa: PLC0415 - optional

    unpacked.add(file.stat().st_size)
    content = file.read_bytes()
    if b"\x04\x22\x4d\x18" in content[:4096] or b"\x28\xb5\x2f\xfd" in content[:4096]:
        raise DataError("its Arrow files are compressed; save it in Minari's own formats")
    table = pa.ipc.open_file(content).read_all()
    return {".".join(x): partial(_field, table, x) for x in _paths(table.schema)}


def minari_runs(folder: Path, wanted: Sequence[Column]) -> Iterator[Run]:
    """Yield the episodes of a Minari dataset that has a numbered folder for each."""
    require("pyarrow", "files")
    unpacked = Unpacked()
    spaces = spaces_in(folder)
    numbered = (path for path in folder.iterdir() if path.name.isdecimal())
    for each in sorted(numbered, key=lambda path: int(path.name)):
        for part in sorted(each.glob("part-*")):
            arrays = (_arrow_arrays if part.suffix == ".arrow" else _parquet_arrays)(part, unpacked)
            for name in [name for name in arrays if name.split(".")[0] in _PADDED]:
                arrays[name] = partial(lambda load: load()[:-1], arrays[name])
            yield episode(arrays, spaces)
