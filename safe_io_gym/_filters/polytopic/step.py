"""One decision, in the four steps of docs/method.md. The second is `IntervalFilter`'s."""

import logging
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.errors import BudgetError, UnsafeStateError
from safe_io_gym._base.tolerances import AIM, ROUND_OFF
from safe_io_gym._filters.interface import Settings
from safe_io_gym._filters.polytopic.programs import Programs
from safe_io_gym._filters.polytopic.workspace import Workspace
from safe_io_gym._predictors.linear.model import LinearPredictor
from safe_io_gym._predictors.linear.tube import tubes
from safe_io_gym._safe_sets.barrier import Barrier
from safe_io_gym._safe_sets.predictive import predictive_barrier
from safe_io_gym._solvers.qp import Daqp, Osqp, Projector

_log = logging.getLogger("safe_io_gym")

# A QP answer this near the proposal may differ from it only through the plan's cost.
_NEAR = 1e-2

# A proposal further out than this, scaled, is drawn in along its ray, for the solvers' sake.
_FARTHEST = 1e3


class Trial(NamedTuple):
    """An input and its plan, with the margins that they were measured to leave."""

    u: Array
    plan: Array
    h: float
    h_output: float


class Problem:
    """What all the steps of one shield share."""

    def __init__(self, model: LinearPredictor, barrier: Barrier, settings: Settings) -> None:
        self.model, self.barrier, self.settings = model, barrier, settings
        osqp = settings.solver == "osqp"
        self.solvers: tuple[type[Projector], ...] = (Osqp, Daqp) if osqp else (Daqp,)
        self.low, self.high = (side[: model.scaling.m] for side in model.scaling.box)
        self.slot = model.u_slot
        self.Hu = np.ascontiguousarray(barrier.H[:, self.slot])
        self.coupled = bool(model.scaling.u_limits.coupled.any())

    @cached_property
    def way_back(self) -> Barrier | None:
        """A predictive set, whose plans lead back to a maximal one. Built when first needed."""
        for tube in tubes(self.model)[:1]:
            with suppress(BudgetError):
                return predictive_barrier(self.model, tube, None) if tube.fits else None
        return None


class Step:
    """The QP at the next state `s`, which has zero for its newest input.

    `floor` is `(1 - λ) h` at the least λ that the rows which no input can move allow.
    """

    def __init__(self, problem: Problem, space: Workspace, s: Array, wish: Array, h: float) -> None:
        self._problem, self._space, self._s, self._h, self._m = problem, space, s, h, len(wish)
        self._wish = wish / max(1.0, np.abs(wish).max() / _FARTHEST)
        self._slack, self._range = 1 - problem.barrier.H @ s, problem.model.input_range(s)
        self._settled = self._slack[~space.programs.movable].min(initial=1.0)
        self._floor = max(min((1 - problem.settings.lambda_min) * h, self._settled), 0.0)
        self._shifted: Array | None = None  # the last plan, a step on, as `[u, v]`
        if space.plan is not None and problem.barrier.plan_size:
            self._shifted = problem.barrier.follow @ np.append(s, space.plan)

    def choose(self) -> Trial:
        """Return the first answer that passes the check, or else the best way back."""
        answer = None
        if self._settled > -AIM:
            clipped = self._clipped_proposal()
            answer = self._as_proposed(clipped) or self._solved(clipped)
        return answer or self._last_plan() or self._recovery()

    # Step 1: a feasible proposal passes.

    def _clipped_proposal(self) -> Array | None:
        """Return the proposal within the input limits, unless a larger λ would be cheaper."""
        wish, shrink = self._wish, 1 - self._floor
        low, high = shrink * self._problem.low, shrink * self._problem.high
        clipped = np.clip(wish, low - ROUND_OFF, high + ROUND_OFF)
        if (clipped != wish).any():
            clipped = np.clip(wish, low, high)
        multiplier = float(np.abs((wish - clipped) * clipped).sum() / shrink)
        return clipped if self._decay_is_optimal(multiplier, self._floor) else None

    def _as_proposed(self, u: Array | None) -> Trial | None:
        if u is None:
            return None
        size = self._problem.barrier.plan_size
        plan = np.zeros(size) if self._shifted is None else self._shifted[self._m :]
        trial = self._measure(np.append(u, plan))
        if trial.h < self._floor - ROUND_OFF:
            return None
        return self._checked(self._replanned(trial), ROUND_OFF)

    # Step 3: the solver runs, first with λ held and then with λ free.

    def _solved(self, clipped: Array | None) -> Trial | None:
        """Ask each solver in turn. Failing that, ask for no more than the boundary itself."""
        for floor, aim in ((self._floor, 1.0), (0.0, 0.0)):
            for solver in self._problem.solvers:
                answer = self._with_decay_held(solver, floor, aim, clipped)
                if answer or (floor > 0 and (answer := self._with_decay_free(solver))):
                    return answer
                _log.info("%s gave no safe answer", solver.__name__)
        return None

    def _with_decay_held(
        self, solver: type[Projector], floor: float, aim: float, clipped: Array | None
    ) -> Trial | None:
        answer = self._space.programs.fixed_decay(solver, self._slack, self._wish, floor, aim)
        if answer is None or not self._decay_is_optimal(answer.multiplier, floor):
            return None
        u, plan = answer.x[: self._m], answer.x[self._m :]
        if clipped is not None and len(plan) and np.abs(u - clipped).max() < _NEAR:
            unchanged = self._replanned(self._measure(np.append(clipped, plan)))
            if self._checked(unchanged, ROUND_OFF):
                return unchanged
        trial = self._measure(answer.x)
        # An active constraint pins the margin, so no better plan exists, unless it is an input's.
        return self._checked(self._replanned(trial) if self._problem.coupled else trial, AIM)

    def _with_decay_free(self, solver: type[Projector]) -> Trial | None:
        decay, beta = 1 - self._floor / self._h, self._problem.settings.beta
        x = self._space.programs.free_decay(solver, self._slack, self._wish, self._h, decay, beta)
        return None if x is None else self._checked(self._replanned(self._measure(x)), self._floor)

    def _decay_is_optimal(self, multiplier: float, floor: float) -> bool:
        """Say whether raising λ, and so lowering `floor`, would cost more than it saves."""
        beta = self._problem.settings.beta
        return floor <= 0 or multiplier * self._h <= beta * (1 - floor / self._h)

    # Step 4: every answer is checked. Then come the last plan, and the recovery problem.

    def _measure(self, x: Array) -> Trial:
        """Measure the margins of `[u, v]` as it would be applied."""
        problem, margin, plan = self._problem, self._space.margin, x[self._m :]
        if not np.isfinite(x).all():
            return Trial(x[: self._m], plan, -np.inf, -np.inf)
        u = np.minimum(
            np.maximum(x[: self._m], self._range[0] - ROUND_OFF), self._range[1] + ROUND_OFF
        )
        after = self._slack - problem.Hu @ u
        h_output = margin.under(after, plan)
        return Trial(u, plan, min(margin.inputs(after), h_output), h_output)

    def _replanned(self, trial: Trial) -> Trial:
        """Return the same input with the plan that leaves the most margin."""
        if not len(trial.plan) or trial.h == -np.inf:
            return trial
        after, margin = self._slack - self._problem.Hu @ trial.u, self._space.margin
        h_output, plan = margin.outputs(after)
        if h_output <= trial.h_output:
            return trial
        return Trial(trial.u, plan, min(margin.inputs(after), h_output), h_output)

    def _checked(self, trial: Trial, tolerance: float) -> Trial | None:
        """Return a trial that is safe, and no further than `tolerance` below the floor."""
        return trial if trial.h >= 0 and trial.h >= self._floor - tolerance else None

    def _last_plan(self) -> Trial | None:
        """The last plan is still safe, unless the plant broke away."""
        if self._shifted is None:
            return None
        trial = self._checked(self._replanned(self._measure(self._shifted)), self._floor)
        if trial:
            _log.info("the QP gave no safe answer, so the last plan was followed")
        return trial

    def _recovery(self) -> Trial:
        """Return the admissible action that best leads back to the safe set."""
        problem, space, size = self._problem, self._space, self._problem.barrier.plan_size
        programs, slack, trials = space.programs, self._slack, []
        # Raising the margin step by step can stall, as where the way back first leads away.
        if space.outside > 2 * problem.model.t_ini and not size and problem.way_back:
            space.detour = space.detour or Programs(problem.model, problem.way_back)
            programs, slack = space.detour, 1 - problem.way_back.H @ self._s
        for x in programs.rescues(slack, np.clip(self._wish, *self._range), self._range):
            trials.append(self._replanned(self._measure(x[: self._m + size])))
            if trials[-1].h >= 0 or space.outside:  # leaving the set takes a second opinion
                break
        if not trials:
            raise UnsafeStateError(
                "no solver could find an action for this state; check that the readings are sane"
            )
        return trials[-1] if trials[-1].h > trials[0].h + AIM else trials[0]
