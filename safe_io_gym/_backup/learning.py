"""What all training shares: torch in a known state, new networks, and the optimiser."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from safe_io_gym._backup import hyperparameters as hp
from safe_io_gym._backup.simulator import Simulator
from safe_io_gym._base.arrays import Array
from safe_io_gym._interfaces.network import Network


@contextmanager
def plain_torch() -> Iterator[None]:
    """Undo the caller's global modes for a while. All random numbers come from NumPy."""
    with ExitStack() as stack:
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        stack.callback(torch.set_default_dtype, torch.get_default_dtype())
        stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
        torch.set_num_threads(1)  # the matrices are too small to share out
        torch.set_default_dtype(torch.float32)
        torch.set_float32_matmul_precision("highest")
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


class TorchSimulator(Simulator):
    """The simulator, with gradients."""

    xp = torch

    def array(self, x: Array) -> Tensor:
        """See `Simulator.array`."""
        return tensor(x)

    def network(self, network: Network) -> Network:
        """See `Simulator.network`."""
        return TorchNetwork(network.A, network.b, network.hidden).converted(tensor)

    def function_features(self, y: Tensor) -> Tensor:
        """See `Simulator.function_features`. The slopes among them give the margins' gradients."""
        features = tensor(super().function_features(array(y)))
        count = len(self.limits.outputs.functions.names)
        slopes = torch.unflatten(features[..., count:], -1, (len(self.sloped), count))
        nothing = (y - y.detach())[..., self.sloped, None]
        return torch.cat(
            [features[..., :count] + (slopes * nothing).sum(-2), features[..., count:]], -1
        )


def new_network(
    inputs: int, width: int, outputs: int, rng: np.random.Generator, stack: tuple[int, ...] = ()
) -> Network:
    """Return a network to train, or a stack of them. At first it gives nearly zero."""

    def weights(rows: int, columns: int, size: float) -> Array:
        return rng.normal(0, size / np.sqrt(rows), (*stack, rows, columns))

    hidden = (
        weights(inputs, width, 1.0),
        weights(1, width, 0.5),
        weights(width, width, 1.5),
        weights(1, width, 0.0),
        weights(width, outputs, 0.1),
    )
    return trainable(Network(weights(inputs, outputs, 0.0), weights(1, outputs, 0.0), hidden))


def trainable(network: Network) -> Network:
    """Return a copy of a NumPy network to train, with its biases as rows."""
    copy = TorchNetwork(network.A, network.b, network.hidden)
    return copy.converted(lambda x: tensor(np.atleast_2d(x)).requires_grad_())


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
    """Adam, at a rate that rises quickly and falls to zero over the second half of the steps.

    A stack's hidden matrices take Muon's orthogonal steps, which halves their error.
    """

    def __init__(self, network: Network, steps: int, rate: float = hp.LEARNING_RATE) -> None:
        W1, _, W2, _, _ = network.hidden
        self._momenta = {W: torch.zeros_like(W) for W in (W1, W2) if W.ndim == 3}
        self._weights = network.arrays
        others = [x for x in network.arrays if x not in self._momenta]
        self._adam = torch.optim.Adam(others, rate, (0.9, 0.99), fused=True)
        self._rates = iter(rate * np.interp(range(steps), [-1, 30, steps / 2, steps], [0, 1, 1, 0]))

    def step(self, loss: Tensor, *, clipped: bool = False) -> None:
        """Lower the loss. Gradients through a roll-out can be huge, so those are `clipped`."""
        self._adam.param_groups[0]["lr"] = rate = float(next(self._rates))
        for weights, gradient in zip(
            self._weights, torch.autograd.grad(loss, self._weights), strict=True
        ):
            weights.grad = gradient.contiguous()
        if clipped and not torch.nn.utils.clip_grad_norm_(self._weights, 1.0).isfinite():
            return
        self._adam.step()
        with torch.no_grad():
            for W, momentum in self._momenta.items():
                momentum.lerp_(W.grad, 0.05)
                W.sub_(_orthogonal(W.grad.lerp(momentum, 0.95)), alpha=4 * rate)
