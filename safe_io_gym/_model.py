"""The identified plant and its limits in scaled units: all that the set computations see."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from safe_io_gym._arrays import Array, Mask
from safe_io_gym._frame import Frame
from safe_io_gym._predictor import Predictor, extended_dynamics, per_channel, per_sample
from safe_io_gym._regression import FLOAT32_ERROR

# A scaled reading beyond this is treated as missing, like NaN: no solver could work with it.
READABLE = 1e9

# Beyond this, scaled, an output is nowhere near a limit, and larger than the bound allows for.
_FAR = 4.0
_FAR_ROUNDING = 16 * FLOAT32_ERROR  # of the reading, and of coefficients fitted to small ones


@dataclass(frozen=True, eq=False)
class Model:
    """`y = R xi + offset + w` with `|w| <= bound`, all scaled by `frame`."""

    frame: Frame
    t_ini: int
    R: Array
    offset: Array
    bound: Array
    exact: bool = False  # whether `w` is only round-off

    @property
    def n(self) -> int:
        """The size of the extended state."""
        return int(self.R.shape[1])

    @property
    def u_slot(self) -> slice:
        """Where the newest input sits in an extended state."""
        return slice(self.frame.m * (self.t_ini - 1), self.frame.m * self.t_ini)

    def repeat(self, sample: Array) -> Array:
        """Return the extended state that holds `sample` throughout."""
        return per_sample(sample, self.frame.m, self.t_ini)

    @cached_property
    def state_units(self) -> tuple[Array, Array]:
        """The centre and the scale of an extended state."""
        return self.repeat(self.frame.centre), self.repeat(self.frame.scale)

    @cached_property
    def relevant(self) -> Mask:
        """The outputs that have a limit or help to predict one that has. Others may do anything."""
        feeds = per_channel(np.abs(self.R), self.frame.m, self.t_ini)[:, self.frame.m :] > 0
        relevant = self.frame.y_limits.limited
        for _ in range(self.frame.p):
            relevant = relevant | feeds[relevant].any(axis=0)
        return relevant

    def expects(self, predicted: Array, measured: Array) -> Mask:
        """Say, for rows of outputs, which readings agree with their predictions.

        A reading that has run far out on an open side may also be off by its own rounding.
        """
        relative = _FAR_ROUNDING * (1 + np.abs(self.R).sum(axis=1))
        allowed = self.bound + relative * np.where(np.abs(predicted) > _FAR, np.abs(predicted), 0.0)
        close = (np.abs(measured - predicted) <= allowed) | ~self.relevant
        return np.asarray(close & (np.abs(measured) < READABLE))

    @cached_property
    def dynamics(self) -> tuple[Array, Array, Array]:
        """`A, B, E` of `xi' = A xi + B u + E w` for `|w| <= 1`, with irrelevant outputs at zero."""
        A, B, E = extended_dynamics(self.R * self.relevant[:, None], self.t_ini)
        return A, B, E * (self.bound * self.relevant)

    def at_lag(self, rows: Array, lag: int = 1) -> Array:
        """Turn rows on a sample `[u, y]` into rows on `xi[t]` that read the sample `t - lag`."""
        m = self.frame.m
        slot = np.eye(1, self.t_ini, self.t_ini - lag)
        return np.hstack([np.kron(slot, rows[:, :m]), np.kron(slot, rows[:, m:])])

    def at_every_lag(self, rows: Array) -> Array:
        """Stack `at_lag` over the window, newest first. On the limits, this is the paper's Xi."""
        return np.vstack([self.at_lag(rows, lag) for lag in range(1, self.t_ini + 1)])

    @cached_property
    def equilibria(self) -> tuple[Array, Array]:
        """`x0, N` such that the samples `x0 + N theta` are the ones that repeat for ever."""
        m, p = self.frame.m, self.frame.p
        gain = per_channel(self.R, m, self.t_ini) * self.relevant[:, None]
        balance = np.eye(p, m + p, m) - gain
        x0 = np.linalg.lstsq(balance, self.offset * self.relevant, rcond=None)[0]
        return x0.astype(np.float64), np.linalg.svd(balance)[2][p:].T

    @cached_property
    def resting_states(self) -> Array:
        """Maps `theta` to the extended state of that equilibrium, once the model is centred."""
        return np.column_stack([self.repeat(column) for column in self.equilibria[1].T])

    def centred_on(self, sample: Array) -> "Model":
        """Return the same model with its origin moved to `sample`."""
        frame = replace(self.frame, centre=self.frame.centre + self.frame.scale * sample)
        offset = self.offset + self.R @ self.repeat(sample) - sample[frame.m :]
        return replace(self, frame=frame, offset=offset)

    def in_user_units(self) -> Predictor:
        """Return the predictor as users see it."""
        centre, scale, m = self.frame.centre, self.frame.scale, self.frame.m
        R = scale[m:, None] * self.R / self.repeat(scale)
        offset = centre[m:] + scale[m:] * self.offset - R @ self.repeat(centre)
        return Predictor(R, offset, scale[m:] * self.bound, self.t_ini)
