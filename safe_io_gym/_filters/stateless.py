"""Filtering states that the caller supplies, a batch at a time."""

import numpy as np
from numpy.typing import ArrayLike

from safe_io_gym._base.arrays import Array, as_array
from safe_io_gym._base.errors import DataError
from safe_io_gym._filters.decision import Decision
from safe_io_gym._filters.guards import decay_of, scaled_proposals
from safe_io_gym._filters.interface import Filter
from safe_io_gym._filters.kernel.batch import compiled_answers
from safe_io_gym._predictors.hankel import shifted
from safe_io_gym._predictors.interface import READABLE, Predictor


def state_rows(model: Predictor, xi: ArrayLike) -> tuple[Array, bool]:
    """Return `xi` with one state in each row, and whether it was a batch."""
    states = as_array("xi", xi)
    if states.ndim not in {1, 2} or states.shape[-1] != model.n:
        raise DataError(
            f"xi must have shape ({model.n},) or (batch, {model.n}): the last {model.t_ini} inputs "
            f"and then outputs, oldest first; got {states.shape}"
        )
    return states.reshape(-1, model.n), states.ndim == 2


def scaled_states(model: Predictor, xi: ArrayLike) -> tuple[Array, bool]:
    """Do `state_rows`, and scale them."""
    (states, batch), (centre, scale) = state_rows(model, xi), model.state_units
    rows = np.subtract(states, centre, order="C")
    rows /= scale
    if not np.isfinite(rows).all():
        raise DataError("xi holds NaN or infinity; a Guard can bridge a missing reading")
    return rows, batch


def filter_batch(core: Filter, xi: Array, u: Array, y: Array | None) -> Decision:
    """Decide for rows of states, proposals and readings, in the user's units."""
    if core.kernel is None or core.needs_solver:
        return _in_numpy(core, xi, u, y)
    decision, left = compiled_answers(core.kernel, xi, u, y)
    if left.any():
        rest = _in_numpy(core, xi[left], u[left], None if y is None else y[left])
        for field, values in zip(decision, rest, strict=True):
            field[left] = values
    return decision


def _in_numpy(core: Filter, xi: Array, u: Array, y: Array | None) -> Decision:
    model, scaling = core.predictor, core.predictor.scaling
    xi = scaled_states(model, xi)[0]
    proposals, newest, before = scaled_proposals(scaling, u), model.predict(xi), core.h_batch(xi)
    trusted = before >= 0
    if y is not None:
        measured = (y - scaling.centre[scaling.m :]) / scaling.scale[scaling.m :]
        trusted &= model.expects(newest, measured).all(axis=1)
        newest = np.where(np.abs(measured) < READABLE, measured, newest)
    after = shifted(xi, proposals, newest)
    h, _, covered = core.decide_batch(after, proposals, before, None)
    changed = (after[:, model.u_slot] != proposals).any(axis=1)
    applied = np.where(changed[:, None], scaling.in_user_units(after[:, model.u_slot]), u)
    return Decision(
        applied,
        h,
        decay_of(core.settings.lambda_min, before, h),
        changed,
        trusted & covered & (h >= 0),
    )
