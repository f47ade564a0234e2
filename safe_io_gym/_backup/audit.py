"""The audit of a backup shield, for a fit and a refit alike."""

from typing import NamedTuple

import numpy as np

from safe_io_gym._backup.barrier import Barrier
from safe_io_gym._backup.log import Windows
from safe_io_gym._base.arrays import Array, Mask
from safe_io_gym._data.windows import newest, shifted
from safe_io_gym._interfaces.evidence import Audit
from safe_io_gym._interfaces.hostile import hostile_corners

_REPLAYED = 1_000  # held-out windows, besides all that end in a violation
_RUNS = 32  # of a rehearsal, enough to tell shares a twentieth apart
_STEPS = 100  # of each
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
    xi = newest(windows.X, model.limits.m, windows.t_ini, model.t_ini)
    expected = model.expects(model.predict(xi), windows.Y, barrier.foreseen_errors(xi)).all(axis=1)
    broke = xi[model.limits.output_use(windows.Y) > 1]
    logged = barrier.roll_out(broke, broke[:, model.u_slot])
    xi = xi[:: 1 + len(xi) // _REPLAYED]
    best = barrier.roll_out(xi, barrier.action(xi))
    return int(logged.certifiable.sum()), float(best.certifiable.mean()), float(expected.mean())


def _rehearse(
    barrier: Barrier, plant: Barrier, starts: Array, seed: int
) -> tuple[Mask, Mask, Array]:
    """Return, for each step and run, if it kept `h`, if the log covered it, and its use.

    The use is how far out the outputs got. The members of `plant` stand in for the plant, with
    random errors. The backup acts wherever the hostile agent's proposal fails. A run starts again
    once it has broken a limit.
    """
    model = barrier.model
    limits = barrier.model.limits
    rng = np.random.default_rng(seed)
    length = starts.shape[1] // limits.channels
    xi = starts[rng.integers(len(starts), size=_RUNS)]
    kept = []
    trusted = []
    uses = []
    for proposals, disturbances in hostile_corners(limits, _RUNS, _STEPS, rng):
        seen = newest(xi, limits.m, length, model.t_ini)
        both = np.vstack([barrier.inputs.admissible(seen, proposals), barrier.action(seen)])
        tried = barrier.roll_out(np.vstack([seen, seen]), both)
        taken = np.arange(_RUNS) + _RUNS * (tried.h[:_RUNS] < barrier.reserve)
        known = newest(xi, limits.m, length, plant.model.t_ini)
        after = plant.random_step(known, both[taken], rng, disturbances * limits.disturbed)
        y = after[:, -limits.p :]
        seen[:, model.u_slot] = both[taken]
        expected = model.expects(model.predict(seen), y, barrier.foreseen_errors(seen)).all(axis=1)
        kept.append(tried.h[taken] >= 0)
        trusted.append(tried.covered[taken] & expected)
        xi[:, limits.m * (length - 1) : limits.m * length] = both[taken]
        uses.append(limits.output_use(y))
        fresh = starts[rng.integers(len(starts), size=_RUNS)]
        xi = np.where(uses[-1][:, None] > 1, fresh, shifted(xi, both[taken], y))
    return np.array(kept), np.array(trusted), np.array(uses)


def audit(barrier: Barrier, plant: Barrier, windows: Windows, seed: int) -> Findings:
    """Replay the held-out steps, and rehearse from them. `windows` must suit both barriers."""
    held_out = windows.held_out.inside
    contradicted, share, expected = _replay(barrier, held_out)
    kept, trusted, uses = _rehearse(barrier, plant, held_out.X, seed)
    peak = float(uses[kept & trusted].max(initial=0.0))
    record = Audit(len(held_out.X), contradicted, len(plant.model.members), uses.size, peak, share)
    return Findings(record, float(np.mean(kept & (uses <= 1))), float(np.mean(uses > 1)), expected)
