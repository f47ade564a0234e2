"""LabVIEW's measurement files: blocks of `key, value` rows, each above a table."""

import math
from collections.abc import Iterator

from safe_io_gym._base.errors import DataError
from safe_io_gym._data.logs.table import Row, Table, tidy

MAGIC = "LabVIEW Measurement"


def _number(cells: Row) -> float:
    try:
        return float(next(filter(None, cells)).replace(",", "."))
    except (StopIteration, ValueError):
        return math.nan


def _samples(rows: Iterator[tuple[int, Row]], keys: dict[str, Row]) -> Iterator[tuple[int, Row]]:
    """Yield the data of every segment, timed by `X0` and `Delta_X` if it has no times."""
    count, in_header, mark = 0, False, (keys.get("Decimal_Separator") or ["."])[0] or "."
    for line, row in rows:
        if row and row[0] == "X_Value":
            count, in_header = 0, False
            yield line, ["", ""]  # samples may have been lost between segments
        elif in_header or (row and (row[0] == "Channels" or row[0].startswith("***"))):
            in_header = bool(row) and not row[0].startswith("***End_Special")
            keys.update({row[0]: row[1:]} if row else {})
        elif any(row):
            time = _number(keys.get("X0", [])) + count * _number(keys.get("Delta_X", []))
            count += 1
            yield (
                line,
                [row[0].replace(mark, ".") or repr(time), *(x.replace(mark, ".") for x in row[1:])],
            )


def labview_table(lines: Iterator[str], separator: str) -> Table:
    """Return the table of a file that begins with `MAGIC`."""
    rows = enumerate((line.rstrip("\r\n").split(separator) for line in lines), start=1)
    keys: dict[str, Row] = {}
    for _, row in rows:
        if row[0] == "X_Value":
            return Table([*map(tidy, row)], len(row), _samples(rows, keys), separator)
        keys[row[0]] = row[1:]
    raise DataError("it is a LabVIEW file with no X_Value row of names; save it with headers")
