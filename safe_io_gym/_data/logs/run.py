"""What every format gives: named columns, each of which is unpacked only if it is asked for."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from functools import cache
from numbers import Integral
from typing import Any, NamedTuple

from numpy.typing import NDArray

from safe_io_gym._base.arrays import Indices, Mask
from safe_io_gym._base.errors import DataError

Column = str | int
Arrays = dict[str, Callable[[], NDArray[Any]]]

_UNIT = re.compile(r"\s*[(\[].*[)\]]$")


class Cells(NamedTuple):
    """Columns by their places, and the file's own numbers for the rows, if it has any.

    `after_void` marks the rows that follow one of empty cells: a lost sample, or mere spacing.
    """

    values: dict[int, NDArray[Any]]
    lines: Indices | None = None
    after_void: Mask | None = None


class Run:
    """Arrays with a row for each step. A group's are named by their paths, with dots or slashes.

    Attributes:
        rows: Of an episode whose readings have one more row than its inputs: those. Or else 0.
    """

    def __init__(self, arrays: Arrays, rows: int = 0) -> None:
        self.names = list(arrays)
        self.rows = rows
        self._arrays = [cache(load) for load in arrays.values()]

    def width(self, place: int) -> int:
        """Return how many values a row of some array has."""
        array = self._arrays[place]()
        return int(array[:1].size) if array.ndim else 0

    def indexed(self, index: int) -> tuple[int, int | None]:
        """Return the array, and the column of it, that a zero-based index stands for."""
        left = index
        for place in range(len(self.names) * (index >= 0)):
            if left < (width := self.width(place)):
                return place, left if width > 1 else None
            left -= width
        return find_column(self.names, 0, str(index)), None

    def read(self, numbers: list[int], others: list[int], clock: int | None) -> Cells:
        """Return the arrays of signals, of labels or flags, and of the time."""
        places = [*numbers, *others, *([] if clock is None else [clock])]
        return Cells({place: self._arrays[place]() for place in places})


def tidy(name: str) -> str:
    """Return a header cell without stray spaces and quotes."""
    return " ".join(unicodedata.normalize("NFC", name).split()).strip("\ufeff\u200b\"' ")


def matches(names: Sequence[str], wanted: str) -> list[int]:
    """Match exactly; failing that, in any case and spacing; failing that, without a unit."""

    def loose(name: str) -> str:
        return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).lstrip("#%/")).casefold()

    wanted = tidy(wanted)
    for found in (
        [name == wanted for name in names],
        [loose(name) == loose(wanted) for name in names],
        [loose(_UNIT.sub("", name)) == loose(wanted) for name in names],
    ):
        if any(found):
            return [index for index, hit in enumerate(found) if hit]
    return []


def find_column(names: Sequence[str], width: int, column: Column) -> int:
    """Return the position of a column given by name or index."""
    if isinstance(column, Integral) and not isinstance(column, bool):
        if 0 <= int(column) < width:
            return int(column)
        if str(column) in names:
            return find_column(names, width, str(column))
        raise DataError(f"there is no column {column}: the indices are 0 to {width - 1}")
    if not isinstance(column, str):
        raise DataError(f"a column is a name or a zero-based index, got {column!r}")
    if len(found := matches(names, column)) > 1:
        raise DataError(f"columns {found} are all named {column!r}; give its index instead")
    if found:
        return found[0]
    if not any(names):
        raise DataError(
            f"no header with a name for each column was found, so {column!r} is unknown; "
            "give the columns by zero-based index"
        )
    is_ascii = "".join([column, *names]).isascii()
    hint = "" if is_ascii else "; if those look garbled, give the text's encoding= (--encoding)"
    raise DataError(f"there is no column {column!r}: the columns are {list(names)!s:.2000}{hint}")
