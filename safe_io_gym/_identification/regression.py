"""Minimum-norm least squares with an offset, and each row's error when left out of the fit."""

from dataclasses import dataclass

import numpy as np

from safe_io_gym._base.arrays import Array, Mask

# Half a unit in the last place of a float32: the relative error of one stored reading.
FLOAT32_ERROR = 2.0**-24

# The same for a float64 log, with room for the round-off that a simulation piles up.
FLOAT64_ERROR = 2.0**-44

# A row with leverage this close to 1 is alone in fixing some coefficient, so it cannot be left out.
_FULL_LEVERAGE = 1e-6

# A coefficient within this many standard errors of zero, in an exact fit, is zero.
_STANDARD_ERRORS = 5.0


@dataclass(frozen=True, eq=False)
class Regression:
    """`Y = X R' + offset`. `errors` holds each row's error under the fit to all other rows."""

    R: Array
    offset: Array
    errors: Array
    basis: Array  # orthonormal columns that span the centred X
    mean: Array  # of X
    whitener: Array  # maps a centred row of X to its coordinates in the basis
    exact: Mask  # outputs that are fitted to round-off

    @property
    def rank(self) -> int:
        """The number of parameters per output that the data fixed, the offset included."""
        return int(self.basis.shape[1]) + 1


def _solve(X: Array, Y: Array, x_size: Array, y_size: Array) -> tuple[Regression, Array]:
    """Return the fit and its coefficients' standard errors."""
    x_mean = X.mean(axis=0)
    y_mean = Y.mean(axis=0)
    U, s, Vt = np.linalg.svd(X - x_mean, full_matrices=False)
    target = Y - y_mean
    # Directions as weak as the log's own rounding carry no information. Which rounding that is
    # shows in whether float64's explains what is left over.
    for precision in (FLOAT64_ERROR, FLOAT32_ERROR):
        strong = s > precision * x_size.max(initial=0.0) * np.sqrt(len(X))
        basis = U[:, strong]
        inverse = Vt[strong] / s[strong, None]
        weights = basis.T @ target
        R = weights.T @ inverse
        residuals = target - basis @ weights
        exact = np.abs(residuals).max(axis=0) <= 4 * precision * (y_size + np.abs(R) @ x_size)
        if exact.all():
            break
    freedom = 1 - 1 / len(X) - np.einsum("ij,ij->i", basis, basis)
    errors = residuals / np.where(freedom > _FULL_LEVERAGE, freedom, 1.0)[:, None]
    deviations = np.outer(np.sqrt(np.mean(errors**2, axis=0)), np.linalg.norm(inverse, axis=0))
    return Regression(R, y_mean - R @ x_mean, errors, basis, x_mean, inverse, exact), deviations


def regress(X: Array, Y: Array, x_size: Array, y_size: Array, preferred: Mask) -> Regression:
    """Fit `Y` to `X`. The sizes are the magnitudes to which each column's rounding is relative.

    An output that is fitted exactly keeps to the `preferred` columns if they do as well. And a
    delay makes coefficients zero, which rounding turns into 1e-15 or 1e-8; left in, they would let
    the filter believe in an effect that does not exist, so they are fitted as zeros.
    """
    fit, deviations = _solve(X, Y, x_size, y_size)

    def restrict(row: int, support: Mask) -> None:
        if support.all():
            return
        sparse, spread = _solve(X[:, support], Y[:, [row]], x_size[support], y_size[[row]])
        allowed = 2 * np.abs(fit.errors[:, row]).max() + FLOAT64_ERROR * y_size[row]
        if np.abs(sparse.errors).max() <= allowed:
            fit.R[row] = 0.0
            fit.R[row, support] = sparse.R[0]
            deviations[row, support] = spread[0]
            fit.offset[row] = sparse.offset[0]
            fit.errors[:, row] = sparse.errors[:, 0]

    for row in np.flatnonzero(fit.exact).tolist():
        restrict(row, preferred)
        restrict(row, np.abs(fit.R[row]) > _STANDARD_ERRORS * deviations[row] + FLOAT64_ERROR)
    return fit
