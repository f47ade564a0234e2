"""Whether a log shows what each input does."""

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.errors import DataError
from safe_io_gym._base.tolerances import ROUND_OFF
from safe_io_gym._data.dataset import Dataset, channel_labels, names_of
from safe_io_gym._data.windows import shifted
from safe_io_gym._identification.regression import Regression

# The least share of an input's movement that the signals before it must leave unexplained. In an
# exact log it need only stand clear of float32 rounding; in others, of a few printed digits.
_UNEXPLAINED_IF_EXACT = 1e-5
_UNEXPLAINED_IF_NOISY = 2e-3
_UNSEEN = 1e-2  # how far a unit pulse may lead out of the log's windows, by rounding alone

# An output moves with the inputs of its own row if their unexplained part is at least this large,
_FREE_INPUT = 0.05
_MOST = 0.5  # explains this share of the output's error,
_FEW_ROWS = 30  # and the log has so many rows to spare that this is no accident


def check_inputs_vary(data: Dataset) -> None:
    """Refuse a log in which an input is constant."""
    constant = np.ptp(data.u, axis=0) <= ROUND_OFF * np.abs(data.u).max(axis=0)
    if constant.any():
        labels = channel_labels(names_of(data), data.u.shape[1], data.y.shape[1])
        names = " and ".join(labels[index] for index in np.flatnonzero(constant))
        raise DataError(
            f"{names} never changes in this log, and a constant input does not show its effect; "
            "vary it or leave it out"
        )


def unexcited_input(
    fit: Regression, u: Array, y: Array, disturbances: tuple[int, ...]
) -> int | None:
    """Return an input that `xi[t]`, `y[t]` and the other inputs give away, if there is one.

    The log then holds no window in which that input was chosen otherwise, so it cannot fix the
    prediction for every input. Feedback and a few sinusoids both end here, though the paper's
    rank test lets them through. `u` and `y` are the samples that follow the fit's windows.
    """
    u, y = u - u.mean(axis=0), y[:, ~fit.exact] - y[:, ~fit.exact].mean(axis=0)
    size = np.linalg.norm(u, axis=0)
    if not size.all():
        return int(np.argmin(size))
    unexplained, innovation = (x - fit.basis @ (fit.basis.T @ x) for x in (u / size, y))
    if innovation.size:
        unexplained = (
            unexplained - innovation @ np.linalg.lstsq(innovation, unexplained, rcond=1e-9)[0]
        )
    _, strengths, directions = np.linalg.svd(unexplained, full_matrices=False)
    if strengths[-1] > (_UNEXPLAINED_IF_EXACT if fit.exact.all() else _UNEXPLAINED_IF_NOISY):
        return _unseen_response(fit, u.shape[1], disturbances)
    return int(np.argmax(np.abs(directions[-1])))


def _unseen_response(fit: Regression, m: int, disturbances: tuple[int, ...]) -> int | None:
    """Return a channel whose pulse leads, by the fit itself, to windows unlike any of the log.

    An exact fit is free to say anything of those. A few steps can leave it so.
    """
    p, n = fit.R.shape
    rank = len(fit.whitener)
    if rank == n or not fit.exact.all():
        return None
    seen = fit.whitener / np.linalg.norm(fit.whitener, axis=1, keepdims=True)
    channels = [*range(m), *(m + index for index in disturbances)]
    pulses = np.eye(m + p)[channels]
    xi = shifted(np.zeros((len(pulses), n)), pulses[:, :m], pulses[:, m:])
    for _ in range(2 * n // (m + p)):
        unseen = np.linalg.norm(xi - xi @ seen.T @ seen, axis=1)
        if (far := unseen > _UNSEEN * (1 + _UNSEEN * np.linalg.norm(xi, axis=1))).any():
            return channels[np.argmax(far)]
        xi = shifted(xi, 0 * pulses[:, :m], xi @ fit.R.T)
    return None


def moving_together(fit: Regression, u: Array) -> tuple[int, int] | None:
    """Return an input and an output whose surprises, given the window, come in the same row.

    Feedback does that too, but only with the small part of the outputs that is new.
    """
    unexplained = u - u.mean(axis=0)
    unexplained -= fit.basis @ (fit.basis.T @ unexplained)
    unexplained = unexplained * (unexplained.std(axis=0) > _FREE_INPUT)
    errors = fit.errors * ~fit.exact
    effects = np.linalg.lstsq(unexplained, errors, rcond=None)[0]
    explained = (unexplained @ effects).var(axis=0) / np.maximum(errors.var(axis=0), ROUND_OFF**2)
    output = int(np.argmax(explained))
    if explained[output] < _MOST or len(u) < 2 * fit.rank + _FEW_ROWS:
        return None
    return int(np.argmax(np.abs(effects[:, output]) * unexplained.std(axis=0))), output
