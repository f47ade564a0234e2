"""How far scaled outputs are from each limit that is a function, on any array library."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.library import NUMPY, Library
from safe_io_gym._base.tolerances import READABLE, ROUND_OFF
from safe_io_gym._data.scaling import Scaling
from safe_io_gym._limits.function import FunctionLimit
from safe_io_gym._limits.outputs import OutputLimits

# distances.c has these too.
_FARTHEST = 2.0  # a limit further away is out of sight
_SLOPE_STEP = 1e-6  # of a scaled output, over which a slope is measured
_SLOPE_STEP_OF_FLOATS = 1e-3


class Point(NamedTuple):
    """Outputs `y`, each function's distance there, and its slope in each output that it reads."""

    y: Any
    distances: Any
    slopes: Any  # by output, and then by function


class Distances:
    """A function `g` is at the distance `g / hypot(length |∇g|, scale)`.

    A fit makes `scale` next to nothing, so that the form of `g` does not matter.

    Attributes:
        sloped: The outputs that the functions read, other than parameters.
    """

    def __init__(self, outputs: OutputLimits, scaling: Scaling, library: Library = NUMPY) -> None:
        functions = outputs.functions
        self.count = len(functions.names)
        self.sloped = np.flatnonzero(functions.limited & outputs.limited)
        self._library = library
        self._formula = functions.formula
        self._step = _SLOPE_STEP if library.is_double else _SLOPE_STEP_OF_FLOATS
        chosen = np.eye(len(outputs.limited))[self.sloped]
        self._chosen = library.constant(chosen.T)
        self._steps = library.constant(np.pad(self._step * chosen, ((1, 0), (0, 0))))
        self._centre = library.constant(scaling.centre[scaling.m :])
        self._y_scale = library.constant(scaling.y_scale)
        self._constants = library.constant(functions.formula.constants)
        self._length = library.constant(functions.length)
        self._scale = library.constant(functions.scale)

    def with_slopes(self, y: Any) -> tuple[Any, Any]:
        """Return `g` and `∇g`."""
        moved = self._centre + self._y_scale * (y[..., None, :] + self._steps)
        g = self._formula.evaluate(moved, self._library, self._constants)
        with self._library.quietly():
            return g[..., 0, :], (g[..., 1:, :] - g[..., :1, :]) / self._step

    def at(self, y: Any) -> Point:
        """Return the distances at some outputs. Where `g` is not finite, a limit is broken."""
        library = self._library
        xp = library.xp
        if not self.count:
            return Point(y, y[..., :0], y[..., :0, None][..., :0])
        g, slopes = self.with_slopes(y)
        with library.quietly():
            size = xp.hypot(self._length * xp.sqrt(xp.sum(slopes**2, axis=-2)), self._scale)
            distances = xp.where(xp.isfinite(g + size), g / size, -_FARTHEST)
            in_sight = xp.abs(distances)[..., None, :] < _FARTHEST
            slopes = xp.where(in_sight, slopes / size[..., None, :], 0.0)
        return Point(y, library.clip(distances, -_FARTHEST, _FARTHEST), slopes)

    def between(self, before: Point, after: Point) -> Any:
        """Return the least distances on the straight way from one point to the next, but for that.

        Where a distance first falls and then rises, that is where its two tangents meet. So no
        step passes through an obstacle, however thin.
        """
        xp = self._library.xp
        move = self._library.matmul(after.y - before.y, self._chosen)[..., None]
        fall = -xp.sum(before.slopes * move, axis=-2)
        rise = xp.sum(after.slopes * move, axis=-2)
        dips = (fall > 0) & (rise > 0)
        share = (before.distances - after.distances + rise) / xp.where(dips, fall + rise, 1.0)
        least = before.distances - fall * self._library.clip(share, 0.0, 1.0)
        return xp.where(dips & (share > 0), xp.minimum(least, after.distances), after.distances)

    def features(self, point: Point) -> Any:
        """Return the distances and then their slopes, each with the nearest limit first.

        So what is learned at one obstacle holds at all of them.
        """
        xp = self._library.xp
        both = xp.concat([point.distances[..., None, :], point.slopes], axis=-2)
        if self.count > 1:
            order = xp.argsort(both[..., :1, :], axis=-1, stable=True)
            both = xp.take_along_axis(both, xp.broadcast_to(order, both.shape), axis=-1)
        return xp.reshape(both, (*both.shape[:-2], both.shape[-2] * self.count))


def as_distances(outputs: OutputLimits, scaling: Scaling, y: Array, steps: int) -> FunctionLimit:
    """Return the functions with the unit of their distances, from a log's scaled outputs.

    That is the usual distance, or how far the plant gets in some `steps` if the room is larger.
    """
    g, slopes = Distances(outputs, scaling).with_slopes(y)
    with np.errstate(all="ignore"):
        steepness = np.linalg.norm(slopes, axis=-2)
        distances = np.nan_to_num(g / steepness).clip(-READABLE, READABLE)
    usual = np.array([np.median(x[x > 0]) if (x > 0).any() else 1.0 for x in distances.T])
    travel = steps * np.quantile(np.abs(np.diff(distances, axis=0)), 0.9, axis=0)
    length = np.minimum(np.where(travel > 0, travel, np.inf), np.minimum(usual, 1.0))
    return replace(
        outputs.functions,
        scale=ROUND_OFF * outputs.functions.scaled_to(scaling.user_y(y)).scale,
        length=length,
    )
