"""The rules of a guard, in NumPy. This is the specification of the compiled kernel."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, cast

import numpy as np

from safe_io_gym._base.arrays import Array, Mask
from safe_io_gym._base.errors import DataError
from safe_io_gym._base.tolerances import HUGE, READABLE, ROUND_OFF
from safe_io_gym._data.windows import shifted
from safe_io_gym._interfaces.filter import Filter
from safe_io_gym._invariant.filter import InvariantFilter
from safe_io_gym._runtime import table as at
from safe_io_gym._runtime.decision import Decision
from safe_io_gym._runtime.table import Columns, Rows


def check_actions(u: Array) -> None:
    """Refuse rows of actions that are not all finite."""
    if not np.isfinite(u).all():
        bad = u[~np.isfinite(u).all(axis=1)][0]
        raise DataError(f"the action {bad} holds NaN or infinity; check the policy for divergence")


def _reason(warming_up: Mask, distrusted: Mask, least_h: Array, covered: Mask) -> Any:
    """Return why steps are not certified. This is the whole rule, until the plant has moved."""
    reason = np.where(covered, at.CERTIFIED, at.UNLOGGED)
    reason = np.where(least_h >= 0, reason, at.OUTSIDE)
    return np.where(distrusted, at.SURPRISED, np.where(warming_up, at.WARMUP, reason))


def outcomes(part: Array) -> Array:
    """Return the outcome of each row's episode, which counts once it is inside the safe set."""
    inside = (part[:, at.H] >= 0) & (part[:, at.REASON] != at.WARMUP)
    return np.asarray(np.maximum(part[:, at.OUTCOME], inside * at.KEPT))


class NumpyBackend:
    """Works on some `rows` of a table. After a start, a step is `observe`, `decide` and `accept`.

    Actions and readings are in the user's units, and states are scaled.
    """

    name = "NumPy, without the compiled kernel"

    def __init__(self, filter: Filter) -> None:
        self.filter = filter
        self.columns = Columns(filter.predictor)
        self._model = filter.predictor
        self._limits = filter.predictor.limits

    def h(self, xi: Array) -> Array:
        """See `Filter.h`."""
        return self.filter.h(xi)

    def restart(self, table: Array, rows: Rows, xi: Array) -> None:
        """Begin episodes from their histories. The next readings are yet to be observed."""
        part = np.zeros((len(xi), self.columns.width))
        part[:, self.columns.xi] = part[:, self.columns.decided] = xi
        part[:, self.columns.predicted] = self._model.predict(xi)
        part[:, at.H] = self.h(xi)
        part[:, at.H_OUTPUT] = 1.0
        part[:, at.CAUTION] = table[rows, at.CAUTION]
        part[:, at.DECAY] = self.filter.settings.lambda_min
        never = np.zeros(len(xi), dtype=bool)
        part[:, at.REASON] = _reason(never, never, part[:, at.H], self.filter.covers(xi))
        table[rows] = part

    def start(self, table: Array, rows: Rows, y: Array, at_rest: bool) -> None:
        """Begin episodes from their first readings alone."""
        t_ini = self._model.t_ini
        scaled = self._limits.scaling.scaled_y(y)
        readable = np.abs(scaled) < READABLE
        xi = self._model.resting_state(np.where(readable, scaled, 0.0))
        self.restart(table, rows, xi)
        part = table[rows]
        if t_ini == 1 and (outside := part[:, at.H] < 0).any():
            # The made-up input is no part of the history, so judge the reading by its best input.
            best = xi[outside]
            ones = np.ones(len(best))
            h = self.filter.decide(best, 0 * best[:, self._model.u_slot], ones, 0 * ones).h
            self.restart(part, np.flatnonzero(outside), best)
            part[outside, at.H] = h
        made_up = ~readable.all(axis=1) | (not at_rest or t_ini == 1)
        part[:, at.WARMING_UP] = made_up * t_ini
        part[made_up & (t_ini > 1), at.REASON] = at.WARMUP
        table[rows] = part

    def observe(self, table: Array, rows: Rows, y: Array) -> bool:
        """Compare readings with their predictions, and move the windows on.

        A step that ends in a surprise or a violation loses its certificate. Say if any did.
        """
        part = table[rows]
        measured = self._limits.scaling.scaled_y(y)
        predicted = part[:, self.columns.predicted]
        readable = np.abs(measured) < READABLE
        foreseen = self.filter.foreseen_errors(part[:, self.columns.xi])
        expected = self._model.expects(predicted, measured, foreseen)
        wrong = ~(readable & (expected | (part[:, [at.WARMING_UP]] > 0)))
        surprised = wrong.any(axis=1)
        output = wrong[surprised].argmax(axis=1)
        errors = np.where(readable, np.abs(measured - predicted), -1.0)
        part[surprised, at.SURPRISE] = output
        part[surprised, at.ERROR] = errors[surprised, output]
        part[surprised, at.DISTRUST] = self._model.t_ini
        part[:, at.WARMING_UP] = np.maximum(part[:, at.WARMING_UP] - 1, 0)
        part[:, at.VIOLATED] = violated = self._limits.outputs.broken(y)
        certified = part[:, at.REASON] == at.CERTIFIED
        outcome = outcomes(part)
        part[:, at.OUTCOME] = np.where(violated & (outcome > 0), at.FAILED, outcome)
        part[certified & violated, at.REASON] = at.VIOLATION
        part[certified & surprised, at.REASON] = at.SURPRISED
        self._shift(part, np.where(readable, measured, np.clip(predicted, -READABLE, READABLE)))
        table[rows] = part
        return bool((surprised | violated).any())

    def _shift(self, part: Array, y: Array) -> None:
        part[:, self.columns.xi] = shifted(part[:, self.columns.xi], part[:, self._model.u_slot], y)

    def decide(
        self, table: Array, rows: Rows, u: Array, permitted: Mask | None, workspaces: Any
    ) -> None:
        """Ask the filter. A history does not move on until its verdict is accepted."""
        check_actions(u)
        part = table[rows]
        proposals = np.clip(self._limits.scaling.scaled_u(u), -HUGE, HUGE)
        own = None if workspaces is None else [workspaces[i] for i in np.arange(len(table))[rows]]
        verdicts = self.filter.decide(
            part[:, self.columns.xi], proposals, part[:, at.H], part[:, at.CAUTION], own, permitted
        )
        part[:, self.columns.proposal] = proposals
        part[:, at.NEXT_H :] = np.transpose(verdicts)
        table[rows] = part

    def solve(self, row: Array, workspace: Any) -> None:
        """Do `decide` by a QP solver, for a row that holds its proposal."""
        columns = self.columns
        solve = cast("InvariantFilter", self.filter).solve
        verdict = solve(
            row[columns.xi], row[columns.proposal], row.item(at.H), row.item(at.CAUTION), workspace
        )
        row[at.NEXT_H], row[at.NEXT_H_OUTPUT] = verdict
        row[at.COVERED] = 1.0

    def accept(self, table: Array, rows: Rows, u: Array) -> tuple[Array, bool]:
        """Take over the verdicts on `u`. Return the inputs, and whether any step is uncertified."""
        part = table[rows]
        xi = part[:, self.columns.xi]
        chosen = xi[:, self._model.u_slot]
        before = part[:, at.H]
        h = part[:, at.NEXT_H]
        lambda_min = self.filter.settings.lambda_min
        faster = h < (1 - lambda_min) * before - ROUND_OFF
        needed = 1 - np.maximum(h, 0.0) / np.maximum(before, ROUND_OFF)
        part[:, at.AGE] += 1
        part[:, at.DECAY] = np.where(faster, needed, lambda_min)
        part[:, at.CHANGED] = changed = (chosen != part[:, self.columns.proposal]).any(axis=1)
        part[:, at.REASON] = _reason(
            part[:, at.WARMING_UP] > 0,
            part[:, at.DISTRUST] > 0,
            np.minimum(before, h),
            part[:, at.COVERED] > 0,
        )
        part[:, at.H] = h
        part[:, at.H_OUTPUT] = part[:, at.NEXT_H_OUTPUT]
        part[:, at.DISTRUST] = np.maximum(part[:, at.DISTRUST] - 1, 0)
        part[:, self.columns.decided] = xi
        part[:, self.columns.predicted] = self._model.predict(xi)
        table[rows] = part
        applied = np.where(changed[:, None], self._limits.user_inputs(chosen), u)
        return applied, bool(part[:, at.REASON].any())

    # For a table of one row, a back end may have quicker ways than the parts above. Each of these
    # three may decline with None, and the caller then takes those parts. `solve` does `decide`
    # for a filter that needs a QP solver.

    def step(
        self, table: Array, u: object, y: object, solve: Callable[[], None]
    ) -> Decision | None:
        """Observe, decide and accept."""
        return None

    def act(self, table: Array, u: Array, bounds: Array, solve: Callable[[], None]) -> bool | None:
        """Decide and accept, and overwrite `u` within `bounds`. Return whether it is certified."""
        return None

    def sense(self, table: Array, y: Array) -> tuple[float, ...] | None:
        """Observe, and return the `REPORTED` slots."""
        return None

    def answer(self, xi: Array, u: Array, y: Array | None, caution: float) -> Decision:
        """Decide for rows of states in the user's units, which belong to no episode."""
        table = np.empty((len(xi), self.columns.width))
        table[:, at.CAUTION] = caution
        rows = slice(None)
        self.restart(table, rows, self._model.scaled_states(xi))
        if y is None:
            self._shift(table, table[:, self.columns.predicted])
        else:
            self.observe(table, rows, y)
        self.decide(table, rows, u, None, None)
        applied, _ = self.accept(table, rows, u)
        h, decay, changed, reason = table[:, [at.H, at.DECAY, at.CHANGED, at.REASON]].T
        return Decision(applied, h, decay, changed > 0, reason == at.CERTIFIED)

    def answer_in_threads(
        self, xi: Array, u: Array, y: Array | None, caution: float, threads: int
    ) -> Decision:
        """Do `answer` on as many parts at once."""

        def part(rows: Rows) -> Decision:
            return self.answer(xi[rows], u[rows], None if y is None else y[rows], caution)

        with ThreadPoolExecutor(threads) as pool:
            parts = pool.map(part, np.array_split(np.arange(len(xi)), min(threads, len(xi))))
            return Decision._make(map(np.concatenate, zip(*parts, strict=True)))
