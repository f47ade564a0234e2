"""The limits together with the centre and scale that make every channel of order one."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from safe_io_gym._base.arrays import Array, Mask
from safe_io_gym._base.saved import Saved, plain, saved_array
from safe_io_gym._base.tolerances import ROUND_OFF
from safe_io_gym._data.dataset import Dataset, channel_labels, names_of
from safe_io_gym._data.limits import Limits, LimitsLike, check_inputs_bounded, parse_limits

# An output limit this many times wider than the log stands for "no limit", and sets no scale.
_WIDEST = 1e4


@dataclass(frozen=True, eq=False)
class Scaling:
    """A sample `[u, y]` is `centre + scale * x` in the user's units and `x` inside the library."""

    u_limits: Limits
    y_limits: Limits
    centre: Array
    scale: Array
    names: tuple[str, ...]

    @property
    def m(self) -> int:
        """The number of inputs."""
        return len(self.u_limits.low)

    @property
    def p(self) -> int:
        """The number of outputs."""
        return len(self.y_limits.low)

    @property
    def labels(self) -> list[str]:
        """How messages call each channel."""
        return channel_labels(self.names, self.m, self.p)

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """The lowest and highest admissible value of each channel, scaled."""
        low = np.concatenate([self.u_limits.low, self.y_limits.low])
        high = np.concatenate([self.u_limits.high, self.y_limits.high])
        return (low - self.centre) / self.scale, (high - self.centre) / self.scale

    @cached_property
    def open_ended(self) -> Mask:
        """Which channels lack a limit on some side, or have one too far out to set their scale."""
        return self.box[1] - self.box[0] > _WIDEST

    @cached_property
    def faces(self) -> tuple[Array, Array]:
        """`C x <= c`, all limits on a scaled sample, input faces first, in rows of unit length."""
        m = self.m
        Hu, cu = self.u_limits.scaled(self.centre[:m], self.scale[:m])
        Hy, cy = self.y_limits.scaled(self.centre[m:], self.scale[m:])
        C = np.block([[Hu, np.zeros((len(Hu), self.p))], [np.zeros((len(Hy), m)), Hy]])
        return C, np.concatenate([cu, cy])

    def tightened(self, clearance: float) -> "Scaling":
        """Return the same units, with each output limit a scaled distance further in."""
        limits = self.y_limits
        c = limits.c - clearance * np.linalg.norm(limits.H * self.scale[self.m :], axis=1)
        return replace(self, y_limits=replace(limits, c=c))

    def output_use(self, y: Array) -> Array:
        """Return how far out each row of scaled outputs is: 1 on a limit, and never below 0."""
        (C, c), first = self.faces, len(self.u_limits.c)
        use = np.zeros(y.shape[:-1])
        for row, bound in zip(C[first:, self.m :], c[first:], strict=True):
            np.maximum(use, 1 + y @ row - bound, out=use)
        return use

    def saved(self) -> Saved:
        """Return the `frame` of a shield file."""
        limits = {"u_limits": self.u_limits.saved(), "y_limits": self.y_limits.saved()}
        return limits | plain(centre=self.centre, scale=self.scale, names=list(self.names))

    @classmethod
    def restored(cls, part: Saved) -> "Scaling":
        """Read what `saved` gave."""
        inputs, outputs = Limits.restored(part["u_limits"]), Limits.restored(part["y_limits"])
        size, names = len(inputs.low) + len(outputs.low), tuple(map(str, part["names"]))
        centre, scale = (saved_array(part, key, size) for key in ("centre", "scale"))
        if scale.min() <= 0 or len(names) not in {0, size}:
            raise ValueError("a scale or the list of names is impossible")
        return cls(inputs, outputs, centre, scale, names)


def scaling_for(data: Dataset, u_limits: LimitsLike, y_limits: LimitsLike) -> Scaling:
    """Check the limits, and scale each channel by half its range, or by the log if it has none."""
    inputs = parse_limits("u_limits", u_limits, data.u)
    outputs = parse_limits("y_limits", y_limits, data.y)
    check_inputs_bounded(inputs)
    centre, scale = list((inputs.low + inputs.high) / 2), list((inputs.high - inputs.low) / 2)
    for column, low, high in zip(data.y.T, outputs.low, outputs.high, strict=True):
        middle = float(np.median(column))
        spread = float(np.quantile(np.abs(column - middle), 0.95) or np.ptp(column))
        if spread <= ROUND_OFF * abs(middle):
            spread = 0.0
        if np.isfinite([low, high]).all() and not 0 < spread * _WIDEST < (high - low) / 2:
            centre.append((low + high) / 2)
            scale.append((high - low) / 2)
            continue
        gap = min(abs(middle - low), abs(middle - high))
        size = max(spread, gap if gap < _WIDEST * spread else 0.0) or abs(middle) or 1.0
        centre.append(min(max(middle, low + size), high - size))
        scale.append(size)
    return Scaling(inputs, outputs, np.array(centre), np.array(scale), names_of(data))
