"""Turning what users pass into checked float arrays and numbers."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safe_io_gym._base.errors import DataError

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

_PLAIN = frozenset({int, float, np.float32, np.float64, np.ndarray})


def unmasked(value: Any) -> Any:
    """Return `value` with NaN for whatever NumPy has masked in it, also in lists and dicts."""
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, np.ma.getdata(value))
    if isinstance(value, dict):
        return {key: unmasked(x) for key, x in value.items()}
    if isinstance(value, list | tuple) and not _PLAIN.issuperset(map(type, value)):
        return [unmasked(x) for x in value]
    return value


def as_array(name: str, value: object) -> Array:
    """Return `value` as a float64 array, which may share its memory. A masked entry is NaN."""
    try:
        if value is not None and not np.iscomplexobj(filled := unmasked(value)):
            return np.asarray(filled, dtype=np.float64)
    except (TypeError, ValueError):
        pass
    raise DataError(f"{name} must be real numbers in rows of equal length, got {value!r:.80}")


def frozen(value: Array) -> Array:
    """Return a read-only copy."""
    copy = np.array(value, dtype=np.float64, order="C")
    copy.flags.writeable = False
    return copy


def as_vector(name: str, value: object, size: int) -> Array:
    """Return `value` with shape `(size,)`."""
    array = as_array(name, value)
    if array.size != size:
        raise DataError(
            f"{name} has shape {array.shape}, but the shield was fitted for {size} value(s); "
            "pass the same channels as in the log"
        )
    return array.reshape(size)


def as_rows(name: str, value: object, count: int, size: int) -> Array:
    """Return a batch with shape `(count, size)`; `(count,)` will do where `size` is 1."""
    array = as_array(name, value)
    if array.shape != (count, size) and not (size == 1 and array.shape == (count,)):
        raise DataError(f"{name} must have shape {(count, size)} in this batch, got {array.shape}")
    return array.reshape(count, size)


def check_count(name: str, value: Any, low: int, high: int) -> int:
    """Return `value` if it is a whole number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise DataError(f"{name} must be a whole number from {low} to {high:,}, got {value!r}")
    return int(value)


def check_number(name: str, value: Any, *, zero: bool = False, high: float = math.inf) -> float:
    """Return `value` if it is finite, positive (or `zero`, if allowed) and at most `high`."""
    number = float(value) if isinstance(value, Real) else math.nan
    if not (math.isfinite(number) and number <= high and (number > 0 or (zero and number == 0))):
        least = "0 or more" if zero else "above 0"
        most = f" and at most {high:g}" if high < math.inf else ""
        raise DataError(f"{name} must be a finite number, {least}{most}, got {value!r}")
    return number


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise DataError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value
