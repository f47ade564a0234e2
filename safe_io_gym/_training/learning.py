"""What all training shares: torch in a known state, new networks, and the optimiser."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from array_api_compat import torch as torch_api
from torch import Tensor

from safe_io_gym._backup import hyperparameters as hp
from safe_io_gym._backup.ensemble import Ensemble
from safe_io_gym._backup.simulator import Simulator
from safe_io_gym._base.arrays import Array
from safe_io_gym._base.library import Library
from safe_io_gym._data.distances import Distances, Point
from safe_io_gym._data.scaled_limits import ScaledLimits
from safe_io_gym._interfaces.network import Network

TORCH = Library(torch_api, torch.float32, "cpu")


@contextmanager
def plain_torch() -> Iterator[None]:
    """Undo the caller's global modes for a while. All random numbers come from NumPy."""
    with ExitStack() as stack:
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        stack.callback(torch.set_default_dtype, torch.get_default_dtype())
        torch.set_num_threads(1)  # the matrices are too small to share out
        torch.set_default_dtype(torch.float32)
        # Only the CPU's precision is touched. Before torch 2.9, that had no setting of its own.
        if matmul := getattr(torch.backends.mkldnn, "matmul", None):
            stack.callback(setattr, matmul, "fp32_precision", matmul.fp32_precision)
            matmul.fp32_precision = "ieee"
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        stack.enter_context(torch.autocast("cpu", enabled=False))
        stack.enter_context(torch.autograd.set_detect_anomaly(False))
        if torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        yield


def tensor(x: Any) -> Tensor:
    """Return a copy of an array, for torch."""
    return torch.from_numpy(np.array(x, dtype=np.float32, order="C"))


def array(x: Tensor) -> Array:
    """Return a copy of a tensor, for NumPy."""
    return np.asarray(x.detach().numpy(), dtype=np.float64)


class TorchNetwork(Network):
    """A network on torch's fused operations, which take half the time at these sizes."""

    def affine(self, x: Tensor, W: Tensor, b: Tensor) -> Tensor:
        """See `Network.affine`."""
        return torch.baddbmm(b, x, W) if W.ndim == 3 else torch.addmm(b, x, W)

    def g(self, x: Tensor) -> Tensor:
        """See `Network.g`."""
        return torch.nn.functional.hardswish(x)


class _Distances(Distances):
    """Distances whose slopes give their gradients, which is far quicker than torch's own way."""

    def __init__(self, limits: ScaledLimits) -> None:
        super().__init__(limits.outputs, limits.scaling, TORCH)
        self._exact = limits.distances

    def at(self, y: Tensor) -> Point:
        if not self.count:
            return Point(y, None, None)
        distances, slopes = map(tensor, self._exact.at(array(y))[1:])
        nothing = (y - y.detach())[..., self.sloped, None]
        return Point(y, distances + (slopes * nothing).sum(-2), slopes)

    def between(self, before: Point, after: Point) -> Any:
        return after.distances  # a gradient would lead through a wall, and not away from it


def torch_simulator(model: Ensemble) -> Simulator:
    """Return the simulator, with gradients."""
    simulator = Simulator(model, TORCH)
    simulator.members = for_torch(model.stack)
    simulator.distances = _Distances(model.limits)
    return simulator


def new_network(
    inputs: int, width: int, outputs: int, rng: np.random.Generator, stack: tuple[int, ...] = ()
) -> Network:
    """Return a network, or a stack of them. At first it gives nearly zero."""

    def weights(rows: int, columns: int, size: float) -> Array:
        return rng.normal(0, size / np.sqrt(rows), (*stack, rows, columns))

    hidden = (
        weights(inputs, width, 1.0),
        weights(1, width, 0.5),
        weights(width, width, 1.5),
        weights(1, width, 0.0),
        weights(width, outputs, 0.1),
    )
    return Network(weights(inputs, outputs, 0.0), weights(1, outputs, 0.0), hidden)


def for_torch(network: Network) -> Network:
    """Return a copy of a NumPy network, with its biases as rows."""
    if network.activation != "hardswish":
        return network.on(TORCH)
    return TorchNetwork(network.A, network.b, network.hidden).converted(
        lambda x: tensor(np.atleast_2d(x))
    )


def finished(network: Network, *place: int) -> Network:
    """Return a trained network for NumPy, with its biases flat. A stack needs a `place`."""
    A, b, W1, b1, W2, b2, W3 = (array(x)[place] for x in network.arrays)
    return Network(A, b[0], (W1, b1[0], W2, b2[0], W3))


def standardiser(X: Array, weights: Array, m: int, p: int, t_ini: int) -> tuple[Array, Array]:
    """Return `M, shift` such that `X M + shift` has columns of mean 0 and deviation about 1.

    Past outputs are nearly collinear, so all but the newest become differences.
    """
    M = np.eye(X.shape[1])
    older = np.arange(m * t_ini, (m + p) * t_ini - p)
    M[older + p, older] = -1.0
    Z = X @ M
    mean = weights @ Z
    deviation = np.sqrt(np.pi / 2) * (weights @ np.abs(Z - mean))
    deviation = np.maximum(deviation, Z.std(axis=0) / 2)  # a rare signal must not become huge
    scale = np.divide(1, deviation, out=0 * deviation, where=deviation > 1e-6)
    return M * scale, -mean * scale


def _orthogonal(G: Tensor) -> Tensor:
    """Bring a matrix's singular values near 1, by Newton-Schulz steps (Jordan et al., Muon)."""
    G = G / (G.norm(dim=(1, 2), keepdim=True) + 1e-12)
    for _ in range(3):
        A = G @ G.mT
        G = torch.baddbmm(G, torch.baddbmm(A, A, A, beta=-4.775, alpha=2.0315), G, beta=3.4445)
    return G


class Optimiser:
    """Trains its own copy of a `network` by Adam, with all the weights in one vector.

    The rate rises quickly, and falls to zero over the second half of the steps. A stack's hidden
    matrices take Muon's orthogonal steps, which halves their error.
    """

    def __init__(self, network: Network, steps: int, rate: float = hp.LEARNING_RATE) -> None:
        network = for_torch(network)
        self._shapes = [x.shape for x in network.arrays]
        self._weights = torch.cat([x.flatten() for x in network.arrays])
        views = iter(self._parts(self._weights))
        self.network = network.converted(lambda _: next(views).requires_grad_())
        self._mean, self._square, self._momentum = torch.zeros(3, len(self._weights))
        self._rates = rate * np.interp(range(steps), [-1, 30, steps / 2, steps], [0, 1, 1, 0])
        self._steps = 0

    def _parts(self, vector: Tensor) -> list[Tensor]:
        parts = torch.split(vector, [shape.numel() for shape in self._shapes])
        return [part.view(shape).detach() for part, shape in zip(parts, self._shapes, strict=True)]

    def step(self, loss: Tensor, *, clipped: bool = False) -> None:
        """Lower the loss. Gradients through a roll-out can be huge, so those are `clipped`."""
        gradient = torch.cat([x.flatten() for x in torch.autograd.grad(loss, self.network.arrays)])
        rate = self._rates.item(self._steps)
        self._steps += 1
        if clipped:
            if not (size := gradient.norm()).isfinite():
                return
            gradient /= size.clamp(min=1)
        mean = self._mean.lerp_(gradient, 0.1) / (1 - 0.9**self._steps)
        square = self._square.lerp_(gradient.square(), 0.01) / (1 - 0.99**self._steps)
        change = mean / (square.sqrt_() + 1e-8)
        if self.network.A.ndim == 3:
            ahead = self._parts(gradient.lerp(self._momentum.lerp_(gradient, 0.05), 0.95))
            for part, own in list(zip(self._parts(change), ahead, strict=True))[2::2][:2]:
                part.copy_(4 * _orthogonal(own))
        self._weights.sub_(change, alpha=rate)
