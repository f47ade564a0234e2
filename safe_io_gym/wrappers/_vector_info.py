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
    """Return `infos` with some sub-envs' values added or replaced. An env's own `cost` stays."""
    merged, ours = dict(infos), np.zeros(count, dtype=bool)
    ours[rows] = True
    for key, values in columns.items():
        column, mask = values, ours.copy()
        if len(rows) < count:
            column = np.zeros((count, *values.shape[1:]), dtype=values.dtype)
            column[rows] = values
        if key in infos:
            theirs = np.broadcast_to(infos.get(f"_{key}", True), count)
            kept = theirs if key == "cost" else theirs & ~ours
            column, mask = (
                column.astype(infos[key].dtype if key == "cost" else column.dtype),
                mask | theirs,
            )
            column[kept] = infos[key][kept]
        merged[key], merged[f"_{key}"] = column, mask
    return merged
