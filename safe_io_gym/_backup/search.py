"""The search for the nearest input whose roll-out keeps a margin. search.c is its twin."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from safe_io_gym._backup.barrier import Barrier, RollOuts
from safe_io_gym._base.arrays import Array, Indices, Mask
from safe_io_gym._base.tolerances import FEASIBLE, HUGE

# The search's effort and precision. Saved shields keep their decisions only while these stay.
CUTS = 2  # times that several inputs' margins are linearised, or twice that
SWEEPS = 20  # of alternating projections onto the linearised limits
NARROWINGS = 7  # of the line between an input that passes and one that fails
_NUDGE = 0.02  # of an input, for the margins' slopes
_LEVEL = 0.3  # this far above the floor, a value makes `h` level off, so a secant takes it as 1
_CLOSE = 2e-3  # margins this near each other count as equal


def most_cuts(inputs: int, *, valued: bool) -> int:
    """Return the most cuts of a search. A network's margins curve, and so need more of them."""
    return CUTS * (inputs > 1) * (1 + valued)


def _cuts(barrier: Barrier, backup_passes: Mask) -> Indices:
    """Return each search's cuts. With a value, more than one seldom pays if the backup fails."""
    most = most_cuts(barrier.model.limits.m, valued=bool(barrier.value))
    return np.where(backup_passes | (not barrier.value), most, min(most, 1))


def _value_error(barrier: Barrier) -> float:
    """Return by how much the value may have made `h` wrong."""
    return barrier.reserve if barrier.value else 0.0


def _tolerance(barrier: Barrier) -> float:
    """Return how far above the floor a search may end. The reserve tells how exact `h` is."""
    return max(_CLOSE, barrier.reserve / 5)


def _acts_alone(barrier: Barrier, backups_h: Array, h: Array, floor: Array) -> Mask:
    """Mark where `h` has proved wrong, so that no input may pass for seeming as good as the backup.

    Either the floor shuts out the agent, or `h` falls below the reserve even under the backup.
    """
    sinking = backups_h < np.minimum(h - _CLOSE / 10, barrier.reserve)
    return (floor >= HUGE) | (bool(barrier.value) & sinking)


def _overwrite(target: RollOuts, rows: Indices, source: RollOuts, keep: Mask) -> None:
    """Replace `rows` of the target by the source's, where they are to be kept."""
    for ours, theirs in zip(target, source, strict=True):
        ours[rows[keep]] = theirs[keep]


def _cut(
    barrier: Barrier, xi: Array, proposal: Array, floor: Array, u: Array, margins: Array
) -> Array:
    """Return the inputs nearest `proposal` at which the margins, linearised at `u`, are `floor`.

    This is Hildreth's method on `J u >= need`.
    """
    count, m = u.shape
    low, high = barrier.model.input_range(xi)
    steps = np.where(u > 0, -_NUDGE, _NUDGE)
    nudged = (u[:, None] + steps[:, None] * np.eye(m)).reshape(-1, m)
    moved = barrier.roll_out(np.repeat(xi, m, axis=0), nudged).margins.reshape(count, m, -1)
    J = ((moved - margins[:, None]) / steps[:, :, None]).transpose(2, 0, 1)
    need = floor + _tolerance(barrier) / 2 - margins.T + (J * u).sum(axis=2)
    unclipped = proposal.copy()
    multipliers = np.zeros_like(need)
    for _ in range(SWEEPS):
        for rows, needed, multiplier in zip(J, need, multipliers, strict=True):
            short = needed - (rows * np.clip(unclipped, low, high)).sum(axis=1)
            change = np.maximum(short / ((rows**2).sum(axis=1) + FEASIBLE), -multiplier)
            multiplier += change
            unclipped += change[:, None] * rows
    return barrier.inputs.admissible(xi, unclipped)


def _is_nearer(u: Array, other: Array, proposal: Array) -> Mask:
    return np.asarray(((u - proposal) ** 2).sum(axis=1) < ((other - proposal) ** 2).sum(axis=1))


def _recover(barrier: Barrier, xi: Array, backup: RollOuts) -> None:
    """Where even the backup's `h` is negative, take a cut from its input if that does better.

    A backup that only brakes would otherwise stay outside. One with a value has learned to return.
    """
    rows = np.flatnonzero(backup.h < 0)
    if len(rows) and barrier.model.has_spreads and not barrier.value:
        u = backup.u[rows]
        floor = np.full(len(rows), barrier.reserve)
        trial = barrier.roll_out(
            xi[rows], _cut(barrier, xi[rows], u, floor, u, backup.margins[rows])
        )
        _overwrite(backup, rows, trial, trial.h > backup.h[rows] + FEASIBLE)


def _is_no_worse(barrier: Barrier, proposed: RollOuts, backup: RollOuts, floor: Array) -> Mask:
    """Mark the proposals that keep a `floor` which has been lowered to the backup's margins.

    A value's error can leave the backup at rest just below zero, and only the agent will move on.
    That is no excuse to spend the reserve in the first step, whichever limit has the least `h`.
    """
    error = _value_error(barrier)
    keeps_first = proposed.first >= np.clip(backup.first, 0.0, error)
    return np.asarray((backup.h >= -error) & (proposed.ahead >= floor) & keeps_first)


@dataclass(frozen=True, eq=False)
class _Bracket:
    """For each state, a `good` input whose margins keep the floor, and a `bad` one."""

    barrier: Barrier
    xi: Array
    floor: Array
    good: RollOuts
    bad: RollOuts

    def _attempt(self, rows: Indices, u: Array) -> Indices:
        """Try inputs, keep each as the good or the bad end, and return the rows that failed."""
        if not len(rows):
            return rows
        trial = self.barrier.roll_out(self.xi[rows], u)
        passed = trial.ahead >= self.floor[rows]
        _overwrite(self.good, rows, trial, passed)
        _overwrite(self.bad, rows, trial, ~passed)
        return rows[~passed]

    def project(self, proposal: Array, cuts: Indices) -> None:
        """Try cuts until one passes. With a value, stop at one that the good end beats."""
        rows = np.arange(len(proposal))
        turn = 0
        while len(rows := rows[cuts[rows] > turn]):
            problem = (self.xi, proposal, self.floor, self.bad.u, self.bad.margins)
            u = _cut(self.barrier, *(x[rows] for x in problem))
            useful = _is_nearer(u, self.good.u[rows], proposal[rows]) | (not self.barrier.value)
            rows = self._attempt(rows[useful], u[useful])
            turn += 1

    def narrow(self, searching: Mask) -> None:
        """Move the ends together by secants, until the good one is just above the floor."""
        good, bad = self.good, self.bad
        tolerance = _tolerance(self.barrier)
        for turn in range(NARROWINGS):
            above = good.ahead - self.floor
            rows = np.flatnonzero(searching & (above > tolerance))
            if not len(rows):
                break
            level = bool(self.barrier.value) & (above > _LEVEL)
            top = np.where(level, np.maximum(good.ahead, 1.0), good.ahead)
            share = (top - self.floor - tolerance / 2)[rows] / (top - bad.ahead)[rows]
            if turn % 2:  # the margin can be far from linear
                share = np.clip(share, 0.25, 0.75)
            self._attempt(rows, good.u[rows] + share[:, None] * (bad.u - good.u)[rows])


def _corrected(
    barrier: Barrier, xi: Array, proposal: Array, bad: RollOuts, h: Array, floor: Array
) -> RollOuts:
    """Return what acts in place of proposals whose roll-outs, `bad`, have missed the floor."""
    good = barrier.roll_out(xi, barrier.action(xi))
    free = ~_acts_alone(barrier, good.ahead, h, floor)
    cuts = _cuts(barrier, good.ahead >= floor)
    floor = np.minimum(floor, good.ahead)
    no_worse = free & _is_no_worse(barrier, bad, good, floor)
    searching = free & ~no_worse & (good.h >= 0) & (good.ahead >= _value_error(barrier))
    _overwrite(good, np.arange(len(xi)), bad, no_worse)
    bracket = _Bracket(barrier, xi, floor, good, bad)
    bracket.project(proposal, cuts * searching)
    bracket.narrow(searching)
    _recover(barrier, xi, good)
    return good


def along_a_line(barrier: Barrier, xi: Array, proposal: Array, h: Array, floor: Array) -> RollOuts:
    """Return the proposal if it passes; else an input near it that does; else the least bad."""
    result = barrier.roll_out(xi, barrier.inputs.admissible(xi, proposal))
    if len(rows := np.flatnonzero(~(result.h >= floor))):
        bad = RollOuts._make(x[rows] for x in result)
        good = _corrected(barrier, xi[rows], proposal[rows], bad, h[rows], floor[rows])
        _overwrite(result, rows, good, np.ones(len(rows), dtype=bool))
    return result


def passing_choices(
    barrier: Barrier,
    xi: Array,
    h: Array,
    floor: Array,
    permitted: Mask | None,
    h_of: Callable[[Array], Array],
) -> Mask:
    """Mark the choices that keep the floor, or else the best; the backup's wins a tie outside."""
    choices = barrier.inputs.choices
    states = np.repeat(xi, len(choices), axis=0)
    states[:, barrier.model.u_slot] = np.tile(choices, (len(xi), 1))
    from_backup = barrier.inputs.distances(xi, barrier.action(xi))
    allowed = np.isfinite(from_backup) & (True if permitted is None else permitted)
    after = np.where(allowed, h_of(states).reshape(allowed.shape), -np.inf)
    own = from_backup.argmin(axis=1)
    h_own = after[np.arange(len(xi)), own]
    best = after.max(axis=1)
    if barrier.value:  # below the floor, a better h may be only the value's error
        best = np.where((best < floor) & np.isfinite(h_own), h_own, best)
    least_bad = np.where(h_own >= best - _CLOSE, own, after.argmax(axis=1))
    only = np.arange(len(choices)) == least_bad[:, None]
    free = (best >= 0) & ~_acts_alone(barrier, best, h, floor)
    return np.asarray(np.where(free[:, None], after >= np.minimum(floor, best)[:, None], only))
