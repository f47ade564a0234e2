"""Batches through the compiled kernel."""

from typing import TYPE_CHECKING

import numpy as np

from safe_io_gym._base.arrays import Array, Mask
from safe_io_gym._filters.interface import Verdicts

if TYPE_CHECKING:
    from safe_io_gym._filters.kernel.binding import Kernel


def compiled_h(kernel: "Kernel", xi: Array) -> Array:
    """Do `Filter.h_batch`."""
    h = np.empty(len(xi))
    kernel.h(np.ascontiguousarray(xi), h)
    return h


def compiled_verdicts(
    kernel: "Kernel", xi: Array, proposals: Array, h: Array, permitted: Mask | None
) -> tuple[Verdicts, Mask]:
    """Do `Filter.decide_batch` on contiguous states, and mark the rows left to a QP solver."""
    out, mask = (
        np.empty((4, len(xi))),
        None if permitted is None else np.ascontiguousarray(permitted),
    )
    kernel.filter(xi, np.ascontiguousarray(proposals), np.ascontiguousarray(h), mask, out)
    return Verdicts(out[1], out[2], out[3] > 0), out[0] == 0
