"""The IO-DCBF filter on a backup policy's roll-out."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from safe_io_gym._backup.barrier import Barrier
from safe_io_gym._backup.ensemble import Ensemble
from safe_io_gym._backup.search import along_a_line, passing_choices
from safe_io_gym._base.arrays import Array, Mask
from safe_io_gym._base.saved import Saved
from safe_io_gym._base.tolerances import HUGE
from safe_io_gym._interfaces.caution import FULL, margin_of
from safe_io_gym._interfaces.filter import Filter, Verdicts
from safe_io_gym._interfaces.options import Settings

# The bound lies above 99.8 % of the held-out errors, but a new stretch of a log differs more.
_EXCEEDANCE = 0.01


class BackupFilter(Filter):
    """Lets a proposal pass if its roll-out leaves `(1 - λ) h`, and the barrier's reserve."""

    predictor: Ensemble
    method = "backup"

    def __init__(self, barrier: Barrier, settings: Settings) -> None:
        self.barrier = barrier
        self.predictor = barrier.model
        self.settings = settings
        self.reserve = barrier.reserve
        self.guarantee = (
            f"not proved for ever: each step is checked over a horizon of {barrier.horizon} steps"
            f"{' and by a learned value after it' if barrier.value else ''}, under the error "
            "measured on held-out parts of the log, and only where the log reaches"
        )

    def h(self, xi: Array) -> Array:
        """See `Filter.h`."""
        return self.barrier.roll_out(xi, xi[:, self.predictor.u_slot]).h

    def covers(self, xi: Array) -> Mask:
        """See `Filter.covers`."""
        return self.barrier.roll_out(xi, xi[:, self.predictor.u_slot]).covered

    def foreseen_errors(self, xi: Array) -> Array | float:
        """See `Filter.foreseen_errors`."""
        return self.barrier.foreseen_errors(xi)

    def decide(
        self,
        xi: Array,
        proposals: Array,
        h: Array,
        caution: Array,
        workspaces: Sequence[Any] | None = None,
        permitted: Mask | None = None,
    ) -> Verdicts:
        """See `Filter.decide`."""
        inputs = self.barrier.inputs
        if len(inputs.choices):
            passing = self.passing(xi, h, permitted, caution, self.h)
            nearest = np.where(passing, inputs.distances(xi, proposals), np.inf).argmin(axis=1)
            best = self.barrier.roll_out(xi, inputs.choices[nearest])
        else:
            best = along_a_line(self.barrier, xi, proposals, h, self._floor(h, caution))
        xi[:, self.predictor.u_slot] = best.u
        return Verdicts(best.h, best.h, best.covered)

    def passing(
        self,
        xi: Array,
        h: Array,
        permitted: Mask | None,
        caution: Array,
        h_of: Callable[[Array], Array],
    ) -> Mask:
        """Mark the discrete choices that `decide` would leave unchanged. `h_of` evaluates `h`."""
        return passing_choices(self.barrier, xi, h, self._floor(h, caution), permitted, h_of)

    def _floor(self, h: Array, caution: Array) -> Array:
        """Return the `h` that a proposal must leave."""
        floor = np.maximum((1 - self.settings.lambda_min) * h, self.reserve + margin_of(caution))
        return np.where(caution >= FULL, HUGE, floor)

    def nearest_limit(self, xi: Array) -> int:
        """See `Filter.nearest_limit`."""
        return self.barrier.nearest_limit(xi[None], xi[None, self.predictor.u_slot])

    def saved(self) -> Saved:
        """See `Filter.saved`."""
        return {
            "method": self.method,
            "model": self.predictor.saved(),
            "backup": self.barrier.saved(),
        }

    @classmethod
    def restored(cls, content: Saved, settings: Settings) -> "BackupFilter":
        """Read what `saved` gave."""
        return cls(
            Barrier.restored(content["backup"], Ensemble.restored(content["model"])), settings
        )

    def exceedance(self, windows: int) -> float:
        """See `Filter.exceedance`."""
        return max(super().exceedance(windows), _EXCEEDANCE)

    def describe(self) -> str:
        """See `Filter.describe`."""
        barrier = self.barrier
        members = self.predictor.members
        kind = (
            f"network(s) of 2 × {members[0].width}" if members[0].width else "linear predictor(s)"
        )
        margin = f"{barrier.factor:.1f} spreads and a reserve of {100 * barrier.reserve:.1f} %"
        if not self.predictor.has_spreads:
            margin = f"an allowance of up to {100 * barrier.allowance.max(initial=0.0):.1f} %"
        return f"{len(members)} {kind}, horizon {barrier.horizon}, {margin}"

    def usable_range(self) -> tuple[Array, Array]:
        """Return how far each output may go at best, with the others at their centres."""
        C = self.barrier.simulator.C
        with np.errstate(divide="ignore"):
            reach = (1 - self.reserve - self.barrier.allowance[1, : len(C), None]) / C
        low = np.where(C < 0, reach, -np.inf).max(axis=0, initial=-np.inf)
        high = np.where(C > 0, reach, np.inf).min(axis=0, initial=np.inf)
        scaling = self.predictor.limits.scaling
        return scaling.user_y(low), scaling.user_y(high)
