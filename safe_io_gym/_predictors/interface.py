"""What every predictor offers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from safe_io_gym._base.arrays import Array, Mask, check_count
from safe_io_gym._base.saved import Saved, saved_array
from safe_io_gym._base.sizes import MAX_T_INI
from safe_io_gym._base.tolerances import ROUND_OFF
from safe_io_gym._data.scaling import Scaling
from safe_io_gym._predictors.hankel import per_sample, shifted
from safe_io_gym._predictors.network import Network

if TYPE_CHECKING:
    from safe_io_gym._predictors.linear.model import LinearPredictor

# A scaled reading beyond this is treated as missing, like NaN: no solver could work with it.
READABLE = 1e9

# Beyond this, scaled, an output is nowhere near a limit, and larger than the bound allows for.
_FAR = 4.0


def held(f: Network, xi: Array, u: Array, steps: int) -> Array:
    """Return the outputs after some steps under the input `u`."""
    y = f(xi)
    for _ in range(steps - 1):
        xi = shifted(xi, u, np.clip(y, -READABLE, READABLE))
        y = f(xi)
    return y


class RestFinder(NamedTuple):
    """From the input `first`, each round moves along the rows of `move` by `probe @ error`.

    The error is how far the outputs drift in `leads` steps under that input.

    A weak steady gain would turn noise into a large input. So a direction counts only if its first
    move is above `least`, and otherwise the input stays nearest zero.
    """

    first: Array
    probe: Array
    move: Array
    least: Array
    rounds: int
    leads: int


@dataclass(frozen=True, eq=False)
class Predictor(ABC):
    """`y[t] = f(xi[t]) + w` with `|w| <= bound`, all in the units of `scaling`.

    The extended state `xi[t]` is `[u[t-T..t-1], y[t-T..t-1]]`, oldest first, with `T = t_ini`.
    """

    scaling: Scaling
    t_ini: int
    bound: Array

    @property
    @abstractmethod
    def network(self) -> Network:
        """`f` itself."""

    @property
    @abstractmethod
    def rest_finder(self) -> RestFinder:
        """How the input of a resting plant follows from its outputs."""

    @property
    @abstractmethod
    def linear(self) -> "LinearPredictor":
        """The linear predictor of the same window."""

    @abstractmethod
    def in_user_units(self) -> Any:
        """Return the predictor as users see it, with a `noise_bound`."""

    @cached_property
    def relevant(self) -> Mask:
        """The outputs that have a limit or help to predict one that has. Others may do anything."""
        return np.ones(self.scaling.p, dtype=bool)

    @cached_property
    def far_rounding(self) -> Array:
        """The share of its own size by which a reading far out on an open side may also be off."""
        return np.zeros(self.scaling.p)

    def predict(self, xi: Array) -> Array:
        """Return the next outputs of a state, or of each row of a batch."""
        return self.network(xi)

    def resting_state(self, y: Array) -> Array:
        """Return the states of plants that sit at the rows of outputs `y`."""
        rest, (low, high) = self.rest_finder, (side[: self.scaling.m] for side in self.scaling.box)
        u, seen = np.tile(rest.first, (len(y), 1)), None
        for _ in range(rest.rounds):
            needed = (
                y - held(self.network, self.repeat(np.hstack([u, y])), u, rest.leads)
            ) @ rest.probe.T
            seen = np.abs(needed) > rest.least if seen is None else seen
            u = np.clip(u + (seen * needed) @ rest.move, low, high)
        return self.repeat(np.hstack([u, y]))

    def _finder(self, gain: Array, rounds: int, leads: int, *, exact: bool) -> RestFinder:
        """Return the finder for `gain`, the slope of the drift in a held input."""
        scaling, m, weights = self.scaling, self.scaling.m, self.relevant / self.bound
        first = np.clip(-scaling.centre[:m] / scaling.scale[:m], *(x[:m] for x in scaling.box))
        U, strengths, Vt = np.linalg.svd(weights[:, None] * gain, full_matrices=False)
        felt = strengths > ROUND_OFF
        least = np.where(exact & (strengths > 1), -1.0, 1.0)[felt]
        return RestFinder(
            first, U.T[felt] * weights, Vt[felt] / strengths[felt, None], least, rounds, leads
        )

    def input_range(self, xi: Array) -> tuple[Array, Array]:
        """Return the lowest and highest newest input that each state's input before it allows."""
        m, slew = self.scaling.m, self.scaling.slew
        low, high = (side[:m] for side in self.scaling.box)
        if slew is None:
            return low, high
        last = xi[..., self.u_slot.start - m : self.u_slot.start]
        return np.clip(last + slew[0], low, high), np.clip(last + slew[1], low, high)

    def expects(self, predicted: Array, measured: Array) -> Mask:
        """Say, for rows of outputs, which readings agree with their predictions."""
        size = np.abs(predicted)
        allowed = self.bound + self.far_rounding * np.where(size > _FAR, size, 0.0)
        close = (np.abs(measured - predicted) <= allowed) | ~self.relevant
        return np.asarray(close & (np.abs(measured) < READABLE))

    @property
    def n(self) -> int:
        """The size of the extended state."""
        return len(self.scaling.scale) * self.t_ini

    @property
    def u_slot(self) -> slice:
        """Where the newest input sits in an extended state."""
        return slice(self.scaling.m * (self.t_ini - 1), self.scaling.m * self.t_ini)

    def place(self, channel: int, lag: int) -> int:
        """Return where a channel's value at `t - lag` sits in `xi[t]`; inputs come first."""
        channels = self.repeat(np.arange(len(self.scaling.scale), dtype=float))
        return int(np.flatnonzero(channels == channel)[-lag])

    def repeat(self, sample: Array) -> Array:
        """Return the extended state that holds `sample` throughout, or one for each row."""
        return per_sample(sample, self.scaling.m, self.t_ini)

    @cached_property
    def state_units(self) -> tuple[Array, Array]:
        """The centre and the scale of an extended state."""
        return self.repeat(self.scaling.centre), self.repeat(self.scaling.scale)


def restored_basics(part: Saved) -> tuple[Scaling, int, Array]:
    """Read the scaling, window and bound that every saved predictor has."""
    scaling = Scaling.restored(part["frame"])
    t_ini = check_count("t_ini", part["t_ini"], scaling.shortest_window, MAX_T_INI)
    bound = saved_array(part, "bound", scaling.p)
    if bound.min() <= 0:
        raise ValueError("an error bound is impossible")
    return scaling, t_ini, bound
