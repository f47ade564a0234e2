"""The safety filter for any `Barrier`."""

from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np

from safe_io_gym._base.arrays import Array, Mask
from safe_io_gym._base.errors import BudgetError
from safe_io_gym._base.saved import Saved
from safe_io_gym._filters.interface import Filter, Settings, Verdicts
from safe_io_gym._filters.polytopic.step import Problem, Step
from safe_io_gym._filters.polytopic.workspace import Workspace
from safe_io_gym._predictors.linear.model import LinearPredictor
from safe_io_gym._safe_sets.barrier import Barrier
from safe_io_gym._safe_sets.geometry import projection, usable_range
from safe_io_gym._safe_sets.margin import Margin, least, snap_all
from safe_io_gym._solvers.polytope import Polytope


class PolytopicFilter(Filter):
    """Solves the paper's QP on each step, and checks the answer against the barrier's rows."""

    predictor: LinearPredictor
    can_project = True
    guarantee = "proved for ever, while every prediction error is within its bound"

    def __init__(self, model: LinearPredictor, barrier: Barrier, settings: Settings) -> None:
        self.predictor, self.barrier, self.settings = model, barrier, settings
        self.method = "predictive" if barrier.plan_size else "maximal"
        self._problem = Problem(model, barrier, settings)

    def workspace(self) -> Workspace:
        """See `Filter.workspace`."""
        return Workspace(self.predictor, self._problem.barrier)

    def h_batch(self, xi: Array) -> Array:
        """See `Filter.h_batch`."""
        if not self.barrier.plan_size:
            return snap_all(1 + least(-self.barrier.H, xi))
        margin = Margin(self.barrier)
        slacks = (1 - self.barrier.H @ row for row in xi)
        return np.array([min(margin.inputs(x), margin.outputs(x)[0]) for x in slacks])

    def decide_batch(
        self,
        xi: Array,
        proposals: Array,
        h: Array,
        spaces: Sequence[Workspace] | None,
        permitted: Mask | None = None,
    ) -> Verdicts:
        """See `Filter.decide_batch`."""
        verdicts = Verdicts(np.empty(len(xi)), np.empty(len(xi)), np.ones(len(xi), dtype=bool))
        self._solve(range(len(xi)), xi, proposals, h, spaces, verdicts)
        return verdicts

    def _solve(
        self,
        rows: Iterable[int],
        xi: Array,
        proposals: Array,
        h: Array,
        spaces: Sequence[Workspace] | None,
        out: Verdicts,
    ) -> None:
        """Solve the QP of each of these rows in turn."""
        space = None
        for row in rows:
            if spaces is None:  # the rows share warm solvers, and have no last plan
                space = space or self.workspace()
                space.plan, space.outside = None, 0
            else:
                space = spaces[row]
            out.h[row], out.h_output[row], _ = self.decide(
                xi[row], proposals[row], h.item(row), space
            )

    def decide(
        self, xi: Array, proposal: Array, h: float, space: Workspace
    ) -> tuple[float, float, bool]:
        """See `Filter.decide`."""
        slot = self._problem.slot
        xi[slot], space.outside = 0.0, space.outside + 1 if h < 0 else 0
        best = Step(self._problem, space, xi, proposal, max(h, 0.0)).choose()
        xi[slot], space.plan = best.u, best.plan
        return best.h, best.h_output, True

    def saved(self) -> Saved:
        """See `Filter.saved`."""
        return {"model": self.predictor.saved(), "barrier": self.barrier.saved()}

    def describe(self) -> str:
        """See `Filter.describe`."""
        plan = f"horizon {self.barrier.horizon}, " * bool(self.barrier.plan_size)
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
        """See `Filter.projections`."""
        regions = {"safe set": projection(self.predictor, self.barrier, places)}
        with suppress(BudgetError):  # a fast unstable plant can be too much for the LPs
            reached = projection(self.predictor, self.barrier, places, driven=True)
            regions["its part that inputs reach from rest"] = reached
        return regions
