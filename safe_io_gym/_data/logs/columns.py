"""From a table's rows to the wanted columns, a chunk at a time."""

import itertools
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safe_io_gym._base.arrays import Array, Indices, Mask
from safe_io_gym._base.errors import DataError, SafeIOWarning
from safe_io_gym._data.logs.numbers import NumberReader
from safe_io_gym._data.logs.table import (
    STAMP,
    Column,
    Row,
    Table,
    filled_width,
    find_column,
    is_comment,
    is_value,
)
from safe_io_gym._data.logs.timeline import is_clock, stamp_seconds

# The first chunk is large, as it must show the decimal mark. The rows of the others are to be gone
# before Python's garbage collector takes them for long-lived, and goes through them again and
# again.
_FIRST_CELLS = 200_000
_CHUNK_CELLS = 1_000
_DATE = re.compile(r"(\d{1,4}([-/.])\w{1,3}\2\d{1,4})( 00:00:00)?")
_FOOTER_ROWS = 10  # at the end, a row labelled in words, such as a total, is no sample


@dataclass(frozen=True)
class Columns:
    """A log's wanted columns, with NaN for missing cells.

    `lines` numbers the rows as the file does, and `after_void` marks those that follow a row of
    empty cells, which may be a lost sample or mere spacing. A `closing` row has only an episode's
    last reading.
    """

    names: list[str]
    signals: Array
    time: Array | None
    episode: NDArray[Any] | None
    lines: Indices
    after_void: Mask
    closing: Mask | None = None


def _samples(table: Table) -> Iterator[tuple[int, Row, bool]]:
    """Yield each row that is neither blank nor a comment, at the table's width."""
    width = table.width
    void = False
    for line, row in table.rows:
        if not (row and row[0][:1].isdigit()):  # the usual row needs none of these checks
            if is_comment(row):
                continue
            if not "".join(row).strip(" \t\x1a\x00"):
                void |= len(row) > 1
                continue
        cells = row
        if len(row) > width and filled_width(row) > width and table.separator:
            if not is_comment(row[width:]):
                raise DataError(
                    f"row {line} has {filled_width(row)} cells where {width} are expected, so its "
                    "columns are ambiguous; name every column, and do not use commas both as "
                    "separators and as decimal marks"
                )
        elif len(row) < width:  # between spaces, there is no telling which cell is missing
            cells = [""] * width if table.separator == " " else row + [""] * (width - len(row))
        yield line, cells, void
        void = False


def _stamp(row: Row, clock: int, dates: list[int]) -> str:
    """Return a row's time, after its date if that has a column of its own."""
    date = _DATE.fullmatch(row[dates[0]].strip()) if dates and row[clock].strip() else None
    return f"{date[1]} {row[clock].strip()}" if date else row[clock]


def _filled(labels: list[str]) -> NDArray[Any]:
    """Return each row's episode. An empty cell continues the one above."""
    if not any(labels):
        raise DataError("the episode column is empty, so runs cannot be told apart; fill it in")
    given = np.array(labels, dtype=object)
    return np.asarray(given[np.maximum.accumulate(np.arange(len(given)) * (given != ""))])


def _warn_if_also_a_name(table: Table, column: Column | None) -> None:
    named = column is not None and not isinstance(column, str) and str(column) in table.names
    if named and (taken := table.names[find_column(table.names, table.width, column or 0)]) != str(
        column
    ):
        warnings.warn(
            f"{column} is both a name and an index; it was taken as the index, of the column "
            f"named {taken!r}. For the name, put it in quotes: '\"{column}\"'",
            SafeIOWarning,
            stacklevel=6,
        )


def table_columns(
    table: Table, signals: Sequence[Column], time: Column | None, episode: Column | None
) -> Columns:
    """Read the wanted columns of a table."""
    places = [find_column(table.names, table.width, column) for column in signals]
    clock, label = (
        None if column is None else find_column(table.names, table.width, column)
        for column in (time, episode)
    )
    for column in (*signals, time, episode):
        _warn_if_also_a_name(table, column)
    names = [(table.names[i] if table.names else "") or f"column {i}" for i in places]
    samples = _samples(table)
    reader = NumberReader(table.separator)
    blocks = []
    lines = []
    voids = []
    stamps = []
    episodes = []
    first: Row = []
    last: list[Row] = []
    while chunk := list(
        itertools.islice(samples, 1 + (_CHUNK_CELLS if first else _FIRST_CELLS) // table.width)
    ):
        numbers, rows, void = zip(*chunk, strict=True)
        if not first:
            first = rows[0]
            stamped = clock is not None and any(
                STAMP.fullmatch(r[clock].strip()) for r in rows[:20]
            )
            dates = [
                i for i, cell in enumerate(first) if i != clock and _DATE.fullmatch(cell.strip())
            ]
            dates = dates[:1] if stamped and is_clock(first[clock or 0]) else []
            numeric = places + [clock] * (clock is not None and not stamped)
        blocks.append(
            np.column_stack(reader.read([[r[i] for r in rows] for i in numeric], numbers))
        )
        lines.append(np.array(numbers))
        voids.append(np.array(void))
        stamps += [_stamp(row, clock or 0, dates) for row in rows] if stamped else []
        episodes += [row[label].strip() for row in rows] if label is not None else []
        last = [*last, *rows[-_FOOTER_ROWS:]][-_FOOTER_ROWS:]
    if not first:
        raise DataError("it has no rows of data below its header")
    values = np.vstack(blocks)
    for back, row in enumerate(reversed(last), start=1):
        if (
            is_value(first[0])
            and row[0].strip().isalpha()
            and not is_value(row[0])
            and row[0].strip().lower() != "nan"
        ):
            values[-back] = np.nan
    seconds = stamp_seconds(stamps) if stamped else None if clock is None else values[:, -1]
    found = dict(zip(places, values.T, strict=False))
    if clock is not None and seconds is not None:
        found[clock] = seconds
    for place, column in found.items():
        if np.isnan(column).all():
            raise DataError(
                f"column {table.names[place] if table.names else place!r} holds no plain numbers: "
                f"row {lines[0][0]} has {first[place]!r}; "
                + ("remove units and signs from its cells" if first[place] else "is it empty?")
            )
    return Columns(
        names,
        values[:, : len(places)],
        seconds,
        None if label is None else _filled(episodes),
        np.concatenate(lines),
        np.concatenate(voids),
    )
