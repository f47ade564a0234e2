"""LabVIEW's measurement files: segments, each with `key, value` rows above a table.

A channel's times are in the nearest `X_Value` column to its left, or else follow from its `X0` and
`Delta_X`. So cells of one row need not be of one moment.
"""

import math
from collections.abc import Iterator, Sequence

from safe_io_gym._base.errors import DataError
from safe_io_gym._data.logs.layout import Layout, Row
from safe_io_gym._data.logs.run import Column, find_column, tidy

MAGIC = "LabVIEW Measurement"
_TIME = "X_Value"
_SKEW = 0.1  # of the shortest period: channels sampled this close together are of one moment

Rows = Iterator[tuple[int, Row]]


def _number(cells: Row, place: int) -> float:
    try:
        return float(cells[place].replace(",", "."))
    except (IndexError, ValueError):
        return math.nan


def _unique(header: Row) -> list[tuple[str, int]]:
    """Tell equal names apart by their order."""
    names = [tidy(cell) for cell in header]
    return [(name, names[:place].count(name)) for place, name in enumerate(names)]


class _Segment:
    """Gives rows in the columns of the file's first table, each for a single moment."""

    def __init__(self, header: Row, first: Row, wanted: list[int], keys: dict[str, Row]) -> None:
        own = {name: place for place, name in enumerate(_unique(header))}
        self._width = len(header)
        self._places = [own.get(name, -1) for name in _unique(first)]
        self._time_columns = [place for place, name in enumerate(first) if name == _TIME]
        self._mark = [*keys.get("Decimal_Separator", []), "", ""][1] or "."
        self._clocks = {}
        for column in wanted:
            place = max(self._places[column], 1)
            stamps = max(index for index in range(place) if header[index] == _TIME)
            x0, delta = (
                [_number(keys.get(key, []), x) for x in (place, stamps + 1)]
                for key in ("X0", "Delta_X")
            )
            # Where channels share an X_Value column, it is the first one's.
            differs = any(a != b and not math.isnan(a) for a, b in (x0, delta))
            self._clocks[column] = (-1 if differs else stamps, x0[not differs], delta[not differs])
        periods = [delta for _, _, delta in self._clocks.values() if delta > 0]
        self._skew = _SKEW * min(periods, default=0.0)
        self._count = 0
        self._waiting: list[tuple[float, int, int, str]] = []

    def _row(self, cells: Row, time: str) -> Row:
        return [time if place in self._time_columns else x for place, x in enumerate(cells)]

    def add(self, line: int, row: Row) -> Rows:
        """Yield the row if its wanted cells are of one moment, and else keep those for `rest`."""
        row = (
            [x.replace(self._mark, ".") for x in row] + [""] * max(self._width - len(row), 0) + [""]
        )
        cells = [row[place] for place in self._places]
        times = {
            column: _number(row, stamps) if row[stamps] else x0 + self._count * delta
            for column, (stamps, x0, delta) in self._clocks.items()
        }
        self._count += 1
        known = [time for time in times.values() if not math.isnan(time)]
        if not self._waiting and max(known, default=0) - min(known, default=0) <= self._skew:
            yield line, self._row(cells, repr(min(known, default=math.nan)))
        else:
            self._waiting += [
                (t, line, x, cells[x]) for x, t in times.items() if cells[x] and t == t
            ]

    def rest(self) -> Rows:
        """Yield the cells that were kept, in order of time."""
        moments: list[tuple[float, int, Row]] = []
        for time, line, column, cell in sorted(self._waiting):
            if not moments or time - moments[-1][0] > self._skew:
                moments.append((time, line, [""] * len(self._places)))
            moments[-1][2][column] = cell
        return ((line, self._row(cells, repr(time))) for time, line, cells in moments)


def _samples(rows: Rows, first: Row, wanted: list[int], keys: dict[str, Row]) -> Rows:
    segment = _Segment(first, first, wanted, keys)
    in_header = False
    for line, row in rows:
        if row[0] == _TIME:
            yield from segment.rest()
            yield line, ["", ""]  # samples may have been lost between segments
            segment = _Segment(row, first, wanted, keys)
            in_header = False
        elif in_header or row[0] == "Channels" or row[0].startswith("***"):
            in_header = not row[0].startswith("***End_Special")
            keys[row[0]] = row
        elif any(row):
            yield from segment.add(line, row)
    yield from segment.rest()


def labview_layout(lines: Iterator[str], separator: str, wanted: Sequence[Column]) -> Layout:
    """Return the table of a file that begins with `MAGIC`."""
    rows = enumerate((line.rstrip("\r\n").split(separator) for line in lines), start=1)
    keys: dict[str, Row] = {}
    for _, row in rows:
        if row[0] == _TIME:
            names = [
                f"{name} ({n + 1})" if n and name == _TIME else name for name, n in _unique(row)
            ]
            places = [find_column(names, len(row), column) for column in wanted]
            channels = [place for place in places if row[place] != _TIME]
            return Layout(names, _samples(rows, row, channels, keys), separator)
        keys[row[0]] = row
    raise DataError("it is a LabVIEW file with no X_Value row of names; save it with headers")
