"""What every predictor offers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from safe_io_gym._base.arrays import Array, Mask, as_array, check_count
from safe_io_gym._base.errors import DataError
from safe_io_gym._base.saved import Saved, saved_array
from safe_io_gym._base.sizes import MAX_T_INI
from safe_io_gym._base.tolerances import ROUND_OFF
from safe_io_gym._data.scaled_limits import ScaledLimits
from safe_io_gym._data.window import Window
from safe_io_gym._data.windows import per_sample


class RestFinder(NamedTuple):
    """How the input of a resting plant is found from its outputs, by Newton's method.

    It starts at `first`. In each round, `drift` is how far the outputs are predicted to move in
    `leads` steps of that input, and the input changes by `(probe @ drift) @ move`. A weak steady
    gain would turn noise into a large input, so only those entries of `probe @ drift` count that
    are above `least` in the first round.
    """

    first: Array
    probe: Array
    move: Array
    least: Array
    rounds: int
    leads: int


@dataclass(frozen=True, eq=False)
class Predictor(ABC):
    """`y[t] = f(xi[t]) + w` with `|w| <= bound`, all in the units of `limits`.

    The extended state `xi[t]` is `[u[t-T..t-1], y[t-T..t-1]]`, oldest first, with `T = t_ini`.
    """

    limits: ScaledLimits
    t_ini: int
    bound: Array

    @abstractmethod
    def predict(self, xi: Array) -> Array:
        """Return `f` at each row of `xi`."""

    @property
    @abstractmethod
    def relevant(self) -> Mask:
        """The outputs that have a limit or help to predict one that has. Others may do anything."""

    @property
    @abstractmethod
    def rest_finder(self) -> RestFinder:
        """How the input of a resting plant follows from its outputs."""

    @abstractmethod
    def in_user_units(self) -> Any:
        """Return the predictor as users see it, with a `noise_bound`."""

    @cached_property
    def far_rounding(self) -> Array:
        """The share of its own size by which a reading far out on an open side may also be off."""
        return np.zeros(self.limits.p)

    @cached_property
    def window(self) -> Window:
        """Its extended states, in NumPy."""
        return Window(self.limits, self.t_ini)

    def _finder(self, gain: Array, rounds: int, leads: int, *, exact: bool) -> RestFinder:
        """Return the finder for `gain`, the slope of the drift in the input."""
        weights = self.relevant / self.bound
        first = np.clip(self.limits.scaling.scaled_u(np.zeros(self.limits.m)), *self.limits.u_box)
        U, strengths, Vt = np.linalg.svd(weights[:, None] * gain, full_matrices=False)
        acts = strengths > ROUND_OFF
        least = np.where(exact & (strengths > 1), -1.0, 1.0)[acts]
        move = Vt[acts] / strengths[acts, None]
        return RestFinder(first, U.T[acts] * weights, move, least, rounds, leads)

    @property
    def n(self) -> int:
        """The size of the extended state."""
        return self.limits.channels * self.t_ini

    @cached_property
    def u_slot(self) -> slice:
        """Where the newest input sits in an extended state."""
        return slice(self.limits.m * (self.t_ini - 1), self.limits.m * self.t_ini)

    def place(self, channel: int, lag: int) -> int:
        """Return where a channel's value at `t - lag` sits in `xi[t]`; inputs come first."""
        channels = self.repeat(np.arange(self.limits.channels, dtype=float))
        return int(np.flatnonzero(channels == channel)[-lag])

    def repeat(self, sample: Array) -> Array:
        """Return the extended state that holds `sample` throughout, or one for each row."""
        return per_sample(sample, self.limits.m, self.t_ini)

    @cached_property
    def state_units(self) -> tuple[Array, Array]:
        """The centre and the scale of an extended state."""
        return self.repeat(self.limits.scaling.centre), self.repeat(self.limits.scaling.scale)

    def state_from(self, u_past: ArrayLike, y_past: ArrayLike) -> Array:
        """Return the extended state that a user's past inputs and outputs end in."""
        t_ini = self.t_ini
        parts = []
        for name, past, size in (
            ("u_past", u_past, self.limits.m),
            ("y_past", y_past, self.limits.p),
        ):
            rows = as_array(name, past)
            if rows.size % size or rows.size < size * t_ini or rows.shape[1:] not in {(), (size,)}:
                raise DataError(
                    f"the start's {name} must have shape ({t_ini}, {size}), oldest first; "
                    f"got {rows.shape}"
                )
            parts.append(rows.ravel()[-size * t_ini :])
        return np.concatenate(parts)

    def state_rows(self, xi: ArrayLike) -> Array:
        """Check the shape of a user's state or batch of states, and return one in each row."""
        states = as_array("xi", xi)
        if states.ndim not in {1, 2} or states.shape[-1] != self.n:
            raise DataError(
                f"xi must have shape ({self.n},) or (batch, {self.n}): the last {self.t_ini} "
                f"inputs and then outputs, oldest first; got {states.shape}"
            )
        return states.reshape(-1, self.n)

    def scaled_states(self, xi: ArrayLike) -> Array:
        """Do `state_rows`, and scale them."""
        centre, scale = self.state_units
        rows = np.subtract(self.state_rows(xi), centre, order="C") / scale
        if not np.isfinite(rows).all():
            raise DataError("xi holds NaN or infinity; a Guard can bridge a missing reading")
        return np.asarray(rows)


def restored_basics(part: Saved) -> tuple[ScaledLimits, int, Array]:
    """Read the limits, window and bound that every saved predictor has."""
    limits = ScaledLimits.restored(part["frame"])
    t_ini = check_count("t_ini", part["t_ini"], limits.shortest_window, MAX_T_INI)
    bound = saved_array(part, "bound", limits.p)
    if bound.min() <= 0:
        raise ValueError("an error bound is impossible")
    return limits, t_ini, bound
