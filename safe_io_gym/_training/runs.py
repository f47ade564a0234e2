"""Runs of the predictor under random errors, which stand in for the plant while a fit learns."""

from collections.abc import Iterator

import numpy as np

from safe_io_gym._backup import hyperparameters as hp
from safe_io_gym._backup.barrier import Barrier
from safe_io_gym._backup.ensemble import MEMBERS
from safe_io_gym._backup.roll_out import RollOuts
from safe_io_gym._backup.simulator import Place, Simulator
from safe_io_gym._base.arrays import Array
from safe_io_gym._base.library import NUMPY_FLOAT32
from safe_io_gym._data.scaled_limits import ScaledLimits


def random_errors(
    limits: ScaledLimits, shape: tuple[int, ...], rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return errors whose mean size is one spread, and disturbances at random corners."""
    noise = rng.standard_normal((*shape, limits.p)) * np.sqrt(np.pi / 2)
    return noise * limits.modelled, np.sign(noise) * limits.disturbed


def stops(barrier: Barrier) -> Array:
    """Return where a run halts each output that has no limit: just past the trusted range.

    Beyond it a network only guesses. One signal that ran away there would drag the others along,
    and then every policy would seem lost.
    """
    limits = barrier.model.limits
    beyond = np.where(limits.limited, np.inf, hp.NEGLIGIBLE)
    return np.asarray(barrier.trusted_range[:, limits.m :] + np.outer([-1, 1], beyond))


class Runs(RollOuts):
    """Moves rows of states, of which each member takes an equal share."""

    def __init__(self, barrier: Barrier, rng: np.random.Generator) -> None:
        super().__init__(barrier)
        self._limits = barrier.model.limits
        self._rng = rng
        self._stops = stops(barrier)
        self._quick = Simulator(barrier.model, NUMPY_FLOAT32)

    def outputs(self, xi: Array, disturbances: Array | None = None) -> Array:
        """Return the next outputs. The disturbances are at random corners unless given."""
        shares = xi.astype(np.float32).reshape(MEMBERS, -1, xi.shape[1])
        mean, spread = (x.reshape(len(xi), -1) for x in self._quick.predict(shares))
        errors, corners = random_errors(self._limits, (len(xi),), self._rng)
        y = mean + errors * spread + (corners if disturbances is None else disturbances)
        return np.asarray(y.clip(*self._stops))

    def step(self, place: Place, u: Array, disturbances: Array | None = None) -> Place:
        """Apply `u`."""
        place = self.simulator.with_input(place, u)
        return self.simulator.moved(place, self.outputs(place.xi, disturbances))

    def under_the_backup(self, xi: Array, steps: int) -> Iterator[Place]:
        """Yield the places to which the policy moves some states, each with its disturbances."""
        disturbances = random_errors(self._limits, (len(xi),), self._rng)[1]
        place = self.simulator.place(xi)
        for _ in range(steps):
            place = self.step(place, self.action(place), disturbances)
            yield place
