"""`Guards` whose steps run in the compiled kernel."""

from typing import Any, cast

import numpy as np

from safe_io_gym._base.arrays import Array, Mask
from safe_io_gym._filters.decision import Decision
from safe_io_gym._filters.guards import NEXT_H, Guards, Rows
from safe_io_gym._filters.interface import Filter
from safe_io_gym._filters.kernel.batch import OUTS, decision_in

_START_AT_REST, _START, _OBSERVE, _DECIDE, _ACCEPT = range(5)  # as in binding.c


class CompiledGuards(Guards):
    """See `Guards`, to which it leaves the decisions that need a solver."""

    def _each(self, part: int, rows: Rows, values: Array, permitted: Mask | None = None) -> Array:
        out = np.empty((len(values), values.shape[1] + OUTS) if part == _ACCEPT else len(values))
        mask = None if permitted is None else np.ascontiguousarray(permitted)
        cast("Any", self.filter.kernel).each(
            part, self.state, self._places(rows), np.ascontiguousarray(values), mask, out
        )
        return out

    def _places(self, rows: Rows) -> Any:
        return np.arange(len(self.state), dtype=np.intc)[rows]

    def start(self, rows: Rows, y: Array, *, at_rest: bool) -> None:
        """See `Guards.start`."""
        if self.filter.needs_solver:
            super().start(rows, y, at_rest=at_rest)
        else:
            self._each(_START_AT_REST if at_rest else _START, rows, y)
            self.forget(rows)

    def observe(self, rows: Rows, y: Array) -> None:
        """See `Guards.observe`."""
        if (surprised := self._each(_OBSERVE, rows, y)).any():
            self.warn_of_surprise(self.state[self._places(rows)[surprised.argmax()]])

    def decide(self, rows: Rows, u: Array, permitted: Mask | None = None) -> Array:
        """See `Guards.decide`."""
        if (left := self._each(_DECIDE, rows, u, permitted) == 0).any():
            mask = None if permitted is None else permitted[left]
            super().decide(self._places(rows)[left], u[left], mask)
        return self.state[rows, NEXT_H].copy()

    def accept(self, rows: Rows, u: Array) -> Decision:
        """See `Guards.accept`."""
        decision, lost = decision_in(self._each(_ACCEPT, rows, u))
        if lost.any():
            self.warn_of_place(self.state[self._places(rows)[lost.argmax()]])
        return decision


def guards_for(core: Filter, count: int) -> Guards:
    """Return the fastest guards that there are for this filter."""
    return (CompiledGuards if core.kernel else Guards)(core, count)
