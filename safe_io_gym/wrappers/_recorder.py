"""A log that grows a step at a time."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from safe_io_gym._base.arrays import as_array
from safe_io_gym._data.dataset import Actions, Dataset, assemble
from safe_io_gym.wrappers._actions import ActionCodec


class Recorder:
    """Call `begin` after each reset, and `add` after each step."""

    def __init__(self, codec: ActionCodec) -> None:
        self._actions = Actions(codec.low, codec.high, codec.choices)
        self._u: list[list[float]] = []
        self._y: list[list[float]] = []
        self._starts: list[int] = []
        self._reading: list[float] = []
        self._new = True

    def __len__(self) -> int:
        return len(self._u)

    def begin(self, y: NDArray[Any]) -> None:
        """Start a trajectory at its first reading."""
        self._reading, self._new = y.tolist(), True

    def add(self, u: NDArray[Any], y: NDArray[Any]) -> None:
        """Pair an applied input with the reading before it, and keep the reading after it."""
        if self._new:
            self._starts.append(len(self._u))
        self._u.append(u.tolist())
        self._y.append(self._reading)
        self._reading, self._new = y.tolist(), False

    def log(self) -> Dataset:
        """Return all rows so far."""
        u, y = as_array("the inputs", self._u), as_array("the outputs", self._y)
        return assemble(u, y, np.array(self._starts, dtype=np.intp), actions=self._actions)

    def take(self) -> Dataset | None:
        """Return the rows so far, without those of unreadable outputs, and forget them."""
        u, y, first = np.array(self._u), np.array(self._y), np.zeros(len(self._u), dtype=bool)
        first[self._starts] = True
        self._u, self._y, self._starts, self._new = [], [], [], True
        keep = np.isfinite(y).all(axis=-1) if len(u) else first
        if not keep.any():
            return None
        first[1:] |= ~keep[:-1]
        return assemble(u[keep], y[keep], np.flatnonzero(first[keep]), actions=self._actions)
