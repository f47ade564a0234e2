"""A log that grows a step at a time."""

from collections import deque
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safe_io_gym._base.errors import DataError
from safe_io_gym._base.sizes import MAX_CHANNELS, MAX_MAGNITUDE, MAX_ROWS
from safe_io_gym._data.dataset import Dataset, Source, assemble, without_rows
from safe_io_gym._limits.inputs import Actions
from safe_io_gym._spaces.actions import ActionCodec
from safe_io_gym._spaces.failures import FailureReader
from safe_io_gym._spaces.outputs import OutputReader


def joined(logs: Iterable[Dataset | None]) -> Dataset | None:
    """Return those logs that there are as one, or None if there is none."""
    present = [log for log in logs if log]
    return Dataset.concat(present) if present else None


class Recorder:
    """Call `begin` after each reset, and `add` after each step. It keeps the `most` latest rows.

    Attributes:
        unreadable: The readings so far that were NaN or absurd.
    """

    def __init__(self, codec: ActionCodec, most: int = MAX_ROWS) -> None:
        self._source = Source()
        self._names: tuple[str, ...] = ()
        self._has_marks = False
        self.unreadable = 0
        self._actions = Actions(codec.low, codec.high, codec.choices)
        # Each step's input, the readings before and after it, if it is a first one, if it failed.
        self._steps: deque[tuple[bytes, bytes, bytes, bool, bool]] = deque(maxlen=most)
        self._reading = b""
        self._is_new = True

    def describe(self, read: OutputReader, failed: FailureReader, names: Sequence[str]) -> None:
        """Take what a log keeps of how its env was read."""
        self._source = read.for_log()._replace(unsafe=failed.word)
        self._has_marks = failed.is_given
        self._names = tuple(names)

    def __len__(self) -> int:
        return len(self._steps)

    def begin(self, y: NDArray[Any]) -> None:
        """Start a trajectory at its first reading."""
        for count, kind, cure in (
            (len(self._actions.low), "inputs", "wrap the env so that it has fewer"),
            (len(y), "outputs", "choose those that bear on the limits with output="),
        ):
            if count > MAX_CHANNELS:
                raise DataError(
                    f"the env has {count:,} {kind}, past the limit of {MAX_CHANNELS}; {cure}"
                )
        self._reading = y.astype(float).tobytes()
        self._is_new = True

    def add(self, u: NDArray[Any], y: NDArray[Any], failed: bool = False) -> None:
        """Pair an applied input with the reading before it, and keep the reading after it."""
        after = y.astype(float).tobytes()
        if len(after) != len(self._reading):
            raise DataError(
                f"the outputs changed in number, to {len(y)}; give the same on every step"
            )
        self._steps.append((u.astype(float).tobytes(), self._reading, after, self._is_new, failed))
        self._reading = after
        self._is_new = False

    def log(self) -> Dataset | None:
        """Return the rows so far, split at any whose outputs are unreadable."""
        if not self._steps:
            return None
        *columns, new, failed = zip(*self._steps, strict=True)
        u, y, after = (np.frombuffer(b"".join(x)).reshape(len(new), -1) for x in columns)
        starts = np.flatnonzero([True, *new[1:]])
        finals = after[np.append(starts[1:], len(y)) - 1]
        finals[~(np.abs(finals) <= MAX_MAGNITUDE)] = np.nan
        readable = np.abs(y).max(axis=1) <= MAX_MAGNITUDE
        self.unreadable = int(np.sum(~readable))
        if not readable.any():
            return None
        y = np.where(readable[:, None], y, 0.0)
        names = self._names and ("",) * u.shape[1] + self._names
        marks = np.array(failed) if self._has_marks else None
        data = assemble(
            u,
            y,
            starts,
            names,
            actions=self._actions,
            finals=finals,
            source=self._source,
            marks=marks,
        )
        return without_rows(data, np.flatnonzero(~readable).tolist()) if self.unreadable else data

    def take(self) -> Dataset | None:
        """Return the `log`, and forget its rows."""
        log = self.log()
        self._steps.clear()
        return log
