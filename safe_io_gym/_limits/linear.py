"""Linear limits on inputs or outputs: boxes and polytopes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from safe_io_gym._base.arrays import Array, Mask, as_array
from safe_io_gym._base.errors import DataError
from safe_io_gym._base.lp import LinearProgram
from safe_io_gym._base.saved import Saved, plain, saved_array
from safe_io_gym._base.sizes import MAX_LIMIT_FACES
from safe_io_gym._limits.limit import Limit
from safe_io_gym._limits.polytope import Polytope, irredundant

LimitsLike = Polytope | tuple[ArrayLike, ArrayLike] | list[ArrayLike]


@dataclass(frozen=True, eq=False)
class LinearLimit(Limit):
    """The faces `H x <= c`, and the smallest box `low <= x <= high` around them."""

    H: Array
    c: Array
    low: Array
    high: Array
    symbol: str = "y"  # how a face's name calls `x`
    given_names: tuple[str, ...] = ()  # of each face; empty for one that the user did not name
    signal_names: tuple[str, ...] = ()  # likewise

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The user's name for each face, or else its inequality, such as "y[2] <= 6"."""
        given = self.given_names or ("",) * len(self.c)
        return tuple(name or self._inequality(face) for face, name in enumerate(given))

    def name_of(self, index: int) -> str:
        """Return how a face's name calls a signal."""
        return (self.signal_names and self.signal_names[index]) or f"{self.symbol}[{index}]"

    def _inequality(self, face: int) -> str:
        sign = np.sign(self.H[face, self.H[face] != 0][0])
        terms = [
            ("- " if weight < 0 else "+ ")
            + (f"{abs(weight):g} " if abs(weight) != 1 else "")
            + self.name_of(index)
            for index, weight in enumerate(sign * self.H[face])
            if weight
        ]
        return f"{' '.join(terms)[2:]} {'<=' if sign > 0 else '>='} {sign * self.c[face] + 0:g}"

    def margins(self, x: Array) -> Array:
        """Return `c - H x`. A face is unaffected by a missing signal that it does not limit."""
        if np.isfinite(x).all():
            return self.c - x @ self.H.T
        with np.errstate(invalid="ignore"):
            return np.asarray(self.c - np.where(self.H != 0, self.H * x[:, None], 0.0).sum(axis=2))

    @cached_property
    def limited(self) -> Mask:
        """See `Limit.limited`."""
        return np.asarray(self.H.any(axis=0))

    @cached_property
    def coupled(self) -> Mask:
        """Which faces involve more than one signal."""
        return np.asarray(np.count_nonzero(self.H, axis=1) > 1)

    def scaled(self, centre: Array, scale: Array) -> tuple[Array, Array]:
        """Return the faces, with rows of unit length, in the coordinates `(x - centre) / scale`."""
        H = self.H * scale
        norms = np.linalg.norm(H, axis=1)
        return H / norms[:, None], (self.c - self.H @ centre) / norms

    def saved(self) -> Saved:
        """Return the limit as a shield file holds it."""
        names = {"names": list(self.given_names)} if any(self.given_names) else {}
        return plain(H=self.H, c=self.c, low=self.low, high=self.high, **names)

    @classmethod
    def restored(cls, part: Saved, symbol: str) -> "LinearLimit":
        """Read what `saved` gave."""
        faces = len(part["c"])
        size = len(part["low"])
        H = saved_array(part, "H", faces, size)
        names = tuple(map(str, part.get("names", ())))
        if len(names) not in {0, faces} or not H.any(axis=1).all():
            raise ValueError("a limit or its name is impossible")
        low = saved_array(part, "low", size, null=-np.inf)
        high = saved_array(part, "high", size, null=np.inf)
        return cls(H, saved_array(part, "c", faces), low, high, symbol, names)


def parse_linear(
    name: str, given: LimitsLike, samples: Array, symbol: str = "y", names: Sequence[str] = ()
) -> LinearLimit:
    """Check the argument `name`, a limit on the signals whose logged values are `samples`."""
    if isinstance(given, Polytope):
        return from_polytope(name, given, samples, symbol)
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
        label = repr(names[index]) if any(names) else f"channel {index}"
        raise DataError(
            f"{name} are crossed for {label}: low {low[index]:g} is not below "
            f"high {high[index]:g}; give (low, high)"
        )
    H = np.vstack([np.eye(size), -np.eye(size)])
    c = np.concatenate([high, -low])
    return LinearLimit(H[np.isfinite(c)], c[np.isfinite(c)], low, high, symbol)


def from_polytope(
    name: str, given: Polytope, samples: Array, symbol: str = "y", names: tuple[str, ...] = ()
) -> LinearLimit:
    """Keep the faces that others do not imply, with their `names`, and find the box around them."""
    size = samples.shape[1]
    if given.H.shape[1] != size or len(given.H) > MAX_LIMIT_FACES:
        raise DataError(
            f"{name}.H must have {size} column(s), as in the log, and at most "
            f"{MAX_LIMIT_FACES:,} rows; got shape {given.H.shape}"
        )
    centre = np.median(samples, axis=0)
    spread = np.ptp(samples, axis=0)
    spread[spread == 0] = 1.0
    keep = irredundant(given.H * spread, given.c - given.H @ centre)
    if keep is None:
        raise DataError(f"{name} is empty or flat: its faces are crossed; leave room between them")
    largest = np.abs(given.H[keep]).max(axis=1)
    H, c = given.H[keep] / largest[:, None], given.c[keep] / largest
    faces = LinearLimit(H, c, np.full(size, -np.inf), np.full(size, np.inf))
    program = LinearProgram(*faces.scaled(centre, spread))

    def side(sign: float) -> Array:
        reach = np.array([program.maximise(sign * axis) for axis in np.eye(size)])
        side = centre + sign * spread * np.where(np.isfinite(reach), reach, np.inf)
        rows, channels = np.nonzero((sign == H) & ~faces.coupled[:, None])
        side[channels] = sign * c[rows]  # exact where a face says so
        return np.asarray(side)

    kept = tuple(name for name, needed in zip(names, keep, strict=False) if needed)
    return LinearLimit(H, c, side(-1.0), side(1.0), symbol, kept)
