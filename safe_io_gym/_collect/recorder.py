"""A log that grows a step at a time."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from safe_io_gym._base.arrays import Array, as_array
from safe_io_gym._base.sizes import MAX_MAGNITUDE
from safe_io_gym._data.dataset import Dataset, assemble, without_rows
from safe_io_gym._limits.inputs import Actions
from safe_io_gym._spaces.actions import ActionCodec


class Recorder:
    """Call `begin` after each reset, and `add` after each step."""

    def __init__(self, codec: ActionCodec) -> None:
        self._actions = Actions(codec.low, codec.high, codec.choices)
        self._u: list[list[float]] = []
        self._y: list[list[float]] = []
        self._starts: list[int] = []
        self._finals: list[list[float]] = []  # each trajectory's latest reading
        self._reading: list[float] = []
        self._new = True  # whether the next step starts a trajectory

    def __len__(self) -> int:
        return len(self._u)

    def begin(self, y: NDArray[Any]) -> None:
        """Start a trajectory at its first reading."""
        self._reading = y.tolist()
        self._new = True

    def add(self, u: NDArray[Any], y: NDArray[Any]) -> None:
        """Pair an applied input with the reading before it, and keep the reading after it."""
        if self._new:
            self._starts.append(len(self._u))
            self._finals.append([])
        self._u.append(u.tolist())
        self._y.append(self._reading)
        self._reading = self._finals[-1] = y.tolist()
        self._new = False

    def log(self) -> Dataset:
        """Return all rows so far."""
        return self._assembled(as_array("the outputs", self._y))

    def _assembled(self, y: Array) -> Dataset:
        starts = np.array(self._starts, dtype=np.intp)
        finals = as_array("the outputs", self._finals)
        finals[~(np.abs(finals) <= MAX_MAGNITUDE)] = np.nan
        return assemble(np.array(self._u), y, starts, actions=self._actions, finals=finals)

    def take(self) -> Dataset | None:
        """Return the rows so far, without those of unreadable outputs, and forget them."""
        y = np.array(self._y)
        readable = (np.abs(y) <= MAX_MAGNITUDE).all(axis=-1) if len(y) else np.zeros(0, dtype=bool)
        log = None
        if readable.any():
            log = self._assembled(np.where(readable[:, None], y, 0.0))
            log = without_rows(log, np.flatnonzero(~readable).tolist())
        self._u = []
        self._y = []
        self._starts = []
        self._finals = []
        self._new = True
        return log
