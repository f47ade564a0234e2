"""Filtering states that the caller supplies, a batch at a time."""

import numpy as np
from numpy.typing import ArrayLike

from safe_io_gym._base.arrays import Array, as_array
from safe_io_gym._base.errors import DataError
from safe_io_gym._base.tolerances import ROUND_OFF
from safe_io_gym._filters.decision import Decision
from safe_io_gym._filters.episode_guard import bad_action
from safe_io_gym._filters.interface import Filter
from safe_io_gym._predictors.interface import READABLE, Predictor


def scaled_states(model: Predictor, xi: ArrayLike) -> tuple[Array, bool]:
    """Return `xi` scaled, with one state in each column, and whether it was a batch."""
    states = as_array("xi", xi)
    if states.ndim not in {1, 2} or states.shape[-1] != model.n:
        raise DataError(
            f"xi must have shape ({model.n},) or (batch, {model.n}): the last {model.t_ini} inputs "
            f"and then outputs, oldest first; got {states.shape}"
        )
    columns = np.array(states.reshape(-1, model.n).T, order="C")
    centre, scale = model.state_units
    columns -= centre[:, None]
    columns /= scale[:, None]
    if not np.isfinite(columns).all():
        raise DataError("xi holds NaN or infinity; a Guard can bridge a missing reading")
    return columns, states.ndim == 2


def filter_batch(core: Filter, xi: Array, u: Array, y: Array | None) -> Decision:
    """Decide for scaled states in columns, given rows of proposals and readings in user units."""
    model, scaling = core.predictor, core.predictor.scaling
    m, p, n, count = scaling.m, scaling.p, model.n, xi.shape[1]
    if not np.isfinite(u).all():
        raise bad_action(u[~np.isfinite(u).all(axis=1)][0])
    newest, trusted = model.predict(xi.T).T, np.ones(count, dtype=bool)
    if y is not None:
        measured = ((y - scaling.centre[m:]) / scaling.scale[m:]).T
        trusted = np.asarray(model.expects(newest.T, measured.T).all(axis=1))
        newest = np.where(np.abs(measured) < READABLE, measured, newest)
    slot, columns = model.u_slot, np.empty((n + 2, count))
    columns[: slot.start], columns[slot] = xi[m : slot.stop], 0.0
    columns[slot.stop : n - p], columns[n - p : n] = xi[slot.stop + p :], newest
    columns[n:] = 1.0
    before = core.h_batch(xi.T)
    proposals = (u - scaling.centre[:m]) / scaling.scale[:m]
    changed, h, _ = core.decide_batch(columns.T, proposals, before, None)
    chosen = columns[slot].T * scaling.scale[:m] + scaling.centre[:m]
    chosen = np.minimum(np.maximum(chosen, scaling.u_limits.low), scaling.u_limits.high)
    decay = np.full(count, core.settings.lambda_min)
    faster = np.flatnonzero(h < (1 - core.settings.lambda_min) * before - ROUND_OFF)
    decay[faster] = 1 - np.maximum(h[faster], 0.0) / np.maximum(before[faster], ROUND_OFF)
    certified = trusted & (h >= 0) & (before >= 0)
    return Decision(np.where(changed[:, None], chosen, u), h, decay, changed, certified)
