"""What an agent pays for the shield's corrections."""

import numpy as np
from numpy.typing import ArrayLike

from safe_io_gym._base.arrays import Array, check_number
from safe_io_gym._base.errors import DataError

# Of `penalty="auto"`. Its price is in steps' rewards, so that their units do not matter.
_FIRST_PRICE = 1.0
_HIGHEST_PRICE = 10.0  # beyond this, an agent would rather end its episodes
_RATE = 2e-2  # what a corrected step adds to the price, so that it is high while the agent explores
_RARE = 1e-3  # the share of corrected steps at which the price holds: less than one an episode


class Penalty:
    """`weight * |correction|²`, or with "auto" a price that dual ascent sets.

    That is paid once for any correction, however small, as a policy must keep clear of the boundary
    to stand alone. It is paid again for each range of the actions that the correction spans.
    """

    def __init__(self, weight: float | str, action_range: Array) -> None:
        self.is_auto = isinstance(weight, str)
        if self.is_auto and weight != "auto":
            raise DataError(f'penalty must be a number or "auto", got {weight!r}')
        self._weight = _FIRST_PRICE if self.is_auto else check_number("penalty", weight, zero=True)
        self.is_charged = self._weight > 0
        self._span = float(np.linalg.norm(action_range))
        self._mean_reward = 0.0
        self._steps = 0

    def of(self, corrections: ArrayLike) -> Array:
        """Return what corrections of these sizes cost now."""
        sizes = np.asarray(corrections)
        if not self.is_auto:
            return np.asarray(self._weight * sizes**2)
        return np.asarray(self._weight * self._mean_reward * ((sizes > 0) + sizes / self._span))

    def charge(self, corrections: Array, rewards: Array) -> Array:
        """Return what some steps cost, and let them move the price."""
        if self.is_auto and len(rewards):
            sizes = np.abs(rewards[np.isfinite(rewards)])
            self._steps += len(sizes)
            self._mean_reward += np.sum(sizes - self._mean_reward) / max(self._steps, 1)
            excess = np.sum((corrections > 0) - _RARE)
            self._weight = float(np.clip(self._weight + _RATE * excess, 0, _HIGHEST_PRICE))
        return self.of(corrections)
