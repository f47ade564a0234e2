"""The optimisation problems of one step. Building them is apart from judging their answers."""

import math
from collections.abc import Iterator

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.lp import deepest_point
from safe_io_gym._base.qp import Daqp, Projector, Solution
from safe_io_gym._base.tolerances import AIM
from safe_io_gym._identification.model import LinearPredictor
from safe_io_gym._invariant.barrier import Barrier

# The paper's cost ignores the plan. A QP solver needs some, so it gets this much against 1.
PLAN_WEIGHT = 1e-6

# In a recovery, the margin is pulled this hard towards its cap; the proposal only breaks ties.
_RECOVERY_PULL = 1e6


class Programs:
    """Problems in `x = [u, v]` for one barrier. They keep warm solvers, so one per thread.

    `slack` is always `1 - H s`, for the next extended state `s` with zero in place of `u`.
    """

    def __init__(self, model: LinearPredictor, barrier: Barrier) -> None:
        self._m = m = model.limits.m
        rows = np.hstack([barrier.H[:, model.u_slot], barrier.G])
        self.movable = np.flatnonzero(rows.any(axis=1)).astype(np.intc)
        self.active = self.movable[:0]  # the rows that held the last answer back
        self._A = rows[self.movable]
        self._softness = barrier.softness[self.movable]
        exact = (self._softness == 0) & (np.count_nonzero(self._A, axis=1) == 1)
        self.aim = np.where(exact, 0.0, AIM)
        self._weights = np.append(np.ones(m), np.full(barrier.plan_size, PLAN_WEIGHT))
        C, c = model.limits.faces
        count = model.limits.input_faces
        self._U = np.hstack([C[:count, :m] / c[:count, None], np.zeros((count, barrier.plan_size))])
        self._du_faces = np.kron(
            [[1], [-1]], np.eye(m * (model.limits.du is not None), len(self._weights))
        )
        self._warm: dict[type[Projector], Projector] = {}
        self._recovery_solver: Daqp | None = None

    def _target(self, u: Array) -> Array:
        target = np.zeros(len(self._weights))
        target[: self._m] = u
        return target

    def fixed_decay(
        self, solver: type[Projector], slack: Array, u: Array, floor: float, aim: bool
    ) -> Solution | None:
        """Solve the paper's QP with `(1 - λ) h` held at `floor`, or if we `aim` just above."""
        if solver not in self._warm:
            self._warm[solver] = solver(self._A, self._weights)
        bounds = slack[self.movable]
        if aim:
            bounds -= self.aim
        if floor:
            bounds -= floor
        if answer := self._warm[solver].project(self._target(u), bounds):
            self.active = self.movable[answer.multipliers > 0]
        return answer

    def free_decay(
        self, solver: type[Projector], slack: Array, u: Array, h: float, least: float, beta: float
    ) -> Array | None:
        """Solve the paper's QP in `(x, λ)` for `least <= λ <= 1`, with `λ` times `sqrt(beta)`."""
        root = math.sqrt(beta)
        last = np.eye(1, len(self._weights) + 1, len(self._weights))
        A = np.vstack([np.column_stack([self._A, np.full(len(self._A), -h / root)]), last, -last])
        bounds = np.append(slack[self.movable] - h - self.aim, [root, -root * least])
        answer = solver(A, np.append(self._weights, 1.0)).project(
            np.append(self._target(u), 0.0), bounds
        )
        return None if answer is None else answer.x[:-1]

    def recoveries(self, slack: Array, u: Array, reach: tuple[Array, Array]) -> Iterator[Array]:
        """Yield the admissible `x` with the most margin on rows it can move, by DAQP and by LP."""
        soft = self._softness > 0
        H = np.vstack([self._A[soft], self._U, self._du_faces])
        softness = np.append(self._softness[soft], np.zeros(len(self._U) + len(self._du_faces)))
        coupled = np.count_nonzero(self._U, axis=1) > 1
        reachable = np.append(reach[1], -reach[0])[: len(self._du_faces)]
        bounds = np.concatenate([slack[self.movable][soft], 1 - AIM * coupled, reachable])
        if self._recovery_solver is None:
            cap = np.eye(1, H.shape[1] + 1, H.shape[1])
            weights = np.append(np.maximum(self._weights, 1e-2), 1.0)
            self._recovery_solver = Daqp(np.vstack([np.column_stack([H, softness]), cap]), weights)
        answer = self._recovery_solver.project(
            np.append(self._target(u), _RECOVERY_PULL), np.append(bounds, 1.0)
        )
        if answer is not None and np.isfinite(answer.x).all():
            x = answer.x[:-1]
            if (self._U @ x <= 1 + AIM * ~coupled).all():
                yield x
        x, depth = deepest_point(H, bounds, softness)
        if math.isfinite(depth):
            yield x
