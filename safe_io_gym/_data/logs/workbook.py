"""Logs in xlsx workbooks."""

import datetime
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path

from safe_io_gym._base.errors import DataError
from safe_io_gym._data.logs.layout import find_layout
from safe_io_gym._data.logs.run import Column, Run, find_column
from safe_io_gym._data.logs.table import Table

_DAY_ZERO = datetime.datetime(1899, 12, 31)
_REAL_DATES = datetime.datetime(1900, 2, 28)


def _text(value: object) -> str:
    if isinstance(value, datetime.timedelta):
        return repr(value.total_seconds())
    if isinstance(value, datetime.datetime) and value < _REAL_DATES:  # a clock past midnight
        return f"{24 * (value - _DAY_ZERO).days + value.hour}:{value:%M:%S.%f}"
    return "" if value is None else str(value)


def workbook_runs(file: Path, wanted: Sequence[Column]) -> Iterator[Run]:
    """Yield the one worksheet that has the wanted columns."""
    from openpyxl import load_workbook  # noqa: PLC0415 - slow to import

    with (
        file.open("rb") as raw,
        closing(load_workbook(raw, read_only=True, data_only=True)) as book,
    ):
        tables = {}
        problems = []
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs write wrong ones
            rows = (
                [_text(v) for v in row] or ["", ""] for row in sheet.iter_rows(values_only=True)
            )
            try:
                table = find_layout(rows, "", wanted)
                for column in wanted:
                    find_column(table.names, len(table.names), column)
                tables[sheet.title] = table
            except DataError as error:
                problems.append(f"sheet {sheet.title!r}: {error}")
        if not tables:
            raise DataError(". ".join(problems))
        if len(tables) > 1:
            raise DataError(f"sheets {list(tables)} all have these columns; save each on its own")
        yield Table(next(iter(tables.values())))
