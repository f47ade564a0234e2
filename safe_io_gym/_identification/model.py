"""The identified plant and its limits in scaled units: all that the set computations see."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from safe_io_gym._base.arrays import Array, Mask
from safe_io_gym._base.saved import Saved, plain, saved_array
from safe_io_gym._data.windows import per_channel
from safe_io_gym._identification.matrices import UserPredictor, extended_dynamics
from safe_io_gym._identification.regression import FLOAT32_ERROR
from safe_io_gym._interfaces.predictor import Predictor, RestFinder, restored_basics

_FAR_ROUNDING = 16 * FLOAT32_ERROR  # of the reading, and of coefficients fitted to small ones


@dataclass(frozen=True, eq=False)
class LinearPredictor(Predictor):
    """`y = R xi + offset + w` with `|w| <= bound`."""

    R: Array
    offset: Array
    exact: bool = False  # whether `w` is only round-off

    def predict(self, xi: Array) -> Array:
        """See `Predictor.predict`."""
        return xi @ self.R.T + self.offset

    @cached_property
    def rest_finder(self) -> RestFinder:
        """See `Predictor.rest_finder`."""
        gain = per_channel(self.R, self.limits.m, self.t_ini)[:, : self.limits.m]
        return self._finder(gain, 1, 1, exact=self.exact)

    @cached_property
    def relevant(self) -> Mask:
        """See `Predictor.relevant`."""
        feeds = per_channel(np.abs(self.R), self.limits.m, self.t_ini)[:, self.limits.m :] > 0
        relevant = self.limits.limited | self.limits.disturbed
        for _ in range(self.limits.p):
            relevant = relevant | feeds[relevant].any(axis=0)
        return relevant

    @cached_property
    def far_rounding(self) -> Array:
        """See `Predictor.far_rounding`."""
        return np.asarray(_FAR_ROUNDING * (1 + np.abs(self.R).sum(axis=1)))

    @cached_property
    def dynamics(self) -> tuple[Array, Array, Array]:
        """`A, B, E` of `xi' = A xi + B u + E w` for `|w| <= 1`, with irrelevant outputs at zero."""
        A, B, E = extended_dynamics(self.R * self.relevant[:, None], self.t_ini)
        return A, B, E * (self.bound * self.relevant)

    @cached_property
    def observer_form(self) -> tuple[Array, Array]:
        """`A, O`: `x = O xi` is what the window adds to each of the next `t_ini` outputs.

        It follows `x' = A x + O B u + O E w`, and its first entries are the prediction.
        """
        A, _, _ = self.dynamics
        p = self.limits.p
        shift = A.copy()
        blocks = [A[-p:]]
        shift[-p:] = 0.0
        for _ in range(self.t_ini - 1):
            blocks.append(blocks[-1] @ shift)
        to_state = np.vstack(blocks)
        companion = np.eye(len(to_state), k=p)
        companion[:, :p] = to_state[:, -p:]
        return companion, to_state

    def at_lag(self, rows: Array, lag: int = 1) -> Array:
        """Turn rows on a sample `[u, y]` into rows on `xi[t]` that read the sample `t - lag`."""
        m = self.limits.m
        slot = np.eye(1, self.t_ini, self.t_ini - lag)
        return np.hstack([np.kron(slot, rows[:, :m]), np.kron(slot, rows[:, m:])])

    def at_every_lag(self, rows: Array) -> Array:
        """Stack `at_lag` over the window, newest first. On the limits, this is the paper's Xi."""
        return np.vstack([self.at_lag(rows, lag) for lag in range(1, self.t_ini + 1)])

    def du_rows(self, lag: int = 1) -> Array:
        """Return the rows on `xi[t]` that are at most 1 if `u[t-lag]` kept its du_limits."""
        if self.limits.du is None or lag >= self.t_ini:
            return np.zeros((0, self.n))
        inputs = np.eye(self.limits.m, self.limits.channels)
        rows = np.vstack([inputs / side[:, None] for side in self.limits.du])
        return self.at_lag(rows, lag) - self.at_lag(rows, lag + 1)

    def every_du_row(self) -> Array:
        """Stack `du_rows` over the window."""
        return np.vstack([self.du_rows(lag) for lag in range(1, self.t_ini + 1)])

    @cached_property
    def equilibria(self) -> tuple[Array, Array]:
        """`x0, N` such that the samples `x0 + N theta` are the ones that repeat for ever."""
        m, p = self.limits.m, self.limits.p
        gain = per_channel(self.R, m, self.t_ini) * self.relevant[:, None]
        balance = np.eye(p, m + p, m) - gain
        x0 = np.linalg.lstsq(balance, self.offset * self.relevant, rcond=None)[0]
        return x0.astype(np.float64), np.linalg.svd(balance)[2][p:].T

    @cached_property
    def resting_states(self) -> Array:
        """Maps `theta` to the extended state of that equilibrium, once the model is centred."""
        return np.column_stack([self.repeat(column) for column in self.equilibria[1].T])

    def centred_on(self, sample: Array) -> "LinearPredictor":
        """Return the same model with its origin moved to `sample`."""
        limits = self.limits.centred_on(sample)
        offset = self.offset + self.R @ self.repeat(sample) - sample[limits.m :]
        return replace(self, limits=limits, offset=offset)

    def in_user_units(self) -> UserPredictor:
        """Return the predictor as users see it."""
        centre = self.limits.scaling.centre
        scale = self.limits.scaling.scale
        m = self.limits.m
        R = scale[m:, None] * self.R / self.repeat(scale)
        offset = centre[m:] + scale[m:] * self.offset - R @ self.repeat(centre)
        return UserPredictor(R, offset, scale[m:] * self.bound, self.t_ini)

    def saved(self) -> Saved:
        """Return the `model` of a shield file."""
        values = plain(t_ini=self.t_ini, R=self.R, offset=self.offset, bound=self.bound)
        return {"frame": self.limits.saved(), **values, "exact": self.exact}

    @classmethod
    def restored(cls, part: Saved) -> "LinearPredictor":
        """Read what `saved` gave."""
        limits, t_ini, bound = restored_basics(part)
        R = saved_array(part, "R", limits.p, limits.channels * t_ini)
        return cls(
            limits, t_ini, bound, R, saved_array(part, "offset", limits.p), bool(part["exact"])
        )
