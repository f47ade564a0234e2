"""What each signal does in a predictor, which tells how far beyond the log it can be trusted."""

from dataclasses import replace

import numpy as np

from safe_io_gym._backup import hyperparameters as hp
from safe_io_gym._backup.ensemble import Ensemble
from safe_io_gym._base.arrays import Array, Mask
from safe_io_gym._base.tolerances import FEASIBLE, READABLE
from safe_io_gym._interfaces.network import Network
from safe_io_gym._training.log import Log, Windows


def _probes(windows: Windows) -> Array:
    X = windows.inside.X
    return X[:: 1 + len(X) // hp.SAMPLES]


def _places(model: Ensemble) -> Array:
    """Return a row for each output, which is 1 at its places in a state."""
    return model.repeat(np.eye(model.limits.channels)[model.limits.m :])


def without_bystanders(model: Ensemble, windows: Windows) -> Ensemble:
    """Ignore the outputs that have no limit and no bearing on one, and cut their effects."""
    limits = model.limits
    X = _probes(windows)
    mean = X.mean(axis=0)
    effects = [model.predict(np.where(own, mean, X)) - model.predict(X) for own in _places(model)]
    bears_on = np.abs(effects).max(axis=1) > hp.NEGLIGIBLE * windows.change + FEASIBLE
    relevant = limits.limited | limits.disturbed
    for _ in range(limits.p):
        relevant = relevant | bears_on[:, relevant].any(axis=1)
    cut = ~relevant @ _places(model)

    def without(member: Network) -> Network:
        blind = member.after(np.diag(1 - cut), cut * mean)
        own = np.append(~relevant, np.zeros(limits.p, dtype=bool))  # they still predict themselves
        return replace(
            blind, A=np.where(own, member.A, blind.A), b=np.where(own, member.b, blind.b)
        )

    ignored = tuple(np.flatnonzero(~relevant).tolist())
    return replace(model, members=tuple(map(without, model.members)), ignored=ignored)


def acts_linearly(model: Ensemble) -> Mask:
    """Mark the channels whose level no hidden layer reads."""
    if model.is_linear:
        return np.ones(model.limits.channels, dtype=bool)
    levels = model.repeat(np.eye(model.limits.channels)) @ model.members[0].hidden[0]
    return np.asarray(np.abs(levels).max(axis=1) < FEASIBLE)


def positions(model: Ensemble, windows: Windows) -> Mask:
    """Mark the outputs whose level has no effect: the plant behaves the same wherever they are."""
    X = _probes(windows)
    predicted = model.predict(X)
    error = windows.weights @ np.abs(windows.Y - model.predict(windows.X))
    allowed = (hp.NEGLIGIBLE * windows.change + error)[model.relevant]
    shifts = np.diag(X[:, -model.limits.p :].std(axis=0))
    effects = [model.predict(X + shift @ _places(model)) - predicted - shift for shift in shifts]
    slight = (np.abs(effects).max(axis=1)[:, model.relevant] <= allowed).all(axis=1)
    return np.asarray(slight & acts_linearly(model)[model.limits.m :] & model.relevant)


def trusted_range(model: Ensemble, log: Log, positions: Mask) -> Array:
    """Return the lowest and the highest value of each channel at which the predictor is trusted."""
    m = model.limits.m
    kind = acts_linearly(model).astype(int)
    kind[m:] += positions
    low, high = log.samples.min(axis=0), log.samples.max(axis=0)
    half = np.take(hp.TRUSTED_RANGE, kind) * (high - low) / 2 + hp.NEGLIGIBLE / 2
    half[m:][~model.relevant | model.limits.disturbed] = READABLE
    return np.asarray((low + high) / 2 + np.outer([-1, 1], half))


def with_gain(model: Ensemble, windows: Windows) -> Ensemble:
    """Measure `Ensemble.gain`."""
    X = _probes(windows)
    u, y = X[:, model.u_slot], X[:, -model.limits.p :]

    def later(u: Array) -> Array:
        xi = model.window.constant(u, y)
        for _ in range(model.rest_leads):
            xi = model.window.shifted(xi, model.predict(xi).clip(-READABLE, READABLE))
        return np.asarray(xi[:, -model.limits.p :])

    def slope(nudge: Array) -> Array:
        up, down = later(u + nudge), later(u - nudge)
        return np.asarray(np.median(up - down, axis=0) / (2 * nudge.max()))

    return replace(model, gain=np.column_stack([slope(x) for x in np.eye(model.limits.m) / 10]))
