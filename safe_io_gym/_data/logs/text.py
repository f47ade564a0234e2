"""Delimited text, in whatever encoding and dialect it was saved."""

import codecs
import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from safe_io_gym._base.errors import DataError
from safe_io_gym._base.sizes import MAX_ROWS
from safe_io_gym._data.logs.kinds import CURE
from safe_io_gym._data.logs.labview import MAGIC, labview_table
from safe_io_gym._data.logs.table import (
    HEAD_ROWS,
    Column,
    Row,
    Table,
    find_table,
    is_comment,
    is_value,
)

_HEAD_BYTES = 1 << 20

# Longer marks first, as UTF-32's starts like UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

# Numbers read the same in all of these, so a wrong choice can only garble a name.
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp850", "cp437"),
    *("mac_roman", "cp932", "gb18030", "cp949", "cp950"),
)

# By preference. A comma comes late, as it may be a decimal mark between other separators.
_SEPARATORS = ("\t", ";", "|", ",", " ")


def _encoding(head: bytes, wanted: Sequence[Column]) -> str:
    """Return the encoding. Among legacy code pages, it is one in which the wanted names appear."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    head = head.rstrip(b"\0")  # a logger may fill its file with these beforehand
    if head.count(0) > len(head) // 4:
        return "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        names = [name.strip().casefold() for name in wanted if isinstance(name, str)]

        def found(page: str) -> int:
            text = head.decode(page, errors="replace").casefold()
            return sum(name in text for name in names)

        return max(_CODE_PAGES, key=found)
    return "utf-8"


def _rows(lines: Iterable[str], separator: str) -> Iterator[Row]:
    """Split lines into cells. A comment is kept from opening a quote that would swallow rows."""
    if separator == " ":
        lines = (" ".join(line.split()) for line in lines)
    lines = (line.replace('"', "") if line[:1] in "#%" else line for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _separator(lines: list[str]) -> str:
    """Return the separator that splits the rows into two values or more."""

    def score(separator: str) -> int:
        """Count the rows of the commonest width. "1,5 2,5" has a space across two commas."""
        widths: Counter[int] = Counter()
        for row in (row for line in lines[-200:] for row in _rows([line], separator)):
            values = sum(map(is_value, row))
            across = separator == "," and any(re.fullmatch(r"\d+ +-?\d+", cell) for cell in row)
            widths[len(row)] += values > 1 and not across and not is_comment(row)
        return max(widths.values(), default=0)

    scores = {separator: score(separator) for separator in _SEPARATORS}
    if not any(scores.values()):
        raise DataError(
            "no rows of numbers were found; a log has two columns or more, separated by commas, "
            "semicolons, tabs or spaces"
        )
    return next(s for s, count in scores.items() if 2 * count >= max(scores.values()))


def _check_length(file: Path) -> None:
    """Refuse a file of too many rows by counting line ends, which is far quicker than reading."""
    if file.stat().st_size < 2 * MAX_ROWS:
        return
    count = 0
    with file.open("rb") as raw:
        while block := raw.read(_HEAD_BYTES):
            codes = np.frombuffer(block.replace(b"\0", b""), np.uint8)
            ends = (codes == ord("\n")) | (codes == ord("\r"))
            count += int(np.count_nonzero(ends[1:] & ~ends[:-1]))
            if count > MAX_ROWS + HEAD_ROWS:
                raise DataError(f"it has more than the limit of {MAX_ROWS:,} rows; use a part")


def _is_binary(text: str) -> bool:
    """Say whether many characters are of no script, as when bytes are decoded that are no text."""
    text = text[:4096].replace("\0", "")
    return sum(not (x.isprintable() or x.isspace()) for x in text) > len(text) / 50


@contextmanager
def text_table(file: Path, wanted: Sequence[Column]) -> Iterator[Table]:
    """Open a text log, having found its dialect from the first rows."""
    with file.open("rb") as raw:
        start = raw.read(_HEAD_BYTES)
    encoding = _encoding(start, wanted)
    _check_length(file)
    with file.open(encoding=encoding, errors="replace") as stream:
        lines = (line.replace("\0", "") for line in iter(partial(stream.readline, _HEAD_BYTES), ""))
        head = list(itertools.islice(lines, HEAD_ROWS))
        if head and head[0].startswith(MAGIC):
            commas = any(line.startswith("Separator,") for line in head)
            yield labview_table(itertools.chain(head, lines), "," if commas else "\t", wanted)
            return
        try:
            separator = _separator(head)
            yield find_table(_rows(itertools.chain(head, lines), separator), separator, wanted)
        except (csv.Error, DataError) as error:
            if _is_binary(start.decode(encoding, errors="replace")):
                raise DataError(f"it is a binary file of an unknown kind; {CURE}") from None
            if isinstance(error, DataError):
                raise
            raise DataError(f"it is not delimited text ({error}); is a quote left open?") from None
