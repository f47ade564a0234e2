"""An affine map plus a small network: the form of every predictor, backup policy and value."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from safe_io_gym._base.arrays import check_choice, check_count
from safe_io_gym._base.library import NUMPY, Library
from safe_io_gym._base.saved import Saved, plain, saved_array
from safe_io_gym._base.tolerances import READABLE

# The kernel runs the hidden layers in single precision, whose error is far below any spread. It
# keeps them on the stack, which limits their width.
_WIDEST = 64

ACTIVATIONS = ("hardswish", "softsign")  # in the order of layers.c


@dataclass(frozen=True, eq=False)
class Network:
    """`x A + b + g(g(x W1 + b1) W2 + b2) W3`, where `hidden` is `W1` to `W3`, or is empty.

    The weights of a stack of networks have a leading axis.
    """

    A: Any
    b: Any
    hidden: tuple[Any, ...] = ()
    activation: str = "hardswish"
    library: Library = NUMPY

    def __call__(self, x: Any) -> Any:
        """Return the value at each row of `x`."""
        y = self.affine(x, self.A, self.b)
        if not self.hidden:
            return y
        W1, b1, W2, b2, W3 = self.hidden
        return self.affine(self.g(self.affine(self.g(self.affine(x, W1, b1)), W2, b2)), W3, y)

    def affine(self, x: Any, W: Any, b: Any) -> Any:
        """Return `x W + b`."""
        return self.library.matmul(x, W) + b

    def g(self, x: Any) -> Any:
        """Apply the activation. Hardswish is a parabola near zero, so it can multiply signals."""
        if self.activation == "softsign":
            return x / (1 + abs(x))
        return x * self.library.clip(x / 6 + 0.5, 0.0, 1.0)

    def on(self, library: Library) -> "Network":
        """Return the network for a library's arrays."""
        return replace(self.converted(library.constant), library=library)

    @property
    def width(self) -> int:
        """The size of each hidden layer; 0 if there are none."""
        return int(self.hidden[1].shape[-1]) if self.hidden else 0

    @property
    def arrays(self) -> tuple[Any, ...]:
        """All weights, in the order of their use."""
        return self.A, self.b, *self.hidden

    def converted(self, convert: Callable[[Any], Any]) -> "Network":
        """Return the network with `convert` applied to each array of weights."""
        A, b, *hidden = map(convert, self.arrays)
        return replace(self, A=A, b=b, hidden=tuple(hidden))

    def after(self, M: Any, shift: Any) -> "Network":
        """Return the network that takes `x` where this one takes `x M + shift`."""
        hidden = self.hidden
        if hidden:
            hidden = (M @ hidden[0], hidden[1] + shift @ hidden[0], *hidden[2:])
        return replace(self, A=M @ self.A, b=self.b + shift @ self.A, hidden=hidden)

    def times(self, factor: Any) -> "Network":
        """Return the network whose results are so many times this one's."""
        hidden = self.hidden and (*self.hidden[:-1], self.hidden[-1] * factor)
        return replace(self, A=self.A * factor, b=self.b * factor, hidden=hidden)

    @classmethod
    def stacked(cls, networks: Sequence["Network"]) -> "Network":
        """Return one network that runs each of these on its own batch of rows."""
        weights = zip(*(network.arrays for network in networks), strict=True)
        A, b, *hidden = (np.stack([np.atleast_2d(x) for x in same]) for same in weights)
        return cls(A, b, tuple(hidden), networks[0].activation)

    def saved(self) -> Saved:
        """Return the weights as a shield file holds them."""
        names = ("A", "b", "W1", "b1", "W2", "b2", "W3")
        weights = dict(zip(names, self.arrays, strict=False))
        return plain(width=self.width, activation=self.activation, **weights)

    @classmethod
    def restored(cls, part: Saved, inputs: int, outputs: int) -> "Network":
        """Read what `saved` gave."""
        k = check_count("width", part["width"], 0, _WIDEST)
        shapes = {"W1": (inputs, k), "b1": (k,), "W2": (k, k), "b2": (k,), "W3": (k, outputs)}
        activation = check_choice("activation", part["activation"], ACTIVATIONS)
        hidden = tuple(saved_array(part, key, *shape) for key, shape in shapes.items() if k)
        if any(np.abs(x).max(initial=0.0) > READABLE for x in hidden):
            raise ValueError("a network's weights are impossible")
        A = saved_array(part, "A", inputs, outputs)
        return cls(A, saved_array(part, "b", outputs), hidden, activation)
