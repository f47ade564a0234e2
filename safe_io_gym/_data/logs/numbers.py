"""Numbers as people write them: decimal commas, grouped digits, and words for "missing"."""

import math
import re
from collections.abc import Sequence

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.errors import DataError

_CLEAN = str.maketrans({"−": "-", **dict.fromkeys("\"'’\u00a0\u202f\u2009\ufeff")})
FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # East Asian forms of ASCII
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+({re.escape(other)}\d*)?")
    for mark, other in (",.", ".,")
}
_SPACED = re.compile(r"[-+]?\d{1,3}( \d{3})+([.,]\d*)?")
_DIGITS = re.compile(r"[-+]?[\d.,]*\d[\d.,]*([eE][-+]?\d+)?")

_ON = "true on yes enabled active wahr ein vrai verdadero vero waar"
_OFF = "false off no disabled inactive falsch aus faux falso onwaar"
SWITCHES = dict.fromkeys(_ON.split(), 1.0) | dict.fromkeys(_OFF.split(), 0.0)
# These may as well be names or units, so they only count in a column that is read.
_LEVELS = {**SWITCHES, "high": 1.0, "low": 0.0, "t": 1.0, "f": 0.0, "y": 1.0, "n": 0.0}


def _cleaned(cell: str) -> str:
    cell = cell.translate(_CLEAN).translate(FULL_WIDTH).strip()
    return cell.replace(" ", "") if _SPACED.fullmatch(cell) else cell


class NumberReader:
    """Converts one file's cells. The decimal mark is settled once, by the first cell that tells."""

    def __init__(self, separator: str) -> None:
        self._separator = separator
        self._mark: str | None = None

    def read(self, columns: Sequence[Sequence[str]], lines: Sequence[int]) -> list[Array]:
        """Return each column as floats, with NaN where a cell holds no number."""
        self._mark = self._mark or self._find_mark(columns, lines)
        return [self._column(cells, lines) for cells in columns]

    def pointed(self, text: str, *, has_labels: bool) -> str:
        """Return rows with decimal points, or nothing if their cells must be read one by one."""
        if self._mark == ".":
            return text
        if "." in text or (self._mark and has_labels):
            return ""
        return text.replace(",", ".") if self._mark else text

    def _find_mark(self, columns: Sequence[Sequence[str]], lines: Sequence[int]) -> str | None:
        doubtful: dict[str, tuple[int, str]] = {}
        for line, row in zip(lines, zip(*columns, strict=True), strict=True):
            for cell in filter(_DIGITS.fullmatch, map(_cleaned, row)):
                marks = re.findall("[.,]", cell)
                if not marks:
                    continue
                if len(set(marks)) == 2 or not _GROUPED[marks[-1]].fullmatch(cell):
                    return str(marks[-1])
                doubtful.setdefault(marks[-1], (line, cell))
        if "," not in doubtful:
            return "." if doubtful else None
        if self._separator == ";" and "." not in doubtful:
            return ","
        line, cell = doubtful[","]
        raise DataError(
            f"{cell!r} in row {line} is ambiguous: the comma may be a decimal mark or group "
            "thousands; save the file with decimal points and no grouping"
        )

    def _column(self, cells: Sequence[str], lines: Sequence[int]) -> Array:
        try:
            if self._mark != ",":
                return np.array(cells, dtype=np.float64)
            if not any("." in cell for cell in cells):
                return np.array([cell.replace(",", ".") for cell in cells], dtype=np.float64)
        except ValueError:
            pass
        return np.array([self._cell(*item) for item in zip(cells, lines, strict=True)])

    def _cell(self, cell: str, line: int) -> float:
        cell = _cleaned(cell)
        grouping = "." if self._mark == "," else ","
        if not _DIGITS.fullmatch(cell):
            return _LEVELS.get(cell.casefold(), math.nan)
        if grouping in cell and not _GROUPED[grouping].fullmatch(cell):
            raise DataError(
                f"{cell!r} in row {line} is ambiguous, as other cells use {self._mark!r} as the "
                "decimal mark; use one mark throughout"
            )
        try:
            return float(cell.replace(grouping, "").replace(",", "."))
        except ValueError:
            return math.nan
