"""The limits together with the centre and scale that make every channel of order one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safe_io_gym._base.arrays import Array, Mask
from safe_io_gym._base.saved import Saved, plain, saved_array
from safe_io_gym._base.sizes import MAX_CHANNELS
from safe_io_gym._base.tolerances import ROUND_OFF
from safe_io_gym._data.dataset import Dataset, actions_of, channel_labels, names_of
from safe_io_gym._data.inputs import (
    parse_choices,
    parse_disturbances,
    parse_inputs,
    parse_slew,
    without,
)
from safe_io_gym._data.limits import Limits, LimitsLike, check_inputs_bounded, parse_limits
from safe_io_gym._solvers.lp import deepest_point
from safe_io_gym._solvers.polytope import Polytope

# An output limit this many times wider than the log stands for "no limit", and sets no scale.
_WIDEST = 1e4

_NO_SLEW = 4.0  # scaled, twice an input's range: a limit on its change that never binds
_REST_ERROR = 2e-5  # scaled; how well a float32 reading shows the input before the first
_ROUNDING = 2.0**-22  # of a channel's size: two casts to float32, with as much to spare


@dataclass(frozen=True, eq=False)
class Scaling:
    """A sample `[u, y]` is `centre + scale * x` in the user's units and `x` inside the library."""

    u_limits: Limits
    y_limits: Limits
    centre: Array
    scale: Array
    names: tuple[str, ...]
    choices: Array | None = None  # the only inputs allowed, a row each, in the user's units
    du_limits: tuple[Array, Array] | None = None  # in the user's units
    disturbances: tuple[int, ...] = ()  # outputs that are assumed to stay within ±1, scaled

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

    @cached_property
    def slew(self) -> tuple[Array, Array] | None:
        """The scaled limits on an input's change, far enough inside for a cast to float32."""
        if self.du_limits is None:
            return None
        scale = self.scale[: self.m]
        size = np.maximum(np.abs(self.u_limits.low), np.abs(self.u_limits.high)) / scale
        low, high = (np.clip(side / scale, -_NO_SLEW, _NO_SLEW) for side in self.du_limits)
        rounding = np.minimum(_ROUNDING * size + _REST_ERROR, np.minimum(-low, high) / 2)
        return low + rounding, high - rounding

    @property
    def shortest_window(self) -> int:
        """A window must hold two inputs for their difference to be limited."""
        return 1 if self.du_limits is None else 2

    def pinned(self, bound: Array) -> Array:
        """Return an error bound with each disturbance's at its whole range, rounding included."""
        size = 1 + np.abs(self.centre / self.scale)[self.m :]
        return np.where(self.disturbed, 1 + _ROUNDING * size, bound)

    @cached_property
    def scaled_choices(self) -> Array:
        """The choices, scaled; no rows if the inputs are continuous."""
        choices = np.zeros((0, self.m)) if self.choices is None else self.choices
        return np.asarray((choices - self.centre[: self.m]) / self.scale[: self.m])

    @cached_property
    def disturbed(self) -> Mask:
        """Which outputs are disturbances."""
        return np.isin(np.arange(self.p), self.disturbances)

    def in_user_units(self, u: Array) -> Array:
        """Return rows of scaled inputs in the user's units, strictly within their limits."""
        if self.choices is not None:
            distances = np.abs(u[:, None] - self.scaled_choices).sum(axis=2)
            return np.asarray(self.choices[distances.argmin(axis=1)])
        unscaled = u * self.scale[: self.m] + self.centre[: self.m]
        return np.minimum(np.maximum(unscaled, self.u_limits.low), self.u_limits.high)

    def centred_inside(self) -> "Scaling":
        """Return the scaling with the outputs' centre moved inside their limits, if need be."""
        (C, c), first, m = self.faces, len(self.u_limits.c), self.m
        if not self.y_limits.coupled.any():
            return self
        shift = (
            deepest_point(C[first:, m:], c[first:], np.ones(len(c) - first))[0]
            * self.y_limits.limited
        )
        return replace(self, centre=self.centre + self.scale * np.append(np.zeros(m), shift))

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

    @property
    def extras(self) -> dict[str, Any]:
        """Those of the choices, the slew limits and the disturbances that are in use."""
        slew = None if self.du_limits is None else np.array(self.du_limits)
        given = {
            "choices": self.choices,
            "du_limits": slew,
            "disturbances": list(self.disturbances) or None,
        }
        return {key: value for key, value in given.items() if value is not None}

    def saved(self) -> Saved:
        """Return the `frame` of a shield file."""
        limits = {"u_limits": self.u_limits.saved(), "y_limits": self.y_limits.saved()}
        return limits | plain(
            centre=self.centre, scale=self.scale, names=list(self.names), **self.extras
        )

    @classmethod
    def restored(cls, part: Saved) -> "Scaling":
        """Read what `saved` gave."""
        inputs, outputs = Limits.restored(part["u_limits"]), Limits.restored(part["y_limits"])
        size, names = len(inputs.low) + len(outputs.low), tuple(map(str, part["names"]))
        centre, scale = (saved_array(part, key, size) for key in ("centre", "scale"))
        if scale.min() <= 0 or len(names) not in {0, size}:
            raise ValueError("a scale or the list of names is impossible")
        m, p, choices, slew = len(inputs.low), len(outputs.low), None, None
        if not (0 < m <= MAX_CHANNELS and 0 < p <= MAX_CHANNELS):
            raise ValueError("the number of channels is impossible")
        check_inputs_bounded(inputs)
        if "choices" in part:
            choices = parse_choices(saved_array(part, "choices", len(part["choices"]), m), m)
        if "du_limits" in part:
            low, high = saved_array(part, "du_limits", 2, m, null=np.inf)
            slew = parse_slew((-np.abs(low), high), m)
        disturbances = parse_disturbances(part.get("disturbances"), p)
        return cls(inputs, outputs, centre, scale, names, choices, slew, disturbances)


def scaling_for(
    data: Dataset,
    u_limits: LimitsLike | None,
    y_limits: LimitsLike,
    *,
    u_choices: ArrayLike | None = None,
    du_limits: LimitsLike | None = None,
    disturbances: Sequence[int] | None = None,
) -> Scaling:
    """Check the limits, and scale each channel by half its range, or by the log if it has none."""
    inputs, choices = parse_inputs(u_limits, u_choices, actions_of(data), data.u)
    outputs = parse_limits("y_limits", y_limits, data.y)
    slew = None if du_limits is None else parse_slew(du_limits, data.u.shape[1])
    assumed = parse_disturbances(disturbances, data.y.shape[1])
    centre, scale = list((inputs.low + inputs.high) / 2), list((inputs.high - inputs.low) / 2)
    for index, (column, low, high) in enumerate(
        zip(data.y.T, outputs.low, outputs.high, strict=True)
    ):
        middle = float(np.median(column))
        spread = float(np.quantile(np.abs(column - middle), 0.95) or np.ptp(column))
        if spread <= ROUND_OFF * abs(middle):
            spread = 0.0
        if np.isfinite([low, high]).all() and (
            index in assumed or not 0 < spread * _WIDEST < (high - low) / 2
        ):
            centre.append((low + high) / 2)
            scale.append((high - low) / 2)
            continue
        gap = min(abs(middle - low), abs(middle - high))
        size = max(spread, gap if gap < _WIDEST * spread else 0.0) or abs(middle) or 1.0
        centre.append(min(max(middle, low + size), high - size))
        scale.append(size)
    units = (np.array(centre), np.array(scale))
    return Scaling(
        inputs, without(outputs, assumed), *units, names_of(data), choices, slew, assumed
    )


def rescaled(
    scaling: Scaling, data: Dataset, u_limits: LimitsLike, y_limits: LimitsLike
) -> Scaling:
    """Return the scaling for other limits, with the same choices, slew limits and disturbances."""
    centre, scale, named = (
        scaling.centre[scaling.m :],
        scaling.scale[scaling.m :],
        scaling.disturbed,
    )
    if isinstance(y_limits, Polytope):
        rows = np.eye(scaling.p)[named]
        c = np.concatenate([y_limits.c, (centre + scale)[named], (scale - centre)[named]])
        y_limits = Polytope(np.vstack([y_limits.H, rows, -rows]), c)
    else:
        y_limits = list(np.where(named, [centre - scale, centre + scale], np.array(y_limits)))
    extras = {"u_choices": scaling.choices, "du_limits": scaling.du_limits}
    return scaling_for(data, u_limits, y_limits, disturbances=scaling.disturbances, **extras)  # type: ignore[arg-type]


def same_limits(scaling: Scaling, data: Dataset) -> Scaling:
    """Return the scaling that the same limits give on another log."""
    u_limits, y_limits = (
        Polytope(x.H, x.c) if x.coupled.any() else (x.low, x.high)
        for x in (scaling.u_limits, scaling.y_limits)
    )
    return replace(
        rescaled(scaling, data, u_limits, y_limits), names=names_of(data) or scaling.names
    )


def limit_rows(scaling: Scaling) -> Array:
    """Return the output limits as rows `C y <= 1` on scaled outputs."""
    (C, c), first = scaling.faces, len(scaling.u_limits.c)
    return np.asarray(C[first:, scaling.m :] / c[first:, None])
