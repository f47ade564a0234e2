"""The inputs that a backup shield may choose."""

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.lp import deepest_point
from safe_io_gym._base.tolerances import AIM, FEASIBLE, READABLE
from safe_io_gym._interfaces.predictor import Predictor


class Inputs:
    """`U u <= bound` are the faces that couple inputs, and `inner` lies well inside them."""

    def __init__(self, model: Predictor) -> None:
        self._model = model
        H, c = model.limits.u_faces
        coupled = model.limits.inputs.linear.coupled
        self.U = H[coupled]
        self.bound = c[coupled] - AIM
        self.choices = model.limits.choices
        self.inner = deepest_point(H, c, np.ones(len(c)))[0] if coupled.any() else 0 * H[0]

    def distances(self, xi: Array, u: Array) -> Array:
        """Return each choice's squared distance from each `u`; infinite if `du_limits` bar it."""
        from scipy.spatial.distance import cdist  # noqa: PLC0415 - slow to import

        low, high = (side[..., None, :] for side in self._model.input_range(xi))
        barred = ((self.choices < low - FEASIBLE) | (self.choices > high + FEASIBLE)).any(axis=-1)
        distances = cdist(np.clip(u, -READABLE, READABLE), self.choices, "sqeuclidean")
        return np.asarray(np.where(barred, np.inf, distances) if barred.any() else distances)

    def admissible(self, xi: Array, u: Array) -> Array:
        """Clip rows of `u`. Then take the nearest choice, or shrink them to meet coupled limits."""
        low, high = self._model.input_range(xi)
        u = np.minimum(np.maximum(u, low), high)
        if len(self.choices):
            return np.asarray(self.choices[self.distances(xi, u).argmin(axis=1)])
        if not len(self.U):
            return u
        newest = self._model.u_slot.start
        pivot = self.inner if self._model.limits.du is None else xi[:, newest - u.shape[1] : newest]
        before = pivot @ self.U.T
        after = u @ self.U.T
        past = (after > self.bound) & (after > before)
        shares = np.maximum(self.bound - before, 0.0) / np.where(past, after - before, 1.0)
        share = np.where(past, shares, 1.0).min(axis=1, keepdims=True)
        return np.where(share < 1, pivot + share * (u - pivot), u)
