"""What every kind of limit offers."""

from abc import ABC, abstractmethod

from safe_io_gym._base.arrays import Array, Mask


class Limit(ABC):
    """Conditions on a vector of signals in the user's units. Each has a name and a margin."""

    @property
    @abstractmethod
    def names(self) -> tuple[str, ...]:
        """How each condition is called."""

    @abstractmethod
    def margins(self, x: Array) -> Array:
        """Return a column for each condition. It is negative in the rows of `x` that break it.

        A margin is NaN where it may depend on a missing reading. That counts as no violation.
        """

    @property
    @abstractmethod
    def limited(self) -> Mask:
        """Which signals the conditions depend on."""

    def broken(self, x: Array) -> Mask:
        """Mark the rows of `x` that break a condition."""
        broken: Mask = (self.margins(x) < 0).any(axis=1)  # type: ignore[assignment]
        return broken
