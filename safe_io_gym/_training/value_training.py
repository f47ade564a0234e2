"""Training the safety value of a backup policy, on the ensemble."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from safe_io_gym._backup import hyperparameters as hp
from safe_io_gym._backup.barrier import Barrier
from safe_io_gym._backup.ensemble import MEMBERS
from safe_io_gym._base.arrays import Array
from safe_io_gym._interfaces.network import Network
from safe_io_gym._training.feature_units import FeatureUnits
from safe_io_gym._training.learning import Optimiser, finished, new_network, plain_torch, tensor
from safe_io_gym._training.rehearsal import rehearse
from safe_io_gym._training.runs import Runs

_ROUNDS = 3  # of training; each but the first adds the states at which the value misled an agent
_MOST_LOST = 0.2  # of the states; more than a long stop accounts for


def _least_margins_later(barrier: Barrier, xi: Array, rng: np.random.Generator) -> Array:
    """Return the least margins so far after each stretch, while the policy reaches new lows.

    There are no random errors, as with those any state would break a limit in the end. A run
    counts only while the predictor is trusted. If many leave that region or break a limit, the long
    run shows only the predictor's drift, and just its first stretch counts.
    """
    exact = Runs(replace(barrier, model=barrier.model.without_errors()), rng)
    lows = [barrier.simulator.place(xi).margins]
    inside = (lows[0] >= 0).all(axis=1)
    trusted = np.ones(len(xi), dtype=bool)
    rows = np.arange(len(xi))
    while len(rows) and len(lows) * hp.LOOKAHEAD <= hp.LONGEST_STOP:
        rows = np.resize(rows, -(-len(rows) // MEMBERS) * MEMBERS)
        least = lows[-1].copy()
        for after in exact.under_the_backup(xi[rows], hp.LOOKAHEAD):
            trusted[rows] &= exact.is_trusted(after.xi)
            lower = np.minimum(least[rows], after.margins)
            least[rows] = np.where(trusted[rows, None], lower, least[rows])
        xi[rows] = after.xi
        sinking = (least < np.minimum(lows[-2:][0], 1) - hp.NEGLIGIBLE).any(axis=1)
        rows = np.flatnonzero(sinking & trusted & (least > -hp.AMPLE).all(axis=1))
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
    uncertain = np.maximum(lost * duration / (4 * hp.LOOKAHEAD), hp.EDGE)
    return np.asarray(least - (1 - hp.PESSIMISM) * np.minimum(uncertain, lost)).clip(
        -hp.AMPLE, hp.AMPLE
    )


def _examples(barrier: Barrier, starts: Array, rng: np.random.Generator) -> tuple[Array, ...]:
    """Return features, their margins, and the least margins left on random runs from them."""
    places = list(Runs(barrier, rng).under_the_backup(starts, hp.LOOKAHEAD))
    later = _least_margins_later(barrier, places[-1].xi, rng)
    path = np.concatenate([[place.margins for place in places], later])
    times = np.cumsum([1] * len(places) + [hp.LOOKAHEAD] * len(later))
    early = np.arange(0, hp.LOOKAHEAD // 2, 2)  # later states have little of their run left
    least = np.array([_least_with_headroom(path[t:], times[t:]) for t in early])
    usable = path[early].min(axis=-1) > -hp.AMPLE
    features = np.array([barrier.simulator.features(places[t]) for t in early])
    return features[usable], path[early][usable], least[usable]


def _loss(lost: Tensor, present: Tensor, least: Tensor) -> Tensor:
    """Return the pinball loss, but for pessimism that cannot change a decision.

    Optimism also counts by its square, as a few large errors mislead more than many small ones.
    """
    expected = present - lost
    optimism = expected - least
    harmless = (optimism < 0) & ((lost < 0) | (least <= -hp.AMPLE))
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
    on, as in DAgger (Ross et al., 2011). Training goes on from the value `first`.
    """
    count = len(barrier.model.limits.outputs.names)
    steps = hp.POLICY_STEPS
    if first and first.width == hp.WIDTH:
        optimiser = Optimiser(Network.stacked([units.standardised(first)]), _ROUNDS * steps)
    else:
        optimiser = Optimiser(
            new_network(len(units.M), hp.WIDTH, count, rng, (1,)), _ROUNDS * steps
        )
    value = optimiser.network
    examples = []
    states = starts[: len(starts) // 2]
    for turn in range(_ROUNDS):
        if turn:
            # With no allowance for errors, the agents get to the very edge of the value's set.
            so_far = units.plain(finished(value, 0))
            bold = replace(barrier, value=so_far, horizon=1, factor=0.0, reserve=hp.NEGLIGIBLE)
            run = rehearse(bold, barrier, starts, hp.SAMPLES // 2, rng)
            states = rng.choice(run.xi[run.changed] if run.changed.any() else run.xi, len(states))
        features, *margins = _examples(barrier, states, rng)
        examples.append([*map(tensor, (features @ units.M + units.shift, *margins))])
        Z, present, least = map(torch.cat, zip(*examples, strict=True))
        for _ in range(steps if len(Z) else 0):
            rows = torch.from_numpy(rng.integers(len(Z), size=4 * hp.BATCH))
            optimiser.step(_loss(value(Z[None, rows])[0], present[rows], least[rows]), clipped=True)
    return units.plain(finished(value, 0))
