"""What every filter offers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from safe_io_gym._base.arrays import Array, Mask, check_choice, check_number
from safe_io_gym._base.saved import Saved
from safe_io_gym._predictors.interface import Predictor
from safe_io_gym._solvers.polytope import Polytope

SOLVERS = ("auto", "daqp", "osqp")
DEFAULT_LAMBDA_MIN = 1.0  # changes the fewest actions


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
    """For each state of a batch: whether the action changed, `h`, and its part on outputs."""

    changed: Mask
    h: Array
    h_output: Array


# The same for one state, and then the predicted next outputs. A plain tuple, for speed.
Verdict = tuple[bool, float, float, list[float]]


class Filter(ABC):
    """Gives `h`, and decides, on scaled values. It never changes, so threads may share it.

    A state `z` is `[xi, 1, scratch]`: the next extended state, whose newest input is yet to be
    chosen. Deciding writes that input into `z`. What a filter keeps between the steps of one
    episode is in a workspace, which only that filter looks into.
    """

    predictor: Predictor
    settings: Settings
    method: str

    def workspace(self) -> Any:
        """Return a fresh workspace."""
        return None

    @abstractmethod
    def h_batch(self, xi: Array) -> Array:
        """Return the barrier at each row of `xi`."""

    @abstractmethod
    def decide_batch(
        self, Z: Array, proposals: Array, h: Array, spaces: Sequence[Any] | None
    ) -> Verdicts:
        """For each row, choose the input nearest its proposal that keeps `(1 - λ) h`.

        Where there is none, choose the best way back. Rows of no episode have no workspaces.
        """

    def decide(self, z: Array, proposal: list[float], h: float, space: Any) -> Verdict:
        """Decide for one state."""
        batch = self.decide_batch(z[None], np.array([proposal]), np.array([h]), [space])
        predicted = self.predictor.predict(z[:-2]).tolist()
        return batch.changed.item(), batch.h.item(), batch.h_output.item(), predicted

    @abstractmethod
    def saved(self) -> Saved:
        """Return this method's keys of a shield file."""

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
