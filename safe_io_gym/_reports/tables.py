"""Tables, for the terminal and for files."""

import csv
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from safe_io_gym._base.files import replacing

Row = dict[str, str]  # cells by their column's heading

_FORMULA_STARTS = ("=", "+", "-", "@")


@dataclass(frozen=True)
class Table:
    """Text in rows and columns. A row may leave cells out. A note is shown below them."""

    title: str
    rows: Sequence[Row]
    note: str = ""

    @property
    def header(self) -> list[str]:
        """The headings, in the order in which the rows first have them."""
        return list(dict.fromkeys(heading for row in self.rows for heading in row))

    @property
    def cells(self) -> list[list[str]]:
        """Each row's text under each heading."""
        header = self.header
        return [[row.get(heading, "") for heading in header] for row in self.rows]

    def grid(self) -> str:
        """Return the rows in Markdown."""
        lines = [self.header, *self.cells]
        joined = (" | ".join(cell.replace("|", r"\|") for cell in line) for line in lines if line)
        rows = [f"| {line} |" for line in joined]
        return "\n".join([rows[0], "|---" * len(self.header) + "|", *rows[1:]] if rows else [])

    def markdown(self) -> str:
        """Return the table as a section of a Markdown page."""
        return "\n\n".join(filter(None, (f"## {self.title}", self.grid(), self.note))) + "\n"


def _inert(cell: object) -> object:
    """Keep a spreadsheet from running a text cell as a formula."""
    if isinstance(cell, str) and (cell.lstrip().startswith(_FORMULA_STARTS) or cell[:1].isspace()):
        return f"'{cell}"
    return cell


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Replace a CSV file, whole or not at all. None gives an empty cell."""
    with (
        replacing(path) as draft,
        draft.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        csv.writer(file).writerows([header, *(map(_inert, row) for row in rows)])
