"""Polytopes: the public value, and finding the faces that others imply."""

from __future__ import annotations  # so that help() shows short names

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from safe_io_gym._base.arrays import Array, Mask, as_array, frozen
from safe_io_gym._base.errors import DataError
from safe_io_gym._base.lp import LinearProgram, deepest_point
from safe_io_gym._base.tolerances import FEASIBLE, ROUND_OFF

# Called with the number of LPs about to be solved, and of their rows; it raises to stop the work.
Meter = Callable[[int, int], None]


@dataclass(frozen=True, eq=False, init=False)
class Polytope:
    """The set of `x` with `H @ x <= c`. `H` has shape `(faces, size)` and `c` `(faces,)`.

    >>> Polytope([[1, 1], [-1, 0], [0, -1]], [1, 0, 0]).H.shape
    (3, 2)
    """

    H: Array
    c: Array

    def __init__(self, H: ArrayLike, c: ArrayLike) -> None:
        rows = as_array("H", H)
        bounds = as_array("c", c)
        if rows.ndim != 2 or bounds.shape not in {(len(rows),), (len(rows), 1)}:
            raise DataError(
                "a Polytope needs H of shape (faces, size) and c of shape (faces,), "
                f"got {rows.shape} and {bounds.shape}"
            )
        if not (np.isfinite(rows).all() and np.isfinite(bounds).all()):
            raise DataError("H and c must be finite; leave out a face that limits nothing")
        object.__setattr__(self, "H", frozen(rows))
        object.__setattr__(self, "c", frozen(bounds.ravel()))


def needed_rows(H: Array, meter: Meter = lambda *_: None) -> Mask:
    """Mark the rows of `H x <= 1` that the others do not imply."""
    meter(len(H), len(H))
    keep = np.ones(len(H), dtype=bool)
    program = LinearProgram(H, np.ones(len(H)))
    for index in reversed(range(len(H))):  # of two equal rows, the first stays
        program.move(index, 2.0)
        keep[index] = not program.maximise(H[index]) <= 1 + FEASIBLE
        program.move(index, 1.0 if keep[index] else np.inf)
    return keep


def irredundant(H: Array, c: Array) -> Mask | None:
    """Mark the faces of `H x <= c`, wherever it lies and however small; None if it is flat."""
    norms = np.linalg.norm(H, axis=1)
    keep: Mask = norms > 0
    if (c[~keep] < 0).any():
        return None
    if not keep.any():
        return keep
    H, c = H[keep] / norms[keep, None], c[keep] / norms[keep]
    c = c - H @ np.linalg.lstsq(H, c, rcond=None)[0]  # about a point among the faces
    c = c / (np.abs(c).max() or 1.0)
    centre, depth = deepest_point(H, c, np.ones(len(H)))
    if depth <= ROUND_OFF:
        return None
    keep[keep] = needed_rows(H * (depth / (c - H @ centre))[:, None])
    return keep
