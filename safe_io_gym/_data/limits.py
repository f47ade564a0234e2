"""Limits on inputs or outputs, from the forms in which users give them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from safe_io_gym._base.arrays import Array, Mask, as_array
from safe_io_gym._base.errors import DataError
from safe_io_gym._base.saved import Saved, plain, saved_array
from safe_io_gym._base.sizes import MAX_LIMIT_FACES
from safe_io_gym._solvers.lp import LinearProgram
from safe_io_gym._solvers.polytope import Polytope, irredundant

LimitsLike = Polytope | tuple[ArrayLike, ArrayLike] | list[ArrayLike]


@dataclass(frozen=True, eq=False)
class Limits:
    """The faces `H x <= c`, and the smallest box `low <= x <= high` around them."""

    H: Array
    c: Array
    low: Array
    high: Array

    @property
    def limited(self) -> Mask:
        """Which channels appear in some face."""
        return np.asarray(self.H.any(axis=0))

    @cached_property
    def coupled(self) -> Mask:
        """Which faces involve more than one channel."""
        return np.asarray(np.count_nonzero(self.H, axis=1) > 1)

    @cached_property
    def _box(self) -> list[tuple[float, float]] | None:
        sides = zip(self.low.tolist(), self.high.tolist(), strict=True)
        return None if self.coupled.any() else list(sides)

    def broken_by(self, x: list[float]) -> bool:
        """Say whether `x` is strictly past a limit. A NaN is not known to be."""
        if self._box is None:
            return bool(self.broken_rows(np.array([x]))[0])
        for index, (low, high) in enumerate(self._box):  # noqa: SIM110 - hot path
            if x[index] < low or x[index] > high:
                return True
        return False

    def broken_rows(self, x: Array) -> Mask:
        """Do `broken_by` for each row."""
        if self._box is not None:
            return np.asarray(((x < self.low) | (x > self.high)).any(axis=1))
        with np.errstate(invalid="ignore"):
            uses = np.where(self.H != 0, self.H * x[:, None], 0.0).sum(axis=2)
        return np.asarray((uses > self.c).any(axis=1))

    def scaled(self, centre: Array, scale: Array) -> tuple[Array, Array]:
        """Return the faces, with rows of unit length, in the coordinates `(x - centre) / scale`."""
        H = self.H * scale
        norms = np.linalg.norm(H, axis=1)
        return H / norms[:, None], (self.c - self.H @ centre) / norms

    def saved(self) -> Saved:
        """Return the limits as a shield file holds them."""
        return plain(H=self.H, c=self.c, low=self.low, high=self.high)

    @classmethod
    def restored(cls, part: Saved) -> "Limits":
        """Read what `saved` gave."""
        faces, size = len(part["c"]), len(part["low"])
        return cls(
            saved_array(part, "H", faces, size),
            saved_array(part, "c", faces),
            saved_array(part, "low", size, null=-np.inf),
            saved_array(part, "high", size, null=np.inf),
        )


def parse_limits(name: str, given: LimitsLike, samples: Array) -> Limits:
    """Check limits on the channels whose logged values are the columns of `samples`."""
    if isinstance(given, Polytope):
        return _from_polytope(name, given, samples)
    size = samples.shape[1]
    try:
        low, high = (np.broadcast_to(as_array(name, side), size).copy() for side in given)
    except (TypeError, ValueError):
        raise DataError(
            f"{name} must be (low, high), each a number or of shape ({size},) as the log has "
            f"{size} such channel(s), or a Polytope; got {given!r:.80}. An open side is -inf or inf"
        ) from None
    if np.isnan(low).any() or np.isnan(high).any():
        raise DataError(f"{name} holds NaN; use -inf or inf where an output has no limit")
    if (low >= high).any():
        index = int(np.argmax(low >= high))
        raise DataError(
            f"{name} are crossed for channel {index}: low {low[index]:g} is not below "
            f"high {high[index]:g}; give (low, high)"
        )
    H, c = np.vstack([np.eye(size), -np.eye(size)]), np.concatenate([high, -low])
    return Limits(H[np.isfinite(c)], c[np.isfinite(c)], low, high)


def _from_polytope(name: str, given: Polytope, samples: Array) -> Limits:
    size = samples.shape[1]
    if given.H.shape[1] != size or len(given.H) > MAX_LIMIT_FACES:
        raise DataError(
            f"{name}.H must have {size} column(s), as in the log, and at most "
            f"{MAX_LIMIT_FACES:,} rows; got shape {given.H.shape}"
        )
    centre, spread = np.median(samples, axis=0), np.ptp(samples, axis=0)
    spread[spread == 0] = 1.0
    keep = irredundant(given.H * spread, given.c - given.H @ centre)
    if keep is None:
        raise DataError(f"{name} is empty or flat: its faces are crossed; leave room between them")
    largest = np.abs(given.H[keep]).max(axis=1)
    H, c = given.H[keep] / largest[:, None], given.c[keep] / largest
    unbounded = np.full(size, np.inf)
    faces = Limits(H, c, -unbounded, unbounded)
    program = LinearProgram(*faces.scaled(centre, spread))
    sides = []
    for sign in (-1.0, 1.0):
        reach = np.array([program.maximise(sign * axis) for axis in np.eye(size)])
        side = centre + sign * spread * np.where(np.isfinite(reach), reach, np.inf)
        rows, channels = np.nonzero((sign == H) & ~faces.coupled[:, None])
        side[channels] = sign * c[rows]  # exact where a face says so
        sides.append(side)
    return Limits(H, c, *sides)


def check_inputs_bounded(inputs: Limits) -> None:
    """Refuse input limits that leave a side open."""
    if not np.isfinite([inputs.low, inputs.high]).all():
        raise DataError("u_limits must be finite on every side; give the actuator's range")
