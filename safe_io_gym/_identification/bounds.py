"""The error bound: what the log measured, and an allowance for what it did not show."""

from functools import cached_property

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._data.scaled_limits import ScaledLimits
from safe_io_gym._data.windows import newest, padded
from safe_io_gym._identification.identify import Fit
from safe_io_gym._identification.model import LinearPredictor
from safe_io_gym._identification.probes import admissible_probes
from safe_io_gym._identification.regression import FLOAT64_ERROR
from safe_io_gym._identification.tube import Tube, central_equilibrium

# The bound is this many times the largest left-out error ...
_HEADROOM = 1.25
# ... and at least this many times their rms. A start at rest copies one noisy reading through
# the window, so its first errors are differences of two readings: up to 3.46 rms if uniform.
_START_SPREAD = 3.5

# Another window's predictor is a second opinion if its rms error is at most this many times ours.
_PEER = 1.1
_LONG_PEER = 1.3  # the same for a longer window, whose many coefficients cost it some accuracy
_LONGER = 10  # that window has up to twice our samples, and this many more

_CLEAR = 20.0  # outputs that move this many times their error show their dynamics plainly
_STANDARD_ERRORS = 4.0  # of a prediction, allowed for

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
    open_ended = (model.limits.open_ended[model.limits.m :] & model.relevant).any()
    cheap = _CHEAP_IF_OPEN_ENDED if open_ended else _CHEAP
    return model.bound * float(np.clip(cheap / max(tube.loss, FLOAT64_ERROR), *_WIDENING))


class Uncertainty:
    """How far the true plant may be from a fit, in states that the log need not have shown.

    Two things add to the errors that were measured. The coefficients are only estimates. And random
    inputs hide the error of too short a window, as its effects cancel, where a held input makes
    them add up; the predictors of other windows bring that out.
    """

    def __init__(self, limits: ScaledLimits, fits: list[Fit]) -> None:
        self._limits = limits
        self._fits = fits
        least = np.min([fit.rms + fit.rounding for fit in fits], 0)
        self._error = {fit.t_ini: float(np.mean((fit.rms + fit.rounding) / least)) for fit in fits}
        self._ranked = sorted(fits, key=lambda fit: self._error[fit.t_ini])
        self.t_ini = max(fit.t_ini for fit in fits)

    def holds_whole_state(self, fit: Fit) -> bool:
        """Say whether one sample plainly does, so longer windows add only collinear entries."""
        best = fit.t_ini == 1 and self._error[1] <= _PEER * self._error[self._ranked[0].t_ini]
        return best and len(self._fits) > 1 and bool((fit.spread >= _CLEAR * fit.rms).all())

    def rivals(self, fit: Fit) -> tuple[Fit | None, Fit | None]:
        """Return the best other fit and a much longer one, where they fit the log about as well."""
        if fit.exact or self.holds_whole_state(fit):
            return None, None
        error = self._error[fit.t_ini]
        best = [x for x in self._ranked if x is not fit][:1]
        longer = [
            x
            for x in self._fits
            if fit.t_ini < x.t_ini <= 2 * fit.t_ini + _LONGER
            and self._error[x.t_ini] <= _LONG_PEER * error
        ]
        best = [x for x in best if self._error[x.t_ini] <= _PEER * error]
        return best[0] if best else None, longer[-1] if longer else None

    def at(self, fit: Fit, states: Array) -> Array:
        """Return the most that each output may be off by, in states of `t_ini` samples."""

        def window(fit: Fit) -> Array:
            return newest(states, self._limits.m, self.t_ini, fit.t_ini)

        def distance(other: Fit) -> Array:
            return np.abs(window(other) @ other.R.T + other.offset - predicted)

        predicted = window(fit) @ fit.R.T + fit.offset
        best, longer = self.rivals(fit)
        errors = [_STANDARD_ERRORS * fit.standard_errors(window(fit))]
        if best:
            errors.append(distance(best))
        if longer:
            errors.append(
                distance(longer) + _STANDARD_ERRORS / 2 * longer.standard_errors(window(longer))
            )
        return np.asarray(np.max(errors, axis=(0, 1), initial=0.0))

    @cached_property
    def probes(self) -> Array:
        """States in full swing that stay near the limits, on the best fit that can rest inside."""
        for fit in self._ranked:
            R = padded(fit.R, self._limits.m, fit.t_ini, self.t_ini)
            model = LinearPredictor(self._limits, self.t_ini, fit.rms, R, fit.offset)
            if (centre := central_equilibrium(model, 0.0)) is not None:
                return admissible_probes(model.centred_on(centre)) + model.repeat(centre)
        return np.zeros((0, self._limits.channels * self.t_ini))
