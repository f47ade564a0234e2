"""The other things that a user may say of the channels: choices, slew limits and disturbances."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from safe_io_gym._base.arrays import Array, as_array, check_count
from safe_io_gym._base.errors import DataError
from safe_io_gym._base.sizes import MAX_CHOICES
from safe_io_gym._data.dataset import Actions
from safe_io_gym._data.limits import Limits, LimitsLike, check_inputs_bounded, parse_limits
from safe_io_gym._solvers.polytope import Polytope


def parse_choices(given: ArrayLike, m: int) -> Array:
    """Return the allowed inputs as distinct rows."""
    choices = as_array("u_choices", given)
    choices = choices[:, None] if choices.ndim == 1 and m == 1 else choices
    if choices.ndim != 2 or choices.shape[1] != m or not np.isfinite(choices).all():
        raise DataError(
            f"u_choices must be finite, with a row of {m} input(s) for each choice; got shape "
            f"{choices.shape}"
        )
    if not 2 <= len(np.unique(choices, axis=0)) == len(choices) <= MAX_CHOICES:
        raise DataError(
            f"u_choices must have 2 to {MAX_CHOICES} rows, all different; got {len(choices)}"
        )
    return choices.copy()


def parse_inputs(
    u_limits: LimitsLike | None, u_choices: ArrayLike | None, actions: Actions | None, u: Array
) -> tuple[Limits, Array | None]:
    """Return the input limits and the choices within them. The log's `actions` fill in for both."""
    if u_choices is None and actions is not None:
        u_choices = actions.choices
    choices = None if u_choices is None else parse_choices(u_choices, u.shape[1])
    if u_limits is None:
        if choices is not None:
            fixed = np.ptp(choices, axis=0) == 0
            u_limits = (choices.min(axis=0) - fixed, choices.max(axis=0) + fixed)
        elif actions is not None:
            u_limits = (actions.low, actions.high)
        else:
            raise DataError(
                "give u_limits or u_choices: only a log from collect knows its action space"
            )
    limits = parse_limits("u_limits", u_limits, u)
    check_inputs_bounded(limits)
    if choices is not None:
        choices = choices[~limits.broken_rows(choices)]
        if len(choices) < 2:
            raise DataError("u_limits leave fewer than two of the choices; widen them")
    return limits, choices


def parse_slew(given: LimitsLike, m: int) -> tuple[Array, Array]:
    """Return the limits on an input's change in one step."""
    if isinstance(given, Polytope):
        raise DataError("du_limits must be (low, high), not a Polytope")
    limits = parse_limits("du_limits", given, np.zeros((1, m)))
    if (limits.low >= 0).any() or (limits.high <= 0).any():
        raise DataError("du_limits must let each input fall and rise: give low < 0 < high")
    return limits.low, limits.high


def parse_disturbances(given: Sequence[int] | None, p: int) -> tuple[int, ...]:
    """Return the indices of the outputs that are measured but not controlled."""
    listed = [] if given is None else np.ravel(np.array(given, dtype=object)).tolist()
    indices = {check_count("each of disturbances, an output's index,", x, 0, p - 1) for x in listed}
    if len(indices) == p:
        raise DataError("disturbances names every output; leave out those that are to be limited")
    return tuple(sorted(indices))


def without(limits: Limits, disturbances: tuple[int, ...]) -> Limits:
    """Return the output limits that are enforced. Those of disturbances are only assumed."""
    named = np.isin(np.arange(len(limits.low)), disturbances)
    theirs = limits.H[:, named].any(axis=1)
    if not np.isfinite((limits.high - limits.low)[named]).all() or limits.coupled[theirs].any():
        raise DataError(
            "each of disturbances needs finite y_limits of its own, as the shield allows for any "
            "course between them; give the range that it can take"
        )
    sides = (np.where(named, -np.inf, limits.low), np.where(named, np.inf, limits.high))
    return Limits(limits.H[~theirs], limits.c[~theirs], *sides)
