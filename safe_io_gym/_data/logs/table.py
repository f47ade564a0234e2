"""A table of cells as a run, whose wanted columns are read a chunk at a time."""

import itertools
import re
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from operator import itemgetter

import numpy as np

from safe_io_gym._base.errors import DataError, SafeIOWarning
from safe_io_gym._data.logs.layout import STAMP, Layout, Row, filled_width, is_comment, is_value
from safe_io_gym._data.logs.numbers import NumberReader
from safe_io_gym._data.logs.run import Cells, Run, find_column
from safe_io_gym._data.logs.timeline import is_clock, stamp_seconds

# The first chunk is large, as it must show the decimal mark. The others are small, so that their
# rows are gone before Python's garbage collector takes them for long-lived and revisits them.
_FIRST_CELLS = 200_000
_CHUNK_CELLS = 1_000
_DATE = re.compile(r"(\d{1,4}([-/.])\w{1,3}\2\d{1,4})( 00:00:00)?")
_FOOTER_ROWS = 10  # at the end, which may be totals and not samples


def _samples(table: Layout) -> Iterator[tuple[int, Row, bool]]:
    """Yield each row that is neither blank nor a comment, at the table's width."""
    width = len(table.names)
    void = False
    for line, row in table.rows:
        if not (row and row[0].removeprefix("-")[:1].isdigit()):  # the usual row needs no checks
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


def _chunks(table: Layout) -> Iterator[tuple[Sequence[int], Sequence[Row], Sequence[bool]]]:
    """Yield the line numbers, the rows and the marks of `_samples`, a chunk at a time."""
    samples = _samples(table)
    cells = _FIRST_CELLS
    while chunk := list(itertools.islice(samples, 1 + cells // len(table.names))):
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


class Table(Run):
    """It can be read once."""

    def __init__(self, layout: Layout) -> None:
        super().__init__({})
        self.names = layout.names
        self._layout = layout

    def width(self, place: int) -> int:
        """See `Run.width`."""
        return 1

    def indexed(self, index: int) -> tuple[int, int | None]:
        """See `Run.indexed`. It warns of an index that is also the name of another column."""
        place = find_column(self.names, len(self.names), index)
        if str(index) in self.names and self.names[place] != str(index):
            warnings.warn(
                f"{index} is both a name and an index; it was taken as the index, of the column "
                f"named {self.names[place]!r}. For the name, put it in quotes: '\"{index}\"'",
                SafeIOWarning,
                stacklevel=2,
            )
        return place, None

    def read(self, numbers: list[int], others: list[int], clock: int | None) -> Cells:
        """See `Run.read`. The `others` stay texts, unless they are signals too."""
        chunks = _chunks(self._layout)
        if (head := next(chunks, None)) is None:
            raise DataError("it has no rows of data below its header")
        first = head[1][0]
        read_stamp = _stamp_reader(head[1], clock)
        numeric = numbers if clock is None or read_stamp else [*numbers, clock]
        reader = NumberReader(self._layout.separator)
        blocks = []
        stamps: list[str] = []
        texts: dict[int, list[str]] = {place: [] for place in others}
        last: deque[Row] = deque(maxlen=_FOOTER_ROWS)
        for lines, rows, voids in itertools.chain([head], chunks):
            cells = [[row[place] for row in rows] for place in numeric]
            blocks.append(
                (np.column_stack(reader.read(cells, lines)), *map(np.array, (lines, voids)))
            )
            if read_stamp:
                stamps += map(read_stamp, rows)
            for place, column in texts.items():
                column.extend(row[place].strip() for row in rows)
            last += rows[-_FOOTER_ROWS:]
        values, all_lines, after_void = map(np.concatenate, zip(*blocks, strict=True))
        values[-len(last) :][[_is_footer(row, first) for row in last]] = np.nan
        found = dict(zip(numeric, values.T, strict=True))
        if clock is not None and read_stamp:
            found[clock] = stamp_seconds(stamps)
        for place in (place for place, column in found.items() if np.isnan(column).all()):
            raise DataError(
                f"column {self.names[place] or place!r} holds no plain numbers: row {all_lines[0]} "
                f"has {first[place]!r}; "
                + ("remove units and signs from its cells" if first[place] else "is it empty?")
            )
        labels = {place: np.array(column, dtype=object) for place, column in texts.items()}
        return Cells(labels | found, all_lines, after_void)
