"""The hostile agent against which every method is rehearsed."""

from collections.abc import Iterator

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._data.scaled_limits import ScaledLimits

_HOLDS = (3, 60)  # the mean number of steps at a corner, from the first run to the last


def hostile_corners(
    limits: ScaledLimits, runs: int, steps: int, rng: np.random.Generator
) -> Iterator[tuple[Array, Array]]:
    """Yield, for each step, every run's proposal and disturbances: corners, kept for a while."""
    low, high = limits.u_box
    up = rng.random((runs, limits.channels)) < 0.5
    holds = np.geomspace(*_HOLDS, runs)[:, None]
    for _ in range(steps):
        up ^= rng.random(up.shape) < 1 / holds
        yield np.where(up[:, : limits.m], high, low), 2.0 * up[:, limits.m :] - 1
