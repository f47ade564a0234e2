"""The saved form of a shield. docs/reference.md describes the format."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

from safe_io_gym._backup.filter import BackupFilter
from safe_io_gym._base.arrays import check_choice, check_count
from safe_io_gym._base.errors import DataError
from safe_io_gym._base.files import readable_file, replacing
from safe_io_gym._base.saved import Saved
from safe_io_gym._interfaces.evidence import Evidence
from safe_io_gym._interfaces.filter import Filter
from safe_io_gym._interfaces.options import Settings
from safe_io_gym._invariant.filter import InvariantFilter

FORMAT = "safe-io-gym shield"
VERSION = 3

_RESTORERS: dict[str, Callable[[Saved, Settings], Filter]] = {  # by a file's `method`
    "proved": InvariantFilter.restored,
    "backup": BackupFilter.restored,
}


def _checksum(content: dict[str, Any]) -> str:
    text = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def _oldest_version(content: Saved) -> int:
    """Return the first version of the format that can hold a shield, so that more can read it."""
    model = content["model"]
    frame = model["frame"]
    if "members" in model or "names" in frame["y_limits"]:
        return 3
    return 2 if "backup" in content or frame.keys() & {"du_limits", "disturbances"} else 1


def packed(filter: Filter, evidence: Evidence) -> Saved:
    """Return a shield's parts as plain values, exactly as the filter uses them."""
    content = {"settings": asdict(filter.settings), **filter.saved(), "evidence": evidence.saved()}
    return {"format": FORMAT, "version": _oldest_version(content), **content}


def unpacked(content: Saved) -> tuple[Filter, Evidence]:
    """Read what `packed` gave."""
    check_count("version", content["version"], 1, VERSION)
    restore = _RESTORERS[check_choice("method", content.get("method", "proved"), _RESTORERS)]
    filter = restore(content, Settings.checked(**content["settings"]))
    return filter, Evidence.restored(content["evidence"], filter.predictor.limits.p)


def save(path: str | PathLike[str], filter: Filter, evidence: Evidence) -> None:
    """Write a shield, with a checksum."""
    content = packed(filter, evidence)
    text = json.dumps({**content, "sha256": _checksum(content)}, allow_nan=False)
    with replacing(path) as draft:
        draft.write_text(text + "\n", encoding="utf-8")


def holds_shield(file: Path) -> bool:
    """Say whether a file begins as `save` begins one, whole or not."""
    if not file.is_file():
        return False
    with file.open("rb") as stream:
        start = stream.read(200)
    return FORMAT.encode() in start or not start


def load(path: str | PathLike[str]) -> tuple[Filter, Evidence]:
    """Read what `save` wrote."""
    file = readable_file(path)
    try:
        content = json.loads(file.read_bytes())
    except (ValueError, RecursionError) as error:
        raise DataError(
            f"{file} is cut off or is not JSON ({error}); copy it again or refit the shield"
        ) from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise DataError(f"{file} is not a saved shield; give a file written by Shield.save")
    version = content.get("version")
    if isinstance(version, int) and version > VERSION:
        raise DataError(
            f"{file} has format version {version}, newer than the {VERSION} that this release "
            "reads; upgrade safe_io_gym"
        )
    try:
        if content.pop("sha256") != _checksum(content):
            raise ValueError("its checksum does not match, so it was changed after it was saved")
        return unpacked(content)
    except (AttributeError, KeyError, IndexError, OverflowError, TypeError, ValueError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise DataError(
            f"{file} is inconsistent: {cause}; restore it or refit the shield"
        ) from None
