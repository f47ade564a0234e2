"""From a table's rows to the wanted columns, a chunk at a time."""

import itertools
import re
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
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

# The first chunk is large, as it must show the decimal mark. The others are small, so that their
# rows are gone before Python's garbage collector takes them for long-lived and revisits them.
_FIRST_CELLS = 200_000
_CHUNK_CELLS = 1_000
_DATE = re.compile(r"(\d{1,4}([-/.])\w{1,3}\2\d{1,4})( 00:00:00)?")
_FOOTER_ROWS = 10  # at the end, which may be totals and not samples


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


def _chunks(table: Table) -> Iterator[tuple[Sequence[int], Sequence[Row], Sequence[bool]]]:
    """Yield the line numbers, the rows and the marks of `_samples`, a chunk at a time."""
    samples = _samples(table)
    cells = _FIRST_CELLS
    while chunk := list(itertools.islice(samples, 1 + cells // table.width)):
        lines, rows, voids = zip(*chunk, strict=True)
        yield lines, rows, voids
        cells = _CHUNK_CELLS


def _stamp_reader(rows: Sequence[Row], clock: int | None) -> Callable[[Row], str] | None:
    """Return what reads a row's time stamp, if these first rows have stamps and not numbers.

    A time of day comes after its date, where that has a column of its own.
    """
    if clock is None or not any(STAMP.fullmatch(row[clock].strip()) for row in rows[:20]):
        return None
    dates = [i for i, cell in enumerate(rows[0]) if i != clock and _DATE.fullmatch(cell.strip())]
    if not (dates and is_clock(rows[0][clock])):
        return itemgetter(clock)

    def dated(row: Row) -> str:
        time = row[clock].strip()
        date = _DATE.fullmatch(row[dates[0]].strip())
        return f"{date[1]} {time}" if date and time else row[clock]

    return dated


def _is_footer(row: Row, first: Row) -> bool:
    """Say whether a row is labelled in words, such as a total, where the `first` has a value."""
    label = row[0].strip()
    return is_value(first[0]) and label.isalpha() and not is_value(label) and label.lower() != "nan"


def _filled(labels: list[str]) -> NDArray[Any]:
    """Return each row's episode. An empty cell continues the one above."""
    if not any(labels):
        raise DataError("the episode column is empty, so runs cannot be told apart; fill it in")
    given = np.array(labels, dtype=object)
    return np.asarray(given[np.maximum.accumulate(np.arange(len(given)) * (given != ""))])


def _place(table: Table, column: Column) -> int:
    """Do `find_column`, and warn of an index that is also the name of another column."""
    place = find_column(table.names, table.width, column)
    is_name_too = not isinstance(column, str) and str(column) in table.names
    if is_name_too and table.names[place] != str(column):
        warnings.warn(
            f"{column} is both a name and an index; it was taken as the index, of the column "
            f"named {table.names[place]!r}. For the name, put it in quotes: '\"{column}\"'",
            SafeIOWarning,
            stacklevel=6,
        )
    return place


def _check_has_numbers(table: Table, columns: dict[int, Array], line: int, first: Row) -> None:
    """Refuse a column, given by its place, in which no cell could be read."""
    for place, column in columns.items():
        if np.isnan(column).all():
            raise DataError(
                f"column {table.names[place] if table.names else place!r} holds no plain numbers: "
                f"row {line} has {first[place]!r}; "
                + ("remove units and signs from its cells" if first[place] else "is it empty?")
            )


def table_columns(
    table: Table, signals: Sequence[Column], time: Column | None, episode: Column | None
) -> Columns:
    """Read the wanted columns of a table."""
    places = list(map(partial(_place, table), signals))
    clock = None if time is None else _place(table, time)
    label = None if episode is None else _place(table, episode)
    chunks = _chunks(table)
    if (head := next(chunks, None)) is None:
        raise DataError("it has no rows of data below its header")
    first = head[1][0]
    read_stamp = _stamp_reader(head[1], clock)
    numeric = places if clock is None or read_stamp else [*places, clock]
    reader = NumberReader(table.separator)
    blocks = []
    stamps: list[str] = []
    episodes: list[str] = []
    last: deque[Row] = deque(maxlen=_FOOTER_ROWS)
    for numbers, rows, voids in itertools.chain([head], chunks):
        cells = [[row[place] for row in rows] for place in numeric]
        block = np.column_stack(reader.read(cells, numbers))
        blocks.append((block, np.array(numbers), np.array(voids)))
        if read_stamp:
            stamps += map(read_stamp, rows)
        if label is not None:
            episodes += (row[label].strip() for row in rows)
        last += rows[-_FOOTER_ROWS:]
    values, lines, after_void = map(np.concatenate, zip(*blocks, strict=True))
    values[-len(last) :][[_is_footer(row, first) for row in last]] = np.nan
    found = dict(zip(places, values.T, strict=False))
    seconds = None
    if clock is not None:
        found[clock] = seconds = stamp_seconds(stamps) if read_stamp else values[:, -1]
    _check_has_numbers(table, found, lines[0], first)
    names = [(table.names[i] if table.names else "") or f"column {i}" for i in places]
    labels = None if label is None else _filled(episodes)
    return Columns(names, values[:, : len(places)], seconds, labels, lines, after_void)
