"""The states that a backup policy must handle, policies that need no training, and the best one."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from safe_io_gym._backup import hyperparameters as hp
from safe_io_gym._backup.barrier import Barrier, feature_count
from safe_io_gym._backup.ensemble import MEMBERS, Ensemble
from safe_io_gym._base.arrays import Array, Indices, Mask
from safe_io_gym._base.tolerances import FEASIBLE
from safe_io_gym._identification.model import LinearPredictor
from safe_io_gym._identification.tube import central_equilibrium, riccati
from safe_io_gym._interfaces.network import Network
from safe_io_gym._training.linear_members import least_squares
from safe_io_gym._training.log import Windows
from safe_io_gym._training.runs import Runs

_MOST_CONSTANT_POLICIES = 16
_FINALISTS = 4


def _moves(
    barrier: Barrier, windows: Windows, y: Array, movable: Mask, rng: np.random.Generator
) -> Array:
    """Return moves of the `movable` outputs that take the rows of `y` mostly near a limit."""
    limits = barrier.model.limits
    logged = (windows.Y.min(axis=0), windows.Y.max(axis=0))
    sides = np.array(limits.box)[:, limits.m :]
    low, high = np.where(np.isfinite(sides), sides, logged)
    wanted = 1 - rng.random(len(y)) ** 2
    moves = np.zeros_like(y)
    least = np.full(len(y), np.inf)
    for _ in range(2 * hp.LOOKAHEAD if movable.any() else 0):
        drawn = (low + (high - low) * rng.random(y.shape) - y) * movable
        misses = np.abs(limits.output_use(y + drawn) - wanted)
        moves[misses < least] = drawn[misses < least]
        least = np.minimum(least, misses)
    # Draws seldom find a small obstacle in a large room, but Newton's method does.
    lost = np.flatnonzero(
        movable[limits.distances.sloped].any() & (limits.output_use(y + moves) == 0)
    )
    for _ in range(hp.LOOKAHEAD if len(lost) else 0):
        g, slopes = limits.distances.with_slopes(y[lost] + moves[lost])
        steepness = np.linalg.norm(slopes, axis=1) + FEASIBLE
        excess = g / steepness - (1 - wanted[lost, None]) * limits.outputs.functions.length
        nearest = (np.arange(len(lost)), ..., excess.argmin(axis=1))
        step = slopes[nearest] * (excess / steepness)[nearest][:, None]
        moves[lost[:, None], limits.distances.sloped] -= np.nan_to_num(step).clip(-1, 1)
    return np.asarray(moves * movable)


def _driven(
    barrier: Barrier, xi: Array, steps: Indices, held: Mask, rng: np.random.Generator
) -> Array:
    """Drive states on by constant inputs, while they stay near the limits and are trusted.

    The `held` outputs are moved back after each step.
    """
    model = barrier.model
    limits = model.limits
    runs = Runs(barrier, rng)
    corners = np.where(rng.random((len(xi), limits.m)) < 0.5, *limits.u_box)
    xi = xi.copy()
    while len(rows := np.flatnonzero(steps > 0)) >= MEMBERS:
        rows = rows[: len(rows) // MEMBERS * MEMBERS]
        now = model.window.with_input(xi[rows], model.window.admissible(xi[rows], corners[rows]))
        y = runs.outputs(now)
        after = _moved(model, model.window.shifted(now, y), (now[:, -limits.p :] - y) * held)
        going = (limits.output_use(after[:, -limits.p :]) <= hp.NEAR) & runs.is_trusted(after)
        xi[rows[going]] = after[going]
        steps[rows] = (steps[rows] - 1) * going
    return xi


def _moved(model: Ensemble, xi: Array, moves: Array) -> Array:
    """Return states whose outputs are moved throughout their windows."""
    return np.asarray(xi + model.window.constant(np.zeros((len(xi), model.limits.m)), moves))


def start_states(
    barrier: Barrier, windows: Windows, positions: Mask, rng: np.random.Generator
) -> Array:
    """Return logged states with their `positions` moved, of which half are then driven on."""
    limits = barrier.model.limits
    count = 16 * hp.SAMPLES
    xi = windows.X[rng.choice(len(windows.X), count, p=windows.weights)]
    moves = _moves(barrier, windows, xi[:, -limits.p :], positions & limits.limited, rng)
    steps = rng.integers(-hp.LOOKAHEAD, hp.LOOKAHEAD, count)
    return _driven(barrier, _moved(barrier.model, xi, moves), steps, positions & False, rng)


def _affine_policy(barrier: Barrier, K: Array, u: Array) -> Network:
    """Return `K xi + u`, as a network on the barrier's features."""
    features = feature_count(barrier.model)
    return Network(np.pad(K.T, ((0, features - barrier.model.n), (0, 0))), np.array(u))


def constant_policies(barrier: Barrier) -> Iterator[Network]:
    """Yield the input nearest zero, mid-range, and the corners of the inputs' range."""
    model = barrier.model
    m = model.limits.m
    corners = itertools.product(*zip(*model.limits.u_box, strict=True))
    few = corners if 2**m <= _MOST_CONSTANT_POLICIES else ()
    for u in (model.rest_finder.first, np.zeros(m), *few):
        yield _affine_policy(barrier, np.zeros((m, model.n)), np.array(u))


def _tangent(model: Ensemble, sample: Array) -> LinearPredictor:
    """Return the linear predictor that agrees with the ensemble around a constant `[u, y]`."""
    X = model.repeat(sample) + np.kron([[1], [-1]], hp.NEGLIGIBLE * np.eye(model.n))
    return replace(model, affine=least_squares(X, model.predict(X), np.ones(len(X)))).linear


def _linearised(model: Ensemble) -> tuple[LinearPredictor, Array] | None:
    """Return a linear predictor at the ensemble's central equilibrium, and that, if there is one.

    A fit to the whole log will not do for an unstable plant, whose log is mostly of falls.
    Newton's method starts from its equilibrium.
    """
    found: tuple[LinearPredictor, Array] | None = None
    for _ in range(1 if model.is_linear else hp.HORIZON):
        local = _tangent(model, found[1]) if found else model.linear
        if (centre := central_equilibrium(local, 0.0)) is None:
            break
        found = (local, centre)
    return found


def lqr_policies(barrier: Barrier) -> Iterator[Network]:
    """Yield LQR feedbacks, from gentle ones to ones that only brake and stay where they stop."""
    if (found := _linearised(barrier.model)) is None:
        return
    model, centre = found
    limits = model.limits
    A, B, _ = model.dynamics
    newest = np.eye(limits.p, model.n, model.n - limits.p)
    counted = barrier.model.relevant & ~limits.disturbed
    weights = np.where(limits.limited, 1.0, hp.SLIGHT) * counted
    level, change = (x.T * weights @ x for x in (newest, A[-limits.p :] - newest))
    for (on_level, on_change), input_weight in itertools.product(*hp.LQR_WEIGHTS):
        Q = on_level * level + on_change * change
        if (P := riccati(A, B, Q, input_weight)) is not None:
            curvature = B.T @ P @ B + input_weight * np.eye(limits.m)
            K = -np.linalg.lstsq(curvature, B.T @ P, rcond=None)[0].astype(float)
            K[:, model.u_slot] = 0.0
            K *= model.repeat(np.append(np.ones(limits.m), barrier.model.relevant))
            yield _affine_policy(barrier, K, centre[: limits.m] - K @ model.repeat(centre))


def _inside(barrier: Barrier, starts: Array, count: int) -> Array:
    """Return so many starts, from among those inside the limits if there are any."""
    inside = barrier.simulator.place(starts).margins.min(axis=1) >= 0
    return np.resize(starts[inside] if inside.any() else starts, (count, starts.shape[1]))


def best_policy(
    barrier: Barrier,
    policies: list[Network],
    former: Network | None,
    starts: Array,
    positions: Mask,
) -> Network:
    """Return the policy that loses the fewest starts, and keeps the most margin from them.

    The best few are compared again for longer, as a rigid stance can outlast a short trial and
    yet fall. The `former` one wins a near tie, as the log has more steps of what it leads to.
    Among obstacles the `positions` must also come to rest, or they would meet one in the end.
    """
    xi = _inside(barrier, starts, hp.SAMPLES // 2)

    roaming = positions & barrier.model.limits.outputs.functions.limited
    usual_speed = np.abs(barrier.model.predict(xi) - xi[:, -len(roaming) :])[:, roaming].sum()

    def cost(steps: int, policy: Network) -> float:
        runs = Runs(replace(barrier, policy=policy), np.random.default_rng(0))
        places = list(runs.under_the_backup(xi, steps))
        margins = np.array([place.margins.min(axis=1) for place in places])
        worst = margins.min(axis=0).clip(-hp.AMPLE, 1)
        settled = margins[hp.LOOKAHEAD :].min(axis=0).clip(-hp.AMPLE, 2)
        drift = np.abs(places[-1].point.y - places[-hp.LOOKAHEAD].point.y)[:, roaming].sum()
        restless = min(drift / (hp.LOOKAHEAD * usual_speed + FEASIBLE), 1.0)
        tie = hp.NEGLIGIBLE * (policy is former)
        return float(np.mean((worst < 0) - worst - settled / 4) + restless - tie)

    candidates = [*policies, former] if former else policies
    finalists = sorted(candidates, key=partial(cost, 2 * hp.LOOKAHEAD))[:_FINALISTS]
    return min(finalists, key=partial(cost, hp.LONGEST_STOP // 4))


def _stops(runs: Runs, xi: Array) -> tuple[Array, Array]:
    """Return the outputs and the least margins on the backup's way, until it all but settles."""
    y = [runs.simulator.window.newest_outputs(xi)]
    margins = []
    fastest = np.zeros(y[0].shape[1])
    for place in runs.under_the_backup(xi, hp.LONGEST_STOP):
        speeds = np.quantile(np.abs(place.point.y - y[-1]), hp.COVERAGE[1], axis=0)
        fastest = np.maximum(fastest, speeds)
        y.append(place.point.y)
        margins.append(place.margins.min(axis=1))
        if len(margins) > hp.LOOKAHEAD and (speeds <= hp.NEGLIGIBLE * fastest + FEASIBLE).all():
            break
    return np.array(y), np.array(margins)


def horizon_without_value(barrier: Barrier, starts: Array, positions: Mask) -> int:
    """Return the steps after which the policy's roll-outs come no nearer to a limit.

    The longest stops are of a plant as fast as the predictor is trusted, which only just gets to a
    limit. So each start is also tried at speed, with its `positions` set back by its stop.
    """
    model = barrier.model.without_errors()
    exact = replace(barrier, model=model)
    rng = np.random.default_rng(0)
    runs = Runs(exact, rng)
    xi = _inside(barrier, starts, 2 * hp.SAMPLES)
    if (held := positions & model.limits.limited).any():
        fast = _driven(exact, xi, rng.integers(hp.LONGEST_STOP // 4, size=len(xi)), held, rng)
        moves = np.diff(_stops(runs, fast)[0], axis=0) * held
        onward = np.minimum.accumulate((moves * moves[0]).sum(axis=-1, keepdims=True) > 0)
        xi = np.vstack([xi, _moved(model, fast, -(moves * onward).sum(axis=0))])
    so_far = np.minimum.accumulate(_stops(runs, xi)[1])
    shortsighted = (so_far >= 0) & (so_far[-1] < np.minimum(so_far, hp.EDGE) - hp.NEGLIGIBLE)
    steps = int(np.sum(np.maximum.accumulate(shortsighted.mean(axis=1)[::-1]) > 1 - hp.COVERAGE[0]))
    return min(steps + model.t_ini + hp.HORIZON, hp.LONGEST_STOP)
