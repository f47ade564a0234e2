"""What every predictor offers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from safe_io_gym._base.arrays import Array, Mask
from safe_io_gym._data.scaling import Scaling
from safe_io_gym._predictors.hankel import per_sample

# A scaled reading beyond this is treated as missing, like NaN: no solver could work with it.
READABLE = 1e9


@dataclass(frozen=True, eq=False)
class Predictor(ABC):
    """`y[t] = f(xi[t]) + w` with `|w| <= bound`, all in the units of `scaling`.

    The extended state `xi[t]` is `[u[t-T..t-1], y[t-T..t-1]]`, oldest first, with `T = t_ini`.
    """

    scaling: Scaling
    t_ini: int
    bound: Array

    @abstractmethod
    def predict(self, xi: Array) -> Array:
        """Return the next outputs of a state, or of each row of a batch."""

    @abstractmethod
    def resting_state(self, y: Array) -> Array:
        """Return the state of a plant that sits at the output `y`."""

    @abstractmethod
    def in_user_units(self) -> Any:
        """Return the predictor as users see it, with a `noise_bound`."""

    @cached_property
    def relevant(self) -> Mask:
        """The outputs that have a limit or help to predict one that has. Others may do anything."""
        return np.ones(self.scaling.p, dtype=bool)

    def allowed_error(self, predicted: Array) -> Array:
        """Return how far readings may be from these predictions: `bound` or more."""
        return self.bound

    def expects(self, predicted: Array, measured: Array) -> Mask:
        """Say, for rows of outputs, which readings agree with their predictions."""
        close = (np.abs(measured - predicted) <= self.allowed_error(predicted)) | ~self.relevant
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
        """Return the extended state that holds `sample` throughout."""
        return per_sample(sample, self.scaling.m, self.t_ini)

    @cached_property
    def state_units(self) -> tuple[Array, Array]:
        """The centre and the scale of an extended state."""
        return self.repeat(self.scaling.centre), self.repeat(self.scaling.scale)
