"""The one-step predictor and the extended state's dynamics (the paper's section II)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from safe_io_gym._base.arrays import Array, frozen


def extended_dynamics(R: Array, t_ini: int) -> tuple[Array, Array, Array]:
    """Return `A, B, E` of `xi' = A xi + B u + E w`, where `y = R xi + w`."""
    p, n = R.shape
    m = n // t_ini - p
    split = m * t_ini
    A = np.zeros((n, n))
    A[:split, :split] = np.eye(split, k=m)
    A[split:, split:] = np.eye(n - split, k=p)
    A[n - p :] = R
    return A, np.eye(n, m, k=m - split), np.eye(n, p, k=p - n)


@dataclass(frozen=True, eq=False)
class UserPredictor:
    """`y[t] = R @ xi[t] + offset + w`, with `|w| <= noise_bound` per output, in the user's units.

    `xi` is `[u[t-T..t-1], y[t-T..t-1]]`, oldest first. The next one is `A @ xi + B @ u`, with
    `offset + w` added to its last `p` entries.
    """

    R: Array
    offset: Array
    noise_bound: Array
    _t_ini: int

    def __post_init__(self) -> None:
        for name in ("R", "offset", "noise_bound"):
            object.__setattr__(self, name, frozen(getattr(self, name)))

    @cached_property
    def A(self) -> Array:
        """The paper's `A_e`, shape `(n, n)`."""
        return frozen(extended_dynamics(self.R, self._t_ini)[0])

    @cached_property
    def B(self) -> Array:
        """The paper's `B_e`, shape `(n, m)`."""
        return frozen(extended_dynamics(self.R, self._t_ini)[1])
