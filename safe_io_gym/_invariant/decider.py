"""The proved methods, as a guard's rules see them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.library import Library
from safe_io_gym._interfaces.caution import FULL, FULL_MARGIN
from safe_io_gym._interfaces.decider import Decider, Verdict
from safe_io_gym._invariant.margin import Margin, least, snap_all
from safe_io_gym._invariant.step import Problem, Step, Trial
from safe_io_gym._invariant.workspace import Workspace


class LinearDecider(Decider):
    """The linear predictor's part."""

    def __init__(self, problem: Problem, library: Library) -> None:
        super().__init__(problem.model, problem.settings, library)
        self._problem = problem
        self._R = library.constant(problem.model.R.T)
        self._offset = library.constant(problem.model.offset)
        centre, scale = problem.model.state_units
        sizes = np.abs(problem.model.R) @ (1 + np.abs(centre) / scale)
        self._rounding = library.constant(2 * library.rounding * sizes)

    def predict(self, xi: Any) -> tuple[Any, Any]:
        """See `Decider.predict`."""
        y = self.library.matmul(xi, self._R) + self._offset
        return y, self.bound_at(y) + self._rounding


class ProvedDecider(LinearDecider):
    """Solves the paper's QP on each step, and checks the answer against the barrier's rows."""

    def judge(self, xi: Array) -> Verdict:
        """See `Decider.judge`."""
        barrier = self._problem.barrier
        if barrier.plan_size:
            margin = Margin(barrier)
            slacks = (1 - barrier.H @ row for row in xi)
            h = np.array([min(margin.inputs(x), margin.outputs(x)[0]) for x in slacks])
        else:
            h = snap_all(1 + least(-barrier.H, xi))
        return Verdict(self.window.newest_input(xi), h, np.ones(len(h)), np.ones(len(h), bool))

    def decide(
        self,
        xi: Array,
        proposal: Array,
        h: Array,
        caution: Array,
        permitted: Any = None,
        workspaces: Sequence[Workspace] | None = None,
    ) -> Verdict:
        """See `Decider.decide`. Rows of an episode have `workspaces`."""
        shared = Workspace(self._problem.model, self._problem.barrier)  # whose solvers stay warm
        u = np.empty(proposal.shape)
        margins = np.empty((2, len(xi)))
        for row, state in enumerate(xi.copy()):
            workspace = shared.without_past() if workspaces is None else workspaces[row]
            best = self.solve(state, proposal[row], h.item(row), caution.item(row), workspace)
            u[row] = best.u
            margins[:, row] = best.h, best.h_output
        return Verdict(u, margins[0], margins[1], np.ones(len(xi), bool))

    def solve(
        self, xi: Array, proposal: Array, h: float, caution: float, workspace: Workspace
    ) -> Trial:
        """Do `decide` for one state, and write the input into it."""
        slot = self._problem.slot
        xi[slot] = 0.0
        workspace.outside = workspace.outside + 1 if h < 0 else 0
        proposal = proposal if caution < FULL else np.zeros_like(proposal)
        step = Step(self._problem, workspace, xi, proposal, max(h, 0.0))
        best = step.choose_inside(FULL_MARGIN * min(caution, FULL)) if caution else step.choose()
        xi[slot] = best.u
        workspace.plan = best.plan
        return best
