"""The saved form of a shield. docs/reference.md describes the format."""

import hashlib
import json
from dataclasses import fields
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from safe_io_gym._arrays import Array, check_choice, check_count, check_number
from safe_io_gym._barrier import Barrier
from safe_io_gym._errors import DataError
from safe_io_gym._evidence import Evidence
from safe_io_gym._files import readable_file, replacing
from safe_io_gym._filter import SOLVERS, Filter
from safe_io_gym._frame import Frame
from safe_io_gym._interval import filter_for
from safe_io_gym._limits import Limits
from safe_io_gym._model import Model
from safe_io_gym._sizes import MAX_PLAN, MAX_T_INI

FORMAT = "safe-io-gym shield"
VERSION = 1


def _plain(value: object) -> Any:
    """Return a value as JSON holds it: dataclasses as objects, and infinity as null."""
    if isinstance(value, np.ndarray):
        return np.where(np.isfinite(value), value, np.array(None)).tolist()
    if hasattr(value, "__dataclass_fields__"):
        return {f.name: _plain(getattr(value, f.name)) for f in fields(value)}  # type: ignore[arg-type]
    return value


def _checksum(content: dict[str, Any]) -> str:
    text = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def save(path: str | PathLike[str], core: Filter, evidence: Evidence) -> None:
    """Write a shield's parts, exactly as the filter uses them."""
    content = {
        "format": FORMAT,
        "version": VERSION,
        "settings": {"lambda_min": core.lambda_min, "beta": core.beta, "solver": core.solver},
        "model": _plain(core.model),
        "barrier": _plain(core.barrier),
        "evidence": _plain(evidence),
    }
    text = json.dumps({**content, "sha256": _checksum(content)}, allow_nan=False)
    with replacing(path) as draft:
        draft.write_text(text + "\n", encoding="utf-8")


def _array(part: dict[str, Any], key: str, *shape: int, null: float = np.nan) -> Array:
    array = np.array(part[key], dtype=np.float64)
    array = np.where(np.isnan(array), null, array)
    if (array.shape != shape and (array.size or all(shape))) or np.isnan(array).any():
        raise ValueError(f"{key} is not an array of shape {shape}")
    return array.reshape(shape)


def _limits(part: dict[str, Any]) -> Limits:
    faces, size = len(part["c"]), len(part["low"])
    return Limits(
        _array(part, "H", faces, size),
        _array(part, "c", faces),
        _array(part, "low", size, null=-np.inf),
        _array(part, "high", size, null=np.inf),
    )


def _model(part: dict[str, Any]) -> Model:
    saved, t_ini = part["frame"], check_count("t_ini", part["t_ini"], 1, MAX_T_INI)
    inputs, outputs = _limits(saved["u_limits"]), _limits(saved["y_limits"])
    p, size = len(outputs.low), len(inputs.low) + len(outputs.low)
    centre, scale = _array(saved, "centre", size), _array(saved, "scale", size)
    frame = Frame(inputs, outputs, centre, scale, tuple(map(str, saved["names"])))
    R, bound = _array(part, "R", p, size * t_ini), _array(part, "bound", p)
    if min(*scale, *bound) <= 0 or len(frame.names) not in {0, size}:
        raise ValueError("a scale, an error bound or the list of names is impossible")
    return Model(frame, t_ini, R, _array(part, "offset", p), bound, bool(part["exact"]))


def _barrier(part: dict[str, Any], model: Model) -> Barrier:
    rows, plan = len(part["give"]), len(part["G"][0])
    return Barrier(
        _array(part, "H", rows, model.n),
        _array(part, "G", rows, plan),
        _array(part, "give", rows),
        _array(part, "follow", model.frame.m + plan if plan else 0, model.n + plan),
        check_count("horizon", part["horizon"], 1, MAX_PLAN),
    )


def _parts(content: dict[str, Any]) -> tuple[Filter, Evidence]:
    if content.pop("sha256") != _checksum(content):
        raise ValueError("its checksum does not match, so it was changed after it was saved")
    check_count("version", content["version"], 1, VERSION)
    model, settings, log = _model(content["model"]), content["settings"], content["evidence"]
    core = filter_for(
        model,
        _barrier(content["barrier"], model),
        check_number("lambda_min", settings["lambda_min"], high=1.0),
        check_number("beta", settings["beta"]),
        check_choice("solver", settings["solver"], SOLVERS),
    )
    p = model.frame.p
    errors = (_array(log, key, p) for key in ("rms", "worst"))
    excerpt = (_array(log, key, len(log["measured"]), p) for key in ("measured", "predicted"))
    return core, Evidence(int(log["rows"]), int(log["windows"]), *errors, *excerpt)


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
        return _parts(content)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise DataError(
            f"{file} is inconsistent: {cause}; restore it or refit the shield"
        ) from None
