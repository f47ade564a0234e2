"""All limits on the inputs: their range, the only values allowed, and their change in a step."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from safe_io_gym._base.arrays import Array, as_array
from safe_io_gym._base.errors import DataError
from safe_io_gym._base.saved import Saved, plain, saved_array
from safe_io_gym._base.sizes import MAX_CHOICES
from safe_io_gym._limits.linear import LimitsLike, LinearLimit, parse_linear
from safe_io_gym._limits.polytope import Polytope


class Actions(NamedTuple):
    """The action space that a log was collected on. `choices` lists a discrete one."""

    low: Array
    high: Array
    choices: Array | None = None


@dataclass(frozen=True, eq=False)
class InputLimits:
    """In the user's units."""

    linear: LinearLimit
    choices: Array | None = None  # the only inputs allowed, a row each
    du: tuple[Array, Array] | None = None  # the lowest and the highest `u[t] - u[t-1]`

    def saved(self) -> Saved:
        """Return their keys of a shield file's `frame`."""
        du = None if self.du is None else np.array(self.du)
        values = plain(u_limits=self.linear.saved(), choices=self.choices, du_limits=du)
        return {key: value for key, value in values.items() if value is not None}

    @classmethod
    def restored(cls, part: Saved) -> "InputLimits":
        """Read what `saved` gave."""
        linear = check_bounded(LinearLimit.restored(part["u_limits"], "u"))
        m = len(linear.low)
        choices = du = None
        if "choices" in part:
            choices = _parse_choices(saved_array(part, "choices", len(part["choices"]), m), m)
        if "du_limits" in part:
            low, high = saved_array(part, "du_limits", 2, m, null=np.inf)
            du = _parse_du((-np.abs(low), high), m)
        return cls(linear, choices, du)


def check_bounded(inputs: LinearLimit) -> LinearLimit:
    """Return a limit on the inputs, unless it leaves a side open."""
    if not np.isfinite([inputs.low, inputs.high]).all():
        raise DataError("u_limits must be finite on every side; give the actuator's range")
    return inputs


def _parse_choices(given: ArrayLike, m: int) -> Array:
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


def _parse_du(given: LimitsLike, m: int) -> tuple[Array, Array]:
    if isinstance(given, Polytope):
        raise DataError("du_limits must be (low, high), not a Polytope")
    box = parse_linear("du_limits", given, np.zeros((1, m)))
    if (box.low >= 0).any() or (box.high <= 0).any():
        raise DataError("du_limits must let each input fall and rise: give low < 0 < high")
    return box.low, box.high


def parse_inputs(
    u: Array,
    actions: Actions | None,
    u_limits: LimitsLike | None,
    u_choices: ArrayLike | None = None,
    du_limits: LimitsLike | None = None,
) -> InputLimits:
    """Check the limits on the logged inputs `u`. Their action space fills in what is not given."""
    if u_choices is None and actions is not None:
        u_choices = actions.choices
    choices = None if u_choices is None else _parse_choices(u_choices, u.shape[1])
    if u_limits is None and choices is not None:
        fixed = np.ptp(choices, axis=0) == 0
        u_limits = (choices.min(axis=0) - fixed, choices.max(axis=0) + fixed)
    if u_limits is None and actions is not None:
        u_limits = (actions.low, actions.high)
    if u_limits is None:
        raise DataError(
            "give u_limits or u_choices: only a log from collect knows its action space"
        )
    linear = check_bounded(parse_linear("u_limits", u_limits, u, "u"))
    if choices is not None:
        choices = choices[~linear.broken(choices)]
        if len(choices) < 2:
            raise DataError("u_limits leave fewer than two of the choices; widen them")
    du = None if du_limits is None else _parse_du(du_limits, u.shape[1])
    return InputLimits(linear, choices, du)
