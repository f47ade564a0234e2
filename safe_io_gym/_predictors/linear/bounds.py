"""The error bound: what the log measured, and an allowance for what it did not show."""

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._data.scaling import Scaling
from safe_io_gym._predictors.linear.identify import Fit
from safe_io_gym._predictors.linear.model import LinearPredictor
from safe_io_gym._predictors.linear.probes import probes
from safe_io_gym._predictors.linear.regression import FLOAT64_ERROR
from safe_io_gym._predictors.linear.tube import Tube, central_equilibrium

# The bound is this many times the largest left-out error ...
_HEADROOM = 1.25
# ... and at least this many times their rms. A start at rest copies one noisy reading through
# the window, so its first errors are differences of two readings: up to 3.46 rms if uniform.
_START_SPREAD = 3.5

# Another window's predictor is a second opinion if its rms error is at most this many times ours.
_PEER = 1.1

# An exact log's error is round-off, which grows when an agent drives the plant harder or further
# than the log did. Its bound is widened until it costs this share of the range, if it costs less.
_CHEAP = 1e-4
_CHEAP_IF_OPEN_ENDED = 2e-3
_WIDENING = (2.0, 1e3)


def measured_bound(fit: Fit, allowance: Array | float = 0.0) -> Array:
    """Return the bound that the left-out errors support. An allowance uses up the headroom."""
    largest = np.maximum(_HEADROOM * fit.worst, fit.worst + allowance)
    return np.maximum(largest, _START_SPREAD * fit.rms) + fit.rounding


def widened_bound(tube: Tube) -> Array:
    """Return the bound for an exact log, given the tube of its measured bound."""
    model = tube.model
    open_ended = (model.scaling.open_ended[model.scaling.m :] & model.relevant).any()
    cheap = _CHEAP_IF_OPEN_ENDED if open_ended else _CHEAP
    return model.bound * float(np.clip(cheap / max(tube.loss, FLOAT64_ERROR), *_WIDENING))


def _padded(fit: Fit, m: int, t_ini: int) -> Array:
    """Return `R` for a longer window, whose oldest samples it ignores."""
    parts = np.split(fit.R, [m * fit.t_ini], axis=1)
    extra = [(t_ini - fit.t_ini) * part.shape[1] // fit.t_ini for part in parts]
    return np.hstack([np.pad(x, ((0, 0), (k, 0))) for x, k in zip(parts, extra, strict=True)])


def allowances(scaling: Scaling, fits: list[Fit]) -> dict[int, Array]:
    """Return, by window, how far its predictor strays from the best other one in full swing.

    Random inputs hide the error of too short a window, as its effects cancel; an agent that holds
    an input makes them add up. Comparing predictors on such trajectories brings that out.
    """
    if len(fits) < 2:
        return {}
    t_ini, least = (
        max(fit.t_ini for fit in fits),
        np.min([fit.rms + fit.rounding for fit in fits], 0),
    )
    error = {fit.t_ini: float(np.mean((fit.rms + fit.rounding) / least)) for fit in fits}
    ranked = sorted(fits, key=lambda fit: error[fit.t_ini])
    best = LinearPredictor(
        scaling, t_ini, least, _padded(ranked[0], scaling.m, t_ini), ranked[0].offset
    )
    centre = central_equilibrium(best, 0.0)
    if centre is None:
        return {}
    states = probes(best.centred_on(centre)).reshape(-1, best.n) + best.repeat(centre)
    predicted = {f.t_ini: states @ _padded(f, scaling.m, t_ini).T + f.offset for f in fits}
    found = {}
    for fit in fits:
        peer = ranked[fit is ranked[0]].t_ini
        if error[peer] <= _PEER * error[fit.t_ini]:
            found[fit.t_ini] = np.abs(predicted[fit.t_ini] - predicted[peer]).max(axis=0)
    return found
