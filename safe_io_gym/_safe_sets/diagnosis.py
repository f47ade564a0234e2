"""Why no safe set exists, and what would give one."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import numpy as np

from safe_io_gym._base.arrays import Array, Mask
from safe_io_gym._base.errors import DataError, EmptySafeSetError
from safe_io_gym._data.limits import LimitsLike
from safe_io_gym._data.scaling import Scaling
from safe_io_gym._predictors.linear.model import LinearPredictor
from safe_io_gym._predictors.linear.tube import (
    MAX_SETTLING,
    Tube,
    central_equilibrium,
    steady_faces,
)
from safe_io_gym._predictors.linear.window import Candidate, WindowSearch
from safe_io_gym._solvers.lp import deepest_point

# Advice leaves this much room, since other limits give another scale and so another feedback.
_HEADROOM = 1.3
_TRIES = 3

# Returns the candidates that the log gives under these input and output limits.
Assess = Callable[[LimitsLike, LimitsLike], list[Candidate]]


def _widening(model: LinearPredictor, tightening: Array, *, outputs: bool) -> tuple[float, Array]:
    """Return how far the output (or all) limits must move to fit, and each face's shortfall."""
    H, c = steady_faces(model)
    softness = np.ones(len(c))
    if outputs:
        inputs = len(model.scaling.u_limits.c)
        softness[:inputs] = 0.0
        tightening = np.concatenate([_HEADROOM * tightening[:inputs] + 0.01, tightening[inputs:]])
    theta, depth = deepest_point(H, c - tightening, softness)
    return -depth, np.where(softness > 0, H @ theta + tightening - c, -np.inf)


@dataclass(frozen=True, eq=False)
class _Advice:
    """Limits on every channel, wider on those that `changed`, and the channel that is tightest."""

    scaling: Scaling
    low: Array
    high: Array
    changed: Mask
    tightest: str

    def __str__(self) -> str:
        scaling = self.scaling
        digits = 4 + np.log10(1 + np.abs(scaling.centre / scaling.scale)).astype(int)
        return "limits of " + " and ".join(
            f"({self.low[i]:.{digits[i]}g}, {self.high[i]:.{digits[i]}g}) on {scaling.labels[i]}"
            for i in np.flatnonzero(self.changed)
        )


def _wider_limits(model: LinearPredictor, widening: float, shortfall: Array) -> _Advice:
    scaling, (C, _) = model.scaling, model.scaling.faces
    tightest = int(np.argmax(np.abs(C[np.argmax(shortfall)])))
    step = _HEADROOM * max(widening, 0.0) + _HEADROOM - 1
    short = np.abs(C[shortfall > -step]).sum(axis=0) > 0
    low, high = (
        scaling.centre + scaling.scale * (side + sign * step * short)
        for side, sign in zip(scaling.box, (-1, 1), strict=True)
    )
    return _Advice(scaling, low, high, short, scaling.labels[tightest])


def _least_widening(tubes: list[Tube]) -> tuple[Tube, _Advice]:
    """Return the tube that needs the least, and widen input limits only if they must be."""
    for outputs in (True, False):
        options = [(*_widening(t.model, t.tightening, outputs=outputs), t) for t in tubes]
        widening, shortfall, tube = min(options, key=lambda option: option[0])
        if math.isfinite(widening):
            break
    return tube, _wider_limits(tube.model, widening, shortfall)


def _tried(advice: _Advice, assess: Assess) -> _Advice:
    """Widen the advice until it works: other limits bring other rows of the log into the fit."""
    m = advice.scaling.m
    for _ in range(_TRIES):
        try:
            found = assess((advice.low[:m], advice.high[:m]), (advice.low[m:], advice.high[m:]))
        except DataError:
            break
        tubes = [tube for candidate in found for tube in candidate.tubes]
        if found[0].tube or not tubes:
            break
        wider = _least_widening(tubes)[1]
        advice = replace(wider, changed=wider.changed | advice.changed, tightest=advice.tightest)
    return advice


def _share_that_fits(tube: Tube) -> float:
    H, c = steady_faces(tube.model)
    return deepest_point(H, c, tube.tightening)[1] / _HEADROOM


def _bounds(model: LinearPredictor, share: float = 1.0) -> str:
    values = [f"{x:.3g}" for x in share * model.bound * model.scaling.scale[model.scaling.m :]]
    return values[0] if len(values) == 1 else f"[{', '.join(values)}]"


def empty_set_error(found: list[Candidate], assess: Assess) -> EmptySafeSetError:
    """Explain why none of the windows assessed gives a safe set."""
    model = min(found, key=lambda candidate: candidate.fit.rms.max()).model
    if central_equilibrium(model, 0.0) is None:
        nothing = np.zeros(len(model.scaling.faces[1]))
        widening, shortfall = _widening(model, nothing, outputs=True)
        if math.isinf(widening):
            widening, shortfall = _widening(model, nothing, outputs=False)
        advice = _wider_limits(model, widening, shortfall)
        held = ", ".join(
            model.scaling.labels[model.scaling.m + i] for i in np.flatnonzero(model.relevant)
        )
        return EmptySafeSetError(
            f"no admissible input can hold {held} within the limits, even without noise: the limit "
            f"on {advice.tightest} is too tight; check its units, or try {advice}"
        )
    tubes = [tube for candidate in found for tube in candidate.tubes]
    if not tubes:
        return EmptySafeSetError(
            f"no feedback brings {', '.join(model.scaling.labels[model.scaling.m :])} to rest "
            f"within {MAX_SETTLING:,} steps: something drifts or grows that the inputs do not "
            "reach, or the plant is sampled too fast; leave out outputs that the inputs do not "
            "affect, or use a longer period"
        )
    tube, advice = _least_widening(tubes)
    calm = max(tubes, key=_share_that_fits)
    return EmptySafeSetError(
        f"no safe set was found: the limit on {advice.tightest} is too tight for a one-step "
        f"prediction error of up to {_bounds(tube.model)} (t_ini={tube.model.t_ini}). "
        f"What would fit: {_tried(advice, assess)}; or an error bound of "
        f"noise={_bounds(calm.model, _share_that_fits(calm))} with t_ini={calm.model.t_ini}. "
        "A longer or cleaner log, a longer period or another t_ini may lower the error"
    )


@contextmanager
def suspecting_window(windows: WindowSearch, t_ini: int) -> Iterator[None]:
    """Blame an empty set on the window that the user chose, if another one gives a set."""
    try:
        yield
    except EmptySafeSetError as error:
        with suppress(DataError):
            best = windows.candidates(None)[0]
            if best.tube and best.fit.t_ini != t_ini:
                raise EmptySafeSetError(
                    f"t_ini={t_ini} gives no safe set, but t_ini={best.fit.t_ini} does; leave it "
                    f"out to have it chosen. By the predictor that t_ini={t_ini} gives, {error}"
                ) from None
        raise
