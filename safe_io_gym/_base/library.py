"""Array libraries behind the array API, so that the same code runs on each of them.

Such code has fixed shapes, writes nothing in place, and never branches on an array's values.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import numpy as np
from array_api_compat import numpy as numpy_api

from safe_io_gym._base.arrays import unmasked
from safe_io_gym._base.tolerances import HUGE

Rows = TypeVar("Rows")  # an array, or named tuples of arrays, with a first axis in common


def mapped(function: Callable[..., Any], first: Any, *others: Any) -> Any:
    """Apply a function to the arrays that stand in the same place of some named tuples."""
    if isinstance(first, tuple):
        parts = zip(first, *others, strict=True)
        return type(first)(*[mapped(function, *same) for same in parts])
    return function(first, *others)


class Library:
    """A namespace `xp`, with the type and the device of its floats.

    Attributes:
        rounding: The relative error of an operation, where the shared tolerances do not cover it.
    """

    def __init__(self, xp: Any, dtype: Any, device: Any = None) -> None:
        self.xp = xp
        self.dtype = dtype
        self.device = device
        self.is_double = xp.finfo(dtype).bits == 64
        self.huge = HUGE if self.is_double else 1e30
        self.rounding = 0.0 if self.is_double else float(np.finfo(np.float32).eps)

    def constant(self, x: Any) -> Any:
        """Return a NumPy array as the library's floats. Infinity becomes `huge`."""
        finite = np.clip(np.array(x, dtype=float), -self.huge, self.huge)
        return self.xp.asarray(finite, dtype=self.dtype, device=self.device)

    def array(self, x: Any) -> Any:
        """Return a number or an array on the library's device, of the type that it has."""
        return self.xp.asarray(x, device=self.device)

    def floats(self, x: Any) -> Any:
        """Return one of the library's arrays as its floats."""
        return self.xp.astype(x, self.dtype)

    def clip(self, x: Any, low: Any, high: Any) -> Any:
        """Return `x` within its bounds."""
        return self.xp.clip(x, low, high)

    def matmul(self, x: Any, W: Any) -> Any:
        """Return `x W`, at the full precision of the floats."""
        return x @ W

    def quietly(self) -> AbstractContextManager[Any]:
        """Return a context in which NaN and overflow give no warning."""
        return nullcontext()

    def compiled(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Return the function in the form in which it is best called many times."""
        return function

    def repeat(self, times: int, step: Callable[[Rows], Rows], rows: Rows) -> Rows:
        """Apply a step so many times."""
        for _ in range(times):
            rows = step(rows)
        return rows

    def pick(self, mask: Any, chosen: Rows, other: Rows) -> Rows:
        """Take each row from `chosen` where `mask` holds, and else from `other`."""

        def where(x: Any, y: Any) -> Any:
            return self.xp.where(mask[(..., *[None] * (x.ndim - mask.ndim))], x, y)

        return mapped(where, chosen, other)  # type: ignore[no-any-return]

    def only_where(self, mask: Any, step: Callable[[Rows], Rows], rows: Rows) -> Rows:
        """Apply a step to the rows where `mask` holds."""
        return self.pick(mask, step(rows), rows)


class _Numpy(Library):
    """NumPy compiles nothing, so it gains by leaving out the rows that need no work."""

    def clip(self, x: Any, low: Any, high: Any) -> Any:
        return np.minimum(np.maximum(x, low), high)

    def array(self, x: Any) -> Any:
        return np.asarray(unmasked(x))

    def quietly(self) -> AbstractContextManager[Any]:
        return np.errstate(all="ignore")

    def only_where(self, mask: Any, step: Callable[[Rows], Rows], rows: Rows) -> Rows:
        def merged(old: Any, new: Any) -> Any:
            whole = old.copy()
            whole[mask] = new
            return whole

        if not mask.any():
            return rows
        return mapped(merged, rows, step(mapped(lambda x: x[mask], rows)))  # type: ignore[no-any-return]

    def __reduce__(self) -> str:
        return "NUMPY" if self.is_double else "NUMPY_FLOAT32"


NUMPY = _Numpy(numpy_api, np.float64)
NUMPY_FLOAT32 = _Numpy(numpy_api, np.float32)
