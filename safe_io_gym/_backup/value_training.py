"""Training the safety value of a backup policy, on the ensemble."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from safe_io_gym._backup import hyperparameters as hp
from safe_io_gym._backup.barrier import Barrier
from safe_io_gym._backup.ensemble import MEMBERS
from safe_io_gym._backup.feature_units import FeatureUnits
from safe_io_gym._backup.learning import (
    Optimiser,
    finished,
    new_network,
    plain_torch,
    tensor,
    trainable,
)
from safe_io_gym._base.arrays import Array
from safe_io_gym._interfaces.hostile import hostile_corners
from safe_io_gym._interfaces.network import Network

# A margin below the first counts as no worse, and one above the second as no better. A higher cliff
# between safe states would scatter the particles' values, and so wall the agent in.
_LOST, _AMPLE = -0.5, 0.5
_MOST_STRETCHES = 15
_LONG_STOP = 4 * hp.LOOKAHEAD  # steps
_ROUNDS = 3  # of training; each but the first adds the states at which the value misled an agent
_MOST_LOST = 0.2  # of the states; more than a long stop accounts for


def _least_margins_later(barrier: Barrier, xi: Array, rng: np.random.Generator) -> Array:
    """Return the least margins so far after each stretch, while the policy reaches new lows.

    There are no random errors, as with those any state would break a limit in the end. A course
    counts only while the predictor is trusted. If many leave that region or break a limit, the long
    run shows only the predictor's drift, and just its first stretch counts.
    """
    exact = replace(barrier, model=barrier.model.without_errors())
    lows = [barrier.margins(xi)]
    inside = (lows[0] >= 0).all(axis=1)
    trusted = np.ones(len(xi), dtype=bool)
    rows = np.arange(len(xi))
    while len(rows) and len(lows) <= _MOST_STRETCHES:
        rows = np.resize(rows, -(-len(rows) // MEMBERS) * MEMBERS)
        least = lows[-1].copy()
        for after in exact.random_course(xi[rows], hp.LOOKAHEAD, rng):
            trusted[rows] &= barrier.covers(after)
            lower = np.minimum(least[rows], barrier.margins(after))
            least[rows] = np.where(trusted[rows, None], lower, least[rows])
        xi[rows] = after
        sinking = (least < np.minimum(lows[-2:][0], 1) - hp.NEGLIGIBLE).any(axis=1)
        rows = np.flatnonzero(sinking & trusted & (least > _LOST).all(axis=1))
        lows.append(least)
        if np.sum(inside & ((least < 0).any(axis=1) | ~trusted)) > _MOST_LOST * inside.sum():
            return np.array(lows[1:2])
    return np.array(lows[1:])


def _least_with_headroom(margins: Array, times: Array) -> Array:
    """Return the least of the margins at these times, less some headroom for the value's error.

    That error is a share of a small loss, but of a large one only if the stop takes long.
    """
    least = margins.min(axis=0)
    lost = margins[0] - least
    duration = times[margins.argmin(axis=0)] - times[0]
    doubted = np.maximum(lost * duration / _LONG_STOP, hp.EDGE)
    return np.asarray(least - hp.VALUE_HEADROOM * np.minimum(doubted, lost)).clip(_LOST, _AMPLE)


def _examples(barrier: Barrier, starts: Array, rng: np.random.Generator) -> tuple[Array, ...]:
    """Return features, their margins, and the least margins left on random courses from them."""
    features = []
    margins = []
    for xi in barrier.random_course(starts, hp.LOOKAHEAD, rng):
        features.append(barrier.simulator.features(xi))
        margins.append(barrier.simulator.margins(features[-1]))
    later = _least_margins_later(barrier, xi, rng)
    path = np.concatenate([margins, later])
    times = np.cumsum([1] * len(margins) + [hp.LOOKAHEAD] * len(later))
    early = np.arange(0, hp.LOOKAHEAD // 2, 2)  # later states have little of their course left
    least = np.array([_least_with_headroom(path[t:], times[t:]) for t in early])
    usable = path[early].min(axis=-1) > _LOST
    return np.array([features[t] for t in early])[usable], path[early][usable], least[usable]


def _attacked_states(barrier: Barrier, starts: Array, rng: np.random.Generator) -> Array:
    """Return states on the edge of the safe set, where a hostile agent gets behind the value."""
    assert barrier.value
    runs = 4 * hp.BATCH
    xi = rng.choice(starts, runs)
    limits = barrier.model.limits
    met = []
    for proposals, disturbances in hostile_corners(limits, runs, hp.LONGEST_HORIZON, rng):
        u = np.stack([barrier.inputs.admissible(xi, proposals), barrier.action(xi)])
        course = disturbances * limits.disturbed
        proposed, backed_up = (barrier.random_step(xi, x, rng, course) for x in u)
        features = barrier.simulator.features(proposed)
        left = barrier.simulator.margins(features) - barrier.value(features).clip(0)
        passes = left.min(axis=1) >= hp.NEGLIGIBLE
        met.append(xi[~passes])
        xi = np.where(passes[:, None], proposed, backed_up)
        going = (barrier.margins(xi).min(axis=1) >= 0) & barrier.covers(xi)
        xi = np.where(going[:, None], xi, rng.choice(starts, runs))
    return rng.choice(np.vstack([*met, xi]), len(starts) // 2)


def _loss(lost: Tensor, present: Tensor, least: Tensor) -> Tensor:
    """Return the pinball loss, but for pessimism that cannot change a decision.

    Optimism also counts by its square, as a few large errors mislead more than many small ones.
    """
    expected = present - lost
    optimism = expected - least
    harmless = (optimism < 0) & ((lost < 0) | (least <= _LOST))
    pinball = torch.maximum(hp.PESSIMISM * optimism, (hp.PESSIMISM - 1) * optimism)
    misleading = 3 * optimism * optimism.clamp(0, hp.EDGE)
    return ((pinball + misleading) * ~harmless).mean()


@plain_torch()
def trained_value(
    barrier: Barrier,
    starts: Array,
    units: FeatureUnits,
    first: Network | None,
    rng: np.random.Generator,
) -> Network:
    """Learn how much more of each margin the barrier's policy will lose, by quantile regression.

    An agent finds the states at which a value is too hopeful. So those are added as training goes
    on, as in DAgger (Ross et al., 2011). Going on from the value `first` takes half the steps.
    """
    count = len(barrier.model.limits.outputs.names)
    if first and first.width == hp.WIDTH:
        value = trainable(Network.stacked([units.standardised(first)]))
        steps = hp.POLICY_STEPS // 2
    else:
        value = new_network(len(units.M), hp.WIDTH, count, rng, stack=(1,))
        steps = hp.POLICY_STEPS
    optimiser = Optimiser(value, _ROUNDS * steps)
    examples = []
    states = rng.choice(starts, len(starts) // 2)
    for turn in range(_ROUNDS):
        if turn:
            so_far = replace(barrier, value=units.plain(finished(value, 0)))
            states = _attacked_states(so_far, starts, rng)
        features, *margins = _examples(barrier, states, rng)
        examples.append([*map(tensor, (features @ units.M + units.shift, *margins))])
        Z, present, least = map(torch.cat, zip(*examples, strict=True))
        for _ in range(steps if len(Z) else 0):
            rows = torch.from_numpy(rng.integers(len(Z), size=4 * hp.BATCH))
            optimiser.step(_loss(value(Z[None, rows])[0], present[rows], least[rows]), clipped=True)
    return units.plain(finished(value, 0))
