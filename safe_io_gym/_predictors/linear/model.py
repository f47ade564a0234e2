"""The identified plant and its limits in scaled units: all that the set computations see."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from safe_io_gym._base.arrays import Array, Mask, check_count
from safe_io_gym._base.saved import Saved, plain, saved_array
from safe_io_gym._base.sizes import MAX_T_INI
from safe_io_gym._base.tolerances import ROUND_OFF
from safe_io_gym._data.scaling import Scaling
from safe_io_gym._predictors.hankel import per_channel
from safe_io_gym._predictors.interface import Predictor
from safe_io_gym._predictors.linear.matrices import UserPredictor, extended_dynamics
from safe_io_gym._predictors.linear.regression import FLOAT32_ERROR

# Beyond this, scaled, an output is nowhere near a limit, and larger than the bound allows for.
_FAR = 4.0
_FAR_ROUNDING = 16 * FLOAT32_ERROR  # of the reading, and of coefficients fitted to small ones


@dataclass(frozen=True, eq=False)
class LinearPredictor(Predictor):
    """`y = R xi + offset + w` with `|w| <= bound`."""

    R: Array
    offset: Array
    exact: bool = False  # whether `w` is only round-off

    def predict(self, xi: Array) -> Array:
        """See `Predictor.predict`."""
        return np.asarray(xi @ self.R.T + self.offset)

    def resting_state(self, y: Array) -> Array:
        """See `Predictor.resting_state`.

        The input that holds it there follows from the predictor. But a weak steady gain would turn
        noise into a large input, so with noise the input stays nearest zero if that explains `y`.
        """
        scaling, m = self.scaling, self.scaling.m
        low, high = (side[:m] for side in scaling.box)
        weights = self.relevant / self.bound
        gain = weights[:, None] * per_channel(self.R, m, self.t_ini)
        u = np.clip(-scaling.centre[:m] / scaling.scale[:m], low, high)
        missing = weights * (y - self.offset) - gain @ np.append(u, y)
        U, strengths, Vt = np.linalg.svd(gain[:, :m], full_matrices=False)
        needed = U.T @ missing
        seen = (self.exact & (strengths > 1)) | ((np.abs(needed) > 1) & (strengths > ROUND_OFF))
        u = u + Vt[seen].T @ (needed[seen] / strengths[seen])
        return self.repeat(np.append(np.clip(u, low, high), y))

    @cached_property
    def relevant(self) -> Mask:
        """See `Predictor.relevant`."""
        feeds = per_channel(np.abs(self.R), self.scaling.m, self.t_ini)[:, self.scaling.m :] > 0
        relevant = self.scaling.y_limits.limited
        for _ in range(self.scaling.p):
            relevant = relevant | feeds[relevant].any(axis=0)
        return relevant

    def allowed_error(self, predicted: Array) -> Array:
        """A reading that has run far out on an open side may also be off by its own rounding."""
        relative = _FAR_ROUNDING * (1 + np.abs(self.R).sum(axis=1))
        far = np.where(np.abs(predicted) > _FAR, np.abs(predicted), 0.0)
        return np.asarray(self.bound + relative * far)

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
        scaling, t_ini = (
            Scaling.restored(part["frame"]),
            check_count("t_ini", part["t_ini"], 1, MAX_T_INI),
        )
        R = saved_array(part, "R", scaling.p, len(scaling.scale) * t_ini)
        bound, offset = (saved_array(part, key, scaling.p) for key in ("bound", "offset"))
        if bound.min() <= 0:
            raise ValueError("an error bound is impossible")
        return cls(scaling, t_ini, bound, R, offset, bool(part["exact"]))
