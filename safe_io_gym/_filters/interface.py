"""What every filter offers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

from safe_io_gym._base.arrays import Array, Mask, check_choice, check_number
from safe_io_gym._base.saved import Saved
from safe_io_gym._filters.kernel.constants import SOLVER, Constants, MethodConstants, constants_of
from safe_io_gym._filters.kernel.loader import kernel_for
from safe_io_gym._predictors.interface import Predictor
from safe_io_gym._solvers.polytope import Polytope

if TYPE_CHECKING:
    from safe_io_gym._filters.kernel.binding import Kernel

SOLVERS = ("auto", "daqp", "osqp")
DEFAULT_LAMBDA_MIN = 1.0  # changes the fewest actions
DEFAULT_BETA = 1e6


@dataclass(frozen=True)
class Settings:
    """The options of `Shield.fit` that shape a decision and not the safe set."""

    lambda_min: float
    beta: float
    solver: str

    @classmethod
    def checked(cls, lambda_min: object, beta: object, solver: object) -> "Settings":
        """Return the settings, or raise `DataError`."""
        return cls(
            check_number("lambda_min", lambda_min, high=1.0),
            check_number("beta", beta),
            check_choice("solver", solver, SOLVERS),
        )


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
    can_project = False  # whether `projections` gives any

    def workspace(self) -> Any:
        """Return a fresh workspace."""
        return None

    @abstractmethod
    def h_batch(self, xi: Array) -> Array:
        """Return the barrier at each row of `xi`."""

    @abstractmethod
    def decide_batch(
        self,
        xi: Array,
        proposals: Array,
        h: Array,
        spaces: Sequence[Any] | None,
        permitted: Mask | None = None,
    ) -> Verdicts:
        """Write into each next state the input nearest its proposal that keeps `(1 - λ) h`.

        Where there is none, it is the best way back. Rows of no episode have no workspaces.
        `permitted` marks the choices that each env allows.
        """

    def decide(self, xi: Array, proposal: Array, h: float, space: Any) -> tuple[float, float, bool]:
        """Do `decide_batch` for one state that the kernel has left to a solver."""
        raise NotImplementedError

    def passing(self, xi: Array, h: Array, permitted: Mask | None) -> Mask:
        """Mark, for discrete inputs, the choices that `decide_batch` would leave unchanged."""
        raise NotImplementedError

    def method_constants(self) -> MethodConstants:
        """Return what the C core needs to decide. By default it only keeps the history."""
        return MethodConstants({"method": SOLVER})

    @cached_property
    def constants(self) -> Constants:
        """All that the C core needs."""
        settings = self.settings
        return constants_of(
            self.predictor, settings.lambda_min, settings.beta, self.method_constants()
        )

    @cached_property
    def needs_solver(self) -> bool:
        """Whether the C core leaves every decision to Python."""
        return self.constants.sizes["method"] == SOLVER

    @cached_property
    def kernel(self) -> "Kernel | None":
        """The compiled kernel with this filter's constants, if there is one."""
        return kernel_for(self.constants)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "kernel"}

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

    def projections(self, places: list[int]) -> dict[str, Array]:
        """Return the corners of what can be drawn of the set on these entries of `xi`, by name."""
        return {}
