"""Projecting a polytope `H x <= 1` onto some of its coordinates."""

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.tolerances import ROUND_OFF
from safe_io_gym._limits.polytope import Meter, needed_rows


def without_round_off(H: Array) -> Array:
    """Zero the entries that are only the round-off of a cancellation in their row."""
    size = np.maximum(np.abs(H).max(axis=1, keepdims=True, initial=0.0), 1.0)
    return np.where(np.abs(H) < ROUND_OFF * size, 0.0, H)


def eliminate_last(H: Array) -> Array:
    """Project `H x <= 1` along the last coordinate (Fourier-Motzkin), keeping that form."""
    rest = H[:, :-1]
    g = H[:, -1]
    up, down = g > 0, g < 0
    share = (-g[down] / (g[up, None] - g[down]))[..., None]
    pairs = share * rest[up, None] + (1 - share) * rest[down]
    rows = without_round_off(np.vstack([rest[g == 0], pairs.reshape(-1, rest.shape[1])]))
    return rows[rows.any(axis=1)]


def project(H: Array, size: int, meter: Meter = lambda *_: None) -> Array:
    """Project `H x <= 1` onto its first `size` coordinates. The result may have redundant rows."""
    H = eliminate_last(H)
    while H.shape[1] > size:
        H = eliminate_last(H[needed_rows(H, meter)])
    return H
