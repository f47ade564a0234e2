"""An affine map plus a small network: the form of every predictor, and of the backup policy."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from safe_io_gym._base.arrays import Array, check_count
from safe_io_gym._base.saved import Saved, plain, saved_array

_LARGEST_WIDTH = 1_024


def squash(x: Any) -> Any:
    """The activation. It levels off, so that far from the log only the affine part goes on."""
    return x / (1 + abs(x))


@dataclass(frozen=True, eq=False)
class Network:
    """`x A + b + squash(squash(x W1 + b1) W2 + b2) W3`; `hidden` is `W1` to `W3`, or empty."""

    A: Array
    b: Array
    hidden: tuple[Array, ...] = ()

    def __call__(self, x: Array) -> Array:
        """Return the value at `x`, or at each of its rows."""
        y = x @ self.A + self.b
        return np.asarray(y + self.features(x) @ self.hidden[-1] if self.hidden else y)

    def features(self, x: Array) -> Array:
        """Return the last hidden layer."""
        W1, b1, W2, b2, _ = self.hidden
        return np.asarray(squash(squash(x @ W1 + b1) @ W2 + b2))

    @property
    def width(self) -> int:
        """The size of each hidden layer; 0 if there are none."""
        return len(self.hidden[1]) if self.hidden else 0

    @property
    def arrays(self) -> tuple[Array, ...]:
        """All weights, in the order of their use."""
        return self.A, self.b, *self.hidden

    def saved(self) -> Saved:
        """Return the weights as a shield file holds them."""
        names = ("A", "b", "W1", "b1", "W2", "b2", "W3")
        return plain(width=self.width, **dict(zip(names, self.arrays, strict=False)))

    @classmethod
    def restored(cls, part: Saved, inputs: int, outputs: int) -> "Network":
        """Read what `saved` gave."""
        k = check_count("width", part["width"], 0, _LARGEST_WIDTH)
        shapes = {"W1": (inputs, k), "b1": (k,), "W2": (k, k), "b2": (k,), "W3": (k, outputs)}
        hidden = tuple(saved_array(part, key, *shape) for key, shape in shapes.items() if k)
        return cls(saved_array(part, "A", inputs, outputs), saved_array(part, "b", outputs), hidden)
