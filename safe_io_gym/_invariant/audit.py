"""The audit of a proved shield: a replay of the log, and a rehearsal against a hostile agent."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from safe_io_gym._base.arrays import Array, Indices
from safe_io_gym._base.tolerances import READABLE
from safe_io_gym._data.dataset import with_finals
from safe_io_gym._data.windows import (
    newest,
    past_windows,
    per_sample,
    shifted,
    window_ends,
    window_peaks,
)
from safe_io_gym._identification.identify import Identifier
from safe_io_gym._identification.model import LinearPredictor
from safe_io_gym._identification.window import Candidate
from safe_io_gym._interfaces.evidence import Audit
from safe_io_gym._interfaces.hostile import hostile_corners
from safe_io_gym._invariant.filter import InvariantFilter

_CHUNK = 20_000  # windows replayed at a time
_MOST_SUSPECTS = 300  # of a chunk's readings past the bound, the largest are looked up in the set
_RUNS = 6
_STEPS = 80
_LOST = 3.0  # a rehearsal ends once an output is this far out
_START_DEPTH = 0.1  # `h` at the start of a run
_OPEN_SIDE = 3.0  # how far out, scaled, a run starts where nothing limits it


class Audited(NamedTuple):
    """A shield, its audit, and how uncertain its fit is in the states that the audit reached."""

    filter: InvariantFilter
    candidate: Candidate
    audit: Audit
    uncertainty: Array
    needed: Array  # the bound that would cover all that the audit saw

    @property
    def passed(self) -> bool:
        """Whether the log agreed with it, and the rehearsal kept the limits."""
        return self.audit.peak <= 1 and not self.audit.contradicted

    @property
    def bound_suffices(self) -> bool:
        """Whether its bound is the one needed, or wider."""
        return bool((self.needed <= self.candidate.model.bound).all())


def _plants(candidate: Candidate, rng: np.random.Generator) -> list[LinearPredictor]:
    """Return the fit's rivals, and then draws from what the log leaves open of its coefficients."""
    fit = candidate.fit
    model = candidate.model
    rivals = [rival for rival in candidate.uncertainty.rivals(fit) if rival]
    plants = [replace(model, t_ini=x.t_ini, R=x.R, offset=x.offset) for x in rivals]
    while len(plants) < _RUNS:
        change = (
            fit.rms[:, None] * rng.normal(size=(len(fit.rms), len(fit.whitener))) @ fit.whitener
        )
        plants.append(replace(model, R=fit.R + change, offset=fit.offset - change @ fit.mean))
    return plants


def _replay(filter: InvariantFilter, samples: Array, starts: Indices) -> tuple[int, Array]:
    """Return the number of windows, and the errors of those that contradict the filter.

    One does if it lies in the safe set, and the next reading is not what the predictor expects.
    """
    model = filter.predictor
    m = model.limits.m
    ends = window_ends(starts, len(samples), model.t_ini)
    inside = window_peaks(model.limits.output_use(samples[:, m:]), model.t_ini - 1) <= 1
    errors = []
    for chunk in np.array_split(ends[inside[ends - 1]], 1 + len(ends) // _CHUNK):
        xi = past_windows(samples, m, chunk, model.t_ini)
        measured = samples[chunk, m:]
        predicted, bound = filter.numpy.predict(xi)
        error = np.abs(measured - predicted) * (np.abs(measured - predicted) > bound)
        excess = (error / model.bound).max(axis=1) * (model.limits.output_use(predicted) <= 1)
        suspects = np.argsort(-excess)[: min(np.count_nonzero(excess), _MOST_SUSPECTS)]
        errors.append(error[suspects[filter.numpy.judge(xi[suspects]).h >= 0]])
    return len(ends), np.vstack(errors)


def _rehearse(
    filter: InvariantFilter, plants: list[LinearPredictor], xi: Array, rng: np.random.Generator
) -> tuple[Array, float]:
    """Run a hostile agent behind the filter, on each plant from its row of `xi`.

    Those rows may be longer windows than the filter's. Return the ones that were in the safe set,
    and the furthest that an output got.
    """
    model = filter.predictor
    limits = model.limits
    length = xi.shape[1] // limits.channels

    def window(xi: Array, t_ini: int) -> Array:
        return newest(xi, limits.m, length, t_ini)

    workspaces = [filter.workspace() for _ in plants]
    h = filter.numpy.judge(window(xi, model.t_ini)).h
    safe = []
    peak = 0.0
    for proposals, disturbances in hostile_corners(limits, len(plants), _STEPS, rng):
        safe.append(xi[h >= 0])
        runs = zip(plants, xi[:, None], strict=True)
        y = np.vstack([plant.predict(window(row, plant.t_ini)) for plant, row in runs])
        y = np.where(limits.disturbed, disturbances, np.clip(y, -READABLE, READABLE))
        peak = max(peak, float(limits.output_use(y).max()))
        if peak > _LOST:
            break
        after = window(shifted(xi, proposals, y), model.t_ini)
        u, h, *_ = filter.numpy.decide(after, proposals, h, np.zeros(len(h)), None, workspaces)
        xi = shifted(xi, u, y)
    return np.vstack(safe), peak


def audit_proved(
    filter: InvariantFilter, candidate: Candidate, identifier: Identifier, seed: int
) -> Audited:
    """Replay the log, and rehearse from rests near the boundary."""
    model = filter.predictor
    scaling = model.limits.scaling
    rng = np.random.default_rng(seed)
    samples, starts = with_finals(identifier.data)
    replayed, errors = _replay(filter, (samples - scaling.centre) / scaling.scale, starts)

    rests = rng.normal(size=(_RUNS, scaling.m)) @ model.equilibria[1].T
    use = 1 - filter.numpy.judge(model.repeat(rests)).h
    rests *= (1 - _START_DEPTH) / np.maximum(use, np.abs(rests).max(axis=1) / _OPEN_SIDE)[:, None]
    centre = (scaling.centre - identifier.limits.scaling.centre) / scaling.scale
    plants = [plant.centred_on(centre) for plant in _plants(candidate, rng)]
    length = candidate.uncertainty.t_ini
    states, peak = _rehearse(filter, plants, per_sample(rests, scaling.m, length), rng)

    fit = candidate.fit
    uncertainty = candidate.uncertainty.at(fit, states + per_sample(centre, scaling.m, length))
    needed = np.maximum(fit.worst + uncertainty, errors.max(axis=0, initial=0.0)) * model.relevant
    audit = Audit(replayed, len(errors), len(plants), len(states), peak)
    return Audited(filter, candidate, audit, uncertainty, needed)
