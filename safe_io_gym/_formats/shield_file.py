"""The saved form of a shield. docs/reference.md describes the format."""

import hashlib
import json
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

from safe_io_gym._base.arrays import check_choice, check_count
from safe_io_gym._base.errors import DataError
from safe_io_gym._base.files import readable_file, replacing
from safe_io_gym._base.saved import Saved
from safe_io_gym._filters.interface import Filter, Settings
from safe_io_gym._methods.choice import RESTORERS
from safe_io_gym._predictors.evidence import Evidence

FORMAT = "safe-io-gym shield"
VERSION = 2


def _checksum(content: dict[str, Any]) -> str:
    text = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def packed(core: Filter, evidence: Evidence) -> Saved:
    """Return a shield's parts as plain values, exactly as the filter uses them."""
    first = core.method != "backup" and not core.predictor.scaling.extras  # as version 1 has it
    header = {
        "format": FORMAT,
        "version": 1 if first else VERSION,
        "settings": asdict(core.settings),
    }
    return {**header, **core.saved(), "evidence": evidence.saved()}


def unpacked(content: Saved) -> tuple[Filter, Evidence]:
    """Read what `packed` gave."""
    check_count("version", content["version"], 1, VERSION)
    restore = RESTORERS[check_choice("method", content.get("method", "proved"), RESTORERS)]
    core = restore(content, Settings.checked(**content["settings"]))
    return core, Evidence.restored(content["evidence"], core.predictor.scaling.p)


def save(path: str | PathLike[str], core: Filter, evidence: Evidence) -> None:
    """Write a shield, with a checksum."""
    content = packed(core, evidence)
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
    except (KeyError, IndexError, OverflowError, TypeError, ValueError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise DataError(
            f"{file} is inconsistent: {cause}; restore it or refit the shield"
        ) from None
