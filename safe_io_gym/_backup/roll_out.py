"""The barrier: the least margin that the backup policy is sure to keep. roll_out.c is its twin."""

from typing import Any, NamedTuple

from safe_io_gym._backup import hyperparameters as hp
from safe_io_gym._backup.barrier import Barrier
from safe_io_gym._backup.ensemble import MEMBERS
from safe_io_gym._backup.simulator import Place, Simulator
from safe_io_gym._base.library import NUMPY, Library
from safe_io_gym._base.tolerances import READABLE

# Particles have the shape `(corners, 2, members, rows, n)`: each member moves an opposite pair.
_PARTICLES = (1, 2)


class RollOut(NamedTuple):
    """For each state: its newest input, and what follows from it.

    Attributes:
        margins: What a decision goes by, for each limit. Unlike `h`, they leave out the present
            outputs, which no input can change, and hold the first step to a larger error.
        score: The least of those.
        trusted: Whether the roll-out stays where the predictor is trusted.
    """

    u: Any
    h: Any
    margins: Any
    score: Any
    trusted: Any


class Particles(NamedTuple):
    """Copies of some states, and the size of each one's errors so far."""

    place: Place
    errors: Any


class _Tally(NamedTuple):
    """Particles, and for each corner what the steps before their last have shown."""

    particles: Particles
    least: Any
    shortfall: Any
    trusted: Any


class RollOuts:
    """`h = min over limits and steps of (mean - factor * deviation)` of the particles' margins.

    At the last step, each particle's margins are less the further loss that the value expects.
    """

    def __init__(self, barrier: Barrier, library: Library = NUMPY) -> None:
        self.simulator = Simulator(barrier.model, library)
        self._barrier = barrier
        self._library = library
        self._policy = barrier.policy.on(library)
        self._value = barrier.value and barrier.value.on(library)
        self._directions = library.constant(barrier.directions.reshape(2, MEMBERS, 1, -1))
        self._corners = library.constant(barrier.corners[:, None, None, None])
        self._lowest, self._highest = map(library.constant, barrier.trusted_range)

    def action(self, place: Place) -> Any:
        """Return the backup's input."""
        u = self._policy(self.simulator.features(place))
        return self.simulator.window.admissible(place.xi, u)

    def is_trusted(self, xi: Any) -> Any:
        """Mark the states whose newest sample lies within the trusted range."""
        xp = self._library.xp
        window = self.simulator.window
        sample = xp.concat([window.newest_input(xi), window.newest_outputs(xi)], axis=-1)
        return xp.all((sample >= self._lowest) & (sample <= self._highest), axis=-1)

    def particles(self, xi: Any) -> Particles:
        """Return the particles at some states."""
        xp = self._library.xp
        copies = xp.broadcast_to(xi, (self._corners.shape[0], 2, MEMBERS, *xi.shape))
        place = self.simulator.place(copies)
        return Particles(place, xp.zeros_like(place.point.y))

    def advanced(self, particles: Particles) -> Particles:
        """Apply the newest input. Errors add up as random ones do: as the root of their squares."""
        mean, spread = self.simulator.predict(particles.place.xi)
        errors = self._library.xp.sqrt(particles.errors**2 + spread**2)
        y = mean + self._corners + self._directions * (errors - particles.errors)
        return Particles(self.simulator.moved(particles.place, y), errors)

    def _sure(self, margins: Any, factor: float) -> Any:
        """Return the particles' mean margins, less so many of their standard deviations."""
        xp = self._library.xp
        sure = xp.mean(margins, axis=_PARTICLES) - factor * xp.std(margins, axis=_PARTICLES)
        return xp.where(xp.isfinite(sure), sure, -READABLE)

    def _counted(self, tally: _Tally, margins: Any) -> _Tally:
        xp = self._library.xp
        sure = self._sure(margins, self._barrier.factor)
        shortfall = tally.shortfall + xp.minimum(sure, 0.0)
        return _Tally(tally.particles, xp.minimum(tally.least, sure), shortfall, tally.trusted)

    def _stepped(self, tally: _Tally) -> _Tally:
        """Count the particles' margins, and move them on under the backup."""
        place, errors = tally.particles
        tally = self._counted(tally, place.margins)
        place = self.simulator.with_input(place, self.action(place))
        trusted = tally.trusted & self.is_trusted(self._library.xp.mean(place.xi, axis=_PARTICLES))
        return _Tally(
            self.advanced(Particles(place, errors)), tally.least, tally.shortfall, trusted
        )

    def __call__(self, xi: Any, u: Any) -> RollOut:
        """Apply `u` in each next state, and then the backup policy."""
        library = self._library
        xp = library.xp
        horizon = self._barrier.horizon
        xi = self.simulator.window.with_input(xi, u)
        start = self.particles(xi)
        first = self.advanced(start)
        present = start.place.margins[:, 0, 0, ...]
        trusted = xp.broadcast_to(self.is_trusted(xi), present.shape[:-1])
        tally = _Tally(first, xp.full_like(present, READABLE), xp.zeros_like(present), trusted)
        tally = library.repeat(horizon - 1, self._stepped, tally)
        last = tally.particles.place
        lost = xp.maximum(self._value(self.simulator.features(last)), 0.0) if self._value else 0.0
        tally = self._counted(tally, last.margins - lost)
        lingering = hp.LINGERING * xp.mean(tally.shortfall, axis=0) / horizon
        h = xp.min(xp.min(xp.minimum(present, tally.least), axis=0) + lingering, axis=-1)
        ahead = tally.least
        if self._value:  # the first step's larger error stands in for the reserve
            strict = self._sure(first.place.margins, hp.FIRST_STEP * self._barrier.factor)
            ahead = xp.minimum(ahead, strict + self._barrier.reserve)
        margins = xp.min(ahead, axis=0) + lingering
        return RollOut(u, h, margins, xp.min(margins, axis=-1), xp.all(tally.trusted, axis=0))
