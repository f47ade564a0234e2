"""What kind of file a log is, by its content, and errors that all binary kinds share."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from safe_io_gym._base.errors import DataError, SafeIOError, SafeIOWarning
from safe_io_gym._base.sizes import MAX_FILE_BYTES

_READ = {
    b"MATLAB": "MATLAB",
    b"PAR1": "Parquet",
    b"\x89HDF\r\n": "HDF5",
    b"PK\x03\x04": "zip",
}
_UNREAD = {
    rb"\xd0\xcf\x11\xe0": "an xls workbook, or another old Office file",
    rb"\x93NUMPY": "an npy file",
    rb"\x1f\x8b": "a gzip archive",
    rb"BZh\d1AY": "a bzip2 archive",
    rb"\xfd7zXZ": "an xz archive",
    rb"\x28\xb5\x2f\xfd": "a Zstandard archive",
    rb"7z\xbc\xaf": "a 7z archive",
    rb"Rar!\x1a": "a RAR archive",
    rb".{257}ustar": "a tar archive",
    rb"\x80[\x02-\x05]": "a Python pickle, which is never loaded",
    rb"ARROW1|FEA1": "an Arrow or Feather file",
    rb"SQLite format 3": "an SQLite database",
    rb"TDS[mh]": "a TDMS file",
    rb"(MDF|UnFinMF) +\d\.\d": "an MDF file",
    rb"CDF[\x01\x02\x05]": "a NetCDF file",
    rb"#ROSBAG": "a ROS bag",
    rb"\x89MCAP": "an MCAP file",
    rb"%PDF-": "a PDF document",
    rb"\x89PNG": "a PNG image",
    rb"\xff\xd8\xff": "a JPEG image",
    rb"RIFF....(WAVE|AVI |WEBP)": "a WAV, AVI or WebP file",
    rb"\x7fELF": "an ELF program",
}
CURE = "unpack or export it as CSV, Parquet, HDF5, xlsx or npz"


@contextmanager
def damage_named(kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a file that it cannot open into a `DataError`."""
    try:
        yield
    except (SafeIOError, SafeIOWarning):
        raise
    except Exception as error:
        raise DataError(
            f"it is damaged, cut off, or not {kind} that can be opened ({type(error).__name__}: "
            f"{error!s:.200}); save it again, or as CSV"
        ) from None


class Unpacked:
    """Counts the bytes that a log unpacks to, before they take up memory."""

    def __init__(self) -> None:
        self._size = 0

    def add(self, size: int) -> None:
        """Refuse the log if these bytes take it past the limit."""
        self._size += size
        if self._size > MAX_FILE_BYTES:
            raise DataError(
                f"it unpacks past the size limit of {MAX_FILE_BYTES:,} bytes; use a part"
            )


def _zip_kind(file: Path) -> str:
    with damage_named("an archive"), zipfile.ZipFile(file) as archive:
        members = archive.infolist()
    if all(member.filename.endswith(".npy") for member in members):
        return "npz"
    Unpacked().add(sum(member.file_size for member in members))
    if any(member.filename.startswith("xl/") for member in members):
        return "xlsx"
    raise DataError("it is an archive but neither xlsx nor npz; unpack it, or save it as CSV")


def kind_of(file: Path) -> str:
    """Return "text", "xlsx", "npz", "MATLAB", "Parquet" or "HDF5"."""
    with file.open("rb") as raw:
        head = raw.read(4096)
    for magic, name in _UNREAD.items():
        if re.match(magic, head, re.DOTALL):
            raise DataError(f"it is a binary file of a kind that is not read: {name}; {CURE}")
    kind = next((kind for magic, kind in _READ.items() if head.startswith(magic)), "text")
    if kind == "text" and any(head.startswith(b"\x89HDF", at) for at in (512, 1024, 2048)):
        return "HDF5"  # after a block of the user's own
    if kind == "text" and file.suffix.lower() == ".mat" and head[:6].count(0) > 1:
        return "MATLAB"  # of version 4, which has no mark
    return _zip_kind(file) if kind == "zip" else kind
