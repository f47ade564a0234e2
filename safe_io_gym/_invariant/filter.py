"""The safety filter for any `Barrier`."""

from contextlib import suppress
from functools import cached_property

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.errors import BudgetError, DataError
from safe_io_gym._base.library import NUMPY, Library
from safe_io_gym._base.saved import Saved
from safe_io_gym._identification.model import LinearPredictor
from safe_io_gym._interfaces.decider import Decider
from safe_io_gym._interfaces.filter import Filter
from safe_io_gym._interfaces.options import Settings
from safe_io_gym._invariant.barrier import Barrier
from safe_io_gym._invariant.decider import ProvedDecider
from safe_io_gym._invariant.geometry import binding_face, projection, usable_range
from safe_io_gym._invariant.interval import IntervalDecider
from safe_io_gym._invariant.step import Problem
from safe_io_gym._invariant.workspace import Workspace
from safe_io_gym._limits.polytope import Polytope


class InvariantFilter(Filter):
    """A safe set that is proved invariant."""

    predictor: LinearPredictor
    guarantee = "proved for ever, while every prediction error is within its bound"

    def __init__(self, model: LinearPredictor, barrier: Barrier, settings: Settings) -> None:
        super().__init__(model, settings)
        self.barrier = barrier
        self.method = "predictive" if barrier.plan_size else "maximal"
        self.problem = Problem(model, barrier, settings)

    def workspace(self) -> Workspace:
        """See `Filter.workspace`."""
        return Workspace(self.predictor, self.problem.barrier)

    @cached_property
    def numpy(self) -> ProvedDecider:
        """See `Filter.numpy`. It has a solver, and so a better way back from outside the set."""
        return ProvedDecider(self.problem, NUMPY)

    def on(self, library: Library) -> Decider:
        """See `Filter.on`."""
        if self.predictor.limits.m == 1 and not self.barrier.plan_size:
            return IntervalDecider(self.problem, library)
        if library is NUMPY:
            return self.numpy
        raise DataError(
            f"this {self.method} shield needs a QP solver, which runs only on the host; fit it "
            "with method='backup', or use NumPy's arrays or wrappers.vector.ShieldAction"
        )

    def nearest_limit(self, xi: Array) -> int:
        """See `Filter.nearest_limit`."""
        return binding_face(self.predictor, xi)

    @classmethod
    def restored(cls, content: Saved, settings: Settings) -> "InvariantFilter":
        """Read what `saved` gave."""
        model = LinearPredictor.restored(content["model"])
        return cls(model, Barrier.restored(content["barrier"], model.n, model.limits.m), settings)

    def saved(self) -> Saved:
        """See `Filter.saved`."""
        return {
            "method": "proved",
            "model": self.predictor.saved(),
            "barrier": self.barrier.saved(),
        }

    def describe(self) -> str:
        """See `Filter.describe`."""
        plan = f"horizon {self.barrier.horizon}, " if self.barrier.plan_size else ""
        return f"{plan}{len(self.barrier.H):,} faces"

    def usable_range(self) -> tuple[Array, Array]:
        """See `Filter.usable_range`."""
        return usable_range(self.predictor, self.barrier)

    def polytope(self) -> Polytope | None:
        """See `Filter.polytope`."""
        if self.barrier.plan_size:
            return None
        centre, scale = self.predictor.state_units
        return Polytope(self.barrier.H / scale, 1 + self.barrier.H / scale @ centre)

    def projections(self, places: list[int]) -> dict[str, Array]:
        """Return the corners of what can be drawn of the set on these entries of `xi`, by name."""
        regions = {"safe set": projection(self.predictor, self.barrier, places)}
        with suppress(BudgetError):  # a fast unstable plant can be too much for the LPs
            reached = projection(self.predictor, self.barrier, places, driven=True)
            regions["its part that inputs reach from rest"] = reached
        return regions
