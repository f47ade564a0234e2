"""From a log to a predictor and a bound on its error, for one window length."""

from dataclasses import dataclass

import numpy as np

from safe_io_gym._base.arrays import Array, Indices
from safe_io_gym._data.dataset import Dataset, starts_of
from safe_io_gym._data.scaled_limits import ScaledLimits
from safe_io_gym._data.windows import past_windows, per_sample, window_ends, window_peaks
from safe_io_gym._identification.excitation import moving_together, unexcited_input
from safe_io_gym._identification.regression import (
    FLOAT32_ERROR,
    FLOAT64_ERROR,
    Regression,
    regress,
)

# Windows that go into a fit. The rest of a longer log only tests it, in chunks of this size.
_FITTED_ROWS = 20_000

# Windows up to this far out, where the limits are at 1, are the ones that matter.
_NEAR = 1.1
_LEAST_MOVE = 0.05  # among those, a channel that ever moves must do so by this share of its scale

# Rounding is allowed for as if readings were at least this large, so that a modest change of
# origin changes nothing.
_LEAST_SIZE = 4.0
_DOUBLE_ERROR = 2.0**-50  # of a float64 reading after a change of units: a few roundings


@dataclass(frozen=True, eq=False)
class Fit:
    """A predictor in scaled units, and what the log says of its error."""

    t_ini: int
    R: Array
    offset: Array
    worst: Array  # largest left-out error of each output
    rms: Array
    spread: Array  # of the outputs themselves
    rounding: Array  # error that float32 readings and actions can cause
    ends: Indices  # the windows on which the error was measured
    exact: bool
    enough: bool  # whether the windows suffice to trust the fit and its error
    unexcited: int | None
    same_row: tuple[int, int] | None  # an input and an output that move together within a row
    mean: Array  # of the windows
    whitener: Array  # `W` with `W' W = (X' X)⁺`, for the centred windows `X`

    def standard_errors(self, xi: Array) -> Array:
        """Return the standard error of the prediction, for each row of `xi` and each output."""
        return np.outer(np.linalg.norm((xi - self.mean) @ self.whitener.T, axis=1), self.rms)

    @property
    def usable(self) -> bool:
        """Whether the log determines this predictor."""
        return self.enough and self.unexcited is None


def windows_needed(parameters: int, m: int, *, exact: bool) -> int:
    """Return how many windows a fit needs: few if exact, else enough to estimate its error."""
    return parameters + m + 1 if exact else max(50, 4 * parameters)


class Identifier:
    """Fits predictors of any window length to one log."""

    def __init__(self, data: Dataset, limits: ScaledLimits) -> None:
        self.limits = limits
        self.starts = starts_of(data)
        raw = np.hstack([data.u, data.y])
        with np.errstate(over="ignore"):
            single = (raw == raw.astype(np.float32)).all(axis=0)
        # Rounding grows with the distance from the user's zero, by far less in a float64 channel.
        distance = np.abs(limits.scaling.centre / limits.scaling.scale)
        self._origin = distance * np.where(single, 1.0, _DOUBLE_ERROR / FLOAT32_ERROR)
        self._log_origin = distance * np.where(single, 1.0, _DOUBLE_ERROR / FLOAT64_ERROR)
        self.samples: Array = (raw - limits.scaling.centre) / limits.scaling.scale
        self._distance = limits.output_use(self.samples[:, limits.m :])  # 1 on a limit
        self.samples[:, limits.m :][:, limits.parameters] = 0.0  # no part of the plant
        self.data = data
        self._fits: dict[int, Fit | None] = {}

    def fit(self, t_ini: int) -> Fit | None:
        """Return the fit for this window, or None if the log has next to no such windows."""
        if t_ini not in self._fits:
            ends = window_ends(self.starts, len(self.samples), t_ini)
            few = len(ends) < windows_needed(self.limits.m * t_ini + 1, self.limits.m, exact=True)
            self._fits[t_ini] = None if few else self._best_fit(ends, t_ini)
        return self._fits[t_ini]

    def fitted(self) -> list[Fit]:
        """Return the fits made so far, shortest first."""
        return [fit for _, fit in sorted(self._fits.items()) if fit is not None]

    def _best_fit(self, ends: Indices, t_ini: int) -> Fit:
        """Fit all windows, unless those far outside the limits spoil the fit to the others."""
        whole = self._fit_on(ends, t_ini)
        distance = window_peaks(self._distance, t_ini)[ends]
        parameters = whole.R.shape[1] + 1
        count = max(int(np.sum(distance <= _NEAR)), 2 * parameters + 10)
        if whole.usable and (whole.worst <= whole.rounding).all():
            return whole
        order = np.argsort(distance, kind="stable")
        while count < len(ends):
            near = self._near_fit(np.sort(ends[order[:count]]), ends, t_ini)
            if near is not None and near.usable:
                chance = 1.3 + 10 * parameters / count  # fewer rows have smaller errors by luck
                worse = (whole.rms > chance * near.rms + near.rounding) | (
                    whole.worst > 1.5 * chance * near.worst + near.rounding
                )
                return near if worse.any() or not whole.usable else whole
            count *= 2
        return whole

    def _near_fit(self, near: Indices, ends: Indices, t_ini: int) -> Fit | None:
        """Fit the windows `near`, and all others that this fit expects to stay near the limits.

        Choosing windows by how they end would hide the very surprises that the bound is for. And
        windows in which the plant only rests give no fit, as they show nothing of it.
        """
        m = self.limits.m
        spread = np.minimum(np.ptp(self.samples, axis=0), 1.0)
        for lag in range(1, t_ini + 1):
            if (np.ptp(self.samples[near - lag], axis=0) < _LEAST_MOVE * spread).any():
                return None
        fit = self._fit_on(near, t_ini)
        starts_inside = ends[window_peaks(self._distance, t_ini - 1)[ends - 1] <= 1]
        others = starts_inside[~np.isin(starts_inside, near, kind="table")][:_FITTED_ROWS]
        predicted = past_windows(self.samples, m, others, t_ini) @ fit.R.T + fit.offset
        expected = others[self.limits.output_use(predicted) <= 1]
        return self._fit_on(np.sort(np.append(near, expected)), t_ini) if len(expected) else fit

    def _fit_on(self, ends: Indices, t_ini: int) -> Fit:
        m = self.limits.m
        fitted = ends
        others = ends[:0]
        if len(ends) > _FITTED_ROWS:
            shuffled = np.random.default_rng(0).permutation(ends)
            fitted = np.sort(shuffled[:_FITTED_ROWS])
            others = np.sort(shuffled[_FITTED_ROWS:])
        X = past_windows(self.samples, m, fitted, t_ini)
        now = self.samples[fitted]
        origin = self._log_origin
        x_size = np.abs(X).max(axis=0) + per_sample(origin, m, t_ini)
        y_size = np.abs(now[:, m:]).max(axis=0) + origin[m:]
        limited: Array = np.append(np.ones(m), self.limits.limited | self.limits.disturbed)
        Y = now[:, m:] * ~self.limits.disturbed  # a disturbance is predicted as mid-range
        fit = regress(X, Y, x_size, y_size, per_sample(limited, m, t_ini) > 0)
        size = np.maximum(1 + self._origin, _LEAST_SIZE)
        exact = bool(fit.exact.all())
        return Fit(
            t_ini,
            fit.R,
            fit.offset,
            worst=self._worst_error(fit, others, t_ini),
            rms=np.sqrt(np.mean(fit.errors**2, axis=0)),
            rounding=FLOAT32_ERROR * (size[m:] + np.abs(fit.R) @ per_sample(size, m, t_ini)),
            spread=Y.std(axis=0),
            ends=ends,
            exact=exact,
            enough=len(fitted) >= windows_needed(fit.rank, m, exact=exact),
            unexcited=unexcited_input(fit, now[:, :m], Y, self.limits.outputs.disturbances),
            same_row=moving_together(fit, now[:, :m]),
            mean=fit.mean,
            whitener=fit.whitener,
        )

    def _worst_error(self, fit: Regression, others: Indices, t_ini: int) -> Array:
        m = self.limits.m
        worst: Array = np.abs(fit.errors).max(axis=0)
        for first in range(0, len(others), _FITTED_ROWS):
            ends = others[first : first + _FITTED_ROWS]
            predicted = past_windows(self.samples, m, ends, t_ini) @ fit.R.T + fit.offset
            worst = np.maximum(worst, np.abs(self.samples[ends, m:] - predicted).max(axis=0))
        return np.asarray(worst * ~self.limits.disturbed)
