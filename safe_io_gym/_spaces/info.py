"""Gymnasium's info. A vector env's has an array for each key, with a mask `_key` of who has it."""

from copy import deepcopy
from typing import Any

import numpy as np

from safe_io_gym._base.arrays import Indices

Info = dict[str, Any]

_IMMUTABLE = frozenset({bool, int, float, str})


class StepInfo(Info):
    """An info that is quick to deep-copy, as Stable-Baselines3 does on every step.

    That would otherwise take as long as the shield's whole step. It is pickled as a plain dict.
    """

    __slots__ = ()

    def __deepcopy__(self, memo: dict[int, Any]) -> Info:
        memo[id(self)] = copy = StepInfo(self)
        for key, value in self.items():
            if type(value) is np.ndarray:
                copy[key] = value.__deepcopy__(memo)
            elif type(value) not in _IMMUTABLE:
                copy[key] = deepcopy(value, memo)
        return copy

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def info_of(infos: Info, index: int) -> Info:
    """Return one sub-env's part of a vector info."""
    info = {}
    for key, values in infos.items():
        mask = infos.get(f"_{key}")
        if (key[:1] == "_" and key[1:] in infos) or (mask is not None and not mask[index]):
            continue
        if isinstance(values, dict):
            info[key] = info_of(values, index)
        elif isinstance(values, np.ndarray) and values.ndim:
            value = values[index]
            info[key] = value.item() if isinstance(value, np.bool_) else value
        else:
            info[key] = values
    return info


def with_columns(infos: Info, rows: Indices, columns: Info, count: int) -> Info:
    """Return `infos` with some sub-envs' values added or replaced. An env's own `cost` stays."""
    merged = dict(infos)
    chosen = np.zeros(count, dtype=bool)
    chosen[rows] = True
    for key, values in columns.items():
        column = values
        mask = chosen.copy()
        if len(rows) < count:
            column = np.zeros((count, *values.shape[1:]), values.dtype)
            column[rows] = values
        if key in infos:
            theirs = np.broadcast_to(infos.get(f"_{key}", True), count)
            kept = theirs if key == "cost" else theirs & ~chosen
            old = np.asarray(infos[key])
            column = column.astype(old.dtype if key == "cost" else column.dtype)
            if kept.any():
                column[kept] = np.reshape(list(old[kept]), column[kept].shape)
            mask |= kept
        merged[key] = column
        merged[f"_{key}"] = mask
    return merged
