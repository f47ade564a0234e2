"""A cheap forecast of the next reading, which knows by how much it has lately missed."""

from collections import deque

import numpy as np

from safe_io_gym._base.arrays import Array, Mask
from safe_io_gym._base.tolerances import READABLE, ROUND_OFF
from safe_io_gym._interfaces.network import Network
from safe_io_gym._limits.outputs import OutputLimits
from safe_io_gym._training.linear_members import least_squares

# The window has at most so many samples and coefficients, and so many rows for each coefficient.
_LONGEST = 16
_MOST_COEFFICIENTS = 120
_ROWS_A_COEFFICIENT = 4

_FITTED = 1_500  # the latest steps that are fitted
_REMEMBERED = 200  # and those whose misses count
_RIDGE = 1e-7
_REWEIGHTINGS = 3
_OUTLIER = 5.0  # a step whose error is this many times the median one weighs less, as at a wall
_SIGNIFICANT = 5.0  # the F statistic at which an input's effect is no chance


def margins(limits: OutputLimits, y: Array) -> Array:
    """Return the limits' margins, with a function that is not finite far outside."""
    return np.clip(limits.margins(y), -READABLE, READABLE)


class Forecast:
    """A linear fit to the latest steps. Before an episode, the plant is taken to have rested.

    That may be wrong, so the misses of an episode's first steps are kept apart from the others.
    """

    def __init__(self, rest: Array, limits: OutputLimits) -> None:
        self._rest = rest
        self._limits = limits
        self._m = len(rest)
        self._predicted = ~np.isin(np.arange(len(limits.limited)), limits.parameters)
        self._channels = len(rest) + len(limits.limited)
        self._longest = int(np.clip(_MOST_COEFFICIENTS // self._channels, 2, _LONGEST))
        self._steps: deque[tuple[Array, Array]] = deque(maxlen=_FITTED)
        self._misses: list[deque[Array]] = [deque(maxlen=_REMEMBERED) for _ in range(2)]
        self._f: Network | None = None

    def begin(self, y: Array) -> None:
        """Start an episode at this reading."""
        self._past = deque([np.append(self._rest, y)] * _LONGEST * 4, maxlen=_LONGEST * 4)
        self.y = y
        self._first = y
        self.age = 0

    @property
    def is_starting(self) -> bool:
        """Whether the window still reaches back before the episode."""
        return self.age < self._longest

    def state(self, t_ini: int) -> Array:
        """Return the extended state before the current reading."""
        past = np.array(self._past)[np.arange(-t_ini, 0).clip(-len(self._past))]
        return np.append(past[:, : self._m], past[:, self._m :])

    def _window(self, u: Array) -> Array:
        return np.concatenate([*list(self._past)[1 - self._longest :], u, self.y])

    def expected(self, u: Array) -> Array:
        """Return the reading that should follow `u`."""
        if self._f is None:
            return self.y
        return np.asarray(self.y + self._f(self._window(u)[None, -len(self._f.A) :])[0])

    def miss(self) -> Array:
        """Return the largest of the latest misses, in each margin."""
        misses = self._misses[self.is_starting] or self._misses[not self.is_starting]
        return np.asarray(np.max(misses, axis=0)) if misses else np.zeros(len(self._limits.names))

    def discount(self) -> None:
        """Halve the remembered misses, as the signal that led to them has been calmed."""
        self._misses = [deque((x / 2 for x in part), maxlen=_REMEMBERED) for part in self._misses]

    def add(self, u: Array, y: Array) -> Array:
        """Take a step, and return its miss. One that ends near the start, as at a wall, is none."""
        others = np.where(self._predicted, [self.expected(u), self._first], y)
        miss = np.abs(margins(self._limits, others) - margins(self._limits, y[None])).min(axis=0)
        self._misses[self.is_starting].append(miss)
        self._steps.append((self._window(u), (y - self.y) * self._predicted))
        self._past.append(np.append(u, self.y))
        self.y = y
        self.age += 1
        return np.asarray(miss)

    def refit(self) -> None:
        """Fit the latest steps, with less weight on outliers."""
        X, Y = map(np.array, zip(*self._steps, strict=True))
        length = min(len(X) // (_ROWS_A_COEFFICIENT * self._channels), self._longest)
        X = X[:, -length * self._channels :]
        weights = np.ones(len(X))
        for _ in range(_REWEIGHTINGS * (length > 0)):
            self._f = least_squares(X, Y, weights, _RIDGE)
            errors = np.abs(Y - self._f(X))
            usual = _OUTLIER * np.median(errors, axis=0) + ROUND_OFF
            weights = 1 / np.maximum(errors / usual, 1.0).max(axis=1)

    def effective_inputs(self) -> Mask:
        """Mark the inputs without which the latest steps are clearly fitted worse."""
        X, Y = map(np.array, zip(*self._steps, strict=True))
        length = min(len(X) // (2 * self._channels), self._longest)
        if not length:
            return np.zeros(self._m, dtype=bool)
        X = X[:, -length * self._channels :]
        channel = np.arange(X.shape[1]) % self._channels

        def squared_errors(X: Array) -> Array:
            return np.asarray(np.square(Y - least_squares(X, Y, np.ones(len(X)), _RIDGE)(X)).sum(0))

        left = squared_errors(X)
        chance = _SIGNIFICANT * left * (length + 2) / (len(X) - X.shape[1]) + ROUND_OFF**2
        return np.array(
            [(squared_errors(X[:, channel != i]) - left > chance).any() for i in range(self._m)]
        )
