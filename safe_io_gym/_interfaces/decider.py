"""A filter on one array library: all that the rules of a guard ask of it."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from safe_io_gym._base.library import Library
from safe_io_gym._base.tolerances import READABLE
from safe_io_gym._data.window import Window
from safe_io_gym._interfaces.options import Settings
from safe_io_gym._interfaces.predictor import Predictor

# Beyond this, scaled, an output is nowhere near a limit, and larger than the bound allows for.
_FAR = 4.0


class Verdict(NamedTuple):
    """For each state: its newest input, `h`, its part on outputs, and if the log reaches there."""

    u: Any
    h: Any
    h_output: Any
    trusted: Any


class Decider(ABC):
    """Its methods are pure functions of rows of scaled values."""

    def __init__(self, predictor: Predictor, settings: Settings, library: Library) -> None:
        constant = library.constant
        self.library = library
        self.settings = settings
        self.window = Window(predictor.limits, predictor.t_ini, library)
        self._bound = constant(np.where(predictor.relevant, predictor.bound, np.inf))
        self._far_rounding = constant(predictor.far_rounding)
        rest = predictor.rest_finder
        self._rest = rest._replace(
            first=constant(rest.first),
            probe=constant(rest.probe.T),
            move=constant(rest.move),
            least=constant(rest.least),
        )

    @abstractmethod
    def predict(self, xi: Any) -> tuple[Any, Any]:
        """Return the next outputs, and by how much each may be off without a surprise."""

    @abstractmethod
    def judge(self, xi: Any) -> Verdict:
        """Return the verdict on states as they are."""

    @abstractmethod
    def decide(self, xi: Any, proposal: Any, h: Any, caution: Any, permitted: Any) -> Verdict:
        """Return, for each next state, the input nearest its proposal that keeps `(1 - λ) h`.

        Where there is none, it is the best way back. `permitted` is None, or marks the discrete
        choices that each env allows.
        """

    def bound_at(self, y: Any) -> Any:
        """Return the predictor's error bound at some predicted outputs."""
        xp = self.library.xp
        return self._bound + self._far_rounding * xp.where(xp.abs(y) > _FAR, xp.abs(y), 0.0)

    def resting_state(self, y: Any) -> Any:
        """Return the states of plants that sit at the outputs `y`. See `RestFinder`."""
        library = self.library
        window = self.window
        rest = self._rest

        def moved_on(xi: Any) -> Any:
            return window.shifted(xi, library.clip(self.predict(xi)[0], -READABLE, READABLE))

        def needed(u: Any) -> Any:
            later = library.repeat(rest.leads, moved_on, window.constant(u, y))
            return library.matmul(y - window.newest_outputs(later), rest.probe)

        def improved(u: Any) -> Any:
            change = library.matmul(library.xp.where(counts, needed(u), 0.0), rest.move)
            return library.clip(u + change, window.low, window.high)

        first = library.xp.broadcast_to(rest.first, (y.shape[0], window.m))
        counts = library.xp.abs(needed(first)) > rest.least
        return window.constant(library.repeat(rest.rounds, improved, first), y)
