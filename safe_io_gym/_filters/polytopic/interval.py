"""The filter for one input and a maximal set, where the safe inputs form an interval."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from safe_io_gym._base.arrays import Array, Mask
from safe_io_gym._base.tolerances import AIM, FEASIBLE, ROUND_OFF
from safe_io_gym._filters.interface import Settings, Verdicts
from safe_io_gym._filters.kernel.batch import compiled_h, compiled_verdicts
from safe_io_gym._filters.kernel.constants import HUGE, INTERVAL, MethodConstants
from safe_io_gym._filters.polytopic.filter import PolytopicFilter
from safe_io_gym._filters.polytopic.workspace import Workspace
from safe_io_gym._predictors.interface import READABLE
from safe_io_gym._predictors.linear.model import LinearPredictor
from safe_io_gym._safe_sets.barrier import Barrier
from safe_io_gym._safe_sets.margin import snap_all

_STATES = 4_096  # decided at a time without the kernel, to bound the memory


class IntervalFilter(PolytopicFilter):
    """Gives the QP's answer by clipping, and leaves the rare other cases to the solver."""

    def __init__(self, model: LinearPredictor, barrier: Barrier, settings: Settings) -> None:
        super().__init__(model, barrier, settings)
        self._at = model.u_slot.start
        self._g, self._soft = barrier.H[:, self._at], barrier.softness > 0
        moved = np.abs(self._g[self._g != 0])
        self._steepest = 1 / moved.min(initial=1.0)  # bounds the multiplier per unit of correction

    def method_constants(self) -> MethodConstants:
        """See `Filter.method_constants`."""
        groups = [np.flatnonzero(rows) for rows in (self._g > 0, self._g < 0, self._g == 0)]
        order = np.concatenate(groups)
        g, soft = np.abs(self._g[order]), self._soft[order]
        sizes = {
            "method": INTERVAL,
            "rows": len(g),
            "rising": len(groups[0]),
            "falling": len(groups[1]),
        }
        arrays: tuple[Any, ...] = (
            -self.barrier.H[order].T,
            1 / np.where(g > 0, g, 1.0),
            AIM * soft,
            HUGE * ~soft,
        )
        return MethodConstants(sizes, arrays, self._steepest)

    def h_batch(self, xi: Array) -> Array:
        """See `Filter.h_batch`."""
        return compiled_h(self.kernel, xi) if self.kernel else super().h_batch(xi)

    def decide_batch(
        self,
        xi: Array,
        proposals: Array,
        h: Array,
        spaces: Sequence[Workspace] | None,
        permitted: Mask | None = None,
    ) -> Verdicts:
        """See `Filter.decide_batch`."""
        if self.kernel:
            verdicts, left = compiled_verdicts(self.kernel, xi, proposals, h, None)
        else:
            parts = (np.array_split(x, 1 + len(xi) // _STATES) for x in (xi, proposals[:, 0], h))
            after, h_output, left = map(np.concatenate, zip(*map(self._clip, *parts), strict=True))
            verdicts = Verdicts(after, h_output, ~left)
        if left.any():
            verdicts.covered[left] = True
            self._solve(np.flatnonzero(left).tolist(), xi, proposals, h, spaces, verdicts)
        return verdicts

    def _margins(self, slack: Array, u: Array) -> tuple[Array, Array]:
        after = slack - np.outer(u, self._g)
        h_output = after[:, self._soft].min(axis=1) if self._soft.any() else np.ones(len(u))
        return np.minimum(after.min(axis=1), h_output), h_output

    def _clip(self, xi: Array, wish: Array, h: Array) -> tuple[Array, Array, Mask]:
        """Return both margins of the clipped proposals, and where the QP may answer otherwise."""
        g, xi[:, self._at], wish = self._g, 0.0, np.clip(wish, -READABLE, READABLE)
        slack, floor = 1 - xi @ self.barrier.H.T, (1 - self.settings.lambda_min) * np.maximum(h, 0)
        ends = (slack - AIM * self._soft - floor[:, None]) / np.where(g != 0, g, 1.0)
        low, high = (
            ends[:, g < 0].max(axis=1, initial=-np.inf),
            ends[:, g > 0].min(axis=1, initial=np.inf),
        )
        passes = self._margins(slack, wish)[0] >= floor - ROUND_OFF
        u = xi[:, self._at] = np.where(passes, wish, np.minimum(np.maximum(wish, low), high))
        after, h_output = self._margins(slack, u)
        costly = np.abs(u - wish) * self._steepest * h * h > self.settings.beta * (h - floor)
        left = ~passes & ((after < floor - FEASIBLE) | (high < low) | ((floor > 0) & costly))
        return snap_all(after), snap_all(h_output), left


def filter_for(model: LinearPredictor, barrier: Barrier, settings: Settings) -> PolytopicFilter:
    """Return the fastest filter that honours the choice of solver."""
    clips = settings.solver == "auto" and model.scaling.m == 1 and not barrier.plan_size
    return (IntervalFilter if clips else PolytopicFilter)(model, barrier, settings)
