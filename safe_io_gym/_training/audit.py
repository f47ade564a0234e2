"""The audit of a backup shield, for a fit and a refit alike."""

from typing import NamedTuple

import numpy as np

from safe_io_gym._backup import hyperparameters as hp
from safe_io_gym._backup.barrier import Barrier
from safe_io_gym._data.windows import newest
from safe_io_gym._interfaces.evidence import Audit
from safe_io_gym._training.log import Windows
from safe_io_gym._training.rehearsal import backend_of, rehearse, under_the_backup

_NOISE_OF_A_SCORE = 0.1  # two audits of equally good shields differ by about this much


class Findings(NamedTuple):
    """An audit, and the shares by which two are compared.

    Attributes:
        kept: Of the rehearsed steps, those that kept `h >= 0` and the limits.
        violations: Of the rehearsed steps, those that broke a limit.
        expected: Of the logged steps, those within the monitor's bound. The rehearsal cannot show
            that, as it leaves the log, where the better predictor's tighter bound fails first.
    """

    audit: Audit
    kept: float
    violations: float
    expected: float

    @property
    def is_empty(self) -> bool:
        """Whether no state was found that can be certified."""
        return not (self.audit.share or self.kept)

    @property
    def certified(self) -> float:
        """The share of steps that can be certified.

        The logged states count as much as the rehearsal. That alone would favour a timid shield,
        behind which the hostile agent never leaves the log.
        """
        return self.expected * (self.kept + (self.audit.share or 0.0)) / 2

    @property
    def score(self) -> float:
        """Higher is better. A violation outweighs ten certified steps."""
        contradictions = self.audit.contradicted / max(self.audit.replayed, 1)
        return self.certified - 10 * (self.violations + contradictions)

    def is_worse_than(self, old: "Findings") -> bool:
        """Say whether a refit should give way. It may lag only by as much as it can certify."""
        lag = min(_NOISE_OF_A_SCORE, self.certified)
        return self.score < old.score - lag or self.is_empty > old.is_empty


def _replay(barrier: Barrier, windows: Windows) -> tuple[int, float, float]:
    """Count the certified logged steps that broke a limit.

    Also return the share that can be certified, and the share that the monitor expects.
    """
    model = barrier.model
    backend = backend_of(barrier)
    xi = newest(windows.X, model.limits.m, windows.t_ini, model.t_ini)
    predicted, tolerance = backend.filter.numpy.predict(xi)
    expected = (np.abs(windows.Y - predicted) <= tolerance).all(axis=1)
    wrongly = backend.certifiable(xi[model.limits.output_use(windows.Y) > 1])
    rightly = backend.certifiable(under_the_backup(barrier, xi[:: 1 + len(xi) // hp.SAMPLES]))
    return int(wrongly.sum()), float(rightly.mean()), float(expected.mean())


def audit(barrier: Barrier, plant: Barrier, windows: Windows, seed: int) -> Findings:
    """Replay the held-out steps, and rehearse from them. `windows` must suit both barriers."""
    held_out = windows.held_out.inside
    contradicted, share, expected = _replay(barrier, held_out)
    run = rehearse(barrier, plant, held_out.X, hp.SAMPLES // 16, np.random.default_rng(seed))
    peak = float(run.use[run.certified].max(initial=0.0))
    record = Audit(len(held_out.X), contradicted, len(plant.model.members), len(run.h), peak, share)
    broken = run.use > 1
    return Findings(record, float(np.mean((run.h >= 0) & ~broken)), float(broken.mean()), expected)
