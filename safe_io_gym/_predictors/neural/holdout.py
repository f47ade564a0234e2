"""A log split into folds, on which predictors are fitted and then judged over several steps."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from safe_io_gym._base.arrays import Array, Indices, Mask
from safe_io_gym._base.tolerances import FEASIBLE, ROUND_OFF
from safe_io_gym._data.scaling import Scaling, limit_rows
from safe_io_gym._predictors.hankel import past_windows, shifted, window_ends, window_peaks
from safe_io_gym._predictors.interface import READABLE
from safe_io_gym._predictors.linear.regression import FLOAT32_ERROR
from safe_io_gym._predictors.network import Network

_FOLDS, _BLOCKS = 5, 25  # a fold is every fifth block, so that each has all parts of the log
_MOST_WINDOWS = 40_000
_NEAR = 1.1  # errors matter up to this far out, where the limits are at 1
_FADING = (
    20,
    6,
)  # the powers with which a window's weight falls as it starts, or ends, beyond that
_ENOUGH_NEAR = 0.05  # share of the windows; with fewer, "near" reaches further
_REWEIGHTINGS = 5
JOLT = 5.0  # an error this many times the median one is a jolt, as from a wall
CAUTION = (
    10.0  # the weight of a jolt towards a limit: in doubt, a network expects the worse outcome
)
_CLEAR = 0.5  # outputs are well clear of the limits up to this far out
_WORST = 0.5  # a larger error counts as this in a score, so that jolts do not decide it
_BINS, _RAREST = 12, 15.0  # of an output's range, and the most that a rare one is weighted up
_STARTS = 600  # of multi-step predictions
LEADS = 10  # steps of each


class Windows(NamedTuple):
    """Windows of one length. `near` ones start near the limits, and others weigh less."""

    t_ini: int
    ends: Indices
    X: Array
    Y: Array
    weights: Array
    near: Mask
    danger: Array  # 1 or -1 where an output ends far along the way to a limit above or below
    fold: Indices

    def where(self, keep: Mask) -> "Windows":
        """Return some of them."""
        return Windows._make([self.t_ini, *(column[keep] for column in self[1:])])


def least_squares(X: Array, Y: Array, weights: Array, ridge: float = 0.0) -> Network:
    """Return the weighted affine fit. `ridge` is relative to each column's own spread."""
    mean, middle = weights @ X / weights.sum(), weights @ Y / weights.sum()
    root = np.sqrt(weights / weights.sum())[:, None]
    X, Y = root * (X - mean), root * (Y - middle)
    spread = np.linalg.norm(X, axis=0) + FEASIBLE
    X = X / spread
    A = np.linalg.solve(X.T @ X + max(ridge, 1e-13) * np.eye(X.shape[1]), X.T @ Y) / spread[:, None]
    return Network(A, middle - mean @ A)


def robust_fit(
    X: Array,
    windows: Windows,
    ridge: float = 0.0,
    caution: float = 0.0,
    slight: float = FLOAT32_ERROR,
) -> Network:
    """Return the affine fit to the outputs. Jolts weigh less, but for `caution` towards a limit.

    No error that is `slight` is a jolt.
    """
    weights = windows.weights
    for _ in range(_REWEIGHTINGS):
        f = least_squares(X, windows.Y, weights, ridge)
        signed = windows.Y - f(X)
        errors = np.abs(signed)
        usual = (
            np.median(errors[windows.weights >= np.median(windows.weights[windows.near])], axis=0)
            if windows.near.any()
            else errors.mean(axis=0)
        )
        size = np.maximum(errors / (JOLT * usual + slight), 1.0)
        feared = ((size > 1) & (signed * windows.danger > 0)).any(axis=1)
        weights = windows.weights * (1 + caution * feared) / size.max(axis=1) ** 1.5
    return f


def rarity(windows: Windows) -> Array:
    """Return factors that give seldom logged readings more say, among those near the limits."""
    factors = np.ones(windows.near.sum())
    for column in windows.X[windows.near, -windows.Y.shape[1] :].T if len(factors) else ():
        bins = ((column - column.min()) / (np.ptp(column) + FEASIBLE) * _BINS).astype(int)
        factors = np.maximum(factors, len(column) / _BINS / np.bincount(bins)[bins])
    result = np.ones(len(windows.near))
    result[windows.near] = np.minimum(factors, _RAREST)
    return result


def linear_fit(windows: Windows) -> Network:
    """Return the linear predictor of these windows."""
    return robust_fit(windows.X, windows)


class Holdout:
    """One scaled log."""

    def __init__(self, samples: Array, starts: Indices, scaling: Scaling) -> None:
        self.samples, self.starts, self.scaling = samples, starts, scaling
        use = scaling.output_use(samples[:, scaling.m :])
        self._distance = use / max(_NEAR, float(np.quantile(use, _ENOUGH_NEAR)))

    def windows(self, t_ini: int) -> Windows:
        """Return the windows of this length."""
        m, ends = self.scaling.m, window_ends(self.starts, len(self.samples), t_ini)
        if len(ends) > _MOST_WINDOWS:  # whole stretches, as errors are followed through time
            stretch = np.arange(len(ends)) // (_MOST_WINDOWS // _BLOCKS // 8)
            ends = ends[stretch % -(-len(ends) // _MOST_WINDOWS) == 0]
        # No step is certified just after a violation, so two rows count at the least.
        lags = np.where(np.isin(ends - 1, self.starts), 0.0, self._distance[ends - 2])
        start = np.maximum(window_peaks(self._distance, t_ini - 1)[ends - 1], np.maximum(lags, 1.0))
        end = np.maximum(self._distance[ends], 1.0)
        weights = np.maximum(start ** -_FADING[0] * end ** -_FADING[1], ROUND_OFF)
        fold = (ends * _BLOCKS // len(self.samples) + _FOLDS // 2 + 1) % _FOLDS
        Y = self.samples[ends, m:] * ~self.scaling.disturbed
        C = limit_rows(self.scaling)
        danger = np.sign((Y @ C.T > _CLEAR) @ C)
        return Windows(
            t_ini,
            ends,
            past_windows(self.samples, m, ends, t_ini),
            Y,
            weights,
            start == 1,
            danger,
            fold,
        )

    def cross_validated(self, windows: Windows) -> Array:
        """Return each window's error under the linear fit to the other folds."""
        errors = np.zeros_like(windows.Y)
        for fold in range(_FOLDS):
            held, rest = windows.fold == fold, windows.where(windows.fold != fold)
            errors[held] = windows.Y[held] - linear_fit(rest)(windows.X[held])
        return errors

    def matters(self, windows: Windows, predicted: Array) -> Mask:
        """Mark the windows that start near the limits, and are predicted to stay there."""
        near = windows.near
        staying = near & (self.scaling.output_use(predicted) <= _NEAR)
        return np.asarray(staying if staying.any() else near)

    def errors_ahead(self, f: Network, held: Windows, leads: int = LEADS) -> Iterator[Array]:
        """Yield, for each step ahead, the errors of the limited outputs under the logged inputs."""
        scaling, m, rows = self.scaling, self.scaling.m, len(self.samples)
        near = held.where(held.near)
        step, shown = 1 + len(near.ends) // _STARTS, scaling.y_limits.limited
        xi, t = near.X[::step], near.ends[::step]
        stop = np.append(self.starts, rows)[np.searchsorted(self.starts, t, "right")]
        for _ in range(leads):
            going = (t < stop) & (self._distance[np.minimum(t, rows - 1)] <= 1)
            if not going.any():
                return
            xi, t, stop = xi[going], t[going], stop[going]
            y = np.where(
                scaling.disturbed, self.samples[t, m:], np.clip(f(xi), -READABLE, READABLE)
            )
            yield np.minimum(np.abs(y - self.samples[t, m:]), 1.0)[
                :, shown if shown.any() else ~shown
            ]
            xi, t = shifted(xi, self.samples[t, :m], y), t + 1

    def score(self, f: Network, held: Windows, leads: int = LEADS) -> float:
        """Return the mean error of predictions over several steps."""
        errors = list(self.errors_ahead(f, held, leads))
        return float(np.minimum(np.concatenate(errors), _WORST).mean()) if errors else math.inf
