"""Opening users' files, and writing files so that nothing is lost."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

from safe_io_gym._base.errors import DataError
from safe_io_gym._base.sizes import MAX_FILE_BYTES


class MissingFileError(DataError, FileNotFoundError):
    """No file is at a path; either kind of handler catches it."""


def readable_file(path: str | PathLike[str]) -> Path:
    """Return `path` if it is a file of a size that may be read."""
    if not isinstance(path, str | PathLike):
        raise DataError(f"expected the path of a file, got {type(path).__name__}")
    file = Path(path)
    if not file.is_file():
        raise MissingFileError(f"{file} is not a file; check the path")
    if (size := file.stat().st_size) > MAX_FILE_BYTES:
        raise DataError(
            f"{file} is too large: {size:,} bytes, past the size limit of {MAX_FILE_BYTES:,}; "
            "use a part of it"
        )
    return file


@contextmanager
def replacing(path: str | PathLike[str]) -> Iterator[Path]:
    """Yield a path to write to, which takes the place of `path` only if all goes well."""
    target = Path(path).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if target.is_file():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Replace a text file, whole or not at all."""
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="backslashreplace")
