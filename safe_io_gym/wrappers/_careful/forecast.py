"""A cheap forecast of the next reading, which knows by how much it has lately missed."""

from collections import deque

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.tolerances import ROUND_OFF
from safe_io_gym._predictors.network import Network
from safe_io_gym._predictors.neural.holdout import JOLT, least_squares

_LONGEST, _MOST_COEFFICIENTS, _ROWS_A_COEFFICIENT = 16, 120, 4  # these choose the window
_FITTED, _REMEMBERED = 1_500, 200  # the latest steps that are fitted, and whose misses count
_RIDGE, _REWEIGHTINGS = 1e-7, 3


class Forecast:
    """A linear fit to the latest steps. Before an episode, the plant is taken to have rested.

    That may be wrong, so the misses of an episode's first steps are kept apart from the others.
    """

    def __init__(self, rest: Array, faces: Array) -> None:
        self._rest, self._faces, self._m = rest, faces, len(rest)
        self._channels = len(rest) + faces.shape[1]
        self._longest = int(np.clip(_MOST_COEFFICIENTS // self._channels, 2, _LONGEST))
        self._steps: deque[tuple[Array, Array]] = deque(maxlen=_FITTED)
        self._misses: list[deque[Array]] = [deque(maxlen=_REMEMBERED) for _ in range(2)]
        self._f: Network | None = None

    def begin(self, y: Array) -> None:
        """Start an episode at this reading."""
        self._past = deque([np.append(self._rest, y)] * _LONGEST * 4, maxlen=_LONGEST * 4)
        self.y, self._first, self.age = y, y, 0

    @property
    def young(self) -> bool:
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
        """Return the largest of the latest misses, across each face."""
        misses = self._misses[self.young] or self._misses[not self.young]
        return np.asarray(np.max(misses, axis=0)) if misses else np.zeros(len(self._faces))

    def discount(self) -> None:
        """Halve the remembered misses, as the signal that led to them has been calmed."""
        self._misses = [deque((x / 2 for x in part), maxlen=_REMEMBERED) for part in self._misses]

    def add(self, u: Array, y: Array) -> Array:
        """Take a step, and return its miss. One that ends near the start, as at a wall, is none."""
        miss = np.abs(np.array([y - self.expected(u), y - self._first]) @ self._faces.T).min(axis=0)
        self._misses[self.young].append(miss)
        self._steps.append((self._window(u), y - self.y))
        self._past.append(np.append(u, self.y))
        self.y, self.age = y, self.age + 1
        return np.asarray(miss)

    def refit(self) -> None:
        """Fit the latest steps, with less weight on jolts."""
        X, Y = map(np.array, zip(*self._steps, strict=True))
        length = min(len(X) // (_ROWS_A_COEFFICIENT * self._channels), self._longest)
        X, weights = X[:, -length * self._channels :], np.ones(len(X))
        for _ in range(_REWEIGHTINGS * (length > 0)):
            self._f = least_squares(X, Y, weights, _RIDGE)
            errors = np.abs(Y - self._f(X))
            usual = JOLT * np.median(errors, axis=0) + ROUND_OFF
            weights = 1 / np.maximum(errors / usual, 1.0).max(axis=1)
