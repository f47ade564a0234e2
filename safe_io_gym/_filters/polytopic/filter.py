"""The safety filter for any `Barrier`."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.errors import BudgetError
from safe_io_gym._base.saved import Saved
from safe_io_gym._filters.interface import Filter, Settings, Verdict, Verdicts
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

    def __init__(self, model: LinearPredictor, barrier: Barrier, settings: Settings) -> None:
        self.predictor, self.barrier, self.settings = model, barrier, settings
        self.method = "predictive" if barrier.plan_size else "maximal"
        self._problem = Problem(model, barrier, settings)

    def workspace(self) -> Workspace:
        """See `Filter.workspace`."""
        return Workspace(self.predictor, self.barrier)

    def h_batch(self, xi: Array) -> Array:
        """See `Filter.h_batch`."""
        if not self.barrier.plan_size:
            return snap_all(1 + least(-self.barrier.H, xi.T))
        margin = Margin(self.barrier)
        slacks = (1 - self.barrier.H @ row for row in xi)
        return np.array([min(margin.inputs(x), margin.outputs(x)[0]) for x in slacks])

    def decide(self, z: Array, proposal: list[float], h: float, space: Workspace) -> Verdict:
        """See `Filter.decide`."""
        xi, slot = z[:-2], self._problem.slot
        xi[slot] = 0.0
        space.outside = space.outside + 1 if h < 0 else 0
        best = Step(self._problem, space, xi, np.array(proposal), max(h, 0.0)).choose()
        xi[slot], space.plan = best.u, best.plan
        predicted = self.predictor.predict(xi).tolist()
        return best.u.tolist() != proposal, best.h, best.h_output, predicted

    def decide_batch(
        self, Z: Array, proposals: Array, h: Array, spaces: Sequence[Workspace] | None
    ) -> Verdicts:
        """See `Filter.decide_batch`."""
        count = len(Z)
        verdicts = Verdicts(np.zeros(count, dtype=bool), np.zeros(count), np.zeros(count))
        self._decide_rows(range(count), Z, proposals, h, spaces, verdicts)
        return verdicts

    def _decide_rows(
        self,
        rows: Sequence[int],
        Z: Array,
        proposals: Array,
        h: Array,
        spaces: Sequence[Workspace] | None,
        out: Verdicts,
    ) -> None:
        shared = self.workspace()  # for rows that have none
        for row in rows:
            shared.plan, shared.outside, z = None, 0, Z[row].copy()
            space = shared if spaces is None else spaces[row]
            verdict = self.decide(z, proposals[row].tolist(), float(h[row]), space)
            Z[row], (out.changed[row], out.h[row], out.h_output[row]) = z, verdict[:3]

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
