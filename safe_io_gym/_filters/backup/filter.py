"""The IO-DCBF filter on a backup policy's roll-out."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from safe_io_gym._base.arrays import Array, Mask
from safe_io_gym._base.saved import Saved
from safe_io_gym._filters.backup.search import along_a_line, passing_choices, tried
from safe_io_gym._filters.interface import Filter, Settings, Verdicts
from safe_io_gym._filters.kernel.batch import compiled_h, compiled_verdicts
from safe_io_gym._filters.kernel.constants import BACKUP, MethodConstants
from safe_io_gym._predictors.neural.model import NeuralPredictor
from safe_io_gym._safe_sets.backup.rollout import Backup

# The bound lies above 99.8 % of the held-out errors, but a new stretch of a log differs more.
_EXCEEDANCE = 0.01


class BackupFilter(Filter):
    """`h` is the least margin along the roll-out, less the allowance."""

    predictor: NeuralPredictor
    method = "backup"

    def __init__(self, backup: Backup, settings: Settings) -> None:
        self.backup, self.predictor, self.settings = backup, backup.model, settings
        self.guarantee = (
            f"not proved for ever: each step is checked over a horizon of {backup.horizon} steps, "
            "under the error measured on held-out parts of the log, and only where the log reaches"
        )

    def method_constants(self) -> MethodConstants:
        """See `Filter.method_constants`."""
        backup, inputs, choices = self.backup, self.backup.inputs, self.predictor.scaling.choices
        sizes = {
            "method": BACKUP,
            "policy_width": backup.policy.width,
            "horizon": backup.horizon,
            "faces": len(backup.C),
            "couplings": len(inputs.U),
            "choices": len(inputs.choices),
        }
        arrays = (
            *backup.policy.arrays,
            backup.C,
            backup.allowance,
            backup.cover,
            inputs.U,
            inputs.bound,
            inputs.inner,
        )
        return MethodConstants(sizes, arrays if choices is None else (*arrays, choices))

    def h_batch(self, xi: Array) -> Array:
        """See `Filter.h_batch`."""
        if self.kernel:
            return compiled_h(self.kernel, xi)
        return tried(self.backup, xi, xi[:, self.predictor.u_slot]).h

    def decide_batch(
        self,
        xi: Array,
        proposals: Array,
        h: Array,
        spaces: Sequence[Any] | None,
        permitted: Mask | None = None,
    ) -> Verdicts:
        """See `Filter.decide_batch`."""
        if self.kernel:
            return compiled_verdicts(self.kernel, xi, proposals, h, permitted)[0]
        inputs = self.backup.inputs
        if len(inputs.choices):
            distances = np.where(
                self.passing(xi, h, permitted), inputs.distances(xi, proposals), np.inf
            )
            best = tried(self.backup, xi, inputs.choices[distances.argmin(axis=1)])
        else:
            best = along_a_line(self.backup, xi, proposals, self._floor(h))
        xi[:, self.predictor.u_slot] = best.u
        return Verdicts(best.h, best.h, best.covered)

    def passing(self, xi: Array, h: Array, permitted: Mask | None) -> Mask:
        """See `Filter.passing`."""
        return passing_choices(self.backup, xi, self._floor(h), permitted, self.h_batch)

    def _floor(self, h: Array) -> Array:
        return np.asarray((1 - self.settings.lambda_min) * np.maximum(h, 0.0))

    def saved(self) -> Saved:
        """See `Filter.saved`."""
        return {
            "method": self.method,
            "model": self.predictor.saved(),
            "backup": self.backup.saved(),
        }

    def exceedance(self, windows: int) -> float:
        """See `Filter.exceedance`."""
        return max(super().exceedance(windows), _EXCEEDANCE)

    def describe(self) -> str:
        """See `Filter.describe`."""
        width, most = self.predictor.f.width, 100 * self.backup.allowance.max(initial=0.0)
        kind = f"a network of 2 × {width}" if width else "a linear predictor"
        return f"{kind}, horizon {self.backup.horizon}, an allowance of up to {most:.1f} %"

    def usable_range(self) -> tuple[Array, Array]:
        """Return how far each output may go in one step, with the others at their centres."""
        scaling, C = self.predictor.scaling, self.backup.C
        with np.errstate(divide="ignore"):
            reach = (1 - self.backup.allowance[1, :, None]) / C
        low, high = (
            np.where(C < 0, reach, -np.inf).max(axis=0, initial=-np.inf),
            np.where(C > 0, reach, np.inf).min(axis=0, initial=np.inf),
        )
        centre, scale = scaling.centre[scaling.m :], scaling.scale[scaling.m :]
        return centre + scale * low, centre + scale * high
