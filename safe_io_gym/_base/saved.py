"""Values to and from the plain form in which JSON holds them."""

from typing import Any

import numpy as np

from safe_io_gym._base.arrays import Array

Saved = dict[str, Any]


def plain(**values: object) -> Saved:
    """Return the values with arrays as nested lists, and infinity in them as None."""
    return {
        key: np.where(np.isfinite(x), x, np.array(None)).tolist()
        if isinstance(x, np.ndarray)
        else x
        for key, x in values.items()
    }


def saved_array(part: Saved, key: str, *shape: int, null: float = np.nan) -> Array:
    """Return an array of this shape, with `null` for None, or raise `ValueError`."""
    array = np.array(part[key], dtype=np.float64)
    array = np.where(np.isnan(array), null, array)
    if (array.shape != shape and (array.size or all(shape))) or np.isnan(array).any():
        raise ValueError(f"{key} is not an array of shape {shape}")
    return array.reshape(shape)
