"""What the audit says of a shield on a linear predictor."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._filters.polytopic.filter import PolytopicFilter
from safe_io_gym._methods.audit import rehearse, replay
from safe_io_gym._predictors.evidence import Audit
from safe_io_gym._predictors.hankel import newest, per_sample
from safe_io_gym._predictors.linear.identify import Identifier
from safe_io_gym._predictors.linear.model import LinearPredictor
from safe_io_gym._predictors.linear.window import Candidate

_RUNS, _STEPS = 6, 80
_START_DEPTH = 0.1  # `h` at the start of a run
_OPEN_SIDE = 3.0  # how far out, scaled, a run starts where nothing limits it


class Audited(NamedTuple):
    """A shield, its audit, and how uncertain its fit is in the states that the audit reached."""

    filter: PolytopicFilter
    candidate: Candidate
    audit: Audit
    uncertainty: Array
    needed: Array  # the bound that would cover all that the audit saw

    @property
    def held(self) -> bool:
        """Whether the log agreed with it, and the rehearsal kept the limits."""
        return self.audit.peak <= 1 and not self.audit.contradicted

    @property
    def covered(self) -> bool:
        """Whether its bound is the one needed, or wider."""
        return bool((self.needed <= self.candidate.model.bound).all())


def _plants(candidate: Candidate, rng: np.random.Generator) -> list[LinearPredictor]:
    """Return the fit's rivals, and then draws from what the log leaves open of its coefficients."""
    fit, model = candidate.fit, candidate.model
    rivals = [rival for rival in candidate.uncertainty.rivals(fit) if rival]
    plants = [replace(model, t_ini=x.t_ini, R=x.R, offset=x.offset) for x in rivals]
    while len(plants) < _RUNS:
        change = (
            fit.rms[:, None] * rng.normal(size=(len(fit.rms), len(fit.whitener))) @ fit.whitener
        )
        plants.append(replace(model, R=fit.R + change, offset=fit.offset - change @ fit.mean))
    return plants


def audit_proved(
    core: PolytopicFilter, candidate: Candidate, identifier: Identifier, seed: int
) -> Audited:
    """Replay the log, and rehearse from rests near the boundary."""
    model, fit, rng = core.predictor, candidate.fit, np.random.default_rng(seed)
    m, length = model.scaling.m, candidate.uncertainty.t_ini
    centre = (model.scaling.centre - identifier.scaling.centre) / model.scaling.scale
    replayed, rows, errors = replay(core, identifier.samples - centre, identifier.starts)
    rests = rng.normal(size=(_RUNS, m)) @ model.equilibria[1].T
    use = 1 - core.h_batch(np.array([model.repeat(rest) for rest in rests]))
    rests *= (1 - _START_DEPTH) / np.maximum(use, np.abs(rests).max(axis=1) / _OPEN_SIDE)[:, None]
    plants = [plant.centred_on(centre) for plant in _plants(candidate, rng)]
    starts = np.array([per_sample(rest, m, length) for rest in rests])

    def respond(xi: Array) -> Array:
        pairs = zip(plants, xi[:, None], strict=True)
        return np.vstack([x.predict(newest(row, m, length, x.t_ini)) for x, row in pairs])

    states, peak = rehearse(core, respond, starts, _STEPS, rng)
    uncertainty = candidate.uncertainty.at(fit, states + per_sample(centre, m, length))
    needed = np.maximum(fit.worst + uncertainty, errors.max(axis=0, initial=0.0)) * model.relevant
    audit = Audit(replayed, len(rows), len(plants), len(states), peak)
    return Audited(core, candidate, audit, uncertainty, needed)
