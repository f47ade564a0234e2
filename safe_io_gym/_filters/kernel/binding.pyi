"""The compiled kernel, from binding.c. A `guard` is one row of `Guards.state`."""

from collections.abc import Callable
from typing import Any, Literal

from numpy.typing import NDArray

from safe_io_gym._base.arrays import Array, Mask
from safe_io_gym._filters.decision import Decision

class Kernel:
    def __init__(
        self, sizes: NDArray[Any], data: Array, empty: Callable[[int], Array], decision: type
    ) -> None: ...
    def h(self, xi: Array, out: Array) -> None: ...
    def filter(
        self, xi: Array, proposals: Array, h: Array, permitted: Mask | None, out: Array
    ) -> None:
        """Write the inputs into `xi`, and rows of decided, h, h_output and covered into `out`."""
    def answer(self, xi: Array, u: Array, y: Array | None, out: Array) -> None:
        """Filter states in the user's units. See `batch.decision_in` for the rows of `out`."""
    def each(
        self,
        part: int,
        guards: Array,
        rows: NDArray[Any],
        values: Array,
        permitted: Mask | None,
        out: Array,
    ) -> None:
        """Do a part of a step for some rows of `guards`. See `CompiledGuards`."""
    def start(self, guard: Array, y: NDArray[Any], at_rest: bool) -> None: ...
    def observe(self, guard: Array, y: NDArray[Any]) -> bool:
        """Return whether the reading was a surprise."""
    def decide(self, guard: Array, u: NDArray[Any], permitted: Mask | None) -> bool:
        """Return False, having decided nothing, if `u` is not finite or a solver is needed."""
    def accept(self, guard: Array, u: NDArray[Any]) -> Decision: ...
    def step(self, guard: Array, u: object, y: object) -> Decision | Literal[False] | None:
        """Return None if the arguments are not fit, and False if it could only observe."""
