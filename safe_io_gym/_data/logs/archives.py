"""Telling binary logs apart, and reading xlsx workbooks."""

import datetime
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from safe_io_gym._base.errors import DataError
from safe_io_gym._base.sizes import MAX_FILE_BYTES
from safe_io_gym._data.logs.table import Column, Table, find_column, find_table

_DAY_ZERO, _REAL_DATES = datetime.datetime(1899, 12, 31), datetime.datetime(1900, 2, 28)


@contextmanager
def damage_named(kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a file that it cannot open into a `DataError`."""
    try:
        yield
    except DataError:
        raise
    except Exception as error:
        raise DataError(
            f"it is damaged, cut off, or not {kind} that can be opened ({type(error).__name__}: "
            f"{error!s:.200}); save it again, or as CSV"
        ) from None


def archive_kind(file: Path) -> str | None:
    """Return "npz", "xlsx" or "mat" from the file's content, or None for text."""
    with file.open("rb") as raw:
        magic = raw.read(6)
    if magic.startswith((b"\xd0\xcf\x11\xe0", b"\x93NUMPY", b"\x1f\x8b")):
        raise DataError("it is an xls, npy or gzip file; save it as xlsx, npz or plain CSV")
    if magic == b"MATLAB" or (file.suffix.lower() == ".mat" and magic.count(0) > 1):
        return "mat"
    if not magic.startswith(b"PK\x03\x04"):
        return None
    with damage_named("an archive"), zipfile.ZipFile(file) as archive:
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
    if isinstance(value, datetime.datetime) and value < _REAL_DATES:  # a clock past midnight
        return f"{24 * (value - _DAY_ZERO).days + value.hour}:{value:%M:%S.%f}"
    return "" if value is None else str(value)


@contextmanager
def worksheet_table(file: Path, wanted: Sequence[Column]) -> Iterator[Table]:
    """Open the one worksheet that has the wanted columns."""
    from openpyxl import load_workbook  # noqa: PLC0415 - slow to import

    with (
        file.open("rb") as raw,
        damage_named("a workbook"),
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
