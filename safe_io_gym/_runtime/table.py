"""Guards' states as the rows of one array, which the kernel changes in place. See layout.c."""

import numpy as np

from safe_io_gym._base.arrays import Array, Indices
from safe_io_gym._interfaces.predictor import Predictor
from safe_io_gym._runtime.rules import State

Rows = slice | Indices
ONLY = slice(None)  # the rows of a batch of one

# A row holds a `State`, and then the last three fields of a verdict that is yet to be accepted.
(
    H,
    H_OUTPUT,
    DECAY,
    CHANGED,
    REASON,
    VIOLATED,
    CAUTION,
    WARMING_UP,
    DISTRUST,
    SURPRISE,
    ERROR,
    OUTCOME,
    AGE,
    NEXT_H,
    NEXT_H_OUTPUT,
    TRUSTED,
) = SLOTS = range(-16, 0)
REPORTED = slice(H, WARMING_UP)  # in `info`


class Columns:
    """Where a state's vectors stand in a row."""

    def __init__(self, model: Predictor) -> None:
        p = model.limits.p
        ends = np.cumsum([0, model.n, p, p, model.n, model.limits.m]).tolist()
        self._vectors = list(map(slice, ends, ends[1:]))
        self.xi, _, _, self.decided, self.proposal = self._vectors
        self.width: int = ends[-1] + len(SLOTS)

    def state(self, rows: Array) -> State:
        """Return the state that some rows hold."""
        return State(*(rows[:, x] for x in self._vectors), *rows[:, H:NEXT_H].T)

    def rows(self, state: State) -> Array:
        """Return the rows that hold a state."""
        return np.column_stack([*state, np.zeros((len(state.h), -NEXT_H))])
