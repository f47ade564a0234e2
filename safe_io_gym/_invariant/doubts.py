"""What a user must be told of a log that gave a proved shield, or nearly did."""

import numpy as np

from safe_io_gym._base.arrays import Array, Mask
from safe_io_gym._data.scaled_limits import ScaledLimits
from safe_io_gym._identification.identify import Fit
from safe_io_gym._interfaces.options import noise_too_small
from safe_io_gym._invariant.audit import Audited

# A log is weak if the allowance for what it did not show is this many times its worst error,
_FAR_BEYOND = 3.0
_COSTLY = 0.15  # and either the bound takes this share of the range,
_FAINT = 4.0  # or an output moved only so many times its noise

# With the whole state measured, only the coefficients are in doubt, and their worst case seldom
# meets the worst error. A bound within this factor of their sum, which held in its audit, will do.
_NEARLY = 2.0

_UNSTABLE = 1.002  # a pole beyond this is no integrator's


def below_noise(fit: Fit, samples: Array) -> Mask:
    """Say which outputs of the scaled log hardly stand out of their noise."""
    return np.asarray(samples[:, -len(fit.rms) :].std(axis=0) < _FAINT * fit.rms)


def _is_weak(shield: Audited) -> Mask:
    fit = shield.candidate.fit
    weak = shield.uncertainty > _FAR_BEYOND * (fit.worst + fit.rounding)
    return np.asarray(weak & shield.candidate.model.relevant)


def is_blind(shield: Audited, samples: Array) -> bool:
    """Say whether the log shows so little of an output that a delay could hide in its noise."""
    return bool((_is_weak(shield) & below_noise(shield.candidate.fit, samples)).any())


def _bound_will_do(shield: Audited) -> bool:
    """Say whether the bound covers what the audit saw, or enough of it."""
    candidate = shield.candidate
    whole = candidate.uncertainty.holds_whole_state(candidate.fit)
    nearly = whole and (shield.needed <= _NEARLY * candidate.model.bound).all()
    return bool(shield.bound_suffices or nearly)


def may_run_away(shield: Audited) -> bool:
    """Say whether the bound falls short on an unstable plant, where no error past it dies out."""
    poles = np.linalg.eigvals(shield.candidate.model.dynamics[0])
    return not _bound_will_do(shield) and bool(np.abs(poles).max() > _UNSTABLE)


def weakness(shield: Audited, samples: Array) -> str:
    """Say which output the scaled log leaves in doubt, and by how much."""
    limits = shield.candidate.model.limits
    fit = shield.candidate.fit
    index = int(np.argmax(shield.needed / (fit.worst + fit.rounding)))
    scale = limits.scaling.y_scale[index]
    spans = np.ptp(samples[:, : limits.m], axis=0) / 2
    label = limits.scaling.labels[int(np.argmin(spans))]
    faint = f" ({label} spans {100 * spans.min():.2g} % of its range)" if spans.min() < 0.5 else ""
    return (
        f"under abrupt or held inputs, this log fixes {limits.scaling.y_labels[index]} only to "
        f"within {shield.needed[index] * scale:.3g} a step, though its own errors reach just "
        f"{fit.worst[index] * scale:.3g}{faint}; log random inputs across their range, and "
        "for longer"
    )


def misalignment(limits: ScaledLimits, u: int, y: int) -> str:
    """Say that an output answers an input in the same row."""
    return (
        f"{limits.scaling.y_labels[y]} moves with {limits.scaling.labels[u]} of the same row: "
        "there is feedthrough, or the outputs were logged after the step and not before it. Shift "
        "them down a row, as in Dataset(u[1:], y[:-1]), unless feedback computes that input from "
        "them"
    )


def _of_given_bound(shield: Audited, samples: Array) -> str | None:
    fit = shield.candidate.fit
    model = shield.candidate.model
    if texts := noise_too_small(model.limits, model.bound, fit.worst * model.relevant):
        return texts[0]
    if not shield.passed:
        return f"noise is too small to pass the audit: {weakness(shield, samples)}"
    return None


def _of_estimated_bound(shield: Audited, samples: Array) -> str | None:
    tube = shield.candidate.tube
    if not _bound_will_do(shield):
        return f"expect uncertified steps: {weakness(shield, samples)}"
    if _is_weak(shield).any() and (tube is None or tube.loss > _COSTLY):
        return f"the shield gives up much of the range: {weakness(shield, samples)}"
    return None


def doubts(shield: Audited, samples: Array, *, estimated: bool) -> list[str]:
    """Return the warnings for a shield whose bound is estimated, or else the user's."""
    pair = shield.candidate.fit.same_row
    limits = shield.candidate.model.limits
    of_bound = (_of_estimated_bound if estimated else _of_given_bound)(shield, samples)
    return [text for text in (pair and misalignment(limits, *pair), of_bound) if text]
