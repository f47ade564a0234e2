"""Which window lengths a log determines, and the refusal where it determines none."""

from collections.abc import Iterable

import numpy as np

from safe_io_gym._base.errors import DataError
from safe_io_gym._identification.identify import Fit, Identifier, windows_needed
from safe_io_gym._identification.regression import FLOAT64_ERROR

# A log under delayed feedback can fit a short window exactly, and wrongly. It gives itself away
# in a window this much longer, from which its input follows.
_LOOK_AHEAD = 6

# A noisy log hides the plant's lag, so its input must be free of at least this many past steps.
# That takes more than six sinusoids.
_RICHNESS = 12

# Windows that fewer of the rows have are from the odd long episode, and speak for no other.
_TYPICAL = 0.1


def is_typical(identifier: Identifier, t_ini: int) -> bool:
    """Say whether the episodes that have such windows hold enough of the log to speak for it."""
    lengths = np.diff(identifier.starts, append=len(identifier.samples))
    return bool(lengths[lengths > t_ini].sum() > _TYPICAL * lengths.sum())


def refusal(identifier: Identifier, t_ini: int) -> DataError:
    """Return the error for a window that the log does not determine."""
    limits = identifier.limits
    fit = identifier.fit(t_ini)
    if fit is not None and fit.enough and fit.unexcited is not None:
        return DataError(
            f"{limits.scaling.labels[fit.unexcited]} does not excite the plant: in this log it "
            f"follows from the other signals and the last {t_ini} step(s), as under pure feedback "
            "or a periodic signal, so its effect is unknown; add a random signal to it and log "
            "again"
        )
    parameters = (limits.m + limits.p) * t_ini + 1
    clean, noisy = (windows_needed(parameters, limits.m, exact=e) + t_ini for e in (True, False))
    return DataError(
        f"too little data: {len(identifier.samples)} rows do not fix a predictor. With t_ini="
        f"{t_ini}, one trajectory needs {clean} samples if it is free of noise and the window "
        f"covers the plant's lag, and {noisy} otherwise; log more or longer trajectories"
    )


def _check_not_autonomous(identifier: Identifier, t_ini: int) -> None:
    """Refuse a log whose input follows from its past: no shorter fit can be trusted.

    Noise keeps a short window from showing that, as it fills the rank that the input lacks.
    """
    fit = identifier.fit(t_ini)
    if fit is None or not fit.enough or fit.unexcited is None:
        return
    if (fit.exact or t_ini <= _RICHNESS) and len(fit.ends) > _TYPICAL * len(identifier.samples):
        raise refusal(identifier, t_ini)


def _is_settled(identifier: Identifier, fit: Fit) -> bool:
    """Say whether an exact fit's error is only rounding, which a longer window cannot remove."""
    longer = identifier.fit(fit.t_ini + 2) if fit.rms.max() > FLOAT64_ERROR else None
    return not (longer and longer.usable and (fit.rms > 4 * longer.rms + FLOAT64_ERROR).any())


def usable_fits(identifier: Identifier, windows: Iterable[int]) -> tuple[list[Fit], Fit | None]:
    """Return the usable fits up to the first that is exact, and that one if there is one.

    They end with the typical windows. A longer one may fit only by leaving out the rows that
    contradict it.
    """
    usable: list[Fit] = []
    for t_ini in windows:
        fit = identifier.fit(t_ini)
        if fit is None or (usable and not is_typical(identifier, t_ini)):
            break
        _check_not_autonomous(identifier, t_ini)
        if fit.usable:
            usable.append(fit)
            if fit.exact and _is_settled(identifier, fit):
                _check_not_autonomous(identifier, t_ini + _LOOK_AHEAD)
                return usable, fit
    return usable, None
