"""The identified plant and its limits in scaled units: all that the set computations see."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from safe_io_gym._base.arrays import Array, Mask
from safe_io_gym._base.saved import Saved, plain, saved_array
from safe_io_gym._predictors.hankel import per_channel
from safe_io_gym._predictors.interface import Predictor, RestFinder, restored_basics
from safe_io_gym._predictors.linear.matrices import UserPredictor, extended_dynamics
from safe_io_gym._predictors.linear.regression import FLOAT32_ERROR
from safe_io_gym._predictors.network import Network

_FAR_ROUNDING = 16 * FLOAT32_ERROR  # of the reading, and of coefficients fitted to small ones


@dataclass(frozen=True, eq=False)
class LinearPredictor(Predictor):
    """`y = R xi + offset + w` with `|w| <= bound`."""

    R: Array
    offset: Array
    exact: bool = False  # whether `w` is only round-off

    @cached_property
    def network(self) -> Network:
        """See `Predictor.network`."""
        return Network(np.ascontiguousarray(self.R.T), self.offset)

    @property
    def linear(self) -> "LinearPredictor":
        """See `Predictor.linear`."""
        return self

    @cached_property
    def rest_finder(self) -> RestFinder:
        """See `Predictor.rest_finder`."""
        gain = per_channel(self.R, self.scaling.m, self.t_ini)[:, : self.scaling.m]
        return self._finder(gain, 1, 1, exact=self.exact)

    @cached_property
    def relevant(self) -> Mask:
        """See `Predictor.relevant`."""
        feeds = per_channel(np.abs(self.R), self.scaling.m, self.t_ini)[:, self.scaling.m :] > 0
        relevant = self.scaling.y_limits.limited | self.scaling.disturbed
        for _ in range(self.scaling.p):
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
        (A, _, _), p = self.dynamics, self.scaling.p
        shift, blocks = A.copy(), [A[-p:]]
        shift[-p:] = 0.0
        for _ in range(self.t_ini - 1):
            blocks.append(blocks[-1] @ shift)
        to_state = np.vstack(blocks)
        companion = np.eye(len(to_state), k=p)
        companion[:, :p] = to_state[:, -p:]
        return companion, to_state

    def at_lag(self, rows: Array, lag: int = 1) -> Array:
        """Turn rows on a sample `[u, y]` into rows on `xi[t]` that read the sample `t - lag`."""
        m = self.scaling.m
        slot = np.eye(1, self.t_ini, self.t_ini - lag)
        return np.hstack([np.kron(slot, rows[:, :m]), np.kron(slot, rows[:, m:])])

    def at_every_lag(self, rows: Array) -> Array:
        """Stack `at_lag` over the window, newest first. On the limits, this is the paper's Xi."""
        return np.vstack([self.at_lag(rows, lag) for lag in range(1, self.t_ini + 1)])

    def slew_rows(self, lag: int = 1) -> Array:
        """Return the rows on `xi[t]` that are at most 1 if `u[t-lag]` kept its slew limits."""
        if self.scaling.slew is None or lag >= self.t_ini:
            return np.zeros((0, self.n))
        inputs = np.eye(self.scaling.m, len(self.scaling.scale))
        rows = np.vstack([inputs / side[:, None] for side in self.scaling.slew])
        return self.at_lag(rows, lag) - self.at_lag(rows, lag + 1)

    def every_slew_row(self) -> Array:
        """Stack `slew_rows` over the window."""
        return np.vstack([self.slew_rows(lag) for lag in range(1, self.t_ini + 1)])

    @cached_property
    def equilibria(self) -> tuple[Array, Array]:
        """`x0, N` such that the samples `x0 + N theta` are the ones that repeat for ever."""
        m, p = self.scaling.m, self.scaling.p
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
        scaling = replace(self.scaling, centre=self.scaling.centre + self.scaling.scale * sample)
        offset = self.offset + self.R @ self.repeat(sample) - sample[scaling.m :]
        return replace(self, scaling=scaling, offset=offset)

    def in_user_units(self) -> UserPredictor:
        """Return the predictor as users see it."""
        centre, scale, m = self.scaling.centre, self.scaling.scale, self.scaling.m
        R = scale[m:, None] * self.R / self.repeat(scale)
        offset = centre[m:] + scale[m:] * self.offset - R @ self.repeat(centre)
        return UserPredictor(R, offset, scale[m:] * self.bound, self.t_ini)

    def saved(self) -> Saved:
        """Return the `model` of a shield file."""
        values = plain(t_ini=self.t_ini, R=self.R, offset=self.offset, bound=self.bound)
        return {"frame": self.scaling.saved(), **values, "exact": self.exact}

    @classmethod
    def restored(cls, part: Saved) -> "LinearPredictor":
        """Read what `saved` gave."""
        scaling, t_ini, bound = restored_basics(part)
        R = saved_array(part, "R", scaling.p, len(scaling.scale) * t_ini)
        return cls(
            scaling, t_ini, bound, R, saved_array(part, "offset", scaling.p), bool(part["exact"])
        )
