"""The search for the nearest input whose roll-out keeps a margin. core.c has the same steps."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from safe_io_gym._base.arrays import Array, Indices, Mask
from safe_io_gym._base.tolerances import FEASIBLE
from safe_io_gym._safe_sets.backup.rollout import Backup

_CUTS = 2  # times that the margins are linearised, where there are several inputs
_NUDGE = 0.02  # of an input, for those slopes
_SWEEPS = 20  # of alternating projections onto the linearised limits
_NARROWINGS = 7  # of the line between an input that passes and one that fails
_CLOSE = 2e-3  # a margin this near the floor ends the search


class Tried(NamedTuple):
    """Inputs, and what their roll-outs gave."""

    u: Array
    h: Array
    margins: Array
    covered: Mask

    def take(self, rows: Indices, other: "Tried", keep: Mask) -> None:
        """Replace `rows` by those of `other`, where they are to be kept."""
        for ours, theirs in zip(self, other, strict=True):
            ours[rows[keep]] = theirs[keep]


def tried(backup: Backup, xi: Array, u: Array) -> Tried:
    """Roll out from each next state with `u` as its newest input."""
    xi = xi.copy()
    xi[:, backup.model.u_slot] = u
    margins, covered = backup.roll_out(xi)
    return Tried(u, margins.min(axis=1) if margins.size else np.ones(len(xi)), margins, covered)


def _cut(backup: Backup, xi: Array, wish: Array, floor: Array, u: Array, margins: Array) -> Array:
    """Return the inputs nearest `wish` at which the margins, linearised at `u`, are `floor`."""
    (count, m), (low, high) = u.shape, backup.model.input_range(xi)
    steps = np.where(u > 0, -_NUDGE, _NUDGE)
    probes = (u[:, None] + steps[:, None] * np.eye(m)).reshape(-1, m)
    moved = tried(backup, np.repeat(xi, m, axis=0), probes).margins.reshape(count, m, -1)
    J = ((moved - margins[:, None]) / steps[:, :, None]).transpose(2, 0, 1)
    need = floor + _CLOSE / 2 - margins.T + (J * u).sum(axis=2)
    free, weights = wish.copy(), np.zeros_like(need)
    for _ in range(_SWEEPS):
        for rows, needed, weight in zip(J, need, weights, strict=True):
            short = needed - (rows * np.minimum(np.maximum(free, low), high)).sum(axis=1)
            change = np.maximum(short / ((rows**2).sum(axis=1) + FEASIBLE), -weight)
            weight += change
            free += change[:, None] * rows
    return backup.inputs.admissible(xi, free)


def along_a_line(backup: Backup, xi: Array, wish: Array, floor: Array) -> Tried:
    """Return the proposal if it passes; else an input near it that does; else the backup's."""
    result = tried(backup, xi, backup.inputs.admissible(xi, wish))
    failed = np.flatnonzero(~(result.h >= floor))
    if not len(failed):
        return result
    xi, wish, bad = xi[failed], wish[failed], Tried._make(x[failed] for x in result)
    good = tried(backup, xi, backup.action(xi))
    floor = np.minimum(floor[failed], good.h)
    no_worse = (good.h >= 0) & (bad.h >= floor)
    searching = (good.h >= 0) & ~no_worse
    good.take(np.arange(len(xi)), bad, no_worse)

    def attempt(rows: Indices, u: Array) -> Indices:
        """Try inputs, keep each as the good or the bad end, and return the rows that failed."""
        trial = tried(backup, xi[rows], u)
        passed = trial.h >= floor[rows]
        good.take(rows, trial, passed)
        bad.take(rows, trial, ~passed)
        return rows[~passed]

    rows = np.flatnonzero(searching)
    for _ in range(_CUTS * (wish.shape[1] > 1)):
        if len(rows):
            rows = attempt(
                rows,
                _cut(backup, xi[rows], wish[rows], floor[rows], bad.u[rows], bad.margins[rows]),
            )
    for turn in range(_NARROWINGS):
        rows = np.flatnonzero(searching & (good.h - floor > _CLOSE))
        if not len(rows):
            break
        share = (good.h - floor - _CLOSE / 2)[rows] / (good.h - bad.h)[rows]
        share = (
            np.clip(share, 0.25, 0.75) if turn % 2 else share
        )  # the margin can be far from linear
        attempt(rows, good.u[rows] + share[:, None] * (bad.u - good.u)[rows])
    result.take(failed, good, np.ones(len(failed), dtype=bool))
    return result


def passing_choices(
    backup: Backup, xi: Array, floor: Array, permitted: Mask | None, h_of: Callable[[Array], Array]
) -> Mask:
    """Mark the choices that keep the floor, or else the best; the backup's wins a tie outside."""
    inputs, count = backup.inputs, len(xi)
    states = np.repeat(xi, len(inputs.choices), axis=0)
    states[:, backup.model.u_slot] = np.tile(inputs.choices, (count, 1))
    from_backup = inputs.distances(xi, backup.action(xi))
    allowed = np.isfinite(from_backup) & (True if permitted is None else permitted)
    h = np.where(allowed, h_of(states).reshape(count, len(inputs.choices)), -np.inf)
    best, fallback = h.max(axis=1), from_backup.argmin(axis=1)
    fallback = np.where(h[np.arange(count), fallback] >= best - _CLOSE, fallback, h.argmax(axis=1))
    only = np.arange(h.shape[1]) == fallback[:, None]
    return np.asarray(np.where(best[:, None] >= 0, h >= np.minimum(floor, best)[:, None], only))


def most_roll_outs(m: int) -> int:
    """Return the most roll-outs that `along_a_line` takes for one state."""
    return 2 + _CUTS * (m > 1) * (m + 1) + _NARROWINGS


def most_sweeping(m: int, faces: int) -> int:
    """Return the most multiplications and additions of its projections."""
    return _CUTS * (_SWEEPS + 1) * faces * (8 * m + 5)
