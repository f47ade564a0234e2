"""One step of the ensemble, and the margins there. Training runs the same code on torch."""

from typing import Any

import numpy as np

from safe_io_gym._backup.ensemble import Ensemble
from safe_io_gym._base.arrays import Array
from safe_io_gym._interfaces.network import Network

# These keep all arithmetic finite. The kernel has them too.
_FARTHEST = 1e6  # of a predicted output
_WIDEST_MARGIN = 2.0  # of a function
_STEEPEST = 100.0  # of its slope
_SLOPE_STEP = 1e-4  # over which that is measured


class Simulator:
    """Works on states of shape `(..., members, rows, n)`: each member moves its own rows.

    Attributes:
        C: The outputs' faces, as `C y <= 1`.
        sloped: The outputs in which the slopes of the limits' functions are features.
    """

    xp: Any = np  # the array library

    def __init__(self, model: Ensemble) -> None:
        self.model = model
        self.limits = limits = model.limits
        H, c = limits.y_faces
        self.C: Array = H / c[:, None]
        self.sloped = np.flatnonzero(limits.outputs.functions.limited & ~limits.parameters)
        steps = np.diag(_SLOPE_STEP * limits.scaling.y_scale)[:, self.sloped]
        self._steps = np.pad(steps, ((0, 0), (1, 0)))  # with a first column for no step
        self._faces = self.array(self.C.T)
        self._members = self.network(model.stack)
        self._log_spread_range = self.array(model.log_spread_range)

    def array(self, x: Array) -> Any:
        """Return a NumPy array as one of the library's."""
        return x

    def network(self, network: Network) -> Network:
        """Return a NumPy network as one that runs on the library's arrays."""
        return network

    def function_features(self, y: Any) -> Any:
        """Return the margins of the limits' functions, and then their slopes in each output.

        The least margin comes first, so that what is learned at one obstacle holds at all.
        """
        outputs = self.limits.scaling.user_y(y).reshape(-1, y.shape[-1]).T
        moved = np.add(outputs[:, None], self._steps[..., None], order="C")  # rows last is quickest
        margins = self.limits.outputs.functions.margins(moved.T)
        margins = np.fmin(np.fmax(margins, -_WIDEST_MARGIN), _WIDEST_MARGIN)  # NaN is the least
        margins[:, 1:] = ((margins[:, 1:] - margins[:, :1]) / _SLOPE_STEP).clip(
            -_STEEPEST, _STEEPEST
        )
        if margins.shape[-1] > 1:
            margins = np.take_along_axis(margins, margins[:, :1].argsort(kind="stable"), axis=-1)
        return margins.reshape(*y.shape[:-1], margins.shape[-2] * margins.shape[-1])

    def features(self, xi: Any) -> Any:
        """Return what the policy and the value read: the state, and then `function_features`.

        They see a parameter only through those, so an obstacle may be where the log had none.
        """
        if not self.limits.outputs.functions.names:
            return xi
        return self.xp.concatenate([xi, self.function_features(xi[..., -self.limits.p :])], -1)

    def margins(self, features: Any) -> Any:
        """Return the faces' margins at the newest outputs, and then the functions', least first."""
        n = self.model.n
        faces = 1 - features[..., n - self.limits.p : n] @ self._faces
        if not (count := len(self.limits.outputs.functions.names)):
            return faces
        return self.xp.concatenate([faces, features[..., n : n + count]], -1)

    def predict(self, xi: Any, u: Any) -> tuple[Any, Any]:
        """Return each member's next outputs under `u`, and their spreads."""
        p = self.limits.p
        slot = self.model.u_slot
        # Slices cost time in torch, so a window of one sample has none for its empty past.
        inputs = [xi[..., : slot.start], u] if slot.start else [u]
        out = self._members(self.xp.concatenate([*inputs, xi[..., slot.stop :]], -1))
        if not self.model.has_spreads:
            return out, 0.0
        return out[..., :p], self.xp.exp(out[..., p:].clip(*self._log_spread_range))

    def shifted(self, xi: Any, u: Any, y: Any) -> Any:
        """Return the states after `u` has led to `y`. Their newest input is yet to be chosen."""
        m, p = self.limits.m, self.limits.p
        slot = self.model.u_slot
        past = [xi[..., m : slot.start], u, u, xi[..., slot.stop + p :]] if slot.start else [u]
        return self.xp.concatenate([*past, y.clip(-_FARTHEST, _FARTHEST)], -1)

    def advance(self, xi: Any, u: Any, noise: Any, course: Any, stops: Any) -> Any:
        """Apply `u`. The outputs are off by `noise` spreads, and `course` gives disturbances.

        They go no further than the lower and upper `stops`.
        """
        mean, spread = self.predict(xi, u)
        return self.shifted(xi, u, (mean + course + noise * spread).clip(*stops))

    def random_noise(self, shape: tuple[int, ...], rng: np.random.Generator) -> tuple[Array, Array]:
        """Return a `noise` whose mean size is one spread, and a `course` at random corners."""
        limits = self.limits
        noise = rng.standard_normal((*shape, limits.p)) * np.sqrt(np.pi / 2)
        return noise * limits.modelled, np.sign(noise) * limits.disturbed


class Particles:
    """Copies of some states, each of which errs in its own direction on every step.

    Its errors add up as random ones do: to the root of the sum of the squared spreads.
    """

    def __init__(self, simulator: Simulator, directions: Array, xi: Array) -> None:
        members = len(simulator.model.members)
        shape = (len(directions) // members, members)
        self._simulator = simulator
        self._directions = directions.reshape(*shape, 1, -1)
        self._sum = np.zeros(1)
        self.xi: Array = np.tile(xi, (*shape, 1, 1))

    def advance(self, course: Array | float = 0.0) -> Array:
        """Apply each one's newest input, and return the new `xi`."""
        u = self.xi[..., self._simulator.model.u_slot]
        mean, spread = self._simulator.predict(self.xi, u)
        before = self._sum
        self._sum = np.sqrt(before**2 + spread**2)
        y = mean + course + self._directions * (self._sum - before)
        self.xi = np.asarray(self._simulator.shifted(self.xi, u, y))
        return self.xi
