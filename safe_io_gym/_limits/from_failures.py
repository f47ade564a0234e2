"""A limit learned from readings that were failures, and readings that were not."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from safe_io_gym._base.arrays import Array, Mask
from safe_io_gym._base.errors import DataError
from safe_io_gym._limits.function import Constraint, FunctionLimit, parse_functions
from safe_io_gym._limits.outputs import OutputLimits

_MOST_BOUNDS = 8
_BARRED = 1e-3  # the share of safe readings that a bound may bar, as a sensor may be noisy
_UNEXPLAINED = 0.1  # the share of failures that bounds may miss, before a network is tried
_STOP_ZONE = 0.05  # of an output's range, at either end
_PILE = (
    5,
    3,
    10,
)  # failures there that show a stop: so many, against the next zone, against chance
_UNITS = 12
_DECAY = 1e-5  # of the network's weights
_MOST_ROWS = 5_000  # of either kind, for the network
_HOPELESS = 0.4  # the shares of missed failures and of false alarms, together
_FEWEST = 5  # held-out failures that can show that

Constraints = dict[str, Constraint]
Sides = list[tuple[int, int]]  # an output, and 1 for its upper side or -1 for its lower


class Learned(NamedTuple):
    """A limit, and in words how it did on held-out episodes."""

    limit: FunctionLimit
    report: str


def _missed(constraints: Constraints, y: Array) -> Mask:
    """Mark the readings that keep the constraints."""
    kept = [f(y.T) >= 0 for f in constraints.values()]
    return np.asarray(np.all([np.ones(len(y), bool), *kept], axis=0))


def _bound(index: int, sign: int, level: float, name_of: Callable[[int], str]) -> Constraints:
    name = f"unsafe unless {name_of(index)} {'<=' if sign > 0 else '>='} {level:.4g}"
    return {name: lambda y: level - y[index] if sign > 0 else y[index] - level}


def _stops(safe: Array, failed: Array, sides: Sides, name_of: Callable[[int], str]) -> Constraints:
    """Return a bound before each end of a range at which failures pile up.

    That is a hard stop, like a rail's end. It causes failures, but a predictor seldom sees it.
    """
    constraints: Constraints = {}
    fewest, over_next, over_chance = _PILE
    for index, sign in sides:
        values = sign * np.append(failed[:, index], safe[:, index])
        width = _STOP_ZONE * np.ptp(values)
        zones = np.split((values.max() - values) // width, [len(failed)])
        piled = np.sum(zones[0] == 0)
        touches = np.sum(zones[1] == 0)  # unlike the speed of a fall, a stop is reached before it
        chance = len(failed) * touches / len(safe)
        if touches >= piled >= max(fewest, over_next * np.sum(zones[0] == 1), over_chance * chance):
            constraints |= _bound(index, sign, sign * float(values.max() - width), name_of)
    return constraints


def _bounds(safe: Array, failed: Array, usable: Mask, name_of: Callable[[int], str]) -> Constraints:
    """Return bounds on single outputs, each of which bars the most failures that are left.

    A bound lies at the furthest safe reading, or at the nearest failure if noise puts that first.
    """
    constraints: Constraints = {}
    sides = [(int(index), sign) for index in np.flatnonzero(usable) for sign in (1, -1)]
    edges = [
        np.quantile(sign * safe[:, index], 1 - _BARRED, method="higher") for index, sign in sides
    ]
    left = failed
    free = list(sides)
    while len(left) and len(constraints) < _MOST_BOUNDS:
        beyond = [
            sign * left[:, index] > edge for (index, sign), edge in zip(sides, edges, strict=True)
        ]
        if not beyond[best := int(np.argmax(np.sum(beyond, axis=1)))].any():
            break
        index, sign = sides[best]
        outward = sign * safe[:, index]
        level = sign * float(outward[outward < (sign * left[beyond[best], index]).min()].max())
        constraints |= _bound(index, sign, level, name_of)
        free.remove(sides[best])
        left = left[~beyond[best]]
    return constraints | _stops(safe, failed, free, name_of)


def _network(
    safe: Array, failed: Array, usable: Mask, name_of: Callable[[int], str]
) -> Constraints:
    """Return a layer of tanh units, fitted by logistic regression with both kinds weighed alike."""
    from scipy.optimize import minimize  # noqa: PLC0415 - slow to import

    rng = np.random.default_rng(0)
    parts = [rng.permutation(x[:, usable])[:_MOST_ROWS] for x in (safe, failed)]
    centre = np.vstack(parts).mean(axis=0)
    scale = np.vstack(parts).std(axis=0)
    X = np.pad((np.vstack(parts) - centre) / scale, ((0, 0), (0, 1)), constant_values=1.0)
    signs = np.repeat([1.0, -1.0], [len(x) for x in parts])
    weights = np.repeat([1 / len(x) for x in parts], [len(x) for x in parts])

    def layers(theta: Array) -> tuple[Array, Array, float]:
        return theta[_UNITS + 1 :].reshape(-1, _UNITS), theta[1 : _UNITS + 1], theta[0]

    def loss(theta: Array) -> tuple[float, Array]:
        W, v, b = layers(theta)
        hidden = np.tanh(X @ W)
        losses = np.logaddexp(0, -signs * (hidden @ v + b))
        slopes = weights * signs * np.expm1(-losses)
        inner = X.T @ (np.outer(slopes, v) * (1 - hidden**2))
        gradient = np.concatenate([[slopes.sum()], slopes @ hidden, inner.ravel()])
        return weights @ losses + _DECAY * theta @ theta / 2, gradient + _DECAY * theta

    first = rng.normal(0, 0.5, 1 + _UNITS * (1 + X.shape[1]))
    W, v, b = layers(minimize(loss, first, jac=True, method="L-BFGS-B", options={"maxiter": 500}).x)
    slopes = (W[:-1] / scale[:, None]).T
    offsets = W[-1] - slopes @ centre

    def margin(y: Any) -> Any:
        return v @ np.tanh(((slopes @ y[usable]).T + offsets).T) + b

    strongest = np.flatnonzero(usable)[np.argsort(-np.abs(W[:-1] * v).sum(axis=1))[:3]]
    return {f"unsafe, by a network that mostly reads {', '.join(map(name_of, strongest))}": margin}


def learned_limit(y: Array, failed: Mask, held_out: Mask, given: OutputLimits) -> Learned | None:
    """Return a limit that bars the `failed` readings, other than those that break a `given` one."""
    unexplained = np.isfinite(y).all(axis=1) & ~given.broken(y)
    y, failed, held_out = y[unexplained], failed[unexplained], held_out[unexplained]
    if not failed.any():
        return None
    usable = np.ptp(y, axis=0) > 0
    usable[list(given.disturbances)] = False
    if failed.all() or not usable.any():
        raise DataError("every step of the log was a failure; check unsafe=, or log safe steps too")

    def learned(rows: Mask) -> Constraints:
        problem = (y[rows & ~failed], y[rows & failed], usable, given.linear.name_of)
        bounds = _bounds(*problem)
        return _network(*problem) if _missed(bounds, problem[1]).mean() > _UNEXPLAINED else bounds

    report = f"{failed.sum():,} failing reading(s), too few to hold any out"
    if (failed & held_out).any() and 0 < failed[~held_out].sum() < (~held_out).sum():
        passes = _missed(learned(~held_out), y[held_out])
        misses = passes[failed[held_out]]
        alarms = ~passes[~failed[held_out]]
        report = (
            f"on held-out episodes it missed {misses.sum():,} of {len(misses):,} failures, with "
            f"false alarms on {alarms.sum():,} of {len(alarms):,} safe readings"
        )
        if (
            len(misses) >= _FEWEST
            and misses.mean() + alarms.sum() / max(len(alarms), 1) > _HOPELESS
        ):
            raise DataError(
                f"the outputs do not explain the failures: {report}. A signal is missing, so add "
                "the one that the env's failure depends on to the outputs"
            )
    return Learned(parse_functions(learned(np.ones(len(y), bool)), y), report)
