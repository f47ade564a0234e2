"""Whether a log shows what each input does."""

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.errors import DataError
from safe_io_gym._base.tolerances import ROUND_OFF
from safe_io_gym._data.dataset import Dataset, channel_labels, names_of
from safe_io_gym._predictors.linear.regression import Regression

# The least share of an input's movement that must be news, given all that came before it. In an
# exact log it need only stand clear of float32 rounding; in others, of a few printed digits.
_NEWS_IF_EXACT = 1e-5
_NEWS_IF_NOISY = 2e-3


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


def unexcited_input(fit: Regression, u: Array, y: Array) -> int | None:
    """Return an input that `xi[t]`, `y[t]` and the other inputs give away, if there is one.

    The log then holds no window in which that input was chosen otherwise, so it cannot fix the
    prediction for every input. Feedback and a few sinusoids both end here, though the paper's
    rank test lets them through. `u` and `y` are the samples that follow the fit's windows.
    """
    u, y = u - u.mean(axis=0), y[:, ~fit.exact] - y[:, ~fit.exact].mean(axis=0)
    size = np.linalg.norm(u, axis=0)
    if not size.all():
        return int(np.argmin(size))
    news, innovation = (x - fit.basis @ (fit.basis.T @ x) for x in (u / size, y))
    if innovation.size:
        news = news - innovation @ np.linalg.lstsq(innovation, news, rcond=1e-9)[0]
    _, strengths, directions = np.linalg.svd(news, full_matrices=False)
    if strengths[-1] > (_NEWS_IF_EXACT if fit.exact.all() else _NEWS_IF_NOISY):
        return None
    return int(np.argmax(np.abs(directions[-1])))
