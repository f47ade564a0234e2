"""An env's actions as the shield's inputs, which are flat vectors of numbers."""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from safe_io_gym._base.arrays import Array, Mask, as_array, as_vector
from safe_io_gym._base.errors import DataError
from safe_io_gym._base.sizes import MAX_CHOICES
from safe_io_gym._limits.inputs import InputLimits
from safe_io_gym._spaces.info import Info

# Share of the action range by which an action and the shield's copy of it may differ.
_SAME_ACTION = 1e-3

_spaces = gym.spaces


def _discrete_ranges(space: gym.Space[Any]) -> list[range]:
    if isinstance(space, _spaces.Discrete):
        return [range(int(space.start), int(space.start + space.n))]
    if isinstance(space, _spaces.MultiDiscrete):
        return [
            range(int(a), int(a + n))
            for a, n in zip(space.start.ravel(), space.nvec.ravel(), strict=True)
        ]
    if isinstance(space, _spaces.MultiBinary):
        return [range(2)] * math.prod(space.shape)
    raise DataError(
        "the action space must be a Box of float32 or float64, or else discrete: Discrete, "
        f"MultiDiscrete or MultiBinary. A Dict or a Tuple must hold one kind only; got {space}"
    )


def leaves(space: gym.Space[Any], value: Any) -> list[Any]:
    """Return the parts of a value, or of a space itself, in a Dict's or a Tuple's order."""
    if not isinstance(space, _spaces.Dict | _spaces.Tuple):
        return [value]
    keys: Any = space.keys() if isinstance(space, _spaces.Dict) else range(len(space))
    return [leaf for key in keys for leaf in leaves(space[key], value[key])]


def _nested(space: gym.Space[Any], columns: Iterator[NDArray[Any]]) -> Any:
    """Undo `leaves`, for the columns of an input or of rows of them."""
    if isinstance(space, _spaces.Dict):
        return {key: _nested(part, columns) for key, part in space.items()}
    if isinstance(space, _spaces.Tuple):
        return tuple(_nested(part, columns) for part in space)
    shape = space.shape or ()
    values = np.stack([next(columns) for _ in range(math.prod(shape))], axis=-1)
    return values.astype(space.dtype).reshape((*values.shape[:-1], *shape))[()]


def _flat_space(space: gym.Space[Any]) -> gym.Space[Any]:
    """Return a Box or a MultiDiscrete space for a Dict or a Tuple of such, or else `space`."""
    parts = leaves(space, space)
    if all(isinstance(x, _spaces.Box) and x.dtype in (np.float32, np.float64) for x in parts):
        return space if parts[0] is space else _spaces.flatten_space(space)
    if parts[0] is space or any(isinstance(x, _spaces.Box) for x in parts):
        return space
    ranges = [each for leaf in parts for each in _discrete_ranges(leaf)]
    return _spaces.MultiDiscrete([len(x) for x in ranges], start=[x.start for x in ranges])


def _flattened(mask: Any) -> NDArray[Any]:
    mask = list(mask.values()) if isinstance(mask, dict) else mask
    nested = isinstance(mask, tuple | list) or getattr(mask, "dtype", None) == np.dtype(object)
    return np.concatenate([_flattened(part) for part in mask]) if nested else np.ravel(mask)


def own_mask(env: gym.Env[Any, Any], info: Info) -> Any:
    """Return an env's own action mask, from its info or from its `action_masks`, or None."""
    if (mask := info.get("action_mask")) is None and env.has_wrapper_attr("action_masks"):
        with suppress(DataError):  # from a shield further in that has no mask to give
            return env.get_wrapper_attr("action_masks")()
    return mask


class ActionCodec:
    """One action space. `low` and `high` are flat, and `choices` lists a discrete space."""

    def __init__(self, space: gym.Space[Any]) -> None:
        self.space = space
        space = _flat_space(space)
        self._is_nested = space is not self.space
        self.shape = space.shape or ()
        self.dtype = np.dtype(space.dtype)
        self.choices: Array | None = None
        if isinstance(space, _spaces.Box) and self.dtype in (np.float32, np.float64):
            self.low, self.high = space.low.ravel().astype(float), space.high.ravel().astype(float)
        else:
            ranges = _discrete_ranges(space)
            if (count := math.prod(map(len, ranges))) > MAX_CHOICES:
                raise DataError(
                    f"{space} has {count:,} joint actions, past the limit of {MAX_CHOICES}; "
                    "give the plant fewer discrete actions, or a Box"
                )
            self.choices = np.array(list(itertools.product(*ranges)), dtype=float)
            self.low, self.high = self.choices[0], self.choices[-1]
        self.size = len(self.low)
        self.carrier = self.dtype if self.choices is None else np.dtype(float)  # an input's type
        self.is_flat = self.choices is None and len(self.shape) == 1  # so `info` shows an input

    def inputs(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return a copy of flat actions, or rows of them, rounded as the space would hold them."""
        if self.choices is not None:
            whole = values == np.round(values)
            if not (whole & (values >= self.low) & (values <= self.high)).all():
                raise DataError(f"the action {values} is not in the discrete space {self.space}")
        elif values.dtype != self.dtype:
            largest = np.finfo(self.dtype).max
            values = np.where(np.isfinite(values), np.clip(values, -largest, largest), values)
        return values.astype(self.carrier, order="C")

    def input(self, action: Any) -> NDArray[Any]:
        """Do `inputs` for one action, in any form."""
        ready = type(action) is np.ndarray and action.dtype == self.dtype and self.choices is None
        if ready and action.size == self.size:
            return action.flatten()  # type: ignore[no-any-return]
        return self.inputs(as_vector("the action", self.joined(action), self.size))

    def rows(self, actions: Any, count: int) -> NDArray[Any]:
        """Return a batch of so many actions, in any form, as flat rows."""
        actions = self.joined(actions, count)
        ready = type(actions) is np.ndarray and actions.dtype == self.dtype
        given = actions if ready else as_array("the actions", actions)
        if given.shape[:1] != (count,) or given.size != count * self.size:
            raise DataError(
                f"the actions must have shape {(count, *self.shape)}, got {given.shape}"
            )
        return given.reshape(count, -1)

    def joined(self, action: Any, *batch: int) -> Any:
        """Return an action, or a `batch` of them, with the parts of a Dict or a Tuple in a row."""
        if not (self._is_nested and isinstance(action, dict | tuple)):
            return action
        try:
            parts = [
                as_array("the action", x).reshape(*batch, -1) for x in leaves(self.space, action)
            ]
        except (LookupError, TypeError, ValueError):
            raise DataError(f"the action {action!r:.80} is not of the form {self.space}") from None
        return np.concatenate(parts, axis=-1)

    def action(self, u: NDArray[Any]) -> Any:
        """Return a flat input as a new member of the space."""
        return _nested(self.space, iter(u)) if self._is_nested else self.reported(u)

    def reported(self, u: NDArray[Any]) -> Any:
        """Do `action`, but leave the parts of a Dict or a Tuple in a row, as `info` has them."""
        if self.is_flat and u.dtype == self.dtype:
            return u.copy()
        return u.astype(self.dtype).reshape(self.shape)[()]

    def actions(self, inputs: NDArray[Any]) -> Any:
        """Return rows of inputs as a new batch of the space's members."""
        return _nested(self.space, iter(inputs.T)) if self._is_nested else self.reports(inputs)

    def reports(self, inputs: NDArray[Any]) -> NDArray[Any]:
        """Do `reported` for rows of inputs."""
        return inputs.astype(self.dtype).reshape(len(inputs), *self.shape)

    def permitted(self, own: Any, choices: Array) -> Mask:
        """Mark the choices that an env's own mask allows; all if it allows none, or is None.

        The mask is in Gymnasium's form, or in sb3-contrib's: an entry for each value of each input.
        """
        counts = (self.high - self.low + 1).astype(int)
        flat = np.ones(counts.sum()) if own is None else _flattened(own)
        if isinstance(self.space, _spaces.MultiBinary) and len(flat) == self.size:
            flat = np.column_stack([flat != 1, flat != 0]).ravel()  # 2 leaves a switch free
        if len(flat) != counts.sum():
            raise DataError(
                f"the env's action mask has {len(flat)} entries, but {self.space} needs "
                f"{counts.sum()}, one for each value of each input"
            )
        places = (choices - self.low).astype(int) + np.cumsum(counts) - counts
        allowed = flat[places].all(axis=1)
        return np.asarray(allowed | ~allowed.any())

    def applied(self, sent: Any, info: Info, user: str) -> Array:
        """Return what the plant got of the action `sent`, which a shield further in may change."""
        sent = np.asarray(self.joined(sent)).ravel()
        if "shield_applied" not in info:
            return np.asarray(np.minimum(np.maximum(sent, self.low), self.high))
        proposed = np.asarray(info["shield_proposed"]).ravel()
        if proposed.tolist() != sent.tolist():
            sent = np.clip(sent, self.low, self.high)
            span = self.high - self.low
            tolerance = _SAME_ACTION * np.where(np.isfinite(span), span, np.abs(sent))
            if (
                proposed.size != sent.size
                or (np.abs(np.clip(proposed, self.low, self.high) - sent) > tolerance).any()
            ):
                raise DataError(
                    f"a wrapper changes actions between {user} and the shield, so the applied one "
                    "cannot be traced back; leave out that wrapper, or put it inside the shield"
                )
        return np.asarray(info["shield_applied"]).ravel()

    def limits_of(self, inputs: InputLimits) -> tuple[NDArray[Any], NDArray[Any]]:
        """Check a shield's inputs, and return their limits, rounded inwards to the space's type."""
        limits = inputs.linear
        space = self.space
        if self.choices is not None and inputs.choices is None:
            raise DataError(
                f"the action space {space} is discrete, but the shield was fitted for continuous "
                "inputs; fit it on this env's log, or with u_choices"
            )
        if self.size != len(limits.low):
            raise DataError(
                f"the action space has shape {self.shape}, but the shield was fitted for "
                f"{len(limits.low)} input(s); fit it on this env's log"
            )
        if inputs.choices is not None:
            choices = self.inputs(inputs.choices)
            if ((choices < self.low) | (choices > self.high)).any():
                raise DataError(f"the shield's u_choices are not all in the action space {space}")
            return choices.min(axis=0), choices.max(axis=0)
        low, high = limits.low.astype(self.dtype), limits.high.astype(self.dtype)
        slack = 4 * np.finfo(np.float32).eps * (high - low)
        if (low < self.low - slack).any() or (high > self.high + slack).any():
            raise DataError(
                f"the shield counts on inputs from {limits.low} to {limits.high}, more than the "
                f"action space {space} allows; fit it with u_limits inside the action space"
            )
        low = np.where(low < limits.low, np.nextafter(low, high), low)
        high = np.where(high > limits.high, np.nextafter(high, low), high)
        low, high = np.maximum(low, self.low), np.minimum(high, self.high)
        return low.astype(self.dtype), high.astype(self.dtype)
