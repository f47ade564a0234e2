"""How far to distrust the predictor, from windows that neither trained nor chose it."""

import itertools
from dataclasses import replace

import numpy as np

from safe_io_gym._backup import hyperparameters as hp
from safe_io_gym._backup.barrier import Barrier, Particles, RollOuts
from safe_io_gym._backup.ensemble import MEMBERS, Ensemble
from safe_io_gym._backup.log import CALIBRATION, Log, Windows
from safe_io_gym._base.arrays import Array, Mask
from safe_io_gym._base.tolerances import FEASIBLE
from safe_io_gym._data.scaled_limits import ScaledLimits
from safe_io_gym._data.windows import shifted

_LEAST_BOUND = 5e-3  # added to the monitor's bound for errors off the log; twice for networks
_MOST_COURSES = 16
_RESERVE_STATES = 512
_LEAST_SHARE = 0.25  # of the reserve, which a narrow predictor keeps however briefly it is exposed


def high_quantile(sizes: Array, share: float) -> Array:
    """Return each column's quantile. Few rows cannot show it, so it is at least a normal law's."""
    from scipy.special import ndtri  # noqa: PLC0415 - slow to import

    normal = ndtri(share) * np.sqrt(np.pi / 2) * np.abs(sizes).mean(axis=0)
    return np.asarray(np.maximum(np.quantile(sizes, share, axis=0, method="higher"), normal))


def one_step_errors(model: Ensemble, windows: Windows) -> Array:
    """Return the errors on the held-out windows inside the limits."""
    held_out = windows.held_out.inside
    return np.asarray((held_out.Y - model.predict(held_out.X)) * ~model.limits.disturbed)


def with_bound(model: Ensemble, windows: Windows) -> Ensemble:
    """Set the monitor's bound. The worst error will not do, as a contact can give any.

    An agent may stay near a limit, so the bound also covers the tenth of the windows nearest one.
    """
    errors = np.abs(one_step_errors(model, windows))
    use = windows.held_out.inside.use
    samples = (errors, errors[use >= np.quantile(use, 0.9)])
    quantile = np.maximum(*(high_quantile(x, hp.COVERAGE[0]) for x in samples))
    bound = hp.HEADROOM * quantile + _LEAST_BOUND * (1 if model.is_linear else 2)
    return replace(model, bound=model.limits.with_disturbances(bound))


def noise_directions(limits: ScaledLimits) -> Array:
    """Return `Barrier.directions`: opposite pairs for each member, from a Hadamard matrix.

    Neighbouring outputs' signs are then uncorrelated, so their effects add up as random ones do.
    """
    two = np.array([[1.0, 1.0], [1.0, -1.0]])
    patterns = np.hstack([np.kron(two, two), 1 - 2 * np.eye(4)])
    modelled = ~(limits.disturbed | limits.parameters)
    signs = patterns[:, (np.cumsum(modelled) - 1) % 8] * modelled
    return np.vstack([signs, -signs])


def disturbance_courses(limits: ScaledLimits, rng: np.random.Generator) -> Array:
    """Return `Barrier.courses`: the corners of the disturbances' limits, or some of many."""
    count = int(limits.disturbed.sum())
    if 2**count <= _MOST_COURSES:
        corners = np.array(list(itertools.product((-1.0, 1.0), repeat=count)))
    else:
        corners = np.kron([[1], [-1]], rng.choice([-1.0, 1.0], (_MOST_COURSES // 2, count)))
    return np.asarray(corners @ np.eye(limits.p)[limits.disturbed])


def spread_factor(barrier: Barrier, log: Log, windows: Windows) -> float:
    """Return `Barrier.factor`: by how many standard deviations a true margin may fall short.

    Where too few windows are inside the limits to show the quantile, the nearest others join them.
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
    samples = zip((shortfalls[0], np.concatenate(shortfalls)), hp.COVERAGE, strict=True)
    least, most = hp.FACTOR
    needs = [float(high_quantile(x, share)) for x, share in samples if len(x)]
    return min(max([1.0 if barrier.model.is_linear else least, *needs]), most)


def _is_near_boundary(roll_outs: RollOuts) -> Mask:
    """Mark the roll-outs that could be certified, but with little to spare."""
    return np.asarray(roll_outs.covered & (roll_outs.h >= 0) & (roll_outs.h <= 2 * hp.RESERVE[-1]))


def _simulated(barrier: Barrier, starts: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return how far `h` sinks from starts near its boundary, while the backup acts.

    Also return the share of each of those courses that is spent near a limit.
    """
    first = barrier.roll_out(starts, barrier.action(starts))
    near = np.flatnonzero(_is_near_boundary(first))[:_RESERVE_STATES]
    near = near[: len(near) // MEMBERS * MEMBERS]
    if not len(near):
        return np.zeros(0), np.zeros(0)
    course = np.array(list(barrier.random_course(starts[near], hp.LOOKAHEAD, rng)))
    later = [barrier.best_h(xi) for xi in course[:: hp.HORIZON // 2]]
    exposed = (barrier.margins(course) <= 2 * hp.RESERVE[-1]).any(axis=-1)
    return first.h[near] - np.min(later, axis=0), exposed.mean(axis=0)


def _sinking_in_log(barrier: Barrier, windows: Windows) -> Array:
    """Return how far `h` sank in the held-out steps near its boundary."""
    held_out = windows.held_out.inside
    rows = slice(None, None, 1 + len(held_out.X) // (8 * _RESERVE_STATES))
    xi = held_out.X[rows]
    u = xi[:, barrier.model.u_slot]
    first = barrier.roll_out(xi, u)
    near = _is_near_boundary(first)
    if not near.any():
        return np.zeros(0)
    limits = barrier.model.limits
    y = np.where(limits.parameters, xi[:, -limits.p :], held_out.Y[rows])  # they may jump any way
    return np.asarray(first.h[near] - barrier.best_h(shifted(xi, u, y)[near]))


def reserve(barrier: Barrier, windows: Windows, starts: Array, rng: np.random.Generator) -> float:
    """Return `Barrier.reserve`: how far `h` may sink even though the backup takes over.

    The errors of a narrow predictor are slight, and matter only as they add up near a limit.
    So its reserve is less if the backup soon gets clear.
    """
    simulated, exposure = _simulated(barrier, starts, rng)
    logged = _sinking_in_log(barrier, windows)
    usual, rare = hp.SINKING
    without_value, with_value, most = hp.RESERVE
    least, in_log = (with_value, usual) if barrier.value else (without_value, rare)
    samples = ((simulated, usual), (logged, in_log))
    sinking = max([0.0, *(float(np.quantile(x, share)) for x, share in samples if len(x))])
    brief = barrier.model.is_narrow and len(exposure)
    share = max(np.quantile(exposure, usual), _LEAST_SHARE) if brief else 1.0
    return float(share * np.clip(sinking + least / 2, least, most))
