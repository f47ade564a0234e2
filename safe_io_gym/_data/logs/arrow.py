"""Logs in Parquet files, and Minari's datasets in Parquet or Arrow."""

from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safe_io_gym._base.errors import DataError
from safe_io_gym._base.extras import require
from safe_io_gym._data.logs.arrays import Arrays, Run
from safe_io_gym._data.logs.kinds import Unpacked, damage_named


def _paths(fields: Any, above: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    """Yield the path to each column. A struct's fields are columns."""
    from pyarrow import types  # noqa: PLC0415 - optional

    for field in fields:
        path = (*above, field.name)
        yield from _paths(field.type, path) if types.is_struct(field.type) else [path]


def _as_numpy(column: Any) -> NDArray[Any]:
    """Return a column with NaN for missing numbers. One of lists becomes a matrix."""
    from pyarrow import compute, types  # noqa: PLC0415 - optional

    kind = column.type
    if types.is_dictionary(kind):  # its texts are shared, not copied to each row
        texts = np.array([*column.dictionary.to_pylist(), ""], dtype=object)
        return np.asarray(texts[column.indices.cast("int64").fill_null(-1).to_numpy()])
    if types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
        widths = compute.list_value_length(column).drop_null().unique().to_pylist()
        if len(widths) != 1:
            raise DataError("a column's lists differ in length; give each row as many values")
        matrix = np.full((len(column), widths[0]), np.nan)
        given = column.is_valid().to_numpy(zero_copy_only=False)
        matrix[given] = _as_numpy(column.flatten()).reshape(-1, widths[0])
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
    return _as_numpy(column)


def _parquet_column(file: Any, path: tuple[str, ...], unpacked: Unpacked) -> NDArray[Any]:
    with damage_named("a Parquet file"):
        for group in map(file.metadata.row_group, range(file.num_row_groups)):
            for chunk in map(group.column, range(group.num_columns)):
                if f"{chunk.path_in_schema}.".startswith(f"{path[0]}."):
                    unpacked.add(max(chunk.total_uncompressed_size, 8 * chunk.num_values))
        return _field(file.read([path[0]]), path)


def _parquet_arrays(file: Path, unpacked: Unpacked) -> Arrays:
    from pyarrow.parquet import ParquetFile  # noqa: PLC0415 - optional

    with damage_named("a Parquet file"):
        with ParquetFile(file) as plain:
            texts = [x.path for x in plain.schema if x.physical_type == "BYTE_ARRAY"]
        opened = ParquetFile(file, read_dictionary=texts)
        paths = list(_paths(opened.schema_arrow))
    return {".".join(x): cache(partial(_parquet_column, opened, x, unpacked)) for x in paths}


def parquet_runs(file: Path) -> Iterator[Run]:
    """Yield the columns of a Parquet file."""
    require("pyarrow", "files")
    yield Run(_parquet_arrays(file, Unpacked()))


def _arrow_arrays(file: Path, unpacked: Unpacked) -> Arrays:
    """Return the columns of a file that is not compressed, as Minari writes them."""
    import pyarrow as pa  # noqa: PLC0415 - optional

    unpacked.add(file.stat().st_size)
    with damage_named("an Arrow file"):
        content = file.read_bytes()
        if b"\x04\x22\x4d\x18" in content[:4096] or b"\x28\xb5\x2f\xfd" in content[:4096]:
            raise DataError("its Arrow files are compressed; save it in Minari's own formats")
        table = pa.ipc.open_file(content).read_all()
    return {".".join(x): cache(partial(_field, table, x)) for x in _paths(table.schema)}


def minari_runs(folder: Path) -> Iterator[Run]:
    """Yield the episodes of a Minari dataset that has a numbered folder for each."""
    require("pyarrow", "files")
    unpacked = Unpacked()
    numbered = (path for path in folder.iterdir() if path.name.isdecimal())
    for episode in sorted(numbered, key=lambda path: int(path.name)):
        for part in sorted(episode.glob("part-*")):
            arrays = (_arrow_arrays if part.suffix == ".arrow" else _parquet_arrays)(part, unpacked)
            if "rewards" not in arrays:
                raise DataError(f"{part} has no rewards, so it is no Minari episode; save it again")
            rewards = arrays["rewards"]()[:-1]  # padded to the length of the observations
            yield Run(arrays | {"rewards": rewards.view}, closed=True)
