"""Why no safe set exists, and what would give one."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from safe_io_gym._base.arrays import Array, Mask
from safe_io_gym._base.errors import DataError
from safe_io_gym._base.lp import deepest_point
from safe_io_gym._data.scaled_limits import ScaledLimits
from safe_io_gym._identification.model import LinearPredictor
from safe_io_gym._identification.tube import (
    MAX_SETTLING,
    Tube,
    central_equilibrium,
    steady_faces,
)
from safe_io_gym._identification.window import Candidate

# Advice leaves this much room, since other limits give another scale and so another feedback.
_HEADROOM = 1.3
_TRIES = 3

# Advised limits lie no further outside the log than this share of its range. Those that would
# have to be several times as wide as that allows are not even tried.
_BEYOND_THE_LOG = 0.25
_WIDEST = 3.0

# Returns the candidates that the log gives under these low and high output limits.
Assess = Callable[[Array, Array], list[Candidate]]


def _widening(model: LinearPredictor, tightening: Array, *, outputs: bool) -> tuple[float, Array]:
    """Return how far the output (or all) limits must move to fit, and each face's shortfall."""
    H, c = steady_faces(model)
    softness = np.ones(len(c))
    if outputs:
        inputs = model.limits.input_faces
        softness[:inputs] = 0.0
        tightening = np.concatenate([_HEADROOM * tightening[:inputs] + 0.01, tightening[inputs:]])
    theta, depth = deepest_point(H, c - tightening, softness)
    return -depth, np.where(softness > 0, H @ theta + tightening - c, -np.inf)


@dataclass(frozen=True, eq=False)
class _Advice:
    """Limits on every channel, wider on those that `changed`, and the channel that is tightest."""

    limits: ScaledLimits
    low: Array
    high: Array
    changed: Mask
    tightest: str

    def rounded(self) -> tuple[Array, Array]:
        """Return the limits as a message gives them."""
        scaling = self.limits.scaling
        digits = 4 + np.log10(1 + np.abs(scaling.centre / scaling.scale)).astype(int)

        def shortened(side: Array) -> Array:
            short = [float(f"{x:.{k}g}") for x, k in zip(side, digits, strict=True)]
            return np.where(self.changed, short, side)

        return shortened(self.low), shortened(self.high)

    def __str__(self) -> str:
        low, high = self.rounded()
        return "limits of " + " and ".join(
            f"({low[i]:.12g}, {high[i]:.12g}) on {self.limits.scaling.labels[i]}"
            for i in np.flatnonzero(self.changed)
        )


def _wider_limits(model: LinearPredictor, widening: float, shortfall: Array) -> _Advice:
    limits = model.limits
    C, _ = model.limits.faces
    tightest = int(np.argmax(np.abs(C[np.argmax(shortfall)])))
    step = _HEADROOM * max(widening, 0.0) + _HEADROOM - 1
    short = np.abs(C[shortfall > -step]).sum(axis=0) > 0
    low, high = (
        limits.scaling.centre + limits.scaling.scale * (side + sign * step * short)
        for side, sign in zip(limits.box, (-1, 1), strict=True)
    )
    return _Advice(limits, low, high, short, limits.scaling.labels[tightest])


def _least_widening(tubes: list[Tube]) -> tuple[Tube, _Advice]:
    """Return the tube that needs the least, and widen input limits only if they must be."""
    for outputs in (True, False):
        options = [(*_widening(t.model, t.tightening, outputs=outputs), t) for t in tubes]
        widening, shortfall, tube = min(options, key=lambda option: option[0])
        if math.isfinite(widening):
            break
    return tube, _wider_limits(tube.model, widening, shortfall)


def _checked(advice: _Advice, y: Array, assess: Assess) -> _Advice | None:
    """Return advice that has been seen to work, on outputs that the log `y` shows to be possible.

    Other limits bring other rows of the log into the fit, so it may take another try.
    """
    limits = advice.limits
    m = limits.m
    spare = _BEYOND_THE_LOG * np.ptp(y, axis=0)
    lowest = np.minimum(y.min(axis=0) - spare, limits.outputs.linear.low)
    highest = np.maximum(y.max(axis=0) + spare, limits.outputs.linear.high)
    for _ in range(_TRIES):
        low, high = advice.rounded()
        clipped = (low[m:] < lowest).any() or (high[m:] > highest).any()
        widest = _WIDEST * np.append(high[:m] - low[:m], highest - lowest)
        if advice.changed[:m].any() or (high - low > widest).any():
            return None
        low[m:] = np.maximum(low[m:], lowest)
        high[m:] = np.minimum(high[m:], highest)
        advice = replace(advice, low=low, high=high)
        low, high = advice.rounded()
        try:
            found = assess(low[m:], high[m:])
        except DataError:
            return None
        if found[0].tube:
            return advice
        tubes = [tube for candidate in found for tube in candidate.tubes]
        if clipped or not tubes:
            return None
        wider = _least_widening(tubes)[1]
        advice = replace(wider, changed=wider.changed | advice.changed, tightest=advice.tightest)
    return None


def share_that_fits(tube: Tube) -> float:
    """Return the share of its error bound under which a tube would fit, with some to spare."""
    H, c = steady_faces(tube.model)
    return deepest_point(H, c, tube.tightening)[1] / _HEADROOM


def _bounds(model: LinearPredictor, share: float = 1.0) -> str:
    values = [f"{x:.3g}" for x in share * model.bound * model.limits.scaling.y_scale]
    return values[0] if len(values) == 1 else f"[{', '.join(values)}]"


def _needed(tube: Tube) -> str:
    model = tube.model
    share = share_that_fits(tube)
    if model.limits.outputs.disturbances or share >= 1:
        given = {"disturbances": model.limits.outputs.disturbances, "du_limits": model.limits.du}
        named = [name for name, value in given.items() if value]
        return f"The range of {' and '.join(named) or 'the inputs'} bears on this too"
    return (
        "For the limits as given, the error would have to fall to "
        f"noise={_bounds(model, share)} with t_ini={model.t_ini}"
    )


def why_empty(found: list[Candidate], y: Array, assess: Assess) -> str:
    """Say why none of the windows assessed gives a safe set, given the logged outputs."""
    resting = [x for x in found if central_equilibrium(x.model, 0.0) is not None]
    model = min(found, key=lambda candidate: candidate.fit.rms.max()).model
    limits = model.limits
    labels = limits.scaling.y_labels
    if not resting:
        nothing = np.zeros(len(limits.faces[1]))
        widening, shortfall = _widening(model, nothing, outputs=True)
        if math.isinf(widening):
            widening, shortfall = _widening(model, nothing, outputs=False)
        advice = _wider_limits(model, widening, shortfall)
        labelled = ", ".join(labels[i] for i in np.flatnonzero(model.relevant))
        cure = _checked(advice, y, assess)
        return (
            f"no admissible input can hold {labelled} within the limits, even without noise: "
            f"the limit on {advice.tightest} is too tight; check its units"
            + (f", or try {cure}" if cure else "")
        )
    tubes = [tube for candidate in resting for tube in candidate.tubes]
    if not tubes:
        return (
            f"no feedback brings {', '.join(labels)} to rest within {MAX_SETTLING:,} steps: "
            "something drifts or grows that the inputs do not reach, or the plant is sampled too "
            "fast; leave out outputs that the inputs do not affect, or use a longer period"
        )
    tube, advice = _least_widening(tubes)
    most_tolerant = max(tubes, key=share_that_fits)
    cure = _checked(advice, y, assess)
    return (
        f"no safe set was found: the limit on {advice.tightest} is too tight for a one-step "
        f"prediction error of up to {_bounds(tube.model)} (t_ini={tube.model.t_ini}). "
        + (f"The log gives one for {cure}. " if cure else "")
        + _needed(most_tolerant)
    )
