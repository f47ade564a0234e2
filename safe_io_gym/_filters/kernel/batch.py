"""Batches through the compiled kernel."""

from typing import TYPE_CHECKING

import numpy as np

from safe_io_gym._base.arrays import Array, Mask
from safe_io_gym._filters.decision import Decision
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


OUTS = 5  # in a row of results, after the input


def decision_in(out: Array) -> tuple[Decision, Mask]:
    """Return the decisions in the kernel's rows of results, and the rows that need more work."""
    h, decay, changed, certified, left = out[:, -OUTS:].T
    return Decision(
        out[:, :-OUTS].copy(), h.copy(), decay.copy(), changed > 0, certified > 0
    ), left > 0


def compiled_answers(
    kernel: "Kernel", xi: Array, u: Array, y: Array | None
) -> tuple[Decision, Mask]:
    """Filter rows in the user's units, but for those that are not finite or need a solver."""
    out, readings = (
        np.zeros((len(u), u.shape[1] + OUTS)),
        None if y is None else np.ascontiguousarray(y),
    )
    kernel.answer(np.ascontiguousarray(xi), np.ascontiguousarray(u), readings, out)
    return decision_in(out)
