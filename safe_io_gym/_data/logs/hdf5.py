"""Logs in HDF5 files, Minari's and NetCDF-4's among them."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safe_io_gym._base.errors import DataError
from safe_io_gym._base.extras import require
from safe_io_gym._data.logs.episodes import episode, spaces_in
from safe_io_gym._data.logs.kinds import Unpacked
from safe_io_gym._data.logs.run import Arrays, Column, Run

# A group that is only a number is an episode at the top, or under a name that says so.
_EPISODE = re.compile(
    r"(?i)((?:.*/)??(?:episode|ep|run|rollout|traj\w*?|trial|demo)s?[/_ -]?|(?:data/)?)(\d+)/"
)
_MOST_LINKS = 8  # that are followed to the same group


def _unpacked(array: NDArray[Any], dataset: Any) -> NDArray[Any]:
    """Apply NetCDF's conventions for missing and for packed values."""
    attributes = dataset.attrs
    given = [attributes[key] for key in ("_FillValue", "missing_value") if key in attributes]
    missing = np.isin(array, np.concatenate([[dataset.fillvalue or np.nan], *map(np.ravel, given)]))
    if np.ravel(attributes.get("_Unsigned", ""))[0] in {"true", b"true"}:
        array = array.view(array.dtype.str.replace("i", "u"))
    valid = [attributes.get("valid_min", -np.inf), attributes.get("valid_max", np.inf)]
    low, high = attributes.get("valid_range", valid)
    values = np.where(missing | (array < low) | (array > high), np.nan, array)
    return np.asarray(values * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0))


def _read(name: str, dataset: Any, field: str | None, unpacked: Unpacked) -> NDArray[Any]:
    if dataset is None or dataset.external or dataset.is_virtual:  # which could name any file
        raise DataError(f"{name!r} is stored in another file, or nowhere; save it in this one")
    unpacked.add(
        (dataset.size or 0) * max((dataset.dtype[field] if field else dataset.dtype).itemsize, 8)
    )
    array = np.asarray(dataset[field or ()])
    if array.dtype.kind in "SO" and array.ndim:
        return np.vectorize(lambda text: text.decode(errors="replace"), [object])(array)  # type: ignore[no-any-return]
    marks = {"_FillValue", "scale_factor", "add_offset", "DIMENSION_LIST"} & {*dataset.attrs}
    array = _unpacked(array, dataset) if marks and array.dtype.kind in "iuf" else array
    return array[0] if array.ndim == 2 and len(array) == 1 < array.size // 64 else array


def _arrays(group: Any, above: str, seen: Counter[Any], unpacked: Unpacked) -> Arrays:
    """Return the datasets under a group and its tables' fields, by their paths, links included."""
    import h5py  # noqa: PLC0415 - optional

    arrays: Arrays = {}
    for key in group:
        is_elsewhere = isinstance(group.get(key, getlink=True), h5py.ExternalLink)
        node = None if is_elsewhere else group.get(key)
        if isinstance(node, h5py.Group):
            seen[node.id] += 1
            if seen[node.id] <= _MOST_LINKS:
                arrays |= _arrays(node, f"{above}{key}/", seen, unpacked)
        elif not isinstance(node, h5py.Datatype):
            for field in (node is not None and node.dtype.names) or [None]:
                name = f"{above}{key}/{field}" if field else above + key
                arrays[name] = partial(_read, name, node, field, unpacked)
    return arrays


def hdf5_runs(file: Path, wanted: Sequence[Column]) -> Iterator[Run]:
    """Yield each numbered group, such as `data/demo_0`, unless the wanted names are whole paths."""
    require("h5py", "files")
    import h5py  # noqa: PLC0415 - optional

    with h5py.File(file, "r") as root:
        arrays = _arrays(root, "", Counter(), Unpacked())
        groups: dict[tuple[str, int, str], Arrays] = {}
        for name, load in arrays.items():
            if match := _EPISODE.match(name):
                group = groups.setdefault((match[1], int(match[2]), match[0]), {})
                group[name[match.end() :]] = load
        is_whole = all(str(x).strip("/") in arrays for x in wanted)
        spaces = spaces_in(file.parent) if file.name == "main_data.hdf5" else {}
        for key in [] if is_whole else sorted(groups):
            yield episode(groups[key], spaces)
        if is_whole or not groups:
            yield episode(arrays, spaces)
