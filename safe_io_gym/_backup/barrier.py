"""What a backup shield has learned, from which a roll-out gives its barrier."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from safe_io_gym._backup.ensemble import PARTICLES, Ensemble
from safe_io_gym._backup.simulator import Simulator
from safe_io_gym._base.arrays import Array, check_count, check_number
from safe_io_gym._base.saved import Saved, plain, saved_array
from safe_io_gym._base.sizes import MAX_PLAN
from safe_io_gym._interfaces.network import Network

_MOST_SAVED_CORNERS = 256  # a file with more is damaged
_ALL_CORNERS_UP_TO = 4  # disturbances


@dataclass(frozen=True, eq=False)
class Barrier:
    """A predictor, a backup policy, and how far to distrust them.

    Attributes:
        policy: From the features of the next state, whose newest input it ignores, to that input.
        value: From those features, to the margin of each limit that the policy will yet lose.
        directions: A row for each particle, of the sign of its error in each output. The members
            take the particles in turn.
        corners: Rows of disturbances. The roll-out is done with each.
        trusted_range: Each channel's lowest and highest value at which the predictor is trusted.
        horizon: The number of predicted steps.
        factor: How many of the particles' standard deviations are taken off each margin.
        reserve: The `h` that a proposal must leave. It absorbs errors, so that `h` stays above 0.
    """

    model: Ensemble
    policy: Network
    value: Network | None
    directions: Array
    corners: Array
    trusted_range: Array
    horizon: int = 1
    factor: float = 1.0
    reserve: float = 0.0

    @cached_property
    def simulator(self) -> Simulator:
        """The ensemble's steps, in NumPy."""
        return Simulator(self.model)

    def saved(self) -> Saved:
        """Return the `backup` of a shield file."""
        return plain(
            policy=self.policy.saved(),
            value=self.value and self.value.saved(),
            directions=self.directions,
            corners=self.corners,
            trusted_range=self.trusted_range,
            horizon=self.horizon,
            factor=self.factor,
            reserve=self.reserve,
        )

    @classmethod
    def restored(cls, part: Saved, model: Ensemble) -> "Barrier":
        """Read what `saved` gave."""
        limits = model.limits
        features = feature_count(model)
        count = len(limits.outputs.names)
        corners = check_count("corners", len(part["corners"]), 1, _MOST_SAVED_CORNERS)
        return cls(
            model,
            Network.restored(part["policy"], features, limits.m),
            Network.restored(part["value"], features, count) if part["value"] else None,
            saved_array(part, "directions", PARTICLES, limits.p),
            saved_array(part, "corners", corners, limits.p),
            saved_array(part, "trusted_range", 2, limits.channels),
            check_count("horizon", part["horizon"], 1, MAX_PLAN),
            check_number("factor", part["factor"], zero=True),
            check_number("reserve", part["reserve"], zero=True),
        )


def feature_count(model: Ensemble) -> int:
    """Return how many values the policy and the value read."""
    distances = model.limits.distances
    return model.n + distances.count * (1 + len(distances.sloped))


def error_directions(model: Ensemble) -> Array:
    """Return `Barrier.directions`: opposite pairs for each member, from a Hadamard matrix.

    Neighbouring outputs' signs are then uncorrelated, so their effects add up as random ones do.
    """
    modelled = model.limits.modelled
    two = np.array([[1.0, 1.0], [1.0, -1.0]])
    patterns = np.hstack([np.kron(two, two), 1 - 2 * np.eye(4)])
    signs = patterns[:, (np.cumsum(modelled) - 1) % PARTICLES] * modelled
    return np.vstack([signs, -signs])


def disturbance_corners(model: Ensemble, rng: np.random.Generator) -> Array:
    """Return `Barrier.corners`: those of the disturbances' limits, or opposite pairs of many."""
    disturbed = model.limits.disturbed
    count = int(disturbed.sum())
    signs = 1 - 2.0 * np.array([*np.ndindex((2,) * min(count, _ALL_CORNERS_UP_TO))])
    if count > _ALL_CORNERS_UP_TO:
        signs = np.kron([[1], [-1]], rng.choice([-1.0, 1.0], (len(signs) // 2, count)))
    return np.asarray(signs @ np.eye(len(disturbed))[disturbed])
