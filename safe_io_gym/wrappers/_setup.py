"""A shield set to work on one kind of env: what the single and the vector wrapper share."""

from collections.abc import Callable
from os import PathLike
from typing import Any, cast

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from safe_io_gym._base.arrays import Array, Mask, as_array, check_choice, check_number
from safe_io_gym._base.errors import DataError, UnsafeStateError
from safe_io_gym._filters.stateless import scaled_states
from safe_io_gym._shield import Shield, filter_of
from safe_io_gym.wrappers._actions import ActionCodec
from safe_io_gym.wrappers._signals import OutputLike, OutputReader
from safe_io_gym.wrappers._vector_info import Info

ShieldLike = Shield | str | PathLike[str]
StartLike = str | Callable[[Any, Info], tuple[ArrayLike, ArrayLike]]

DEFAULT_START, DEFAULT_ON_UNSAFE = "rest", "recover"
STARTS = (DEFAULT_START, "warmup")


def as_shield(shield: ShieldLike) -> Shield:
    """Return the shield itself, or the one saved at a path."""
    if isinstance(shield, Shield):
        return shield
    if not isinstance(shield, str | PathLike):
        raise DataError(f"shield must be a Shield or the path of a saved one, got {shield!r:.80}")
    return Shield.load(shield)


class WrapperOptions:
    """The wrappers' checked arguments."""

    def __init__(
        self,
        spaces: tuple[gym.Space[Any], gym.Space[Any]],
        output: OutputLike,
        start: StartLike,
        on_unsafe: str,
        penalty: float,
    ) -> None:
        self.codec, self.read = ActionCodec(spaces[1]), OutputReader(output, spaces[0])
        self.start = start if callable(start) else check_choice("start", start, STARTS)
        self.on_unsafe = check_choice("on_unsafe", on_unsafe, ("recover", "raise", "truncate"))
        self.penalty = check_number("penalty", penalty, zero=True)
        self.masks = isinstance(spaces[1], gym.spaces.Discrete)


class Mount:
    """A shield that has been checked against an env's action space."""

    def __init__(self, shield: ShieldLike, options: WrapperOptions) -> None:
        self.shield, self._options = as_shield(shield), options
        self.filter = filter_of(self.shield)
        self.scaling = self.filter.predictor.scaling
        self.low, self.high = options.codec.limits_of(self.scaling)
        if options.masks:  # where each choice stands in a mask of the action space
            self._places = (cast("Array", self.scaling.choices)[:, 0] - options.codec.low).astype(
                int
            )

    def check_outputs(self, count: int) -> None:
        """Refuse readings of another number of outputs."""
        if count != self.scaling.p:
            raise DataError(
                f"the env's output has shape ({count},), but the shield was fitted for "
                f"{self.scaling.p} output(s); pass the same output= as when the log was collected"
            )

    def given_history(self, u_past: ArrayLike, y_past: ArrayLike) -> Array:
        """Return the scaled state from what a `start` function gave."""
        model, parts = self.filter.predictor, []
        for name, past, size in (
            ("u_past", u_past, self.scaling.m),
            ("y_past", y_past, self.scaling.p),
        ):
            rows = as_array(name, past)
            if (
                rows.size % size
                or rows.size < size * model.t_ini
                or rows.shape[1:] not in {(), (size,)}
            ):
                raise DataError(
                    f"start must return {name} with shape ({model.t_ini}, {size}), oldest first; "
                    f"got {rows.shape}"
                )
            parts.append(rows.ravel()[-size * model.t_ini :])
        return np.asarray(scaled_states(model, np.concatenate(parts))[0][0])

    def permitted(self, own: ArrayLike | None) -> Mask | None:
        """Return an env's own mask, or rows of them, as a mask of the shield's choices."""
        if own is None:
            return None
        mask = np.ascontiguousarray(np.asarray(own, dtype=bool)[..., self._places])
        return np.asarray(mask | ~mask.any(axis=-1, keepdims=True))

    def action_mask(self, passing: Mask) -> Mask:
        """Return a mask of the shield's choices, or rows of them, as one of the action space."""
        codec = self._options.codec
        mask = np.zeros((*passing.shape[:-1], int(codec.high[0] - codec.low[0]) + 1), dtype=bool)
        mask[..., self._places] = passing
        return mask


def outside_error(h: float) -> UnsafeStateError:
    """Return the error of `on_unsafe="raise"`."""
    return UnsafeStateError(
        f"the plant is outside the safe set (h = {h:.3g}) and was not stepped; "
        "reset the env, or use on_unsafe='recover'"
    )
