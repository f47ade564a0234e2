"""Extended states, and the inputs and readings that enter them, on any array library."""

from typing import Any

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.library import NUMPY, Library
from safe_io_gym._base.lp import deepest_point
from safe_io_gym._base.tolerances import AIM, FEASIBLE, READABLE
from safe_io_gym._data.scaled_limits import ScaledLimits


def _inward(low: Array, high: Array, library: Library) -> tuple[Array, Array]:
    """Return limits that the library's floats hold exactly, and that lie within these."""
    kind: Any = np.float64 if library.is_double else np.float32
    a, b = low.astype(kind), high.astype(kind)
    return np.where(a < low, np.nextafter(a, b), a), np.where(b > high, np.nextafter(b, a), b)


class Window:
    """States are `[u[t-T..t-1], y[t-T..t-1]]`, oldest first, on their last axis.

    Attributes:
        U: With `U_bound`, the faces that couple inputs. `inner` lies well inside them.
        choices: The only inputs allowed; no rows if they are continuous.
    """

    def __init__(self, limits: ScaledLimits, t_ini: int, library: Library = NUMPY) -> None:
        constant = library.constant
        self.library = library
        self.m = m = limits.m
        self.p = limits.p
        self.t_ini = t_ini
        self._split = m * t_ini
        self._centre = constant(limits.scaling.centre)
        self._scale = constant(limits.scaling.scale)
        self.low, self.high = map(constant, limits.u_box)
        self._du = limits.du and tuple(map(constant, limits.du))
        inputs = limits.inputs
        self._user_box = tuple(
            map(constant, _inward(inputs.linear.low, inputs.linear.high, library))
        )
        self.choices = constant(limits.choices)
        self._user_choices = constant(limits.choices if inputs.choices is None else inputs.choices)
        H, c = limits.u_faces
        coupled = inputs.linear.coupled
        self.U = constant(H[coupled].T)
        self.U_bound = constant(c[coupled] - AIM - 4 * library.rounding)
        self.inner = constant(
            deepest_point(H, c, np.ones(len(c)))[0] if coupled.any() else 0 * H[0]
        )
        outputs = limits.outputs
        self._faces = (constant(outputs.linear.H), constant(outputs.linear.c))
        formula = outputs.functions.formula
        self._formula = formula.only(
            formula.results[: len(formula.results) - outputs.functions.learned]
        )
        self._constants = constant(self._formula.constants)

    # ---- States

    def newest_input(self, xi: Any) -> Any:
        """Return `u[t-1]`."""
        return xi[..., self._split - self.m : self._split]

    def newest_outputs(self, xi: Any) -> Any:
        """Return `y[t-1]`."""
        return xi[..., -self.p :]

    def with_input(self, xi: Any, u: Any) -> Any:
        """Return the states with another newest input."""
        older = [xi[..., : self._split - self.m]] if self.t_ini > 1 else []
        return self.library.xp.concat([*older, u, xi[..., self._split :]], axis=-1)

    def shifted(self, xi: Any, y: Any) -> Any:
        """Return the states after the outputs `y`. The newest input stays, to be chosen anew."""
        parts = [self.newest_input(xi), y]
        if self.t_ini > 1:
            parts = [xi[..., self.m : self._split], parts[0], xi[..., self._split + self.p :], y]
        return self.library.xp.concat(parts, axis=-1)

    def constant(self, u: Any, y: Any) -> Any:
        """Return the states that hold `[u, y]` throughout."""
        return self.library.xp.concat([u] * self.t_ini + [y] * self.t_ini, axis=-1)

    # ---- Inputs

    def _input_before(self, xi: Any) -> Any:
        return xi[..., self._split - 2 * self.m : self._split - self.m]

    def input_range(self, xi: Any) -> tuple[Any, Any]:
        """Return the lowest and the highest newest input that the one before it allows."""
        if not self._du:
            return self.low, self.high
        low, high = (self._input_before(xi) + change for change in self._du)
        clip = self.library.clip
        return clip(low, self.low, self.high), clip(high, self.low, self.high)

    def distances(self, xi: Any, u: Any) -> Any:
        """Return each choice's squared distance from `u`; infinite if `du_limits` bar it."""
        xp = self.library.xp
        gaps = self.library.clip(u, -READABLE, READABLE)[..., None, :] - self.choices
        distances = xp.sum(gaps**2, axis=-1)
        if not self._du:
            return distances
        low, high = (side[..., None, :] for side in self.input_range(xi))
        barred = (self.choices < low - FEASIBLE) | (self.choices > high + FEASIBLE)
        return xp.where(xp.any(barred, axis=-1), xp.inf, distances)

    def nearest(self, choices: Any, distances: Any) -> Any:
        """Return the rows of `choices` whose distances are the least."""
        xp = self.library.xp
        places = xp.argmin(distances, axis=-1)
        rows = xp.take(choices, xp.reshape(places, (-1,)), axis=0)
        return xp.reshape(rows, (*places.shape, self.m))

    def admissible(self, xi: Any, u: Any) -> Any:
        """Clip `u`. Then take the nearest choice, or shrink it to meet the faces that couple."""
        library = self.library
        xp = library.xp
        u = library.clip(u, *self.input_range(xi))
        if self.choices.shape[0]:
            return self.nearest(self.choices, self.distances(xi, u))
        if not self.U.shape[1]:
            return u
        pivot = self._input_before(xi) if self._du else self.inner
        before = library.matmul(pivot, self.U)
        after = library.matmul(u, self.U)
        past = (after > self.U_bound) & (after > before)
        shares = xp.maximum(self.U_bound - before, 0.0) / xp.where(past, after - before, 1.0)
        share = xp.min(xp.where(past, shares, 1.0), axis=-1, keepdims=True)
        return xp.where(share < 1, pivot + share * (u - pivot), u)

    # ---- The user's units

    def scaled_inputs(self, u: Any) -> Any:
        """Return the user's inputs, scaled and finite."""
        huge = self.library.huge
        with self.library.quietly():
            scaled = (u - self._centre[: self.m]) / self._scale[: self.m]
        return self.library.clip(scaled, -huge, huge)

    def scaled_outputs(self, y: Any) -> Any:
        """Return the user's outputs, scaled."""
        with self.library.quietly():
            return (y - self._centre[self.m :]) / self._scale[self.m :]

    def user_inputs(self, u: Any) -> Any:
        """Return scaled inputs in the user's units, strictly within their limits."""
        if self.choices.shape[0]:
            gaps = u[..., None, :] - self.choices
            return self.nearest(self._user_choices, self.library.xp.sum(gaps**2, axis=-1))
        return self.within_limits(self._centre[: self.m] + self._scale[: self.m] * u)

    def within_limits(self, u: Any) -> Any:
        """Return the user's inputs, clipped to their box."""
        return self.library.clip(u, *self._user_box)

    def breaks_a_limit(self, y: Any) -> Any:
        """Mark such outputs. A missing one breaks none, nor does a learned limit count."""
        xp = self.library.xp
        H, c = self._faces
        with self.library.quietly():
            faces = xp.sum(xp.where(H != 0, H * y[..., None, :], 0.0), axis=-1) > c
        g = self._formula.evaluate(y, self.library, self._constants)
        undefined = ~xp.isfinite(g) & xp.all(xp.isfinite(y), axis=-1, keepdims=True)
        return xp.any(xp.concat([faces, (g < 0) | undefined], axis=-1), axis=-1)
