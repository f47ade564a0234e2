"""One step of the ensemble, and the margins there, on any array library."""

from typing import Any, NamedTuple

from safe_io_gym._backup.ensemble import Ensemble
from safe_io_gym._base.library import NUMPY, Library
from safe_io_gym._data.distances import Distances, Point
from safe_io_gym._data.window import Window

_FARTHEST = 1e6  # of a predicted output, which keeps all arithmetic finite; roll_out.c has it too


class Place(NamedTuple):
    """States, their newest outputs, and each limit's least margin on the step that led there.

    The faces' margins come first, and then the functions', the least first.
    """

    xi: Any
    point: Point
    margins: Any


class Simulator:
    """Works on states of shape `(..., members, rows, n)`: each member moves its own rows."""

    def __init__(self, model: Ensemble, library: Library = NUMPY) -> None:
        limits = model.limits
        self.library = library
        self.window = Window(limits, model.t_ini, library)
        self.distances = Distances(limits.outputs, limits.scaling, library)
        self.members = model.stack.on(library)
        self._faces = library.constant(model.faces.T)
        self._least, self._most = map(library.constant, model.log_spread_range)

    def predict(self, xi: Any) -> tuple[Any, Any]:
        """Return each member's next outputs, and their spreads."""
        p = self.window.p
        both = self.members(xi)
        spreads = self.library.xp.exp(self.library.clip(both[..., p:], self._least, self._most))
        return both[..., :p], spreads

    def place(self, xi: Any, before: Point | None = None) -> Place:
        """Return the place of some states, which may have come from the outputs `before`."""
        xp = self.library.xp
        point = self.distances.at(self.window.newest_outputs(xi))
        margins = 1 - self.library.matmul(point.y, self._faces)
        if self.distances.count:
            least = point.distances if before is None else self.distances.between(before, point)
            margins = xp.concat([margins, xp.sort(least, axis=-1)], axis=-1)
        return Place(xi, point, margins)

    def moved(self, place: Place, y: Any) -> Place:
        """Return the place after the outputs `y`. Its newest input is yet to be chosen."""
        y = self.library.clip(y, -_FARTHEST, _FARTHEST)
        return self.place(self.window.shifted(place.xi, y), place.point)

    def with_input(self, place: Place, u: Any) -> Place:
        """Return the place with its newest input chosen."""
        return Place(self.window.with_input(place.xi, u), place.point, place.margins)

    def features(self, place: Place) -> Any:
        """Return what the policy and the value read: the state, and `Distances.features`.

        They see a parameter only through those, so an obstacle may be where the log had none.
        """
        if not self.distances.count:
            return place.xi
        return self.library.xp.concat([place.xi, self.distances.features(place.point)], axis=-1)
