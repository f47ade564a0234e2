"""Gymnasium's vector info: an array for each key, with a mask `_key` of who has it."""

from typing import Any

import numpy as np

from safe_io_gym._base.arrays import Indices

Info = dict[str, Any]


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
    """Return `infos` with some sub-envs' values added or replaced. An env's own `cost` stays.

    In a column of objects, None means that the sub-env does not have that key.
    """
    merged = dict(infos)
    chosen = np.zeros(count, dtype=bool)
    chosen[rows] = True
    for key, values in columns.items():
        column = values
        if len(rows) < count:
            column = np.full(
                (count, *values.shape[1:]), None if values.dtype == object else 0, values.dtype
            )
            column[rows] = values
        mask = column.astype(bool) if values.dtype == object else chosen.copy()
        if key in infos:
            theirs = np.broadcast_to(infos.get(f"_{key}", True), count)
            kept = theirs if key == "cost" else theirs & ~chosen
            column = column.astype(infos[key].dtype if key == "cost" else column.dtype)
            column[kept] = infos[key][kept]
            mask |= kept
        if key in infos or values.dtype != object or mask.any():
            merged[key] = column
            merged[f"_{key}"] = mask
    return merged
