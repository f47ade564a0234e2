"""The safety filter for any barrier: from a proposed action to one that has been checked."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from safe_io_gym._arrays import Array, Mask
from safe_io_gym._barrier import Barrier
from safe_io_gym._errors import BudgetError, UnsafeStateError
from safe_io_gym._margin import Margin, least, snap_all
from safe_io_gym._model import Model
from safe_io_gym._predictive import predictive_barrier
from safe_io_gym._programs import Programs
from safe_io_gym._qp import Daqp, Osqp, Projector
from safe_io_gym._tolerances import AIM, ROUND_OFF
from safe_io_gym._tube import tubes

SOLVERS = ("auto", "daqp", "osqp")

_log = logging.getLogger("safe_io_gym")

# A QP answer this near the proposal may differ from it only through the plan's cost.
_NEAR = 1e-2

# A proposal further out than this, scaled, is drawn in along its ray, for the solvers' sake.
_FARTHEST = 1e3

# What a filter returns for one state: whether the action changed, h, its part on faces that
# involve outputs, and the predicted next outputs. A plain tuple, as this is the hot path.
Verdict = tuple[bool, float, float, list[float]]


class Verdicts(NamedTuple):
    """The first three parts of a `Verdict`, for a batch."""

    changed: Mask
    h: Array
    h_output: Array


class Workspace:
    """What a filter keeps between the steps of one episode: warm solvers and the last plan."""

    def __init__(self, model: Model, barrier: Barrier) -> None:
        self._model, self._barrier = model, barrier
        self.plan: Array | None = None
        self.outside = 0  # steps in a row outside the safe set
        self.detour: Programs | None = None

    @cached_property
    def margin(self) -> Margin:
        """The barrier's evaluator."""
        return Margin(self._barrier)

    @cached_property
    def programs(self) -> Programs:
        """The step's problems."""
        return Programs(self._model, self._barrier)

    def __getstate__(self) -> dict[str, Any]:
        return {key: vars(self)[key] for key in ("_model", "_barrier", "plan", "outside")} | {
            "detour": None
        }


class _Trial(NamedTuple):
    u: Array
    plan: Array
    h: float
    h_output: float


class Filter:
    """Decides on scaled values. It never changes, so threads may share it.

    A state `z` is `[xi, 1, scratch]`: the next extended state, whose newest input is yet to be
    chosen. Deciding writes that input into `z`.
    """

    def __init__(
        self, model: Model, barrier: Barrier, lambda_min: float, beta: float, solver: str
    ) -> None:
        self.model, self.barrier = model, barrier
        self.lambda_min, self.beta, self.solver = lambda_min, beta, solver
        self._solvers: tuple[type[Projector], ...] = (Osqp, Daqp) if solver == "osqp" else (Daqp,)
        self._low, self._high = (side[: model.frame.m] for side in model.frame.box)
        self._slot, self._n = model.u_slot, model.n
        self._Hu = np.ascontiguousarray(barrier.H[:, self._slot])
        self._coupled = bool(model.frame.u_limits.coupled.any())

    def workspace(self) -> Workspace:
        """Return a fresh workspace."""
        return Workspace(self.model, self.barrier)

    def h(self, xi: Array, space: Workspace) -> float:
        """Return the barrier at one scaled state."""
        room = 1 - self.barrier.H @ xi
        return min(space.margin.inputs(room), space.margin.outputs(room)[0])

    def h_batch(self, xi: Array) -> Array:
        """Return the barrier at each row of `xi`."""
        if self.barrier.plan_size:
            space = self.workspace()
            return np.array([self.h(row, space) for row in xi])
        return snap_all(1 + least(-self.barrier.H, xi.T))

    def predict(self, z: Array) -> list[float]:
        """Return the outputs predicted from a complete state."""
        predicted: list[float] = (self.model.R @ z[: self._n] + self.model.offset).tolist()
        return predicted

    def decide(self, z: Array, proposal: list[float], h: float, space: Workspace) -> Verdict:
        """Choose the input nearest `proposal` that keeps `(1 - λ) h`, or else the best way back."""
        wish = np.array(proposal)
        z[self._slot] = 0.0
        space.outside = space.outside + 1 if h < 0 else 0
        best = self._choose(z[: self._n], wish, max(h, 0.0), space)
        z[self._slot], space.plan = best.u, best.plan
        return best.u.tolist() != proposal, best.h, best.h_output, self.predict(z)

    def decide_batch(
        self, Z: Array, proposals: Array, h: Array, spaces: Sequence[Workspace] | None
    ) -> Verdicts:
        """Decide for each row of `Z`. Without workspaces, the rows have no last plan."""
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

    def _choose(self, s: Array, wish: Array, h: float, space: Workspace) -> _Trial:
        room = 1 - self.barrier.H @ s
        settled = room[~space.programs.movable].min(initial=1.0)
        floor = max(min((1 - self.lambda_min) * h, settled), 0.0)
        wish = wish / max(1.0, np.abs(wish).max() / _FARTHEST)
        ahead = None
        if space.plan is not None and self.barrier.plan_size:
            ahead = self.barrier.follow @ np.append(s, space.plan)
        if settled > -AIM:
            for trial, slack in self._attempts(room, wish, h, floor, ahead, space):
                if trial.h >= 0 and trial.h >= floor - slack:
                    return trial
        # No solver gave a safe answer. The last plan still is one, unless the plant broke away.
        if ahead is not None:
            trial = self._try(room, ahead, space, exact=True)
            if trial.h >= 0:
                _log.info("the QP gave no safe answer, so the last plan was followed")
                return trial
        return self._recover(s, room, np.clip(wish, self._low, self._high), space)

    def _recover(self, s: Array, room: Array, wish: Array, space: Workspace) -> _Trial:
        """Return the admissible action that best leads back to the safe set."""
        programs, seen, m = space.programs, room, len(wish)
        # Raising the margin step by step can stall, as where the way back first leads away.
        if space.outside > 2 * self.model.t_ini and not self.barrier.plan_size and self._planner:
            space.detour = space.detour or Programs(self.model, self._planner)
            programs, seen = space.detour, 1 - self._planner.H @ s
        trials = []
        for x in programs.rescues(seen, wish):
            trials.append(self._try(room, x[: m + self.barrier.plan_size], space, exact=True))
            if trials[-1].h >= 0 or space.outside:  # leaving the set takes a second opinion
                break
        if not trials:
            raise UnsafeStateError(
                "no solver could find an action for this state; check that the readings are sane"
            )
        return trials[-1] if trials[-1].h > trials[0].h + AIM else trials[0]

    @cached_property
    def _planner(self) -> Barrier | None:
        """A predictive set, whose plans lead back to a maximal one. Built when first needed."""
        for tube in tubes(self.model)[:1]:
            with suppress(BudgetError):
                return predictive_barrier(self.model, tube, None) if tube.fits else None
        return None

    def _attempts(
        self,
        room: Array,
        wish: Array,
        h: float,
        floor: float,
        ahead: Array | None,
        space: Workspace,
    ) -> Iterator[tuple[_Trial, float]]:
        """Yield answers, the cheap ones first, each with how far below `floor` it may fall."""
        m, shrink = len(wish), 1 - floor
        clipped = np.clip(wish, shrink * self._low - ROUND_OFF, shrink * self._high + ROUND_OFF)
        if (clipped != wish).any():
            clipped = np.clip(wish, shrink * self._low, shrink * self._high)
        direct = self._is_optimal(
            float(np.abs((wish - clipped) * clipped).sum() / shrink), h, floor
        )
        nearest = np.append(
            clipped, np.zeros(self.barrier.plan_size) if ahead is None else ahead[m:]
        )
        if direct:
            trial = self._try(room, nearest, space, exact=False)
            if trial.h >= floor - ROUND_OFF:
                yield self._with_best_plan(room, trial, space), ROUND_OFF
        for aim in (1.0, 0.0):
            for solver in self._solvers:
                answer = space.programs.fixed_decay(solver, room, wish, floor, aim)
                if answer is not None and self._is_optimal(answer.multiplier, h, floor):
                    x = answer.x
                    if direct and len(x) > m and np.abs(x[:m] - clipped).max() < _NEAR:
                        yield (
                            self._try(room, np.append(clipped, x[m:]), space, exact=True),
                            ROUND_OFF,
                        )
                    # An active constraint pins the margin, so no better plan exists.
                    yield self._try(room, x, space, exact=self._coupled), AIM
                if floor > 0 and aim:
                    free = space.programs.free_decay(
                        solver, room, wish, h, 1 - floor / h, self.beta
                    )
                    if free is not None:
                        yield self._try(room, free, space, exact=True), floor
                _log.info("%s gave no safe answer", solver.__name__)
            floor = 0.0

    def _is_optimal(self, multiplier: float, h: float, floor: float) -> bool:
        """Say whether raising λ, and so lowering `floor`, would cost more than it saves."""
        return floor <= 0 or multiplier * h <= self.beta * (1 - floor / h)

    def _try(self, room: Array, x: Array, space: Workspace, *, exact: bool) -> _Trial:
        """Measure the margins of an answer as it would be applied. This is the check."""
        m = len(self._low)
        if not np.isfinite(x).all():
            return _Trial(x[:m], x[m:], -np.inf, -np.inf)
        u = np.clip(x[:m], self._low - ROUND_OFF, self._high + ROUND_OFF)
        after = room - self._Hu @ u
        h_output = space.margin.under(after, x[m:])
        trial = _Trial(u, x[m:], min(space.margin.inputs(after), h_output), h_output)
        return self._with_best_plan(room, trial, space) if exact else trial

    def _with_best_plan(self, room: Array, trial: _Trial, space: Workspace) -> _Trial:
        if not self.barrier.plan_size:
            return trial
        after = room - self._Hu @ trial.u
        h_output, plan = space.margin.outputs(after)
        if h_output <= trial.h_output:
            return trial
        return _Trial(trial.u, plan, min(space.margin.inputs(after), h_output), h_output)
