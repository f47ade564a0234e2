"""The units in which the library works, where every channel is of order one."""

from dataclasses import dataclass

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.tolerances import ROUND_OFF
from safe_io_gym._data.dataset import Dataset, channel_labels, names_of
from safe_io_gym._limits.inputs import InputLimits
from safe_io_gym._limits.outputs import OutputLimits

# An output limit this many times wider than the log stands for "no limit", and sets no scale.
WIDEST = 1e4


@dataclass(frozen=True, eq=False)
class Scaling:
    """A sample `[u, y]` is `centre + scale * x` in the user's units and `x` inside the library."""

    centre: Array
    scale: Array
    m: int  # the number of inputs
    names: tuple[str, ...]

    @property
    def labels(self) -> list[str]:
        """How messages call each channel."""
        return channel_labels(self.names, self.m, len(self.scale) - self.m)

    @property
    def y_labels(self) -> list[str]:
        """How messages call each output."""
        return self.labels[self.m :]

    @property
    def y_scale(self) -> Array:
        """The outputs' scale."""
        return self.scale[self.m :]

    def scaled_u(self, u: Array) -> Array:
        """Return inputs in the library's units."""
        with np.errstate(over="ignore"):
            return (u - self.centre[: self.m]) / self.scale[: self.m]

    def scaled_y(self, y: Array) -> Array:
        """Return outputs in the library's units."""
        with np.errstate(over="ignore"):
            return (y - self.centre[self.m :]) / self.y_scale

    def user_u(self, u: Array) -> Array:
        """Return scaled inputs in the user's units."""
        return self.centre[: self.m] + self.scale[: self.m] * u

    def user_y(self, y: Array) -> Array:
        """Return scaled outputs in the user's units."""
        return self.centre[self.m :] + self.y_scale * y


def _output_units(column: Array, low: float, high: float, *, assumed: bool) -> tuple[float, float]:
    """Return an output's centre and scale."""
    middle = float(np.median(column))
    spread = float(np.quantile(np.abs(column - middle), 0.95) or np.ptp(column))
    if spread <= ROUND_OFF * abs(middle):
        spread = 0.0
    if np.isfinite([low, high]).all() and (assumed or not 0 < spread * WIDEST < (high - low) / 2):
        return (low + high) / 2, (high - low) / 2
    gap = min(abs(middle - low), abs(middle - high))
    scale = max(spread, gap if gap < WIDEST * spread else 0.0) or abs(middle) or 1.0
    return min(max(middle, low + scale), high - scale), scale


def without_excursions(scaling: Scaling, data: Dataset, outputs: OutputLimits) -> Scaling:
    """Rescale each output that has one limit, by only the readings that keep it.

    A runaway in the log would otherwise widen every margin that is a share of the scale.
    """
    units = np.array([scaling.centre, scaling.scale])
    low, high = outputs.linear.low, outputs.linear.high
    for index in np.flatnonzero(np.isfinite(low) != np.isfinite(high)):
        column = data.y[:, index]
        kept = column[(column >= low[index]) & (column <= high[index])]
        if len(kept) and np.ptp(kept):
            units[:, scaling.m + index] = _output_units(
                kept, low[index], high[index], assumed=False
            )
    return Scaling(units[0], units[1], scaling.m, scaling.names)


def scaling_for(data: Dataset, inputs: InputLimits, outputs: OutputLimits) -> Scaling:
    """Scale each channel by half the range of its limits, or by the log if it has none."""
    low, high = inputs.linear.low, inputs.linear.high
    units = list(zip((low + high) / 2, (high - low) / 2, strict=True))
    sides = np.array([outputs.linear.low, outputs.linear.high])
    sides[:, list(outputs.disturbances)] = outputs.assumed
    for index, column in enumerate(data.y.T):
        units.append(_output_units(column, *sides[:, index], assumed=index in outputs.disturbances))
    centre, scale = np.array(units).T.copy()
    return Scaling(centre, scale, len(low), names_of(data))
