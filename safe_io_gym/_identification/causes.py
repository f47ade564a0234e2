"""What is behind a large prediction error, where the log shows it."""

from typing import Literal, NamedTuple

import numpy as np

from safe_io_gym._base.arrays import Array, Indices
from safe_io_gym._base.tolerances import ROUND_OFF
from safe_io_gym._data.windows import past_windows, shifted
from safe_io_gym._identification.identify import Fit, Identifier
from safe_io_gym._identification.lengths import is_typical
from safe_io_gym._identification.regression import regress

_ROWS = 5_000  # windows that a test looks at
_WINDOWS = (1, 2, 4, 8)  # and their lengths
_LOAD_GAIN = 0.5  # the share of the error that may be left once each episode has its own offset
_CURVED_GAIN = 0.8  # the same, once products of the signals are regressors too
_MOST_PRODUCTS = 300
_FEWEST = 300  # windows; with fewer, products can help by chance
_CREEP = 0.3  # of its range: the most that an angle moves in a step, but where it wraps
_SLIGHT = 3e-3  # a scaled error that needs no explaining
_STUCK = 0.01  # the share of its rows for which a saturating output has one extreme value
_PERSISTENT = 1.6  # the energy of an error over five steps, of which sensor noise has about 1


class Cause(NamedTuple):
    """A finding, and its cause and cure in words."""

    kind: Literal["wrap", "load", "nonlinear", "missing input"]
    text: str


def _windows(identifier: Identifier, fit: Fit) -> tuple[Indices, Array, Array]:
    m = identifier.limits.m
    ends = fit.ends[:: 1 + len(fit.ends) // _ROWS]
    X = past_windows(identifier.samples, m, ends, fit.t_ini)
    return ends, X, identifier.samples[ends, m:] * ~identifier.limits.disturbed


def _rms(X: Array, Y: Array) -> Array:
    """Return each output's left-out error."""
    everything = np.ones(X.shape[1], dtype=bool)
    errors = regress(X, Y, np.abs(X).max(axis=0), np.abs(Y).max(axis=0), everything).errors
    return np.asarray(np.sqrt(np.mean(errors**2, axis=0)))


def _load(identifier: Identifier, fits: list[Fit], least: Array) -> int | None:
    """Return an output that one predictor fits far better if each episode has its own offset."""
    for fit in fits:
        ends, X, Y = _windows(identifier, fit)
        episodes = np.searchsorted(identifier.starts, ends, "right")
        _, run, counts = np.unique(episodes, return_inverse=True, return_counts=True)
        if not 1 < len(counts) < len(ends) / 10:
            return None
        X, Y = (
            x - (np.add.reduceat(x, np.cumsum(counts) - counts) / counts[:, None])[run]
            for x in (X, Y)
        )
        within = _rms(X, Y)
        found = (within < _LOAD_GAIN * fit.rms) & (within < least + fit.rounding)
        if (found & (fit.rms > fit.rounding)).any():
            return int(np.argmax(found))
    return None


def curvature(identifier: Identifier, fit: Fit) -> Array:
    """Return the share of each output's error that is left once nonlinear terms are added."""
    ends, X, Y = _windows(identifier, fit)
    last = identifier.samples[ends - 1]
    older = [last - identifier.samples[ends - lag] for lag in range(2, min(fit.t_ini, 4) + 1)]
    signals = np.hstack([last, *older])
    signals = np.tanh((signals - signals.mean(axis=0)) / (2 * signals.std(axis=0) + ROUND_OFF))
    second, first = np.tril_indices(signals.shape[1])
    newest = signals[:, : last.shape[1]]
    odd = (newest[:, :, None] * newest[:, None] ** 2).reshape(len(ends), -1)  # of a symmetric plant
    mixed = odd[:, ~np.eye(last.shape[1], dtype=bool).ravel()]
    terms = np.hstack([newest**3, signals[:, first] * signals[:, second], mixed])
    terms = terms[:, : min(_MOST_PRODUCTS, len(ends) // 10)]
    return np.asarray((_rms(np.hstack([X, terms]), Y) + fit.rounding) / (_rms(X, Y) + fit.rounding))


def _persistence(fit: Fit, m: int, output: int) -> float:
    """Return the energy with which one error of an output lives on in the next predictions."""
    y = np.eye(1, len(fit.rms), output)
    xi = np.zeros((1, fit.R.shape[1]))
    energy = 0.0
    for _ in range(5):
        energy += float(y[0, output] ** 2)
        xi = shifted(xi, np.zeros((1, m)), y)
        y = xi @ fit.R.T
    return energy


def _saturation(identifier: Identifier) -> str | None:
    """Say which output sticks at its highest or lowest value, if one does."""
    limits = identifier.limits
    for channel in limits.m + np.flatnonzero(~limits.disturbed):
        column = np.delete(identifier.samples[:, channel], identifier.starts)
        values, counts = np.unique(column, return_counts=True)
        for end, inner in ((-1, -2), (0, 1)) if len(values) > 2 else ():
            arrivals = np.sum((column[1:] == values[end]) & (column[:-1] != values[end]))
            if arrivals > 1 and counts[end] > max(_STUCK * len(column), 5 * counts[inner]):
                value = limits.scaling.centre[channel] + limits.scaling.scale[channel] * values[end]
                label = limits.scaling.labels[channel]
                return f"{label} saturates at {value:.4g} in {counts[end]} rows"
    return None


def wrapped_angle(identifier: Identifier) -> Cause | None:
    """Name an output that creeps up to one end of its range, and then jumps to the other."""
    scaling = identifier.limits.scaling
    for index, column in enumerate(identifier.samples[:, scaling.m :].T):
        steps = np.delete(np.diff(column), identifier.starts[1:] - 1) / (np.ptp(column) or 1.0)
        sizes = np.abs(steps)
        jumps = np.flatnonzero(sizes[1:] > 1 - _CREEP) + 1
        against = steps[jumps] * steps[jumps - 1] < 0
        smooth = np.sum(sizes > _CREEP) == len(jumps) and np.mean(sizes > 0) > 0.5
        if len(jumps) and smooth and against.mean() > 0.75:
            return Cause(
                "wrap",
                f"{scaling.y_labels[index]} jumps across its whole range {len(jumps)} time(s), as "
                "an angle does where it wraps; log it unwrapped, as by np.unwrap, or log its "
                "cosine and sine",
            )
    return None


def cause_of_error(identifier: Identifier) -> Cause | None:
    """Return what keeps a linear predictor from fitting this log, unless it looks like noise."""
    limits = identifier.limits
    labels = limits.scaling.y_labels
    fits = [x for x in identifier.fitted() if x.usable and is_typical(identifier, x.t_ini)]
    short = [fit for fit in fits if fit.t_ini in _WINDOWS]
    if (wrap := wrapped_angle(identifier)) or not short:
        return wrap
    best = min(fits, key=lambda fit: fit.rms.sum())
    if (output := _load(identifier, short, best.rms)) is not None:
        return Cause(
            "load",
            f"{labels[output]} has an offset that changes from one episode to the next, as from a "
            "load or a setpoint; hold that fixed, or fit a shield for each of its values",
        )
    for fit in () if best.exact or len(best.ends) < _FEWEST else short:
        if (left := curvature(identifier, fit)).min() < _CURVED_GAIN:
            return Cause(
                "nonlinear",
                "the plant is nonlinear: products of the signals explain "
                f"{100 * (1 - left.min() ** 2):.0f} % of the error of {labels[left.argmin()]}",
            )
    if best.worst.max() < _SLIGHT:
        return None
    if saturation := _saturation(identifier):
        return Cause("nonlinear", f"the plant is nonlinear: {saturation}")
    output = int(np.argmax(best.rms * limits.limited))
    if _persistence(best, limits.m, output) > _PERSISTENT:
        return Cause(
            "missing input",
            f"the errors of {labels[output]} stay in the plant, as sensor noise would not, so an "
            "input or a disturbance is missing from the log; log it too",
        )
    return None
