"""A scaled log, cut into windows for training, for choosing a model, and for calibrating it."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from safe_io_gym._backup import hyperparameters as hp
from safe_io_gym._base.arrays import Array, Indices, Mask
from safe_io_gym._data.dataset import Dataset, with_finals
from safe_io_gym._data.scaled_limits import ScaledLimits
from safe_io_gym._data.windows import past_windows, window_ends

_MOST_WINDOWS = 40_000  # more than training can visit often

# One fold chooses the model and one calibrates it, which leaves most rows to learn from.
_FOLDS = 7
SELECTION = 2
CALIBRATION = 5


def focused(chosen: Mask) -> Array:
    """Return weights that add up to 1, and favour the `chosen` places."""
    weights = hp.FOCUS * chosen / max(chosen.sum(), 1) + (1 - hp.FOCUS) / len(chosen)
    return np.asarray(weights / weights.sum())


class Windows(NamedTuple):
    """States `X`, and the outputs `Y` after them, which stand in the rows `ends` of the log."""

    t_ini: int
    ends: Indices
    X: Array
    Y: Array
    use: Array  # how far out the outputs have lately been: 1 on a limit
    fold: Indices

    def where(self, keep: Mask | Indices) -> "Windows":
        """Return some of them."""
        return Windows._make([self.t_ini, *(column[keep] for column in self[1:])])

    @property
    def training(self) -> "Windows":
        """Those that are not held out."""
        return self.where((self.fold != SELECTION) & (self.fold != CALIBRATION))

    @property
    def held_out(self) -> "Windows":
        """Those that no predictor learns from."""
        return self.where((self.fold == SELECTION) | (self.fold == CALIBRATION))

    @property
    def inside(self) -> "Windows":
        """Those that start inside the limits, or all if there are none."""
        return self.where(self.use <= 1) if (self.use <= 1).any() else self

    @property
    def weights(self) -> Array:
        """How often each is drawn. They add up to 1."""
        return focused(self.use <= hp.NEAR)

    @property
    def change(self) -> Array:
        """The usual size of each output's change in a step."""
        return np.asarray(self.weights @ np.abs(self.Y - self.X[:, -self.Y.shape[1] :]))


class Log:
    """The samples `[u, y]`, with each trajectory's final reading."""

    def __init__(self, data: Dataset, limits: ScaledLimits) -> None:
        self.limits = limits
        samples, self.starts = with_finals(data)
        self.samples: Array = (samples - limits.scaling.centre) / limits.scaling.scale
        rows = np.arange(len(samples))
        first = self.starts[np.searchsorted(self.starts, rows, "right") - 1]
        # A return from far outside may hide another state, so the rows just before count too.
        recent = np.maximum(rows - np.arange(hp.HORIZON // 2)[:, None], first)
        self._use = limits.output_use(self.samples[:, limits.m :])[recent].max(axis=0)

    def windows(self, t_ini: int) -> Windows:
        """Return the windows of this length. A long log's folds stay the same as it grows."""
        m = self.limits.m
        ends = window_ends(self.starts, len(self.samples), t_ini)
        if len(ends) > _MOST_WINDOWS:
            ends = ends[np.arange(_MOST_WINDOWS) * len(ends) // _MOST_WINDOWS]
        block = min(2 * hp.LOOKAHEAD, 1 + len(self.samples) // _FOLDS**2)  # rows that are alike
        X = past_windows(self.samples, m, ends, t_ini)
        fold = ends // block % _FOLDS
        return Windows(t_ini, ends, X, self.samples[ends, m:], self._use[ends - 1], fold)

    def replay(
        self, windows: Windows, step: Callable[[], Array], leads: int
    ) -> Iterator[tuple[Array, Array, Mask]]:
        """Write the logged inputs and disturbances into the states that each `step` returns.

        Yield the predicted outputs, the logged ones, and which trajectories have not yet ended.
        """
        m, p = self.limits.m, self.limits.p
        rows = windows.ends
        stop = np.append(self.starts, len(self.samples))[
            np.searchsorted(self.starts, rows, "right")
        ]
        given = self.limits.disturbed | self.limits.parameters
        for _ in range(leads):
            logged = self.samples[np.minimum(rows, stop - 1)]
            xi = step()
            xi[..., -p:] = np.where(given, logged[:, m:], xi[..., -p:])
            xi[..., m * (windows.t_ini - 1) : m * windows.t_ini] = logged[:, :m]
            yield xi[..., -p:], logged[:, m:], rows < stop
            rows = rows + 1
