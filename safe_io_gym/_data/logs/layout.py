"""A log's cells, with the header found among whatever stands above the data."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from numbers import Integral
from typing import NamedTuple

from safe_io_gym._base.errors import DataError
from safe_io_gym._data.logs.numbers import FULL_WIDTH, SWITCHES
from safe_io_gym._data.logs.run import Column, matches, tidy

Row = list[str]
HEAD_ROWS = 1_000  # searched for the header and the first row of data

# An elapsed time with a day count, as "1d 02:03:04", "1 day, 2:03:04" or "1.02:03:04", or with
# units, as "1d 2h 3m 4s" or "P1DT2H3M4S".
DAY_COUNT = re.compile(r"(\d{1,5})(?: ?[dD](?:ays?)?,? ?|[-.: ])(\d\d?)(:\d\d:\d\d(?:[.,]\d*)?)")
WITH_UNITS = re.compile(
    r"(?i:(?=.*\d)P?(?:(\d{1,5})d)? ?T?(?:(\d{1,5})h)? ?(?:(\d{1,5})m)? ?(?:(\d{1,9}(?:\.\d*)?)s)?)"
)
STAMP = re.compile(
    r"(?!.{100})"  # on a long cell, the rest would backtrack for minutes
    r"(?:(\d{1,4}([-/.])\w{1,3}\2\d{2,4}\b|\d{1,3}:\d\d).*|.*\d{4}.*\d:\d\d.*|.*\d:\d\d.* \d{4}"
    rf"|{DAY_COUNT.pattern}|(?=P|\d+[dh] ?\d){WITH_UNITS.pattern})"
)
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,'’\s]*([eE][-+−]?\d+)?\s*%?")
_MISSING = re.compile(
    r"[-+?.–—]*|[-+]?(nan|inf|infinity|n/?a|null|none|nil|bad|err|error|#\S+)", re.I
)


class Layout(NamedTuple):
    """A name for each column, or an empty one, and the rows of data with their numbers in the file.

    `separator` is " " where runs of spaces separate the cells, and empty for a worksheet.
    """

    names: list[str]
    rows: Iterator[tuple[int, Row]]
    separator: str


def is_value(cell: str) -> bool:
    """Say whether a cell looks like a number, a time stamp, or on or off."""
    cell = cell.translate(FULL_WIDTH).strip().strip("'\"")
    return bool(_NUMBER.fullmatch(cell) or STAMP.fullmatch(cell) or cell.casefold() in SWITCHES)


def is_comment(row: Row) -> bool:
    """Say whether a row starts with a comment sign, which a spreadsheet's #N/A does not."""
    return bool(row and re.match(r"\s*(#(?![A-Z/0]+[!?A]$)|%|//)", row[0]))


def filled_width(row: Row) -> int:
    """Return the number of cells up to the last one that holds anything."""
    return max((index + 1 for index, cell in enumerate(row) if cell.strip()), default=0)


def _names_in(row: Row, width: int, separator: str) -> list[str]:
    """Read a row as a header. NumPy writes it as a comment, and a unit may follow a space."""
    names = [tidy(cell) for cell in row]
    if is_comment(row):
        names[0] = names[0].lstrip("#%/ ") or names[0] * (separator != " ")
    if separator != " ":
        return names
    names = [name for name in names if name]
    return names if len(names) == width else re.findall(r"\S+(?: [(\[].*?[)\]])?", " ".join(names))


def _sought_by_name(wanted: Sequence[Column], width: int) -> list[str]:
    """Return the wanted columns that can only be names: texts, and numbers past the last index."""
    return [str(x) for x in wanted if not isinstance(x, Integral) or int(x) >= width]


def _has_words(row: Row, sample: Row) -> bool:
    """Say whether a row has a word where a row of data has a value, as names and units do."""
    cells = (cell.strip() for cell, value in zip(row, sample, strict=False) if is_value(value))
    return any(not (is_value(cell) or _MISSING.fullmatch(cell)) for cell in cells)


def _names_channels(row: Row, below: list[Row], wanted: Sequence[Column], *, alone: bool) -> bool:
    """Say whether the first row of numbers is a header of channel numbers.

    It is if it has a wanted name, or, with no header above it, if it has whole numbers far from
    all the decimals below them.
    """
    cells = [tidy(cell) for cell in row]
    if _has_words(row, below[0]) or not alone:
        return alone
    if any(tidy(name) in cells for name in _sought_by_name(wanted, len(row))):
        return True
    far = []
    for cell, column in zip(cells, zip(*below, strict=False), strict=False):
        decimals = [
            float(x.replace(",", ".")) for x in column if re.fullmatch(r" *-?\d+[.,]\d+ *", x)
        ]
        if len(set(decimals)) > 2 and cell:
            low, high = min(decimals), max(decimals)
            far.append(
                cell.isdecimal() and not 3 * low - 2 * high <= float(cell) <= 3 * high - 2 * low
            )
    return len(far) > 1 and all(far) and len(set(cells)) == len(cells)


def _check_not_long(names: list[str], rows: list[Row], wanted: Sequence[Column]) -> None:
    """Refuse a log that has a row for each signal, and its name in a column."""
    for name in (c for c in wanted if isinstance(c, str) and names and not matches(names, c)):
        for place in (
            place for row in rows for place in matches([*map(tidy, row[: len(names)])], name)
        ):
            raise DataError(
                f"{name!r} is no column, but a value of {names[place]!r}; the log needs a column "
                "for each signal, so pivot it, as with pandas.DataFrame.pivot"
            )


def _data_start(head: list[Row], wanted: Sequence[Column]) -> tuple[int, int, int]:
    """Return the first row of data, and the width of a usual row and of the last full one."""
    counts = {i: sum(map(is_value, r)) for i, r in enumerate(head) if any(r) and not is_comment(r)}
    numeric = sorted(count for count in counts.values() if count)
    if not numeric:
        raise DataError(f"no numbers were found in its first {HEAD_ROWS:,} rows; is it the log?")
    usual = numeric[len(numeric) // 2]
    rows = [head[index] for index in counts]
    values = list(counts.values())
    full = [k for k, count in enumerate(values) if count >= usual]
    body = next((k for k in full if all(values[k : k + 3])), full[0])
    width = Counter(filled_width(rows[k]) for k in full).most_common(1)[0][0]
    while body and 2 * values[body - 1] >= usual and len(above := rows[body - 1]) >= width:
        has_name = any(isinstance(name, str) and matches(above, name) for name in wanted)
        if has_name or _has_words(above, rows[body]):
            break
        body -= 1  # a row of data with cells missing
    below = rows[body + 1 : body + 50]
    numbered = [str(index) for index in range(width)]  # the header that pandas gives by default
    is_header = bool(below) and (
        (rows[body] == numbered and "." in "".join(below[0]))
        or _names_channels(rows[body], below, wanted, alone=not body)
    )
    return list(counts)[body] + is_header, width, len(rows[full[-1]])


def _header(above: list[Row], width: int, separator: str, wanted: Sequence[Column]) -> list[str]:
    """Return the names in the likeliest of the rows above the data, or none."""

    def merit(row: Row) -> tuple[int, bool, bool]:
        names = _names_in(row, width, separator)
        found = sum(bool(matches(names, name)) for name in _sought_by_name(wanted, width))
        return found, sum(map(bool, names)) >= max(width - 1, 2), not is_comment(row)

    best = max(filter(any, above), key=merit, default=None)
    if best is None or not any(merit(best)[:2]):
        return []
    names = _names_in(best, width, separator)
    return [] if separator == " " and len(names) != width else names


def find_layout(rows: Iterator[Row], separator: str, wanted: Sequence[Column]) -> Layout:
    """Find where the data starts, and its header, below any titles, comments and units."""
    head = list(itertools.islice(rows, HEAD_ROWS))
    first, width, last_width = _data_start(head, wanted)
    names = _header(head[:first], width, separator, wanted)
    _check_not_long(names, head[first:], wanted)
    data = enumerate(itertools.chain(head[first:], rows), start=first + 1)
    return Layout(names or [""] * max(width, last_width), data, separator)
