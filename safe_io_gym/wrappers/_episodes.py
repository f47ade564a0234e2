"""The episodes of some envs under one shield. A single env is a batch of one."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from safe_io_gym._base.arrays import Array, Mask, as_array
from safe_io_gym._base.errors import DataError, UnsafeStateError
from safe_io_gym._runtime import table as at
from safe_io_gym._runtime.table import Rows
from safe_io_gym._shield import filter_of, guards_for
from safe_io_gym._spaces.info import Info
from safe_io_gym.wrappers._options import ShieldLike, WrapperOptions, as_shield

_REASONS = np.array(at.REASONS, dtype=object)


class Episodes:
    """After `begin`, a step is `decide`, `accept`, the envs' own step, and then `report`.

    Every method works on some `rows` of the envs, and takes and gives values for those. The keys
    for `info` are columns, and `shield_reason` is None on a certified step.
    """

    def __init__(self, shield: ShieldLike, options: WrapperOptions, count: int) -> None:
        self.shield = as_shield(shield)
        self.guards = guards_for(self.shield, count)
        self._model = filter_of(self.shield).predictor
        self.limits = self._model.limits
        self._options = options
        self._low, self._high = options.codec.limits_of(self.limits.inputs)
        self._proposed = np.zeros((count, self.limits.m), options.codec.carrier)
        self._applied = self._proposed.copy()
        self._interventions = np.zeros(count, dtype=int)
        self._violations = np.zeros(count, dtype=int)
        self._permitted: Mask | None = None  # of the shield's choices, by the envs' own masks

    def _observe(self, rows: Rows, y: Array) -> None:
        self._check_outputs(y)
        self.guards.observe(rows, y)

    def _check_outputs(self, y: Array) -> None:
        if y.shape[1] != self.limits.p:
            raise DataError(
                f"the env's output has shape {y.shape[1:]}, but the shield was fitted for "
                f"{self.limits.p} output(s); pass the same output= as when the log was collected"
            )

    def _given_state(self, u_past: ArrayLike, y_past: ArrayLike) -> Array:
        """Return the extended state from what a `start` function gave."""
        t_ini = self._model.t_ini
        parts = []
        for name, past, size in (
            ("u_past", u_past, self.limits.m),
            ("y_past", y_past, self.limits.p),
        ):
            rows = as_array(name, past)
            if rows.size % size or rows.size < size * t_ini or rows.shape[1:] not in {(), (size,)}:
                raise DataError(
                    f"start must return {name} with shape ({t_ini}, {size}), oldest first; "
                    f"got {rows.shape}"
                )
            parts.append(rows.ravel()[-size * t_ini :])
        return np.concatenate(parts)

    def begin(self, rows: Rows, y: Array, histories: Sequence[tuple[ArrayLike, ArrayLike]]) -> Info:
        """Start episodes, from the histories that a `start` function gave if there is one."""
        self._check_outputs(y)
        if histories:
            states = [self._given_state(*history) for history in histories]
            self.guards.restart(rows, self._model.scaled_states(states))
        else:
            self.guards.start(rows, y, at_rest=self._options.start == "rest")
        self._observe(rows, y)
        self._interventions[rows] = self._violations[rows] = 0
        self._proposed[rows] = self._applied[rows]
        keys = self.keys(rows)
        return {key: keys[key] for key in ("shield_h", "shield_certified", "shield_reason")}

    def masks(self, rows: Rows, own: Sequence[Any]) -> Info:
        """Take each env's own action mask, or None. Return the key `action_mask`, if any."""
        codec = self._options.codec
        choices = cast("Array", self.limits.inputs.choices)
        if self._permitted is None and any(mask is not None for mask in own):
            self._permitted = np.ones((len(self._applied), len(choices)), dtype=bool)
        if self._permitted is not None:
            self._permitted[rows] = [codec.permitted(mask, choices) for mask in own]
        if not self._options.gives_masks:
            return {}
        passing = self.guards.passing(
            rows, None if self._permitted is None else self._permitted[rows]
        )
        masks = np.zeros((len(passing), int(codec.high[0] - codec.low[0]) + 1), dtype=bool)
        masks[:, (choices[:, 0] - codec.low).astype(int)] = passing
        return {"action_mask": masks}

    def decide(self, rows: Rows, proposed: NDArray[Any]) -> Mask | bool:
        """Ask the filter, and mark the episodes that `on_unsafe` ends. No history moves on yet."""
        permitted = None if self._permitted is None else self._permitted[rows]
        self.guards.decide(rows, proposed.astype(float), permitted)
        if self._options.on_unsafe == "recover":
            return False
        part = self.guards.table[rows]
        outside = (part[:, at.NEXT_H] < 0) & (part[:, at.WARMING_UP] == 0)
        if self._options.on_unsafe == "raise" and outside.any():
            raise UnsafeStateError(
                f"the plant is outside the safe set (h = {part[outside, at.NEXT_H].min():.3g}) and "
                "was not stepped; reset the env, or use on_unsafe='recover'"
            )
        return np.asarray(outside)

    def accept(self, rows: Rows, proposed: NDArray[Any]) -> NDArray[Any]:
        """Return the inputs to apply, as the action space holds them."""
        u = self.guards.accept(rows, proposed.astype(float))
        self._proposed[rows] = proposed
        self._applied[rows] = np.minimum(np.maximum(u, self._low), self._high)
        return self._applied[rows]

    def report(self, rows: Rows, y: Array) -> Info:
        """Take the readings after the step, and return its keys."""
        self._observe(rows, y)
        keys = self.keys(rows)
        keys["shield_interventions"] += keys["shield_intervened"]
        keys["shield_violations"] += keys["cost"] > 0
        self._interventions[rows] = keys["shield_interventions"]
        self._violations[rows] = keys["shield_violations"]
        return keys

    def keys(self, rows: Rows) -> Info:
        """Return all keys of a step, as things stand. None shares its memory with a later one."""
        columns = self.guards.table[rows, at.H : at.WARMING_UP].T.copy()
        h, h_output, decay, _, reason, violated = columns
        proposed = self._proposed[rows]
        applied = self._applied[rows]
        correction = np.hypot.reduce(np.subtract(applied, proposed, dtype=float), 1, initial=0.0)
        return {
            "cost": violated,
            "shield_h": h,
            "shield_h_output": h_output,
            "shield_lambda": decay,
            "shield_intervened": correction > 0,
            "shield_correction": correction,
            "shield_proposed": self._options.codec.actions(proposed),
            "shield_applied": self._options.codec.actions(applied),
            "shield_certified": reason == at.CERTIFIED,
            "shield_reason": _REASONS[reason.astype(int)],
            "shield_interventions": self._interventions[rows].copy(),
            "shield_violations": self._violations[rows].copy(),
        }
