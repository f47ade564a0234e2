"""The search for the nearest input whose roll-out keeps a margin. search.c is its twin."""

from collections.abc import Callable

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


def cuts(inputs: int, *, valued: bool) -> int:
    """Return the most cuts of a search. A network's margins curve, and so need more of them."""
    return CUTS * (inputs > 1) * (1 + valued)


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


def along_a_line(barrier: Barrier, xi: Array, proposal: Array, h: Array, floor: Array) -> RollOuts:
    """Return the proposal if it passes; else an input near it that does; else the least bad."""
    result = barrier.roll_out(xi, barrier.inputs.admissible(xi, proposal))
    failed = np.flatnonzero(~(result.h >= floor))
    if not len(failed):
        return result
    xi = xi[failed]
    proposal = proposal[failed]
    bad = RollOuts._make(x[failed] for x in result)
    good = barrier.roll_out(xi, barrier.action(xi))
    free = ~_acts_alone(barrier, good.ahead, h[failed], floor[failed])
    # With a value, further cuts seldom pay if even the backup's input misses the floor.
    persistent = (good.ahead >= floor[failed]) | (not barrier.value)
    floor = np.minimum(floor[failed], good.ahead)
    # A value's error can leave the backup at rest just below zero, and only the agent will move on.
    # That is no excuse to spend the reserve in the first step, whichever limit has the least h.
    doubtful = barrier.reserve if barrier.value else 0.0
    keeps_first = bad.first >= np.clip(good.first, 0.0, doubtful)
    no_worse = free & (good.h >= -doubtful) & (bad.ahead >= floor) & keeps_first
    searching = free & (good.h >= 0) & (good.ahead >= doubtful) & ~no_worse
    _overwrite(good, np.arange(len(xi)), bad, no_worse)

    def attempt(rows: Indices, u: Array) -> Indices:
        """Try inputs, keep each as the good or the bad end, and return the rows that failed."""
        trial = barrier.roll_out(xi[rows], u)
        passed = trial.ahead >= floor[rows]
        _overwrite(good, rows, trial, passed)
        _overwrite(bad, rows, trial, ~passed)
        return rows[~passed]

    rows = np.flatnonzero(searching)
    for _ in range(cuts(proposal.shape[1], valued=bool(barrier.value))):
        if len(rows):
            u = _cut(barrier, *(x[rows] for x in (xi, proposal, floor, bad.u, bad.margins)))
            useful = _is_nearer(u, good.u[rows], proposal[rows]) | (not barrier.value)
            rows = attempt(rows[useful], u[useful]) if useful.any() else rows[useful]
            rows = rows[persistent[rows]]
    tolerance = _tolerance(barrier)
    for turn in range(NARROWINGS):
        rows = np.flatnonzero(searching & (good.ahead - floor > tolerance))
        if not len(rows):
            break
        level = bool(barrier.value) & (good.ahead - floor > _LEVEL)
        top = np.where(level, np.maximum(good.ahead, 1.0), good.ahead)
        share = (top - floor - tolerance / 2)[rows] / (top - bad.ahead)[rows]
        if turn % 2:  # the margin can be far from linear
            share = np.clip(share, 0.25, 0.75)
        attempt(rows, good.u[rows] + share[:, None] * (bad.u - good.u)[rows])
    _recover(barrier, xi, good)
    _overwrite(result, failed, good, np.ones(len(failed), dtype=bool))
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
