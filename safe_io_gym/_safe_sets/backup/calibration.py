"""What the log says of a backup's errors: the bound, the allowance, the horizon and the cover."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from safe_io_gym._base.arrays import Array, Mask
from safe_io_gym._base.tolerances import ROUND_OFF
from safe_io_gym._predictors.interface import READABLE
from safe_io_gym._predictors.neural.holdout import JOLT, Holdout
from safe_io_gym._predictors.neural.selection import Learned
from safe_io_gym._safe_sets.backup.policies import uses
from safe_io_gym._safe_sets.backup.rollout import Backup

EXCEEDED = 0.002  # the share of an output's held-out errors that may lie above the bound's base
_HEADROOM = 1.5  # the bound is this many times that base
_LEAST_ERROR = 1e-3  # scaled; the deviation of that floor, which stays inside the least bound
_LEAST_BOUND = 5e-3  # scaled; added to the bound and the allowance, for errors off the log

_QUANTILE = 0.99  # of the error some steps ahead, which the allowance covers
_RAMP_QUANTILE = 0.9  # of one error's effect, which each further step frees
_STEEP_STEPS, _LEAST_RAMP = 4, 2e-4  # the allowance grows by the least bound at first, then by this
_MOST_RAMP = 1.25  # times that error; added up without end, those would leave no set
_MOST_GROWTH = 0.25  # of the allowance, from the first step to the last
_COURSES = 1_500  # roll-outs on which those are measured

LONGEST = 120
_CREDIBLE = 0.25  # the median open-loop error up to which a prediction is of use

_PADDING = 0.1  # of a channel's logged range, by which the cover exceeds it
_UNSEEN = 0.5  # of the way from the log to a limit; what is left lets a refit widen it
_CURVE = 0.02  # scaled; how far a channel that seems linear may bend unseen


def error_bound(errors: Array) -> Array:
    """Return the monitor's bound. The worst error will not do, as walls and contacts are rare."""
    base = np.quantile(np.abs(errors), 1 - EXCEEDED, axis=0, method="higher")
    return np.asarray(_HEADROOM * base + _LEAST_BOUND)


def tamed(learned: Learned, rng: np.random.Generator) -> Array:
    """Return the held-out errors, with each jolt cut down unless it led towards a limit.

    A wall stops a plant far short of its prediction, and that endangers no limit. And a network
    errs more off the log than on it, so its errors are given a floor.
    """
    errors, usual = learned.errors, JOLT * np.median(np.abs(learned.errors), axis=0)
    usual = usual * ~learned.walled
    floor = rng.normal(0, _LEAST_ERROR * bool(learned.f.width), errors.shape) * errors.any(axis=0)
    return (
        np.where(errors * learned.held.danger > 0, errors, np.clip(errors, -usual, usual)) + floor
    )


def cover(samples: Array, learned: Learned, relevant: Mask) -> Array:
    """Return the range of each channel in which the predictor may be trusted.

    That is the logged range, but for a channel that acts linearly. A curve that hides within the
    errors grows with the square of the distance, so such a one holds further out.
    """
    low, high, error = (
        samples.min(axis=0),
        samples.max(axis=0),
        np.abs(learned.errors[:, relevant]).mean() if relevant.any() else 0.0,
    )
    stretch = (
        np.where(learned.curved, 1.0, max(math.sqrt(_CURVE / max(error, ROUND_OFF)), 1.0))
        + _PADDING
    )
    sides = (low + high) / 2 + np.outer([-1, 1], stretch * (high - low) / 2 + _LEAST_BOUND)
    sides[:, -len(relevant) :][:, ~relevant] = [[-READABLE], [READABLE]]
    return np.asarray(sides)


def unseen_share(y: Array, C: Array, curved: Mask) -> Array:
    """Return what to take off each limit that the log stopped just short of, as a careful one does.

    A network's error past its log is not measured, so the plant is kept near what was logged.
    """
    gap = np.clip(1 - (y @ C.T).max(axis=0), 0.0, _PADDING)
    return np.asarray(_UNSEEN * gap * (C[:, curved] != 0).any(axis=1))


def error_courses(
    errors: Array, count: int, steps: int, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield held-out errors for `count` roll-outs, each in the order in which they were logged."""
    first = rng.integers(len(errors), size=count)
    return (errors[(first + step) % len(errors)] for step in range(steps))


def credible_steps(holdout: Holdout, learned: Learned) -> int:
    """Return the longest horizon worth rolling out. Feedback about doubles that of an open loop."""
    for lead, errors in enumerate(holdout.errors_ahead(learned.f, learned.held, LONGEST // 2), 1):
        if np.median(errors.max(axis=1)) > _CREDIBLE:
            return 2 * lead + learned.windows.t_ini
    return LONGEST


def allowance(
    backup: Backup,
    starts: Array,
    errors: Array,
    horizons: tuple[int, int],
    rng: np.random.Generator,
) -> Array:
    """Return what to take off each limit's margin at each step of a roll-out.

    The held-out errors are fed into roll-outs under the backup, which reacts to them as it would on
    the plant. The allowance covers how far they move it, and it grows enough from step to step
    that a roll-out which passed will mostly pass again after the next error. Between the two
    `horizons`, it ends where the errors have grown too large for a roll-out to tell anything.
    """
    fewest, steps = horizons
    scaling, starts = backup.model.scaling, starts[rng.integers(len(starts), size=_COURSES)]
    nominal = uses(backup, starts, steps)
    safe = nominal.max(axis=(0, 2), initial=0.0) <= 1
    if safe.any():
        starts, nominal = starts[safe], nominal[:, safe]

    def moved(course: Iterable[Array]) -> Array:
        return uses(backup, starts, steps, course) - nominal

    at_once = _HEADROOM * np.quantile(
        errors @ backup.C.T, 1 - EXCEEDED, axis=0, method="higher"
    ).clip(0)
    drift = np.quantile(moved(error_courses(errors, len(starts), steps, rng)), _QUANTILE, axis=1)
    drift = np.maximum.accumulate(np.maximum(drift, at_once))
    ramp = np.quantile(
        np.abs(moved(error_courses(errors, len(starts), 1, rng))), _RAMP_QUANTILE, axis=1
    )
    total = np.maximum(drift, np.minimum(np.cumsum(ramp, axis=0), _MOST_RAMP * drift))
    telling = max(int(np.sum((total - total[0]).max(axis=1, initial=0.0) <= _MOST_GROWTH)), fewest)
    for push in np.eye(scaling.p)[list(scaling.disturbances)]:  # may take any course at all
        effects = [
            np.quantile(np.abs(moved([sign * push])), _RAMP_QUANTILE, axis=1) for sign in (-1, 1)
        ]
        total += np.cumsum(np.maximum(*effects), axis=0)
    lead = np.arange(1, steps + 1)[:, None]
    total += _LEAST_BOUND * np.minimum(lead, _STEEP_STEPS) + _LEAST_RAMP * lead
    return np.vstack([0 * total[:1], total[:telling]])
