"""Logs in npz and MATLAB files."""

import zlib
from collections.abc import Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any, BinaryIO, Literal

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from safe_io_gym._base.errors import DataError
from safe_io_gym._base.sizes import MAX_CHANNELS
from safe_io_gym._data.logs.kinds import Unpacked
from safe_io_gym._data.logs.run import Arrays, Column, Run

_COMPRESSED = 15  # the type of an element of a MATLAB file
_BLOCK = 1 << 14  # bytes inflated at a time, to at most a thousand times as many


def npz_runs(file: Path, wanted: Sequence[Column]) -> Iterator[Run]:
    """Yield the arrays of an npz file, and the fields of its record arrays."""
    unpacked = Unpacked()

    @cache
    def load(key: str) -> Any:
        unpacked.add(archive.zip.getinfo(f"{key}.npy").file_size)
        return archive[key]

    arrays: Arrays = {}
    with np.load(file, allow_pickle=False) as archive:
        for key in archive.files:
            with archive.zip.open(f"{key}.npy") as member:
                is_old = npy.read_magic(member) == (1, 0)
                kind = (npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0)(member)[
                    2
                ]
            for field in [] if kind.hasobject else kind.names or [None]:  # which are never loaded
                name = f"{key}.{field}" if field in archive.files or field in arrays else field
                arrays[name or key] = partial(lambda key, field: load(key)[field or ()], key, field)
        yield Run(arrays)


def _variables(name: str, value: object) -> Iterator[tuple[str, NDArray[Any]]]:
    if isinstance(value, dict):
        for key, part in value.items():
            yield from _variables(f"{name}.{key}".lstrip("."), part)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biufc" and value.size > 1:
        across = value.ndim == 2 and len(value) <= MAX_CHANNELS < value.shape[1]
        yield name, value.T if across else value


def _check_unpacked_size(raw: BinaryIO, order: Literal["little", "big"]) -> None:
    """Inflate each compressed variable without keeping it, as SciPy has no limit of its own."""
    unpacked = Unpacked()
    while tag := raw.read(8):
        end = raw.tell() + int.from_bytes(tag[4:], order)
        stream = zlib.decompressobj()
        while int.from_bytes(tag[:4], order) == _COMPRESSED and (
            block := raw.read(min(_BLOCK, end - raw.tell()))
        ):
            unpacked.add(len(stream.decompress(block)))
        raw.seek(end)


def matlab_runs(file: Path, wanted: Sequence[Column]) -> Iterator[Run]:
    """Yield the numeric variables of a MATLAB file, and its structs' fields as `struct.field`."""
    from scipy.io import loadmat  # noqa: PLC0415 - slow to import

    with file.open("rb") as raw:
        header = raw.read(128)
        if header.startswith(b"MATLAB 7.3"):
            raise DataError("it is a MATLAB 7.3 file; save it again with save(name, '-v7')")
        if 0 not in header[:4]:  # version 4 begins with a small number, and is never compressed
            _check_unpacked_size(raw, "little" if header.endswith(b"IM") else "big")
        arrays = dict(_variables("", loadmat(str(file), appendmat=False, simplify_cells=True)))
    if not arrays:
        raise DataError("it has no numeric arrays; save a table or a timeseries as plain arrays")
    yield Run({name: array.view for name, array in arrays.items()})
