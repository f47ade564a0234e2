"""The episodes of a vector env under one shield: `Episode`, on arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from safe_io_gym._base.arrays import Array, Indices, Mask
from safe_io_gym._filters.compiled_guards import guards_for
from safe_io_gym._filters.guards import DOUBT, H_OUTPUT, WARMING_UP, H
from safe_io_gym.wrappers._setup import Mount, WrapperOptions, outside_error
from safe_io_gym.wrappers._vector_info import Info


class Episodes:
    """Every method works on some `rows` of the sub-envs, and takes and gives values for those."""

    def __init__(self, mount: Mount, options: WrapperOptions, count: int) -> None:
        self.mount, self._options, self._guards = mount, options, guards_for(mount.filter, count)
        self._count = count
        self._totals = np.zeros((2, count), dtype=int)  # interventions and violations
        self._permitted: Mask | None = None

    def _select(self, rows: Indices) -> slice | Indices:
        return slice(None) if len(rows) == self._count else rows

    def begin(
        self, rows: Indices, y: Array, histories: Sequence[tuple[ArrayLike, ArrayLike]]
    ) -> Info:
        """Start episodes, from the histories that a `start` function gave if there is one."""
        guards = self._guards
        self.mount.check_outputs(y.shape[1])
        if histories:
            guards.restart(rows, np.array([self.mount.given_history(*x) for x in histories]))
        else:
            guards.start(rows, y, at_rest=self._options.start == "rest")
        guards.observe(rows, y)
        self._totals[:, rows] = 0
        h, inside = guards.state[rows, H], ~self.mount.scaling.y_limits.broken_rows(y)
        return {
            "shield_h": h,
            "shield_certified": (h >= 0) & (guards.state[rows, DOUBT] == 0) & inside,
        }

    def masks(self, rows: Indices, own: ArrayLike | None) -> Mask:
        """See `Episode.mask`."""
        permitted = self.mount.permitted(own)
        if permitted is not None and self._permitted is None:
            self._permitted = np.ones((self._count, permitted.shape[1]), dtype=bool)
        if self._permitted is not None:
            self._permitted[rows] = True if permitted is None else permitted
        return self.mount.action_mask(self._guards.passing(rows, permitted))

    def decide(self, rows: Indices, proposed: NDArray[Any]) -> Mask:
        """Ask the filter, and mark the episodes that `on_unsafe` ends. No history moves on yet."""
        chosen, on_unsafe = self._select(rows), self._options.on_unsafe
        permitted = None if self._permitted is None else self._permitted[rows]
        h = self._guards.decide(chosen, proposed.astype(float), permitted)
        outside = (h < 0) & (self._guards.state[chosen, WARMING_UP] == 0) & (on_unsafe != "recover")
        if on_unsafe == "raise" and outside.any():
            raise outside_error(h[outside].min())
        return np.asarray(outside)

    def accept(self, rows: Indices, proposed: NDArray[Any]) -> tuple[NDArray[Any], Array, Mask]:
        """Return the inputs to apply, λ, and which steps are certified so far."""
        u, _, decay, _, certified = self._guards.accept(self._select(rows), proposed.astype(float))
        return (
            np.minimum(np.maximum(u, self.mount.low), self.mount.high).astype(proposed.dtype),
            decay,
            certified,
        )

    def report(self, rows: Indices, y: Array, changed: Mask, certified: Mask) -> Info:
        """Take the readings, and return the keys that depend on them."""
        chosen = self._select(rows)
        self.mount.check_outputs(y.shape[1])
        self._guards.observe(chosen, y)
        broken = self.mount.scaling.y_limits.broken_rows(y)
        self._totals[:, chosen] += np.array([changed, broken])
        h, h_output, doubt = (
            self._guards.state[chosen, slot].copy() for slot in (H, H_OUTPUT, DOUBT)
        )
        interventions, violations = self._totals[:, chosen].copy()
        return {
            "cost": broken.astype(float),
            "shield_h": h,
            "shield_h_output": h_output,
            "shield_certified": certified & ~broken & (doubt == 0),
            "shield_interventions": interventions,
            "shield_violations": violations,
        }
