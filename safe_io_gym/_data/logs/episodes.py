"""Episodes as Minari and its like save them, with their observations in the order of the space."""

import json
import re
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safe_io_gym._data.logs.run import Arrays, Run

Spaces = dict[str, Any]  # by the path of each array


def _leaves(path: str, space: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    parts = space.get("subspaces")
    if parts is None:
        yield path, space
    for key, part in parts.items() if isinstance(parts, dict) else enumerate(parts or ()):
        yield from _leaves(f"{path}/{key}", part)


def spaces_in(folder: Path) -> Spaces:
    """Return the spaces of a Minari dataset's arrays, in order, if its metadata are there."""
    file = folder / "metadata.json"
    metadata = json.loads(file.read_bytes()) if file.is_file() else {}
    given = [x for x in ("observation", "action") if f"{x}_space" in metadata]
    return {
        x: y for key in given for x, y in _leaves(f"{key}s", json.loads(metadata[f"{key}_space"]))
    }


def _one_hot(load: Callable[[], NDArray[Any]], space: dict[str, Any]) -> NDArray[Any]:
    """Return discrete observations as Gymnasium flattens them."""
    counts = np.ravel(space.get("nvec") or space["n"])
    values = load().reshape(-1, len(counts)) - np.ravel(space.get("start", 0))
    return np.hstack([x[:, None] == np.arange(n) for x, n in zip(values.T, counts, strict=True)])


def episode(arrays: Arrays, spaces: Spaces) -> Run:
    """Return the run of one episode's arrays."""
    paths = {name: re.sub(r"[./](_index_)?", "/", name) for name in arrays}
    known = [path.replace(".", "/") for path in spaces]
    for name, path in paths.items():
        space = [*spaces.values()][known.index(path)] if path in known else {}
        if path.startswith("observations") and space.get("type") in {"Discrete", "MultiDiscrete"}:
            arrays[name] = partial(_one_hot, arrays[name], space)

    has_tuple = any("_index_" in name for name in arrays)
    tops = {path.split("/")[0]: place for place, path in enumerate(paths.values())}

    def rank(name: str) -> tuple[int, str]:
        """Keep the file's order of whole arrays. Without metadata, a Tuple's go by number."""
        top = tops[paths[name].split("/")[0]]
        if paths[name] in known:
            return top, f"{known.index(paths[name]):09}"
        return top, re.sub(r"_index_(\d+)", lambda x: x[1].zfill(9), name) * has_tuple

    def rows(top: str) -> int:
        found = (arrays[name]() for name, path in paths.items() if path.split("/")[0] == top)
        return len(np.atleast_1d(next(found, [])))

    arrays = {name: cache(load) for name, load in arrays.items()}
    steps = rows("rewards") or rows("actions")
    is_closed = steps > 0 and rows("observations") == steps + 1
    return Run({name: arrays[name] for name in sorted(arrays, key=rank)}, (steps + 1) * is_closed)
