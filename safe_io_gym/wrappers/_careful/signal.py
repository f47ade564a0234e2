"""The signal that excites the plant."""

import numpy as np

from safe_io_gym._base.arrays import Array

_SHORT, _LONG = 3, 40  # the longest holds
_LONG_SHARE = 0.3  # of the holds
_CORNER_SHARE = 0.5  # of the inputs, as agents end up there
_RECENTRING = 0.25


class Signal:
    """Random inputs, held for short and long. A `size` of 1 is their range, and 0 is `rest`."""

    def __init__(
        self, low: Array, high: Array, choices: Array | None, rng: np.random.Generator
    ) -> None:
        self.low, self.high, self.choices, self._rng = low, high, choices, rng
        self.rest: Array = np.clip(0.0, low, high)
        self._held, self._left, self._follows = self.rest, 0, False

    def box(self, size: float) -> tuple[Array, Array]:
        """Return the lowest and the highest inputs of this size."""
        if self.choices is not None or size >= 1:
            return self.low, self.high
        return self.rest + size * (self.low - self.rest), self.rest + size * (self.high - self.rest)

    def recentre(self) -> None:
        """Move `rest` towards the middle of the range, as the plant does not rest there."""
        self.rest += _RECENTRING * ((self.low + self.high) / 2 - self.rest)

    def size_of(self, u: Array) -> float:
        """Return the least size that holds `u`."""
        sides = np.where(u > self.rest, self.high, self.low) - self.rest
        return float(np.max((u - self.rest) / np.where(sides == 0, np.inf, sides)))

    def advance(self, *, brisk: bool) -> None:
        """Move on by a step. A `brisk` signal has no long holds."""
        rng = self._rng
        self._left = min(self._left - 1, _SHORT if brisk else _LONG)
        if self._left > 0:
            return
        self._left = int(rng.integers(_LONG if rng.random() < _LONG_SHARE else _SHORT)) + 1
        if self.choices is not None:
            self._held, self._follows = rng.choice(self.choices), rng.random() < 0.5
        else:
            share = rng.random(len(self.low))
            share = np.where(rng.random(len(share)) < _CORNER_SHARE, share.round(), share)
            self._held = self.low + share * (self.high - self.low)

    def input(self, size: float, policy: Array | None) -> Array:
        """Return this step's input: on top of the policy's, or in turns with it if discrete."""
        if self.choices is not None:
            return policy if policy is not None and self._follows else self._held
        if policy is None:
            return np.asarray(self.rest + size * (self._held - self.rest))
        middle = (self.low + self.high) / 2
        return np.asarray(np.clip(policy + size * (self._held - middle), self.low, self.high))
