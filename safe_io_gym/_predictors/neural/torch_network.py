"""A `Network` that torch can train. Only the modules that train import this one."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, cast

import numpy as np
import torch

from safe_io_gym._base.arrays import Array, Mask
from safe_io_gym._base.tolerances import FEASIBLE
from safe_io_gym._predictors.network import Network, squash


@contextmanager
def one_thread() -> Iterator[None]:
    """Run torch on one thread, as small networks are no faster on more, and would not repeat."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.enable_grad():
            yield
    finally:
        torch.set_num_threads(threads)


def tensor(array: Any) -> torch.Tensor:
    """Return an array in single precision."""
    return torch.tensor(np.asarray(array), dtype=torch.float32, device="cpu")


def forward(weights: Sequence[torch.Tensor], x: torch.Tensor) -> torch.Tensor:
    """Do `Network.__call__`, given its `arrays`."""
    A, b, *hidden = weights
    y = torch.addmm(b, x, A)
    if not hidden:
        return y
    W1, b1, W2, b2, W3 = hidden
    return torch.addmm(y, squash(torch.addmm(b2, squash(torch.addmm(b1, x, W1)), W2)), W3)


class Trainee:
    """A network on the features `x D + shift`, under Adam with a rate that rises and then falls."""

    def __init__(
        self, D: Array, shift: Array, width: int, outputs: int, rng: np.random.Generator
    ) -> None:
        self._D, self._shift, size = D, shift, D.shape[1]
        first = rng.normal(size=(size, width)) / np.sqrt(max(size, 1))
        arrays = (
            np.zeros((size, outputs)), np.zeros(outputs), first, rng.normal(size=width) / 2,
            rng.normal(size=(width, width)) / np.sqrt(width), np.zeros(width),
            np.zeros((width, outputs)),
        )  # fmt: skip
        self.weights = [tensor(array).requires_grad_() for array in arrays]

    def descend(self, loss: Callable[[float], torch.Tensor], steps: int, rate: float) -> None:
        """Minimise `loss`, which is told how much of the training is done."""
        optimiser = torch.optim.Adam(self.weights, betas=(0.9, 0.99), fused=True)
        for step in range(steps):
            done = step / steps
            optimiser.param_groups[0]["lr"] = rate * min(20 * done + 0.01, 1) * (1 - done)
            optimiser.zero_grad()
            loss(done).backward()  # type: ignore[no-untyped-call]
            norm = torch.linalg.vector_norm(
                torch.cat([cast("torch.Tensor", x.grad).ravel() for x in self.weights])
            )
            if norm <= 1:
                optimiser.step()
            elif norm.isfinite():
                torch.nn.utils.clip_grad_norm_(self.weights, 1.0)
                optimiser.step()

    def network(self) -> Network:
        """Return the network on `x` itself."""
        A, b, W1, b1, *rest = (x.detach().numpy().astype(float) for x in self.weights)
        D, shift = self._D, self._shift
        return Network(D @ A, b + shift @ A, (D @ W1, b1 + shift @ W1, *rest))


def features(X: Array, weights: Array, m: int, t_ini: int, used: Mask) -> tuple[Array, Array]:
    """Return `D, shift` that standardise the `used` entries, with outputs as differences.

    Past outputs are nearly collinear, and a network would hardly tell them apart.
    """
    n, split = X.shape[1], m * t_ini
    D = np.eye(n)
    D[split:, split:] -= np.eye(n - split, k=-((n - split) // t_ini))
    D = D[:, used]
    mean = np.average(X @ D, axis=0, weights=weights)
    spread = np.sqrt(np.average((X @ D - mean) ** 2, axis=0, weights=weights))
    spread = np.where(spread > FEASIBLE, spread, np.inf)
    return D / spread, -mean / spread
