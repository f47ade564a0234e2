"""The signal that excites the plant."""

import numpy as np

from safe_io_gym._base.arrays import Array, Mask

_SHORT = 3  # the longest of the short holds, in steps
_LONG = 40
_LONG_SHARE = 0.3  # of the holds
_CORNER_SHARE = 0.5  # of the inputs, as agents end up there
_RECENTRING = 0.25


class Signal:
    """Random inputs, held for short and long. A `size` of 1 is their range, and 0 is `rest`.

    Each of `count` plants has its own row.
    """

    def __init__(
        self, low: Array, high: Array, choices: Array | None, rng: np.random.Generator, count: int
    ) -> None:
        self.low = low
        self.high = high
        self.choices = choices
        self.count = count
        self._rng = rng
        self.rest: Array = np.clip(0.0, low, high)
        self._target = np.tile(self.rest, (count, 1))
        self._steps_left = np.zeros(count, dtype=int)
        self._policys_turn = np.zeros((count, 1), dtype=bool)

    def box(self, size: Array | float) -> tuple[Array, Array]:
        """Return the lowest and the highest inputs of this size."""
        if self.choices is not None or np.all(size >= 1):
            return self.low, self.high
        return self.rest + size * (self.low - self.rest), self.rest + size * (self.high - self.rest)

    def recentre(self) -> None:
        """Move `rest` towards the middle of the range, as the plant does not rest there."""
        self.rest += _RECENTRING * ((self.low + self.high) / 2 - self.rest)

    def size_of(self, u: Array) -> float:
        """Return the least size that holds `u`."""
        sides = np.where(u > self.rest, self.high, self.low) - self.rest
        return float(np.max((u - self.rest) / np.where(sides == 0, np.inf, sides)))

    def advance(self, *, short_holds: Mask | bool) -> None:
        """Move on by a step. Some rows may have `short_holds` only."""
        rng = self._rng
        self._steps_left = np.minimum(self._steps_left - 1, np.where(short_holds, _SHORT, _LONG))
        for row in np.flatnonzero(self._steps_left <= 0):
            longest = _LONG if rng.random() < _LONG_SHARE else _SHORT
            self._steps_left[row] = rng.integers(longest) + 1
            if self.choices is not None:
                self._target[row] = rng.choice(self.choices)
                self._policys_turn[row] = rng.random() < 0.5
            else:
                share = rng.random(len(self.low))
                share = np.where(rng.random(len(share)) < _CORNER_SHARE, share.round(), share)
                self._target[row] = self.low + share * (self.high - self.low)

    def input(self, size: Array | float, policy: Array | None) -> Array:
        """Return this step's inputs: on top of the policy's, or in turns with them if discrete."""
        if self.choices is not None:
            return np.where(
                self._policys_turn, self._target if policy is None else policy, self._target
            )
        if policy is None:
            return np.asarray(self.rest + size * (self._target - self.rest))
        middle = (self.low + self.high) / 2
        return np.asarray(np.clip(policy + size * (self._target - middle), self.low, self.high))
