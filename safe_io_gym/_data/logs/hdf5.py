"""Logs in HDF5 files, Minari's among them."""

import re
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safe_io_gym._base.extras import require
from safe_io_gym._data.logs.arrays import Arrays, Run
from safe_io_gym._data.logs.kinds import Unpacked, damage_named


def _read(dataset: Any, field: str | None, unpacked: Unpacked) -> NDArray[Any]:
    unpacked.add(dataset.size * max(dataset.dtype.itemsize, 8))
    with damage_named("an HDF5 file"):
        array = np.asarray(dataset[field or ()])
        if array.dtype.kind in "SO":
            return np.vectorize(lambda text: text.decode(errors="replace"), [object])(array)  # type: ignore[no-any-return]
    return array[0] if array.ndim == 2 and len(array) == 1 < array.size // 64 else array


def _arrays(group: Any, unpacked: Unpacked) -> Arrays:
    """Return the vectors and matrices under a group, and its tables' fields, by their paths."""
    arrays: Arrays = {}

    def visit(path: str, node: Any) -> None:
        # A dataset that is stored elsewhere could name any file on the machine.
        if getattr(node, "ndim", 0) in {1, 2} and not (node.external or node.is_virtual):
            for field in node.dtype.names or [None]:
                name = f"{path}/{field}" if field else path
                arrays[name] = cache(partial(_read, node, field, unpacked))

    with damage_named("an HDF5 file"):
        group.visititems(visit)
    return arrays


def hdf5_runs(file: Path) -> Iterator[Run]:
    """Yield the file's arrays, or else each of its numbered groups, such as `episode_0`."""
    require("h5py", "files")
    import h5py  # noqa: PLC0415 - optional

    unpacked = Unpacked()
    with damage_named("an HDF5 file"):
        root = h5py.File(file, "r")
    with root:
        with damage_named("an HDF5 file"):
            own = [key for key in root if isinstance(root.get(key, getlink=True), h5py.HardLink)]
            groups = {key: root[key] for key in own if isinstance(root[key], h5py.Group)}
        numbers = {
            key: re.fullmatch(r"(?i)(episode|run|traj\w*?|trial|demo)?[_ -]?(\d+)", key)
            for key in groups
        }
        episodes = sorted((int(match[2]), key) for key, match in numbers.items() if match)
        if not episodes:
            yield Run(_arrays(root, unpacked))
        for _, key in episodes:
            arrays = _arrays(groups[key], unpacked)
            first = next((name for name in arrays if name.startswith("observations")), None)
            closed = (
                first and "rewards" in arrays and len(groups[key][first]) > len(arrays["rewards"]())
            )
            yield Run(arrays, bool(closed))
