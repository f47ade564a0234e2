"""The states that a backup policy must handle, policies that need no training, and the best one."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from safe_io_gym._backup import hyperparameters as hp
from safe_io_gym._backup.barrier import Barrier
from safe_io_gym._backup.ensemble import MEMBERS, Ensemble
from safe_io_gym._backup.linear_members import least_squares
from safe_io_gym._backup.log import Windows
from safe_io_gym._base.arrays import Array, Mask
from safe_io_gym._identification.model import LinearPredictor
from safe_io_gym._identification.tube import central_equilibrium, riccati
from safe_io_gym._interfaces.network import Network

_STARTS = 8_192
_DRAWS = 64  # for each, of a place near a limit
_COMPARED = 256  # of those, on which policies are compared
_TIE = 0.01  # of their costs
_FINALISTS = 4
_MOST_CORNERS = 16
_NEWTON_STEPS = 4
_HIGHEST_GAIN = 4.0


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
    for _ in range(_DRAWS if movable.any() else 0):
        drawn = (low + (high - low) * rng.random(y.shape) - y) * movable
        misses = np.abs(limits.output_use(y + drawn) - wanted)
        moves[misses < least] = drawn[misses < least]
        least = np.minimum(least, misses)
    return moves


def start_states(
    barrier: Barrier, windows: Windows, positions: Mask, rng: np.random.Generator
) -> Array:
    """Return logged states, and others that an agent may reach.

    Their `positions` are moved. Half are then driven on by a constant input, for a random time,
    while they stay near the limits and where the predictor is trusted.
    """
    model = barrier.model
    limits = barrier.model.limits
    xi = windows.X[rng.choice(len(windows.X), _STARTS, p=windows.weights)]
    moves = _moves(barrier, windows, xi[:, -limits.p :], positions & limits.limited, rng)
    xi += model.repeat(np.hstack([np.zeros((_STARTS, limits.m)), moves]))

    corners = np.where(rng.random((_STARTS, limits.m)) < 0.5, *limits.u_box)
    steps_left = rng.integers(-hp.LOOKAHEAD, hp.LOOKAHEAD, _STARTS)
    while len(rows := np.flatnonzero(steps_left > 0)) >= MEMBERS:
        rows = rows[: len(rows) // MEMBERS * MEMBERS]
        after = barrier.random_step(
            xi[rows], barrier.inputs.admissible(xi[rows], corners[rows]), rng
        )
        going = (limits.output_use(after[:, -limits.p :]) <= hp.NEAR) & barrier.covers(after)
        xi[rows[going]] = after[going]
        steps_left[rows] = (steps_left[rows] - 1) * going
    return np.asarray(xi)


def _affine_policy(barrier: Barrier, K: Array, u: Array) -> Network:
    """Return `K xi + u`, as a network on the barrier's features."""
    features = barrier.simulator.features(np.zeros(barrier.model.n)).size
    return Network(np.pad(K.T, ((0, features - barrier.model.n), (0, 0))), np.array(u))


def constant_policies(barrier: Barrier) -> Iterator[Network]:
    """Yield the input nearest zero, mid-range, and the corners of the inputs' range."""
    model = barrier.model
    m = model.limits.m
    corners = itertools.product(*zip(*model.limits.u_box, strict=True))
    for u in (model.rest_finder.first, np.zeros(m), *(corners if 2**m <= _MOST_CORNERS else ())):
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
    for _ in range(1 if model.is_linear else _NEWTON_STEPS):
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
    weights = np.where(limits.limited, 1.0, 1e-3) * counted
    level, change = (x.T * weights @ x for x in (newest, A[-limits.p :] - newest))
    costs = [level + damping * change for damping in (0.0, 30.0, 300.0, 3e3)]
    for Q, input_weight in itertools.product(
        [*costs, 1e-6 * level + 3e3 * change], (1e-3, 0.1, 10)
    ):
        if (P := riccati(A, B, Q, input_weight)) is not None:
            curvature = B.T @ P @ B + input_weight * np.eye(limits.m)
            K = -np.linalg.lstsq(curvature, B.T @ P, rcond=None)[0].astype(float)
            K[:, model.u_slot] = 0.0
            K *= model.repeat(np.append(np.ones(limits.m), barrier.model.relevant))
            yield _affine_policy(barrier, K, centre[: limits.m] - K @ model.repeat(centre))


def gain_of(former: Network | None, barrier: Barrier, starts: Array) -> float:
    """Return the higher gain at which a trained policy also competes.

    Training leaves it gentle where it switches, and a dead zone can hold it there. A `former`
    network tells by its overshoot of the inputs' range what gain it won with. That must be taken
    off before it is trained further, or training would bend it back into range.
    """
    if not (former and former.width):
        return _HIGHEST_GAIN
    return float(np.abs(former(barrier.simulator.features(starts))).mean().clip(1, _HIGHEST_GAIN))


def _inside(barrier: Barrier, starts: Array, count: int) -> Array:
    """Return so many starts, from among those inside the limits if there are any."""
    inside = barrier.margins(starts).min(axis=1, initial=1.0) >= 0
    return np.resize(starts[inside] if inside.any() else starts, (count, starts.shape[1]))


def _least_margins(barrier: Barrier, xi: Array, steps: int, seed: int) -> Array:
    """Return the least margin at each step of random courses, with a column for each start."""
    course = barrier.random_course(xi, steps, np.random.default_rng(seed))
    return np.array([barrier.margins(xi).min(axis=1, initial=1.0) for xi in course])


def with_best_policy(
    barrier: Barrier, policies: list[Network], former: Network | None, starts: Array
) -> Barrier:
    """Take the policy that loses the fewest starts, and keeps the most margin from them.

    The best few are compared again for longer, as a rigid stance can outlast a short trial and
    yet fall. The `former` one wins a near tie, as the log has more steps of what it leads to.
    """
    xi = _inside(barrier, starts, _COMPARED)

    def cost(steps: int, policy: Network) -> float:
        margins = _least_margins(replace(barrier, policy=policy), xi, steps, 0)
        worst = margins.min(axis=0).clip(-0.5, 1)
        settled = margins[hp.LOOKAHEAD :].min(axis=0).clip(-0.5, 2)
        return float(np.mean((worst < 0) - worst - settled / 4)) - _TIE * (policy is former)

    candidates = [*policies, former] if former else policies
    finalists = sorted(candidates, key=partial(cost, 2 * hp.LOOKAHEAD))[:_FINALISTS]
    return replace(barrier, policy=min(finalists, key=partial(cost, hp.LONGEST_HORIZON)))


def horizon_without_value(barrier: Barrier, starts: Array) -> int:
    """Return the steps after which the policy's roll-outs come no nearer to a limit."""
    exact = replace(barrier, model=barrier.model.without_errors())
    xi = _inside(barrier, starts, 4 * _COMPARED)
    margins = _least_margins(exact, xi, hp.LONGEST_HORIZON, 0)
    so_far = np.minimum.accumulate(margins)
    shortsighted = (so_far >= 0) & (so_far[-1] < np.minimum(so_far, hp.EDGE) - hp.NEGLIGIBLE)
    steps = int(np.sum(np.maximum.accumulate(shortsighted.mean(axis=1)[::-1]) > 1 - hp.COVERAGE[0]))
    return min(steps + barrier.model.t_ini + hp.HORIZON, hp.LONGEST_HORIZON)
