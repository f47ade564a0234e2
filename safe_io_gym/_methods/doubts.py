"""What a user must be told of a log that gave a proved shield, or nearly did."""

import numpy as np

from safe_io_gym._base.arrays import Array, Mask
from safe_io_gym._data.scaling import Scaling
from safe_io_gym._methods.proved_audit import Audited
from safe_io_gym._predictors.linear.identify import Fit

# A log is weak if the allowance for what it did not show is this many times its worst error, and
# either the bound takes this share of the range, or an output moved only so many times its noise.
_FAR_BEYOND, _COSTLY, _FAINT = 3.0, 0.15, 4.0

# With the whole state measured, only the coefficients are in doubt, and their worst case seldom
# meets the worst error. A bound within this factor of their sum, which held in its audit, will do.
_NEARLY = 2.0


def drowned(fit: Fit, samples: Array) -> Mask:
    """Say which outputs of the scaled log hardly stand out of their noise."""
    return np.asarray(samples[:, -len(fit.rms) :].std(axis=0) < _FAINT * fit.rms)


def weakness(shield: Audited, samples: Array) -> str:
    """Say which output the scaled log leaves in doubt, and by how much."""
    scaling, fit = shield.candidate.model.scaling, shield.candidate.fit
    index = int(np.argmax(shield.needed / (fit.worst + fit.rounding)))
    scale, spans = scaling.scale[scaling.m + index], np.ptp(samples[:, : scaling.m], axis=0) / 2
    faint = f"{scaling.labels[int(np.argmin(spans))]} spans {100 * spans.min():.2g} % of its range"
    return (
        f"under abrupt or held inputs, this log fixes {scaling.labels[scaling.m + index]} only to "
        f"within {shield.needed[index] * scale:.3g} a step, though its own errors reach just "
        f"{fit.worst[index] * scale:.3g}"
        + f" ({faint})" * bool(spans.min() < 0.5)
        + "; log random inputs across their range, and for longer"
    )


def misalignment(scaling: Scaling, u: int, y: int) -> str:
    """Say that an output answers an input in the same row."""
    return (
        f"{scaling.labels[scaling.m + y]} moves with {scaling.labels[u]} of the same row: there is "
        "feedthrough, or the outputs were logged after the step and not before it. Shift them down "
        "a row, as in Dataset(u[1:], y[:-1]), unless feedback computes that input from them"
    )


def too_small(scaling: Scaling, bound: Array, worst: Array) -> list[str]:
    """Name the first output whose logged errors pass the bound that the user gave."""
    return [
        f"noise is below the log's own prediction error for {scaling.labels[scaling.m + i]}, "
        f"which reaches {worst[i] * scaling.scale[scaling.m + i]:.3g}, so expect "
        "uncertified steps and broken limits; raise noise or leave it at 'auto'"
        for i in np.flatnonzero(worst > bound)[:1]
    ]


def _of_given_bound(shield: Audited, samples: Array) -> str | None:
    fit, model = shield.candidate.fit, shield.candidate.model
    for text in too_small(model.scaling, model.bound, fit.worst * model.relevant):
        return text
    return (
        None
        if shield.held
        else f"noise is too small to pass the audit: {weakness(shield, samples)}"
    )


def _of_estimated_bound(shield: Audited, samples: Array) -> str | None:
    fit, model, tube = shield.candidate.fit, shield.candidate.model, shield.candidate.tube
    weak = (shield.uncertainty > _FAR_BEYOND * (fit.worst + fit.rounding)) & model.relevant
    whole = shield.candidate.uncertainty.holds_whole_state(fit)
    nearly_covered = whole and (shield.needed <= _NEARLY * model.bound).all()
    if not (shield.covered or nearly_covered) or (weak & drowned(fit, samples)).any():
        return f"expect uncertified steps: {weakness(shield, samples)}"
    if weak.any() and (tube is None or tube.loss > _COSTLY):
        return f"the shield gives up much of the range: {weakness(shield, samples)}"
    return None


def doubts(shield: Audited, samples: Array, *, estimated: bool) -> list[str]:
    """Return the warnings for a shield whose bound is estimated, or else the user's."""
    pair, scaling = shield.candidate.fit.same_row, shield.candidate.model.scaling
    of_bound = (_of_estimated_bound if estimated else _of_given_bound)(shield, samples)
    return [text for text in (pair and misalignment(scaling, *pair), of_bound) if text]
