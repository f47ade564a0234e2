"""The signal that excites the plant."""

import numpy as np

from safe_io_gym._base.arrays import Array

_SHORT = 3  # the longest of the short holds, in steps
_LONG = 40
_LONG_SHARE = 0.3  # of the holds
_CORNER_SHARE = 0.5  # of the inputs, as agents end up there
_RECENTRING = 0.25


class Signal:
    """Random inputs, held for short and long. A `size` of 1 is their range, and 0 is `rest`."""

    def __init__(
        self, low: Array, high: Array, choices: Array | None, rng: np.random.Generator
    ) -> None:
        self.low = low
        self.high = high
        self.choices = choices
        self._rng = rng
        self.rest: Array = np.clip(0.0, low, high)
        self._target = self.rest
        self._steps_left = 0
        self._policys_turn = False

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

    def advance(self, *, short_holds: bool) -> None:
        """Move on by a step. There may be `short_holds` only."""
        rng = self._rng
        self._steps_left = min(self._steps_left - 1, _SHORT if short_holds else _LONG)
        if self._steps_left > 0:
            return
        self._steps_left = int(rng.integers(_LONG if rng.random() < _LONG_SHARE else _SHORT)) + 1
        if self.choices is not None:
            self._target = rng.choice(self.choices)
            self._policys_turn = rng.random() < 0.5
        else:
            share = rng.random(len(self.low))
            share = np.where(rng.random(len(share)) < _CORNER_SHARE, share.round(), share)
            self._target = self.low + share * (self.high - self.low)

    def input(self, size: Array | float, policy: Array | None) -> Array:
        """Return this step's input: on top of the policy's, or in turns with it if discrete."""
        if self.choices is not None:
            return policy if policy is not None and self._policys_turn else self._target
        if policy is None:
            return np.asarray(self.rest + size * (self._target - self.rest))
        middle = (self.low + self.high) / 2
        return np.asarray(np.clip(policy + size * (self._target - middle), self.low, self.high))
