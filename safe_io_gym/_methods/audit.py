"""The audit of a finished filter: a replay of the log, and a rehearsal against a hostile agent."""

from collections.abc import Callable

import numpy as np

from safe_io_gym._base.arrays import Array, Indices
from safe_io_gym._filters.interface import Filter
from safe_io_gym._predictors.hankel import newest, past_windows, shifted, window_ends, window_peaks
from safe_io_gym._predictors.interface import READABLE

_CHUNK = 20_000  # windows replayed at a time
_MOST_SUSPECTS = 300  # of a chunk's surprises, the largest are looked up in the safe set
_LOST = 3.0  # a rehearsal ends once an output is this far out
_HOLDS = (3, 60)  # the agent's mean hold, from its shortest run to its longest


def replay(core: Filter, samples: Array, starts: Indices) -> tuple[int, Indices, Array]:
    """Return the number of windows, those that contradict the filter, and their errors.

    One does if it lies in the safe set, and the next reading is not what the predictor expects.
    """
    model, m = core.predictor, core.predictor.scaling.m
    ends, rows, errors = window_ends(starts, len(samples), model.t_ini), [], []
    inside = window_peaks(model.scaling.output_use(samples[:, m:]), model.t_ini - 1) <= 1
    for chunk in np.array_split(ends[inside[ends - 1]], 1 + len(ends) // _CHUNK):
        xi, measured = past_windows(samples, m, chunk, model.t_ini), samples[chunk, m:]
        predicted = model.predict(xi)
        error = np.abs(measured - predicted) * ~model.expects(predicted, measured)
        surprise = (error / model.bound).max(axis=1) * (model.scaling.output_use(predicted) <= 1)
        suspects = np.argsort(-surprise)[: min(np.count_nonzero(surprise), _MOST_SUSPECTS)]
        suspects = suspects[core.h_batch(xi[suspects]) >= 0]
        rows.append(chunk[suspects])
        errors.append(error[suspects])
    return len(ends), np.concatenate(rows), np.vstack(errors)


def rehearse(
    core: Filter,
    plants: Callable[[Array], Array],
    starts: Array,
    steps: int,
    rng: np.random.Generator,
) -> tuple[Array, float]:
    """Run an agent that holds corners, behind the filter, from each row of `starts`.

    `plants` gives the next outputs of those rows, which may be longer windows than the filter's.
    Disturbances jump between their limits. Return the windows that were in the safe set, and the
    furthest that an output got while the log covered its run.
    """
    model, scaling, count = core.predictor, core.predictor.scaling, len(starts)
    m, length, xi = scaling.m, starts.shape[1] // len(scaling.scale), starts
    low, high = (side[:m] for side in scaling.box)
    up, holds = rng.random((count, m + scaling.p)) < 0.5, np.geomspace(*_HOLDS, count)[:, None]
    spaces, h = [core.workspace() for _ in starts], core.h_batch(newest(xi, m, length, model.t_ini))
    certified, peak, covered = [], 0.0, np.ones(count, dtype=bool)
    for _ in range(steps):
        certified.append(xi[h >= 0])
        up ^= rng.random(up.shape) < 1 / holds
        y = np.where(
            scaling.disturbed, 2.0 * up[:, m:] - 1, np.clip(plants(xi), -READABLE, READABLE)
        )
        peak = max(peak, float(scaling.output_use(y)[covered].max(initial=0.0)))
        if peak > _LOST:
            break
        after = newest(shifted(xi, np.zeros((count, m)), y), m, length, model.t_ini)
        h, _, still = core.decide_batch(after, np.where(up[:, :m], high, low), h, spaces)
        xi, covered = shifted(xi, after[:, model.u_slot], y), covered & still
    return np.vstack(certified), peak
