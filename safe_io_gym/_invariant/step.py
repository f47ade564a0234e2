"""One decision: the paper's QP, in the steps of docs/method.md."""

import logging
import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.errors import BudgetError, UnsafeStateError
from safe_io_gym._base.qp import Daqp, Osqp, Projector
from safe_io_gym._base.tolerances import AIM, ROUND_OFF
from safe_io_gym._identification.model import LinearPredictor
from safe_io_gym._identification.tube import tubes
from safe_io_gym._interfaces.options import Settings
from safe_io_gym._invariant.barrier import Barrier
from safe_io_gym._invariant.margin import snapped
from safe_io_gym._invariant.predictive import predictive_barrier
from safe_io_gym._invariant.programs import Programs
from safe_io_gym._invariant.workspace import Workspace

_log = logging.getLogger("safe_io_gym")

# A QP answer this near the proposal may differ from it only through the plan's cost.
_NEAR = 1e-2

# A proposal further out than this, scaled, is drawn in along its ray, for the solvers' sake.
FARTHEST = 1e3


def _pairs(low: Array, high: Array) -> list[tuple[float, float]]:
    """Return limits as floats, on which a few values are clipped faster than by NumPy."""
    return list(zip(low.tolist(), high.tolist(), strict=True))


def _least(x: Array) -> float:
    return x.item(x.argmin()) if len(x) else math.inf


class Trial(NamedTuple):
    """An input and its plan, with the margins that they were measured to leave."""

    u: list[float]
    plan: list[float]
    h: float
    h_output: float


class Problem:
    """What all the steps of one shield share."""

    def __init__(self, model: LinearPredictor, barrier: Barrier, settings: Settings) -> None:
        # The rows are sorted: those on inputs first, and those that nothing moves in the middle.
        hard = barrier.softness == 0
        moved = barrier.H[:, model.u_slot].any(axis=1) | barrier.G.any(axis=1)
        order = np.lexsort((moved != hard, ~hard))
        barrier = replace(
            barrier, H=barrier.H[order], G=barrier.G[order], softness=barrier.softness[order]
        )
        first = int(np.sum(hard & moved))
        self.inputs = int(hard.sum())
        self.settled = slice(first, first + int(np.sum(~moved)))
        self.tightened = (moved & ~hard)[order]  # the rows on which caution keeps its margin
        self.model = model
        self.barrier = barrier
        self.settings = settings
        osqp = settings.solver == "osqp"
        self.solvers: tuple[type[Projector], ...] = (Osqp, Daqp) if osqp else (Daqp,)
        self.slot = model.u_slot
        self.has_du_limits = model.limits.du is not None
        self.box = _pairs(*model.limits.u_box)
        self.coupled = bool(model.limits.inputs.linear.coupled.any())
        # Columns come first in memory, which suits these tall matrices.
        self.H, self.Hu = (np.asfortranarray(x) for x in (barrier.H, barrier.H[:, self.slot]))
        self.ones = np.ones(len(order))
        self.moves = np.asfortranarray(np.hstack([self.Hu, barrier.G]))

    @cached_property
    def recovery_set(self) -> Barrier | None:
        """A predictive set, whose plans lead back to a maximal one. Built when first needed."""
        for tube in tubes(self.model)[:1]:
            with suppress(BudgetError):
                return predictive_barrier(self.model, tube, None) if tube.fits else None
        return None


class Step:
    """The QP at the next state `s`, which has zero for its newest input.

    `floor` is `(1 - λ) h` at the least λ that the rows which no input can move allow.
    """

    def __init__(
        self,
        problem: Problem,
        workspace: Workspace,
        s: Array,
        proposal: Array,
        h: float,
        margin: float = 0.0,
    ) -> None:
        self._problem = problem
        self._workspace = workspace
        self._s = s
        self._h = h
        self._m = len(proposal)
        far = max(map(abs, proposal.tolist())) / FARTHEST
        self._proposal = proposal / far if far > 1 else proposal
        self._slack = problem.ones - problem.H.dot(s)
        self._is_tightened = margin > 0
        if margin:
            self._slack -= margin * problem.tightened
        self._range = problem.box
        if problem.has_du_limits:
            self._range = _pairs(*problem.model.window.input_range(s))
        self._settled = min(_least(self._slack[problem.settled]), 1.0)
        self._floor = max(min((1 - problem.settings.lambda_min) * h, self._settled), 0.0)

    def _shifted_plan(self) -> list[float] | None:
        """Return the last plan, a step on, as `[u, v]`."""
        plan = self._workspace.plan
        return self._problem.barrier.follow.dot(self._s.tolist() + plan).tolist() if plan else None

    def choose(self) -> Trial:
        """Return the first answer that passes the check, or else the best way back."""
        answer = None
        if self._settled > -AIM:
            clipped = self._clipped_proposal()
            # A correction is then likely again, and a plan's QP also tells if none is needed.
            if self._workspace.corrected and self._workspace.plan:
                answer = self._solved(clipped) or self._as_proposed(clipped)
            else:
                answer = self._as_proposed(clipped) or self._solved(clipped)
            self._workspace.corrected = answer is not None and answer.u != clipped
        return answer or self._last_plan() or self._recovery()

    def choose_inside(self, margin: float) -> Trial:
        """Do `choose` for a set that is smaller by `margin`, as far as the whole set allows."""
        h = max(self._h - margin, 0.0)
        inner = Step(self._problem, self._workspace, self._s, self._proposal, h, margin).choose()
        trial = self._measure(inner.u + inner.plan)
        return trial if trial.h >= 0 else self.choose()

    # Step 1: a feasible proposal passes.

    def _clipped_proposal(self) -> list[float] | None:
        """Return the proposal within the input limits, unless a larger λ would be cheaper."""
        proposal = self._proposal.tolist()
        shrink = 1 - self._floor
        clipped = []
        pull = 0.0
        for x, (low, high) in zip(proposal, self._problem.box, strict=True):
            low, high = shrink * low, shrink * high
            clipped.append(inside := low if x < low else high if x > high else x)
            pull += abs((x - inside) * inside)
        if math.dist(proposal, clipped) <= ROUND_OFF:
            return list(proposal)
        return clipped if self._decay_is_optimal(pull / shrink, self._floor) else None

    def _as_proposed(self, u: list[float] | None) -> Trial | None:
        if u is None:
            return None
        shifted = self._shifted_plan()
        plan = shifted[self._m :] if shifted else [0.0] * self._problem.barrier.plan_size
        trial = self._measure(u + plan)
        if trial.h < self._floor - ROUND_OFF:
            return None
        return self._checked(self._replanned(trial), ROUND_OFF)

    # Step 2: the solver runs, first with λ held and then with λ free.

    def _solved(self, clipped: list[float] | None) -> Trial | None:
        """Ask each solver in turn. Failing that, ask for no more than the boundary itself."""
        for floor, aim in ((self._floor, True), (0.0, False)):
            for solver in self._problem.solvers:
                answer = self._with_decay_held(solver, floor, aim, clipped)
                if answer or (floor > 0 and (answer := self._with_decay_free(solver))):
                    return answer
                _log.info("%s gave no safe answer", solver.__name__)
        return None

    def _with_decay_held(
        self, solver: type[Projector], floor: float, aim: bool, clipped: list[float] | None
    ) -> Trial | None:
        answer = self._workspace.programs.fixed_decay(
            solver, self._slack, self._proposal, floor, aim
        )
        if answer is None or not self._decay_is_optimal(answer.multipliers.sum(), floor):
            return None
        x = answer.x.tolist()
        u = x[: self._m]
        plan = x[self._m :]
        if clipped is not None and plan and math.dist(u, clipped) < _NEAR:
            unchanged = self._replanned(self._measure(clipped + plan))
            if self._checked(unchanged, ROUND_OFF):
                return unchanged
        trial = self._measure(x)
        # An active constraint pins the margin, so no better plan exists, unless it is an input's.
        return self._checked(self._replanned(trial) if self._problem.coupled else trial, AIM)

    def _with_decay_free(self, solver: type[Projector]) -> Trial | None:
        decay = 1 - self._floor / self._h
        beta = self._problem.settings.beta
        x = self._workspace.programs.free_decay(
            solver, self._slack, self._proposal, self._h, decay, beta
        )
        if x is None:
            return None
        return self._checked(self._replanned(self._measure(x.tolist())), self._floor)

    def _decay_is_optimal(self, multiplier: float, floor: float) -> bool:
        """Say whether raising λ, and so lowering `floor`, would cost more than it saves."""
        beta = self._problem.settings.beta
        return floor <= 0 or multiplier * self._h <= beta * (1 - floor / self._h)

    # Step 3: every answer is checked. Then come the last plan, and the recovery problem.

    def _measure(self, values: list[float]) -> Trial:
        """Measure the margins of `[u, v]` as it would be applied."""
        problem = self._problem
        m = self._m
        finite = math.isfinite(sum(values))
        for index, (low, high) in enumerate(self._range):
            if not low <= values[index] <= high:
                values[index] = min(max(values[index], low - ROUND_OFF), high + ROUND_OFF)
        if not finite:
            return Trial(values[:m], values[m:], -math.inf, -math.inf)
        after = self._slack - problem.moves.dot(values)
        h_input = _least(after[: problem.inputs])
        least = _least(after[problem.inputs :])
        h_output = 1.0 if least == math.inf else snapped(least)
        return Trial(values[:m], values[m:], min(snapped(h_input), h_output), h_output)

    def _replanned(self, trial: Trial) -> Trial:
        """Return the same input with the plan that leaves the most margin."""
        if not len(trial.plan) or trial.h == -np.inf:
            return trial
        after = self._slack - self._problem.Hu.dot(trial.u)
        margin = self._workspace.margin
        h_output, plan = margin.outputs(after)
        if h_output <= trial.h_output:
            return trial
        return Trial(trial.u, plan.tolist(), min(margin.inputs(after), h_output), h_output)

    def _checked(self, trial: Trial, tolerance: float) -> Trial | None:
        """Return a trial that is safe, and no further than `tolerance` below the floor."""
        return trial if trial.h >= 0 and trial.h >= self._floor - tolerance else None

    def _last_plan(self) -> Trial | None:
        """The last plan is still safe, unless the plant broke away."""
        if not (shifted := self._shifted_plan()):
            return None
        trial = self._checked(self._replanned(self._measure(shifted)), self._floor)
        if trial:
            _log.info("the QP gave no safe answer, so the last plan was followed")
        return trial

    def _recovery(self) -> Trial:
        """Return the admissible action that best leads back to the safe set."""
        problem = self._problem
        workspace = self._workspace
        size = problem.barrier.plan_size
        programs = workspace.programs
        slack = self._slack
        trials = []
        # Raising the margin step by step can stall, as where the way back first leads away.
        if workspace.outside > 2 * problem.model.t_ini and not size and problem.recovery_set:
            workspace.recovery_programs = workspace.recovery_programs or Programs(
                problem.model, problem.recovery_set
            )
            programs = workspace.recovery_programs
            slack = 1 - problem.recovery_set.H @ self._s
        reach = problem.model.window.input_range(self._s)
        for x in programs.recoveries(slack, np.clip(self._proposal, *reach), reach):
            trials.append(self._replanned(self._measure(x.tolist()[: self._m + size])))
            if trials[-1].h >= 0 or workspace.outside or self._is_tightened:
                break  # only leaving the set takes a second opinion
        if not trials:
            raise UnsafeStateError(
                "no solver could find an action for this state; check that the readings are sane"
            )
        return trials[-1] if trials[-1].h > trials[0].h + AIM else trials[0]
