"""A cheap forecast of the next reading, which knows by how much it has lately missed.

The backup method's networks would be too slow to train for a signal that keeps growing.
"""

from collections import deque

import numpy as np

from safe_io_gym._base.arrays import Array, Indices, Mask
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
_MOST_ROWS = 4  # of one step of a batch that are fitted, so that the fit still spans some time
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
    Each of `count` plants has a row of readings `y`, and an `age`.
    """

    def __init__(self, rest: Array, limits: OutputLimits, count: int) -> None:
        self._rest = rest
        self._limits = limits
        self._m = len(rest)
        self._predicted = ~np.isin(np.arange(len(limits.limited)), limits.parameters)
        self._channels = len(rest) + len(limits.limited)
        self._longest = int(np.clip(_MOST_COEFFICIENTS // self._channels, 2, _LONGEST))
        self._steps: deque[tuple[Array, Array]] = deque(maxlen=_FITTED)
        self._misses: list[deque[Array]] = [deque(maxlen=_REMEMBERED) for _ in range(2)]
        self._f: Network | None = None
        self._past = np.zeros((count, 4 * _LONGEST, self._channels))
        self.y = np.zeros((count, len(limits.limited)))
        self._first = self.y.copy()
        self.age = np.zeros(count, dtype=int)

    def begin(self, rows: Indices, y: Array) -> None:
        """Start episodes at these readings."""
        self._past[rows, :, : self._m] = self._rest
        self._past[rows, :, self._m :] = y[:, None]
        self.y[rows] = self._first[rows] = y
        self.age[rows] = 0

    @property
    def is_starting(self) -> Mask:
        """Whether each window still reaches back before its episode."""
        return self.age < self._longest

    def states(self, t_ini: int) -> Array:
        """Return the extended states before the current readings."""
        past = self._past[:, np.arange(-t_ini, 0).clip(-self._past.shape[1])]
        return np.hstack([x.reshape(len(x), -1) for x in np.split(past, [self._m], axis=2)])

    def _windows(self, rows: Indices | slice, u: Array) -> Array:
        return np.hstack(
            [self._past[rows, 1 - self._longest :].reshape(len(u), -1), u, self.y[rows]]
        )

    def expected(self, u: Array, rows: Indices | slice = slice(None)) -> Array:
        """Return the readings that should follow `u`."""
        if self._f is None:
            return self.y[rows]
        return np.asarray(self.y[rows] + self._f(self._windows(rows, u)[:, -len(self._f.A) :]))

    def miss(self) -> Array:
        """Return for each row the largest of the latest misses, in each margin."""
        later, first = self._misses
        none = [np.zeros(len(self._limits.names))]
        largest = np.zeros((2, len(self._limits.names)))
        for kind in {*self.is_starting.tolist()}:
            largest[int(kind)] = np.max(self._misses[kind] or later or first or none, axis=0)
        return np.asarray(largest[self.is_starting.astype(int)])

    def discount(self) -> None:
        """Halve the remembered misses, as the signal that led to them has been calmed."""
        self._misses = [deque((x / 2 for x in part), maxlen=_REMEMBERED) for part in self._misses]

    def add(self, rows: Indices, u: Array, y: Array) -> Array:
        """Take steps, and return their misses. A return to the start, as at a wall, is none."""
        after = margins(self._limits, y)
        others = (
            np.where(self._predicted, x, y) for x in (self.expected(u, rows), self._first[rows])
        )
        miss = np.min([np.abs(margins(self._limits, x) - after) for x in others], axis=0)
        is_starting = self.is_starting[rows]
        for kind in {*is_starting.tolist()}:
            self._misses[kind].append(miss[is_starting == kind].max(axis=0))
        changes = (y - self.y[rows]) * self._predicted
        self._steps.extend(zip(self._windows(rows, u)[:_MOST_ROWS], changes, strict=False))
        newest = np.hstack([u, self.y[rows]])[:, None]
        self._past[rows] = np.concatenate([self._past[rows, 1:], newest], axis=1)
        self.y[rows] = y
        self.age[rows] += 1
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
