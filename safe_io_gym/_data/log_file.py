"""The saved form of a log: an npz file with no pickle. docs/reference.md describes it."""

import json
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from typing import Any

import numpy as np

from safe_io_gym._base.errors import DataError
from safe_io_gym._base.files import readable_file, replacing
from safe_io_gym._base.saved import Saved

FORMAT = "safe-io-gym log"
VERSION = 1


def save(path: str | PathLike[str], arrays: dict[str, Any], facts: Saved) -> None:
    """Write the arrays that are not None, and the facts as JSON."""
    header = json.dumps({"format": FORMAT, "version": VERSION, **facts})
    given = {key: x for key, x in arrays.items() if x is not None}
    with replacing(path) as draft, draft.open("wb") as file:
        np.savez(file, header=np.array(header), **given)


@contextmanager
def opened(path: str | PathLike[str]) -> Iterator[tuple[dict[str, Any], Saved]]:
    """Yield what `save` wrote. An error in using it is put down to the file."""
    file = readable_file(path)
    try:
        with np.load(file) as archive:
            arrays = dict(archive)
        facts = json.loads(arrays.pop("header").item())
        if facts["version"] > VERSION:
            raise ValueError(f"its version is {facts['version']}, so upgrade safe_io_gym")
        yield arrays, facts
    except (
        EOFError,
        LookupError,
        OSError,
        TypeError,
        ValueError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise DataError(
            f"{file} is damaged, or was not written by Dataset.save ({error!s:.80}); copy it "
            "again, or use Dataset.read for other logs"
        ) from None
