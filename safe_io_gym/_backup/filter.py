"""The IO-DCBF filter on a backup policy's roll-out."""

from dataclasses import replace

import numpy as np

from safe_io_gym._backup import hyperparameters as hp
from safe_io_gym._backup.barrier import Barrier
from safe_io_gym._backup.decision import BackupDecider
from safe_io_gym._backup.ensemble import Ensemble
from safe_io_gym._backup.roll_out import Particles, RollOuts
from safe_io_gym._base.arrays import Array
from safe_io_gym._base.library import Library
from safe_io_gym._base.saved import Saved
from safe_io_gym._interfaces.filter import Filter
from safe_io_gym._interfaces.options import Settings

# The bound lies above 99.8 % of the held-out errors, but a new stretch of a log differs more.
_EXCEEDANCE = 0.01


class BackupFilter(Filter):
    """A barrier that is learned, and checked only over a horizon."""

    predictor: Ensemble
    numpy: BackupDecider
    method = "backup"

    def __init__(self, barrier: Barrier, settings: Settings) -> None:
        super().__init__(barrier.model, settings)
        self.barrier = barrier
        self.guarantee = (
            f"not proved for ever: each step is checked over a horizon of {barrier.horizon} steps"
            f"{' and by a learned value after it' if barrier.value else ''}, under the error "
            "measured on held-out parts of the log, and only where the log reaches"
        )

    def on(self, library: Library) -> BackupDecider:
        """See `Filter.on`."""
        return BackupDecider(self.barrier, self.settings, library)

    def nearest_limit(self, xi: Array) -> int:
        """See `Filter.nearest_limit`."""
        limits = self.predictor.limits
        ahead = self.numpy.roll_out(xi[None], xi[None, self.predictor.u_slot]).margins
        place = int(np.minimum(self.barrier.simulator.place(xi).margins, ahead).argmin())
        if place < (faces := len(limits.outputs.linear.c)):
            return place
        # A roll-out sorts the functions' margins, so they have lost their names.
        exact = RollOuts(replace(self.barrier, model=self.predictor.without_errors()))
        particles = exact.particles(xi[None])
        least = particles.place.point.distances
        for _ in range(max(hp.LOOKAHEAD, self.barrier.horizon)):
            after, errors = exact.advanced(particles)
            least = np.minimum(least, after.point.distances)
            particles = Particles(exact.simulator.with_input(after, exact.action(after)), errors)
        return faces + int(least.reshape(-1, least.shape[-1]).mean(axis=0).argmin())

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
        return f"{len(members)} {kind}, horizon {barrier.horizon}, {margin}"

    def usable_range(self) -> tuple[Array, Array]:
        """Return how far each output may go at best, with the others at their centres."""
        C = self.predictor.faces
        with np.errstate(divide="ignore"):
            reach = (1 - self.barrier.reserve) / C
        low = np.where(C < 0, reach, -np.inf).max(axis=0, initial=-np.inf)
        high = np.where(C > 0, reach, np.inf).min(axis=0, initial=np.inf)
        scaling = self.predictor.limits.scaling
        return scaling.user_y(low), scaling.user_y(high)
