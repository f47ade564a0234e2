"""What every filter offers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from safe_io_gym._base.arrays import Array, Mask
from safe_io_gym._base.saved import Saved
from safe_io_gym._interfaces.options import Settings
from safe_io_gym._interfaces.predictor import Predictor
from safe_io_gym._limits.polytope import Polytope


class Verdicts(NamedTuple):
    """For each state of a batch: `h`, its part on outputs, and whether the log covers the step."""

    h: Array
    h_output: Array
    covered: Mask


class Filter(ABC):
    """Gives `h`, and decides, on scaled values. It never changes, so threads may share it.

    What it keeps between the steps of one episode is in a workspace, which only it looks into.
    """

    predictor: Predictor
    settings: Settings
    method: str
    guarantee: str

    def workspace(self) -> Any:
        """Return the workspace for a new episode."""
        return None

    @abstractmethod
    def h(self, xi: Array) -> Array:
        """Return the barrier at each row of `xi`."""

    def covers(self, xi: Array) -> Mask:
        """Mark the states of which the log tells enough for a step to be certified."""
        return np.ones(len(xi), dtype=bool)

    def foreseen_errors(self, xi: Array) -> Array | float:
        """Return the errors in the next outputs that `h` allows for, if they vary by state."""
        return 0.0

    @abstractmethod
    def decide(
        self,
        xi: Array,
        proposals: Array,
        h: Array,
        caution: Array,
        workspaces: Sequence[Any] | None = None,
        permitted: Mask | None = None,
    ) -> Verdicts:
        """Write into each next state the input nearest its proposal that keeps `(1 - λ) h`.

        Where there is none, it is the best way back. Rows of no episode have no workspaces.
        `permitted` marks the discrete choices that each env allows.
        """

    @abstractmethod
    def nearest_limit(self, xi: Array) -> int:
        """Return which of the outputs' limits leaves the least margin in the future of a state."""

    @abstractmethod
    def saved(self) -> Saved:
        """Return this method's keys of a shield file."""

    def exceedance(self, windows: int) -> float:
        """Return the stated chance that a reading passes a bound measured on so many windows."""
        return 2 / (windows + 1)

    @abstractmethod
    def describe(self) -> str:
        """Return the size of the safe set's description, in a few words."""

    @abstractmethod
    def usable_range(self) -> tuple[Array, Array]:
        """Return each output's lowest and highest resting value, in the user's units."""

    def polytope(self) -> Polytope | None:
        """Return the safe set in the user's units, if it is a polytope of states alone."""
        return None
