"""The maximal robust control invariant set (the paper's iteration `Omega = Pre(Omega) ∩ Omega`)."""

import math

import numpy as np

from safe_io_gym._base.arrays import Array, Mask
from safe_io_gym._base.errors import BudgetError, EmptySafeSetError
from safe_io_gym._base.lp import LinearProgram
from safe_io_gym._base.tolerances import FEASIBLE, SPARE
from safe_io_gym._identification.model import LinearPredictor
from safe_io_gym._invariant.barrier import Barrier
from safe_io_gym._invariant.projection import project, without_round_off
from safe_io_gym._limits.polytope import Meter

# The budget counts work, not seconds, so that a fit ends the same way on every machine.
MAX_FACES = 500
MAX_ITERATIONS = 200
MAX_WORK = 8_000  # in small LPs; one with _SMALL_LP matrix entries counts twice
_SMALL_LP = 1_500
# With du_limits it may take this many times the work, as most faces then involve the input.
_WITH_DU_LIMITS = 10

# A new face cuts this much deeper than it must. The iterates shrink from outside and may never
# arrive; with a surplus they overtake their limit, and the iteration ends on an invariant set.
_SURPLUS = SPARE


class _Budget:
    def __init__(self, size: int, largest_batch: float, most_work: int) -> None:
        self._most_work = most_work
        self._size = size
        self._largest_batch = largest_batch
        self._work = 0.0

    def spend(self, count: int, faces: int) -> None:
        """Count LPs over this many faces, before they are solved."""
        self._work += count * (1 + faces * self._size / _SMALL_LP)
        if self._work > self._most_work or count > self._largest_batch:
            raise self.error()

    def error(self) -> BudgetError:
        """Return the error for a budget that is spent."""
        return BudgetError(
            f"the maximal set of this {self._size}-dimensional extended state is past its budget "
            f"({MAX_FACES} faces, {MAX_ITERATIONS} iterations, {self._most_work:,} small LPs); "
            "use method='predictive' or 'auto'"
        )


def pre(model: LinearPredictor, H: Array, spare: Array, meter: Meter) -> Array:
    """Return the rows of the states from which, whatever the error, an input reaches `H xi <= 1`.

    The reading comes before the input is chosen, so the input is projected out first and the
    error is taken off afterwards. `spare` is how far inside each face the input must get.
    """
    A, B, E = model.dynamics
    H = H / (1 - spare)[:, None]
    moved = H.copy()
    moved[:, model.u_slot] = 0.0
    reachable = project(np.hstack([moved, H @ B]), model.n, meter)
    slack = 1 - np.abs(reachable @ E).sum(axis=1)
    if (slack <= 0).any():
        raise EmptySafeSetError("the prediction error alone can leave the limits")
    return without_round_off(reachable @ A / slack[:, None])


def _spare(model: LinearPredictor, H: Array, is_input: Mask) -> Array:
    """Faces that merely age need no spare, and a bound on one input can be met exactly."""
    newest = H[:, model.u_slot].any(axis=1) | H[:, -model.limits.p :].any(axis=1)
    return np.where(newest & ~(is_input & (np.count_nonzero(H, axis=1) == 1)), SPARE, 0.0)


class _ShrinkingSet:
    """A polytope `H x <= 1` that only ever loses points, so what it once implied stays implied."""

    def __init__(self, H: Array, budget: _Budget) -> None:
        self._budget = budget
        self._program = LinearProgram(H, np.ones(len(H)))
        self.rows = H
        self.live = np.ones(len(H), dtype=bool)
        self._witnesses = np.full(H.shape, np.nan)  # points cut off by their own row alone
        self._implied = {row.tobytes() for row in H}

    def cut(self, rows: Array) -> bool:
        """Add those of `rows` that the set does not imply, and say whether there were any."""
        before = len(self.rows)
        new = {key: row for row in rows if (key := row.tobytes()) not in self._implied}
        self._budget.spend(len(new), before)
        self._implied.update(new)
        for row in new.values():
            if not self._program.maximise(row) <= 1 + FEASIBLE:
                face = row[None] / (1 - _SURPLUS)
                self._program.add(face, np.ones(1))
                self.rows = np.vstack([self.rows, face])
        added = len(self.rows) - before
        self.live = np.append(self.live, np.ones(added, dtype=bool))
        self._witnesses = np.vstack([self._witnesses, np.full((added, rows.shape[1]), np.nan)])
        return added > 0

    def prune(self) -> None:
        """Switch off redundant faces. One whose witness still stands needs no LP."""
        live = np.flatnonzero(self.live)
        broken = ~(self._witnesses[live] @ self.rows[live].T <= 1 + FEASIBLE)
        np.fill_diagonal(broken, val=False)
        doubtful = live[broken.any(axis=1)]
        self._budget.spend(len(doubtful), len(self.rows))
        for index in doubtful[::-1]:
            self._program.move(int(index), 2.0)
            reach = self._program.maximise(self.rows[index])
            self.live[index] = not reach <= 1 + FEASIBLE
            self._witnesses[index] = self._program.point() if np.isfinite(reach) else np.nan
            self._program.move(int(index), 1.0 if self.live[index] else np.inf)


def maximal_barrier(model: LinearPredictor, *, patient: bool) -> Barrier:
    """Return the maximal set of a model centred on an equilibrium.

    The only way to a result is the proof of invariance: every row of `Pre(S)` has been shown,
    by an LP, to hold on `S`. Unless `patient`, it gives up once a projection has more rows than the
    set may have faces, after which it hardly ever ends within the budget.
    """
    C, c = model.limits.faces
    work = MAX_WORK * (1 if model.limits.du is None else _WITH_DU_LIMITS)
    budget = _Budget(model.n, math.inf if patient else MAX_FACES, work)
    faces = np.vstack([model.at_every_lag(C / c[:, None]), model.every_du_row()])
    input_limits = np.flatnonzero(~faces[:, model.u_slot.stop :].any(axis=1))
    safe = _ShrinkingSet(faces, budget)
    for _ in range(MAX_ITERATIONS):
        if safe.live.sum() > MAX_FACES:
            break
        H = safe.rows[safe.live]
        is_input = np.isin(np.flatnonzero(safe.live), input_limits)
        if not safe.cut(pre(model, H, _spare(model, H, is_input), budget.spend)):
            return Barrier(H, H[:, :0], np.where(is_input, 0.0, 1.0), H[:0], horizon=1)
        safe.prune()
    raise budget.error()
