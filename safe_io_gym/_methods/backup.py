"""The backup method, from a log to an audited filter."""

from dataclasses import replace
from functools import cache

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.progress import Progress
from safe_io_gym._base.saved import Saved
from safe_io_gym._base.sizes import MAX_STATE
from safe_io_gym._base.tolerances import FEASIBLE
from safe_io_gym._filters.backup.filter import BackupFilter
from safe_io_gym._filters.interface import Filter, Settings
from safe_io_gym._methods.backup_audit import BackupAudit
from safe_io_gym._methods.doubts import too_small
from safe_io_gym._methods.fitted import Fitted
from safe_io_gym._methods.options import Options
from safe_io_gym._predictors.evidence import gather_evidence
from safe_io_gym._predictors.linear.causes import cause_of_error
from safe_io_gym._predictors.linear.identify import Identifier
from safe_io_gym._predictors.linear.lengths import refusal, usable_fits
from safe_io_gym._predictors.network import Network
from safe_io_gym._predictors.neural.holdout import Holdout, rarity
from safe_io_gym._predictors.neural.model import NeuralPredictor, decoupled, ignorable, mean_gain
from safe_io_gym._predictors.neural.selection import Learned, Selection
from safe_io_gym._safe_sets.backup.calibration import (
    allowance,
    cover,
    credible_steps,
    error_bound,
    error_courses,
    tamed,
    unseen_share,
)
from safe_io_gym._safe_sets.backup.policies import constant_policies, cost, lqr_policies
from safe_io_gym._safe_sets.backup.rollout import Backup

_STARTS = 2_000  # states of the log, on which policies are trained
_JUDGED = 400  # and those on which they are compared
_POLICY_STEPS, _TRAINING_STEPS = 60, 25  # of those roll-outs
_FEWEST_STEPS = 5  # of a horizon, beyond the window
_RIVAL = 1.3  # a policy whose cost is within this factor of the best is audited too
_EXCITED = (1, 2, 4, 8, 12)  # windows at which the inputs must be free of their past


def _starts(learned: Learned, backup: Backup, rng: np.random.Generator) -> Array:
    """Return logged states inside the limits. Half are moved along a rest, where that is linear."""
    model, windows = backup.model, learned.windows
    scaling, m = model.scaling, model.scaling.m
    inside = (scaling.output_use(windows.X[:, -scaling.p :]) <= 1) & windows.near
    odds = rarity(windows) * (inside if inside.any() else 1.0)
    states = windows.X[rng.choice(len(odds), _STARTS, p=odds / odds.sum())]
    rests = model.linear.equilibria[1]
    if (np.abs(rests[learned.curved]) > 0.05).any():
        return np.asarray(states)
    moved = states + model.repeat(rng.uniform(-1.5, 1.5, (_STARTS, m)) @ rests.T)
    sample = np.hstack([moved[:, model.u_slot], moved[:, -scaling.p :]])
    known = ((sample >= backup.cover[0]) & (sample <= backup.cover[1])).all(axis=1)
    fits = (
        known
        & (scaling.output_use(sample[:, m:]) <= 1)
        & (np.abs(sample[:, :m]) <= 1.05).all(axis=1)
    )
    return np.where((fits & (np.arange(_STARTS) % 2 == 0))[:, None], moved, states)


def _policies(
    blank: Backup, starts: Array, errors: Array, longest: int, rng: np.random.Generator
) -> list[Backup]:
    """Return the untrained policy that saves the most starts, and a trained one if it may help."""
    model, steps = blank.model, min(longest, _POLICY_STEPS)
    courses = list(error_courses(errors, _JUDGED, steps, rng))
    policies = [*constant_policies(model), *lqr_policies(model.linear)]

    @cache
    def cost_of(policy: Network) -> float:
        return cost(replace(blank, policy=policy), starts[:_JUDGED], steps, courses)

    best = [min(policies, key=cost_of)]
    if model.f.width and len(blank.C):
        from safe_io_gym._safe_sets.backup.training import trained_policy  # noqa: PLC0415 - torch

        best.append(trained_policy(blank, starts, min(longest, _TRAINING_STEPS), rng))
    best.sort(key=cost_of)
    return [replace(blank, policy=x) for x in best if cost_of(x) <= _RIVAL * cost_of(best[0])]


def _unreached(backup: Backup) -> list[str]:
    """Name the first limit that lies outside the region which the log covers."""
    scaling = backup.model.scaling
    (low, high), (lowest, highest) = scaling.box, backup.cover
    short = (np.isfinite(low) & (low < lowest)) | (np.isfinite(high) & (high > highest))
    for index in np.flatnonzero(short):
        first, last = scaling.centre[index] + scaling.scale[index] * backup.cover[:, index]
        return [
            f"the log covers {scaling.labels[index]} only from {first:.4g} to {last:.4g}, short of "
            "its limits, and no step beyond is certified; log random inputs across their range, "
            "some of them held for long"
        ]
    return []


def fit_backup(identifier: Identifier, options: Options, progress: Progress) -> Fitted:
    """Learn a predictor and a backup policy, calibrate them on held-out data, and audit them."""
    scaling, rng = identifier.scaling, np.random.default_rng(options.seed)
    progress.stage("fitting predictors")
    if not usable_fits(
        identifier, [t for t in _EXCITED if t * len(scaling.scale) <= MAX_STATE // 10] or [1]
    )[0]:
        raise refusal(identifier, 1)
    log, cause = Holdout(identifier.samples, identifier.starts, scaling), cause_of_error(identifier)
    nonlinear = cause is not None and cause.kind == "nonlinear"
    learned = Selection(log, options.t_ini, options.seed, progress).best(nonlinear=nonlinear)
    errors, bound, doubts = tamed(learned, rng), error_bound(learned.errors), []
    if options.noise is not None:
        given = np.maximum(options.noise / scaling.scale[scaling.m :], FEASIBLE)
        errors, doubts = (
            errors * np.maximum(given / bound, 1.0),
            too_small(scaling, given, np.abs(errors).max(axis=0)),
        )
        bound = given
    t_ini = learned.windows.t_ini
    gain = mean_gain(learned.f, learned.held.X, scaling, t_ini)
    ignored = ignorable(learned.f, learned.held.X, scaling, t_ini)
    f = decoupled(learned.f, ignored, learned.held.X, scaling.m, t_ini)
    model = NeuralPredictor(scaling, t_ini, scaling.pinned(bound), f, learned.affine, gain, ignored)
    blank = Backup(
        model,
        next(constant_policies(model)),
        np.zeros((1, 0)),
        cover(log.samples, learned, model.relevant),
    )
    progress.stage("choosing a backup policy")
    starts, longest = _starts(learned, blank, rng), credible_steps(log, learned)
    backups = _policies(blank, starts, errors, longest, rng)
    progress.stage("auditing the shield")
    unseen = unseen_share(log.samples[:, scaling.m :], blank.C, learned.curved[scaling.m :])
    horizons = (options.horizon or t_ini + _FEWEST_STEPS, options.horizon or longest)
    for index, backup in enumerate(backups):
        measured = allowance(backup, starts, errors, horizons, rng)
        backups[index] = replace(backup, allowance=measured + unseen * (measured > 0))
    auditor = BackupAudit(log, starts, errors, options.settings, rng)
    core, audit = auditor.best(backups, options.horizon)
    rms, worst = np.sqrt(np.mean(learned.errors**2, axis=0)), np.abs(learned.errors).max(axis=0)
    evidence = gather_evidence(model, log.samples, learned.held.ends, rms, worst, audit)
    return Fitted(core, evidence, doubts + _unreached(blank))


def restore_backup(content: Saved, settings: Settings) -> Filter:
    """Read the keys that this method's filter saved."""
    return BackupFilter(
        Backup.restored(content["backup"], NeuralPredictor.restored(content["model"])), settings
    )
