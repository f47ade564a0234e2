"""The safety filter for any `Barrier`."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from safe_io_gym._base.arrays import Array, Mask
from safe_io_gym._base.errors import BudgetError
from safe_io_gym._base.saved import Saved
from safe_io_gym._identification.model import LinearPredictor
from safe_io_gym._interfaces.caution import FULL, margin_of
from safe_io_gym._interfaces.filter import Filter, Verdicts
from safe_io_gym._interfaces.options import Settings
from safe_io_gym._invariant.barrier import Barrier
from safe_io_gym._invariant.geometry import binding_face, projection, usable_range
from safe_io_gym._invariant.margin import Margin, least, snap_all
from safe_io_gym._invariant.step import Problem, Step
from safe_io_gym._invariant.workspace import Workspace
from safe_io_gym._limits.polytope import Polytope


class InvariantFilter(Filter):
    """Solves the paper's QP on each step, and checks the answer against the barrier's rows."""

    predictor: LinearPredictor
    guarantee = "proved for ever, while every prediction error is within its bound"

    def __init__(self, model: LinearPredictor, barrier: Barrier, settings: Settings) -> None:
        self.predictor = model
        self.barrier = barrier
        self.settings = settings
        self.method = "predictive" if barrier.plan_size else "maximal"
        self.problem = Problem(model, barrier, settings)

    def workspace(self) -> Workspace:
        """See `Filter.workspace`."""
        return Workspace(self.predictor, self.problem.barrier)

    def h(self, xi: Array) -> Array:
        """See `Filter.h`."""
        if not self.barrier.plan_size:
            return snap_all(1 + least(-self.barrier.H, xi))
        margin = Margin(self.barrier)
        slacks = (1 - self.barrier.H @ row for row in xi)
        return np.array([min(margin.inputs(x), margin.outputs(x)[0]) for x in slacks])

    def decide(
        self,
        xi: Array,
        proposals: Array,
        h: Array,
        caution: Array,
        workspaces: Sequence[Workspace] | None = None,
        permitted: Mask | None = None,
    ) -> Verdicts:
        """See `Filter.decide`."""
        margins = np.empty((2, len(xi)))
        shared = self.workspace()  # its solvers stay warm from row to row
        for row in range(len(xi)):
            workspace = shared.without_past() if workspaces is None else workspaces[row]
            margins[:, row] = self.solve(
                xi[row], proposals[row], h.item(row), caution.item(row), workspace
            )
        return Verdicts(margins[0], margins[1], self.covers(xi))

    def solve(
        self, xi: Array, proposal: Array, h: float, caution: float, workspace: Workspace
    ) -> tuple[float, float]:
        """Do `decide` for one state, and return `h` and its part on outputs."""
        slot = self.predictor.u_slot
        xi[slot] = 0.0
        workspace.outside = workspace.outside + 1 if h < 0 else 0
        proposal = proposal if caution < FULL else np.zeros_like(proposal)
        step = Step(self.problem, workspace, xi, proposal, max(h, 0.0))
        best = step.choose_inside(float(margin_of(caution))) if caution else step.choose()
        xi[slot] = best.u
        workspace.plan = best.plan
        return best.h, best.h_output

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
