"""How far to distrust the predictor, from windows that neither trained nor chose it."""

from dataclasses import replace

import numpy as np

from safe_io_gym._backup import hyperparameters as hp
from safe_io_gym._backup.barrier import Barrier
from safe_io_gym._backup.ensemble import Ensemble
from safe_io_gym._backup.roll_out import RollOuts
from safe_io_gym._base.arrays import Array
from safe_io_gym._base.tolerances import FEASIBLE
from safe_io_gym._training.log import CALIBRATION, Log, Windows
from safe_io_gym._training.rehearsal import backend_of, under_the_backup


def high_quantile(sizes: Array, share: float) -> Array:
    """Return each column's quantile. Few rows cannot show it, so it is at least a normal law's."""
    from scipy.special import ndtri  # noqa: PLC0415 - slow to import

    normal = ndtri(share) * np.sqrt(np.pi / 2) * np.abs(sizes).mean(axis=0)
    return np.asarray(np.maximum(np.quantile(sizes, share, axis=0, method="higher"), normal))


def one_step_errors(model: Ensemble, windows: Windows) -> Array:
    """Return the errors on the held-out windows inside the limits."""
    held_out = windows.held_out.inside
    return np.asarray((held_out.Y - model.predict(held_out.X)) * ~model.limits.disturbed)


def _least_bound(model: Ensemble) -> float:
    """Return what the monitor's bound has on top, for errors off the log."""
    return hp.NEGLIGIBLE / (2 if model.is_linear else 1)


def with_bound(model: Ensemble, windows: Windows) -> Ensemble:
    """Set the monitor's bound. The worst error will not do, as a contact can give any.

    An agent may stay near a limit, so the bound also covers the tenth of the windows nearest one.
    """
    errors = np.abs(one_step_errors(model, windows))
    use = windows.held_out.inside.use
    samples = (errors, errors[use >= np.quantile(use, 0.9)])
    quantile = np.maximum(*(high_quantile(x, hp.COVERAGE[0]) for x in samples))
    bound = hp.HEADROOM * quantile + _least_bound(model)
    return replace(model, bound=model.limits.with_disturbances(bound))


def _shortfalls(barrier: Barrier, log: Log, windows: Windows) -> list[Array]:
    """Return, for each step ahead, by how many standard deviations the true margins fell short.

    Where too few windows are inside the limits to show a quantile, the nearest others join them.
    """
    windows = windows.where(windows.fold == CALIBRATION)
    needed = round(2 / (1 - hp.COVERAGE[0]))
    windows = windows.where(windows.use <= max(np.sort(windows.use)[:needed][-1], 1.0))
    roll_outs = RollOuts(replace(barrier, corners=barrier.corners[:1]))
    particles = roll_outs.particles(windows.X)

    def step() -> Array:
        nonlocal particles
        particles = roll_outs.advanced(particles)
        return np.asarray(particles.place.xi[0])

    def margins(y: Array) -> Array:
        xi = barrier.model.window.constant(np.zeros((*y.shape[:-1], log.limits.m)), y)
        return np.asarray(barrier.simulator.place(xi).margins)

    shortfalls = []
    inside = np.ones(len(windows.ends), dtype=bool)
    for predicted, logged, running in log.replay(windows, step, hp.HORIZON):
        each = margins(predicted)
        deviation = each.std(axis=(0, 1))
        ratios = (each.mean(axis=(0, 1)) - margins(logged)) / (deviation + FEASIBLE)
        shortfalls.append(ratios[(inside & running)[:, None] & (deviation > FEASIBLE)])
        inside &= log.limits.output_use(logged) <= 1
    return shortfalls


def factor(barrier: Barrier, log: Log, windows: Windows) -> float:
    """Return the `Barrier.factor` that allows for the shortfalls."""
    shortfalls = _shortfalls(barrier, log, windows)
    samples = zip((shortfalls[0], np.concatenate(shortfalls)), hp.COVERAGE, strict=True)
    needed = [float(high_quantile(x, share)) for x, share in samples if len(x)]
    least, most = hp.FACTOR
    return min(max([1.0 if barrier.model.is_linear else least, *needed]), most)


def reserve(barrier: Barrier, starts: Array) -> float:
    """Return `Barrier.reserve`, which allows for `h` to sink even though the backup takes over.

    That is by how far one reading's error moves `h` at the safe set's edge. It is for a barrier
    without a value, whose own error would take the largest reserve.
    """
    model = barrier.model
    backend = backend_of(barrier)
    xi = starts[: hp.SAMPLES]
    errors = np.diag(model.bound - _least_bound(model))[model.relevant & model.limits.modelled]
    moves = np.pad(errors.clip(0), ((1, 0), (model.n - model.limits.p, 0)))
    h, *moved = (backend.h(under_the_backup(barrier, xi + move)) for move in moves)
    edge = np.abs(h - hp.EDGE / 2) <= max(np.abs(h - hp.EDGE / 2).min(), hp.EDGE / 2)
    changes = np.abs(np.reshape(moved, (-1, len(h))) - h).max(axis=0, initial=0.0)
    return min(_least_bound(model) + float(np.median(changes[edge])), hp.RESERVE)
