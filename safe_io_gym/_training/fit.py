"""The backup method, from a log to an audited filter. docs/method.md has the same outline."""

from dataclasses import replace

import numpy as np

from safe_io_gym._backup import hyperparameters as hp
from safe_io_gym._backup.barrier import (
    Barrier,
    disturbance_corners,
    error_directions,
    feature_count,
)
from safe_io_gym._backup.ensemble import Ensemble
from safe_io_gym._backup.filter import BackupFilter
from safe_io_gym._base.arrays import Mask
from safe_io_gym._base.errors import EmptySafeSetError
from safe_io_gym._base.progress import Progress
from safe_io_gym._base.sizes import MAX_STATE
from safe_io_gym._base.tolerances import FEASIBLE
from safe_io_gym._data.dataset import Dataset
from safe_io_gym._data.scaled_limits import ScaledLimits
from safe_io_gym._data.scaling import without_excursions
from safe_io_gym._identification.causes import cause_of_error
from safe_io_gym._identification.identify import Identifier
from safe_io_gym._identification.lengths import refusal, usable_fits
from safe_io_gym._interfaces.evidence import Fitted, gather_evidence
from safe_io_gym._interfaces.network import Network
from safe_io_gym._interfaces.options import Options, noise_too_small
from safe_io_gym._training import calibration, policies, signals
from safe_io_gym._training.audit import Findings, audit
from safe_io_gym._training.log import Log, Windows
from safe_io_gym._training.rehearsal import backend_of, rehearse, under_the_backup
from safe_io_gym._training.selection import best_predictor, candidate_windows

_EXCITED = (1, 2, 4, 8, 12)  # windows at which the inputs must be free of their past


class WorseRefitError(EmptySafeSetError):
    """A refit audits worse than the shield that it was to replace."""


def _is_nonlinear(data: Dataset, limits: ScaledLimits) -> bool:
    """Say whether the log shows that. Refuse one that does not show what the inputs do."""
    identifier = Identifier(data, limits)
    lengths = [t for t in _EXCITED if t * limits.channels <= MAX_STATE // 10] or [1]
    if not usable_fits(identifier, lengths)[0]:
        raise refusal(identifier, 1)
    cause = cause_of_error(identifier)
    return cause is not None and cause.kind in {"nonlinear", "wrap"}


def _calibrated(
    model: Ensemble, log: Log, windows: Windows, options: Options, rng: np.random.Generator
) -> tuple[Barrier, Mask]:
    """Return a barrier that still lacks its policy, and which of its outputs are positions."""
    limits = log.limits
    model = signals.with_gain(signals.without_bystanders(model, windows), windows)
    model = calibration.with_bound(model, windows)
    positions = signals.positions(model, windows)
    barrier = Barrier(
        model,
        policy=Network(np.zeros((feature_count(model), limits.m)), np.zeros(limits.m)),
        value=None,
        directions=error_directions(model),
        corners=disturbance_corners(model, rng),
        trusted_range=signals.trusted_range(model, log, positions),
    )
    barrier = replace(barrier, factor=calibration.factor(barrier, log, windows))
    if options.noise is not None:  # the user's bound is the least that the barrier allows for
        bound = np.maximum(options.noise / limits.scaling.y_scale, FEASIBLE)
        spreads = np.maximum(model.log_spread_range, np.log(bound / barrier.factor))
        model = replace(model, bound=limits.with_disturbances(bound), log_spread_range=spreads)
        barrier = replace(barrier, model=model)
    return barrier, positions


def _with_backup(
    barrier: Barrier,
    windows: Windows,
    positions: Mask,
    old: Barrier | None,
    options: Options,
    rng: np.random.Generator,
) -> Barrier:
    """Choose the policy, and then how far to follow it. A refit goes on from the `old` one."""
    model = barrier.model
    starts = policies.start_states(barrier, windows, positions, rng)
    former, former_value = (None, None)
    if old and old.model.t_ini == model.t_ini:
        former, former_value = old.policy, old.value
    candidates = [*policies.constant_policies(barrier), *policies.lqr_policies(barrier)]
    if model.is_linear or not model.limits.outputs.names:
        barrier = replace(
            barrier, policy=policies.best_policy(barrier, candidates, former, starts, positions)
        )
        horizon = options.horizon or policies.horizon_without_value(barrier, starts, positions)
        barrier = replace(barrier, horizon=horizon)
        return replace(barrier, reserve=calibration.reserve(barrier, starts))

    from safe_io_gym._training.feature_units import FeatureUnits  # noqa: PLC0415 - torch
    from safe_io_gym._training.policy_training import trained_policy  # noqa: PLC0415
    from safe_io_gym._training.value_training import trained_value  # noqa: PLC0415

    if old and former:  # behind a shield, a plant gets to states that no random log has
        met = rehearse(old, barrier, starts, hp.SAMPLES // 4, rng).xi
        starts[::2] = rng.choice(met, len(starts) // 2)
    units = FeatureUnits.of(barrier, starts, positions)
    trained = trained_policy(barrier, starts, units, former, hp.POLICY_STEPS, rng)
    candidates = [*map(units.blinded, candidates), trained, trained.times(hp.GAIN)]
    barrier = replace(
        barrier,
        policy=policies.best_policy(
            barrier, candidates, former and units.blinded(former), starts, positions
        ),
        horizon=options.horizon or model.t_ini - 1 + hp.HORIZON,
        reserve=hp.RESERVE,
    )
    return replace(barrier, value=trained_value(barrier, starts, units, former_value, rng))


def _fitted(barrier: Barrier, findings: Findings, log: Log, options: Options) -> Fitted:
    """Gather the evidence, and what the user must be told of the log."""
    model = barrier.model
    limits = log.limits
    windows = log.windows(model.t_ini)
    errors = calibration.one_step_errors(model, windows)
    rms = np.sqrt(np.mean(errors**2, axis=0))
    worst = np.abs(errors).max(axis=0)
    ends = windows.held_out.inside.ends
    evidence = gather_evidence(model, log.samples, ends, rms, worst, findings.audit)
    doubts = (
        []
        if options.noise is None
        else noise_too_small(limits, model.bound, worst * model.relevant)
    )
    low, high = limits.box
    lowest, highest = barrier.trusted_range
    short = (np.isfinite(low) & (low < lowest)) | (np.isfinite(high) & (high > highest))
    for index in np.flatnonzero(short)[:1]:
        first, last = (limits.scaling.centre + limits.scaling.scale * barrier.trusted_range)[
            :, index
        ]
        doubts.append(
            f"the log covers {limits.scaling.labels[index]} only from {first:.4g} to {last:.4g}, "
            "short of its limits, and no step beyond is certified; log random inputs across their "
            "range, some of them held for long"
        )
    if findings.is_empty:
        doubts.append(
            "no step can be certified yet, as the log does not show that the backup policy keeps "
            "the limits for long. That policy will act alone; log steps behind it, and refit"
        )
    return Fitted(BackupFilter(barrier, options.settings), evidence, doubts)


def _check_short_run(barrier: Barrier, windows: Windows) -> None:
    """Refuse a barrier whose roll-outs, even without the value, pass from no held-out state."""
    short = backend_of(replace(barrier, value=None))
    xi = under_the_backup(barrier, windows.held_out.inside.X)
    if not short.certifiable(xi).any():
        nearest = short.filter.nearest_limit(xi[short.h(xi).argmax()])
        name = barrier.model.limits.outputs.names[nearest]
        raise EmptySafeSetError(
            f"no backup policy is sure to keep {name} from any logged state, under the errors that "
            "were measured; check that some input can keep it, and log more steps inside the limits"
        )


def fit_backup(data: Dataset, limits: ScaledLimits, options: Options, progress: Progress) -> Fitted:
    """Learn a predictor, calibrate it, find a backup policy and its value, and audit them."""
    rng = np.random.default_rng(options.seed)
    limits = replace(limits, scaling=without_excursions(limits.scaling, data, limits.outputs))
    limits = limits.centred_inside().with_distances(data.y, 2 * hp.LOOKAHEAD)
    log = Log(data, limits)
    progress.stage("fitting predictors")
    nonlinear = _is_nonlinear(data, limits)
    model = best_predictor(log, candidate_windows(log, options.t_ini), nonlinear, rng, progress)
    windows = log.windows(model.t_ini)
    progress.stage("choosing a backup policy")
    barrier, positions = _calibrated(model, log, windows, options, rng)
    barrier = _with_backup(barrier, windows, positions, None, options, rng)
    progress.stage("auditing the shield")
    findings = audit(barrier, barrier, windows, options.seed)
    if findings.is_empty:
        _check_short_run(barrier, windows)
    return _fitted(barrier, findings, log, options)


def refit_backup(
    old: Barrier, data: Dataset, limits: ScaledLimits, options: Options, progress: Progress
) -> Fitted:
    """Fit anew on the old limits and units, and train the old policy and value further.

    Raise `WorseRefitError` if the old shield is better.
    """
    rng = np.random.default_rng(options.seed)
    log = Log(data, limits)
    progress.stage("fitting predictors")
    nonlinear = _is_nonlinear(data, limits) or not old.model.is_linear
    t_ini = options.t_ini if old.model.is_linear else old.model.t_ini
    wide = not (old.model.is_linear or old.model.is_narrow)
    model = best_predictor(log, candidate_windows(log, t_ini), nonlinear, rng, progress, wide)
    common = candidate_windows(log, max(model.t_ini, old.model.t_ini))[0]
    progress.stage("choosing a backup policy")
    windows = log.windows(model.t_ini)
    barrier, positions = _calibrated(model, log, windows, options, rng)
    barrier = _with_backup(barrier, windows, positions, old, options, rng)
    progress.stage("auditing the shield")
    new, before = (audit(x, barrier, common, options.seed) for x in (barrier, old))
    if new.is_worse_than(before):
        raise WorseRefitError(
            f"in the same audit, the new one kept h >= 0 on {new.kept:.0%} of the rehearsed steps "
            f"and {new.audit.share:.0%} of the logged ones, and broke a limit on "
            f"{new.violations:.1%}; the old one had {before.kept:.0%}, "
            f"{before.audit.share:.0%} and {before.violations:.1%}"
        )
    return _fitted(barrier, new, log, options)
