"""Delimited text, in whatever encoding and dialect it was saved."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import charset_normalizer
import numpy as np

from safe_io_gym._base.errors import DataError
from safe_io_gym._base.sizes import MAX_ROWS
from safe_io_gym._data.logs.kinds import CURE
from safe_io_gym._data.logs.labview import MAGIC, labview_layout
from safe_io_gym._data.logs.layout import HEAD_ROWS, Row, find_layout, is_comment, is_value
from safe_io_gym._data.logs.lines import Lines
from safe_io_gym._data.logs.run import Column, Run
from safe_io_gym._data.logs.table import Table

_BLOCK_BYTES = 1 << 20

# A log has too few letters to tell legacy code pages apart, so only the commonest is tried.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]

# By preference. A comma comes late, as it may be a decimal mark between other separators.
_SEPARATORS = ("\t", ";", "|", ",", " ")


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
            "no rows of numbers were found. A text log has two columns or more, separated by "
            f"commas, semicolons, tabs or spaces. If it is a binary file of an unknown kind, {CURE}"
        )
    return next(s for s, count in scores.items() if 2 * count >= max(scores.values()))


def _check_length(file: Path) -> None:
    """Refuse a file of too many rows by counting line ends, which is far quicker than reading."""
    if file.stat().st_size < 2 * MAX_ROWS:
        return
    count = 0
    with file.open("rb") as raw:
        while block := raw.read(_BLOCK_BYTES):
            codes = np.frombuffer(block.replace(b"\0", b""), np.uint8)
            ends = (codes == ord("\n")) | (codes == ord("\r"))
            count += int(np.count_nonzero(ends[1:] & ~ends[:-1]))
            if count > MAX_ROWS + HEAD_ROWS:
                raise DataError(f"it has more than the limit of {MAX_ROWS:,} rows; use a part")


def text_runs(file: Path, wanted: Sequence[Column], encoding: str | None) -> Iterator[Run]:
    """Yield a text log, having found its dialect from the first rows."""
    _check_length(file)
    if encoding is None:
        best = charset_normalizer.from_path(file, cp_isolation=_ENCODINGS, threshold=np.inf).best()
        encoding = best.encoding if best else "utf_8"
    with file.open(encoding=encoding, errors="replace") as stream:
        lines = Lines(stream)
        head = [line.lstrip("\ufeff") for line in itertools.islice(lines, HEAD_ROWS)]
        every = itertools.chain(head, lines)
        if head and head[0].startswith(MAGIC):
            commas = any(line.startswith("Separator,") for line in head)
            yield Table(labview_layout(every, "," if commas else "\t", wanted))
        else:
            separator = _separator(head)
            yield Table(find_layout(_rows(every, separator), separator, wanted), lines)
