"""The saved form of a shield. docs/reference.md describes the format."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from safe_io_gym._backup.filter import BackupFilter
from safe_io_gym._base.arrays import check_choice, check_count, check_number
from safe_io_gym._base.errors import DataError
from safe_io_gym._base.files import readable_file, replacing
from safe_io_gym._base.saved import Saved
from safe_io_gym._formats.migrations import migrated
from safe_io_gym._interfaces.assessment import Assessment, restored_assessment, saved_assessment
from safe_io_gym._interfaces.evidence import Evidence
from safe_io_gym._interfaces.filter import Filter
from safe_io_gym._interfaces.options import Settings
from safe_io_gym._invariant.filter import InvariantFilter

FORMAT = "safe-io-gym shield"
VERSION = 4

_RESTORERS: dict[str, Callable[[Saved, Settings], Filter]] = {  # by a file's `method`
    "proved": InvariantFilter.restored,
    "backup": BackupFilter.restored,
}


class Contents(NamedTuple):
    """All that a shield is."""

    filter: Filter
    evidence: Evidence
    caution: float
    assessment: Assessment | None


def _checksum(content: dict[str, Any]) -> str:
    text = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def _deciding(filter: Filter, caution: float) -> Saved:
    return {"settings": asdict(filter.settings), "caution": caution, **filter.saved()}


def fingerprint(filter: Filter, caution: float) -> str:
    """Return a hash of all that a shield's decisions depend on."""
    return _checksum(_deciding(filter, caution))


def packed(contents: Contents) -> Saved:
    """Return a shield's parts as plain values, exactly as the filter uses them."""
    filter, evidence, caution, assessment = contents
    return {
        "format": FORMAT,
        "version": VERSION,
        **_deciding(filter, caution),
        "evidence": evidence.saved(),
        "assessment": assessment and saved_assessment(assessment),
    }


def unpacked(content: Saved) -> Contents:
    """Read what `packed` gave, in this release or an earlier one."""
    if check_count("version", content["version"], 1, VERSION) < VERSION:
        content = migrated(content)
    restore = _RESTORERS[check_choice("method", content["method"], _RESTORERS)]
    filter = restore(content, Settings.checked(**content["settings"]))
    return Contents(
        filter,
        Evidence.restored(content["evidence"], filter.predictor.limits.p),
        check_number("caution", content["caution"], zero=True),
        restored_assessment(content["assessment"]) if content.get("assessment") else None,
    )


def save(path: str | PathLike[str], contents: Contents) -> None:
    """Write a shield, with a checksum."""
    content = packed(contents)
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


def load(path: str | PathLike[str]) -> Contents:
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
    except Exception as error:  # an edited file can fail in any way
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise DataError(
            f"{file} is inconsistent: {cause}; restore it or refit the shield"
        ) from None
