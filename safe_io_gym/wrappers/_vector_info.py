"""Gymnasium's vector info: an array for each key, with a mask `_key` of who has it."""

from collections.abc import Mapping

import numpy as np

from safe_io_gym.wrappers._signals import Info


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


def merge_infos(infos: Info, additions: Mapping[int, Info], count: int) -> Info:
    """Return `infos` with the keys of some sub-envs added or replaced."""
    merged = dict(infos)
    for key in {key: None for info in additions.values() for key in info}:
        indices = [index for index, info in additions.items() if key in info]
        values = np.array([additions[index][key] for index in indices])
        column = np.zeros((count, *values.shape[1:]), dtype=values.dtype)
        mask = np.zeros(count, dtype=bool)
        if key in infos:
            column, mask = np.array(infos[key]), mask | infos.get(f"_{key}", True)
        column[indices], mask[indices] = values, True
        merged[key], merged[f"_{key}"] = column, mask
    return merged
