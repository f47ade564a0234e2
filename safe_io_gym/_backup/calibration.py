"""How far to distrust the predictor, from windows that neither trained nor chose it."""

import itertools
from dataclasses import replace

import numpy as np

from safe_io_gym._backup import hyperparameters as hp
from safe_io_gym._backup.barrier import Barrier
from safe_io_gym._backup.ensemble import Ensemble
from safe_io_gym._backup.log import CALIBRATION, Log, Windows
from safe_io_gym._backup.simulator import Particles
from safe_io_gym._base.arrays import Array
from safe_io_gym._base.tolerances import FEASIBLE
from safe_io_gym._data.scaled_limits import ScaledLimits

_MOST_COURSES = 16
_MOST_DOUBT = 2.0  # or a plant with shocks would leave an agent no input
_STOPS = 512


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
    return 5e-3 if model.is_linear else 1e-2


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


def bound_in_safe_set(barrier: Barrier, windows: Windows) -> Array:
    """Return that bound for the states that the barrier allows.

    A log from behind a shield has few of the others, so a refit predicts those far worse.
    """
    held_out = windows.held_out.inside
    safe = barrier.best_h(held_out.X) >= 0
    return with_bound(barrier.model, held_out.where(safe) if safe.any() else held_out).bound


def noise_directions(limits: ScaledLimits) -> Array:
    """Return `Barrier.directions`: opposite pairs for each member, from a Hadamard matrix.

    Neighbouring outputs' signs are then uncorrelated, so their effects add up as random ones do.
    """
    two = np.array([[1.0, 1.0], [1.0, -1.0]])
    patterns = np.hstack([np.kron(two, two), 1 - 2 * np.eye(4)])
    signs = patterns[:, (np.cumsum(limits.modelled) - 1) % 8] * limits.modelled
    return np.vstack([signs, -signs])


def disturbance_courses(limits: ScaledLimits, rng: np.random.Generator) -> Array:
    """Return `Barrier.courses`: the corners of the disturbances' limits, or some of many."""
    count = int(limits.disturbed.sum())
    if 2**count <= _MOST_COURSES:
        corners = np.array(list(itertools.product((-1.0, 1.0), repeat=count)))
    else:
        corners = np.kron([[1], [-1]], rng.choice([-1.0, 1.0], (_MOST_COURSES // 2, count)))
    return np.asarray(corners @ np.eye(limits.p)[limits.disturbed])


def _shortfalls(barrier: Barrier, log: Log, windows: Windows) -> list[Array]:
    """Return, for each step ahead, by how many standard deviations the true margins fell short.

    Where too few windows are inside the limits to show a quantile, the nearest others join them.
    """
    windows = windows.where(windows.fold == CALIBRATION)
    needed = round(2 / (1 - hp.COVERAGE[0]))
    windows = windows.where(windows.use <= max(np.sort(windows.use)[:needed][-1], 1.0))
    particles = Particles(barrier.simulator, barrier.directions, windows.X)

    def margins(y: Array) -> Array:
        return barrier.margins(barrier.model.repeat(np.insert(y, [0] * log.limits.m, 0.0, axis=-1)))

    shortfalls = []
    inside = np.ones(len(windows.ends), dtype=bool)
    for predicted, logged, running in log.replay(windows, particles.advance, hp.HORIZON):
        each = margins(predicted)
        deviation = each.std(axis=(0, 1))
        ratios = (each.mean(axis=(0, 1)) - margins(logged)) / (deviation + FEASIBLE)
        shortfalls.append(ratios[(inside & running)[:, None] & (deviation > FEASIBLE)])
        inside &= log.limits.output_use(logged) <= 1
    return shortfalls


def with_factors(barrier: Barrier, log: Log, windows: Windows) -> Barrier:
    """Set `factor` to cover the shortfalls, and `doubt` to add headroom to the first step's."""
    shortfalls = _shortfalls(barrier, log, windows)
    samples = zip((shortfalls[0], np.concatenate(shortfalls)), hp.COVERAGE, strict=True)
    first, later = (float(high_quantile(x, share)) if len(x) else 0.0 for x, share in samples)
    least, most = hp.FACTOR
    factor = min(max(1.0 if barrier.model.is_linear else least, first, later), most)
    doubt = float(np.clip(hp.HEADROOM * first / factor, 1.0, _MOST_DOUBT))
    return replace(barrier, factor=factor, doubt=doubt)


def _exposure(barrier: Barrier, starts: Array, rng: np.random.Generator) -> float:
    """Return the share of a stop that is spent near a limit, from the safe set's edge."""
    h = barrier.best_h(starts)
    edge = starts[(h >= 0) & (h <= hp.EDGE)]
    if not len(edge):
        return 1.0
    course = barrier.random_course(np.resize(edge, (_STOPS, edge.shape[1])), hp.LOOKAHEAD, rng)
    exposed = [(barrier.margins(xi) <= hp.EDGE).any(axis=1) for xi in course]
    return float(np.quantile(np.mean(exposed, axis=0), hp.PESSIMISM))


def reserve(barrier: Barrier, bound: Array, starts: Array, rng: np.random.Generator) -> float:
    """Return `Barrier.reserve`, which allows for `h` to sink even though the backup takes over.

    One reading may be off by the error `bound`. With a value, whose stop is not simulated in full,
    the errors of the limited outputs may also add up, and so do its own while a limit is near.
    """
    model = barrier.model
    limits = model.limits
    needed = bound[model.relevant & ~limits.disturbed].max(initial=0.0)
    if barrier.value:
        error = (bound - _least_bound(model))[limits.limited].max(initial=0.0)
        needed = max(needed + hp.HORIZON * error, hp.RESERVE * _exposure(barrier, starts, rng))
    return float(min(needed, hp.RESERVE))
