"""Logs that are zip archives: xlsx workbooks and npz files."""

import datetime
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safe_io_gym._base.errors import DataError
from safe_io_gym._base.sizes import MAX_FILE_BYTES
from safe_io_gym._data.logs.table import Column, Table, find_column, find_table


def archive_kind(file: Path) -> str | None:
    """Return "npz" or "xlsx" from the file's content, or None if it is no archive."""
    with file.open("rb") as raw:
        magic = raw.read(6)
    if magic.startswith((b"\xd0\xcf\x11\xe0", b"\x93NUMPY", b"\x1f\x8b")):
        raise DataError("it is an xls, npy or gzip file; save it as xlsx, npz or plain CSV")
    if not magic.startswith(b"PK\x03\x04"):
        return None
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
    if sum(member.file_size for member in members) > MAX_FILE_BYTES:
        raise DataError(f"it unpacks past the size limit of {MAX_FILE_BYTES:,} bytes; use a part")
    if all(member.filename.endswith(".npy") for member in members):
        return "npz"
    if any(member.filename.startswith("xl/") for member in members):
        return "xlsx"
    raise DataError("it is an archive but neither xlsx nor npz; unpack it, or save it as CSV")


def _text(value: object) -> str:
    if isinstance(value, datetime.timedelta):
        return repr(value.total_seconds())
    return "" if value is None else str(value)


@contextmanager
def worksheet_table(file: Path, wanted: Sequence[Column]) -> Iterator[Table]:
    """Open the one worksheet that has the wanted columns."""
    from openpyxl import load_workbook  # noqa: PLC0415 - slow to import

    with (
        file.open("rb") as raw,
        closing(load_workbook(raw, read_only=True, data_only=True)) as book,
    ):
        tables, problems = {}, []
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs write wrong ones
            rows = (
                [_text(v) for v in row] or ["", ""] for row in sheet.iter_rows(values_only=True)
            )
            try:
                table = find_table(rows, "", wanted)
                for column in wanted:
                    find_column(table.names, table.width, column)
                tables[sheet.title] = table
            except DataError as error:
                problems.append(f"sheet {sheet.title!r}: {error}")
        if not tables:
            raise DataError(". ".join(problems))
        if len(tables) > 1:
            raise DataError(f"sheets {list(tables)} all have these columns; save each on its own")
        yield next(iter(tables.values()))


def npz_columns(file: Path, wanted: Sequence[Column]) -> list[list[tuple[str, NDArray[Any]]]]:
    """Return the named columns that each entry of `wanted` stands for: several for a 2-D array."""
    arrays: dict[str, NDArray[Any]] = {}
    with np.load(file, allow_pickle=False) as archive:
        for key in archive.files:
            try:
                array = archive[key]
            except ValueError:  # pickled objects, which are never loaded
                continue
            fields = array.dtype.names or ()
            arrays |= {name: array[name] for name in fields} or {key: array}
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
