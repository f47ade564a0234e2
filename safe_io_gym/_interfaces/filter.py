"""What every filter offers."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.library import NUMPY, Library
from safe_io_gym._base.saved import Saved
from safe_io_gym._interfaces.decider import Decider
from safe_io_gym._interfaces.options import Settings
from safe_io_gym._interfaces.predictor import Predictor
from safe_io_gym._limits.polytope import Polytope


class Filter(ABC):
    """Gives `h`, and decides, on scaled values. It never changes, so threads may share it.

    What it keeps between the steps of one episode is in a workspace, which only it looks into.
    """

    method: str
    guarantee: str

    def __init__(self, predictor: Predictor, settings: Settings) -> None:
        self.predictor = predictor
        self.settings = settings
        self.pure_guards: dict[Any, Any] = {}  # for each kind of array, once it has been used

    def workspace(self) -> Any:
        """Return the workspace for a new episode."""
        return None

    @abstractmethod
    def on(self, library: Library) -> Decider:
        """Return the filter for a library's arrays."""

    @cached_property
    def numpy(self) -> Decider:
        """The filter for NumPy's arrays."""
        return self.on(NUMPY)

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
