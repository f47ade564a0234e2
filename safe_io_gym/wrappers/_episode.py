"""The shield's part in one env's episodes. The single and the vector wrapper both run on it."""

import math
from collections.abc import Callable
from os import PathLike
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from safe_io_gym._base.arrays import Array, as_array, as_vector, check_choice, check_number
from safe_io_gym._base.errors import DataError, UnsafeStateError
from safe_io_gym._filters.episode_guard import EpisodeGuard
from safe_io_gym._filters.interface import Verdict
from safe_io_gym._filters.stateless import scaled_states
from safe_io_gym._shield import Shield, filter_of
from safe_io_gym.wrappers._signals import Info, OutputLike, OutputReader, box_of

ShieldLike = Shield | str | PathLike[str]
StartLike = str | Callable[[Any, Info], tuple[ArrayLike, ArrayLike]]

DEFAULT_START, DEFAULT_ON_UNSAFE = "rest", "recover"
STARTS = (DEFAULT_START, "warmup")

_array, _ndarray = np.array, np.ndarray


def as_shield(shield: ShieldLike) -> Shield:
    """Return the shield itself, or the one saved at a path."""
    if isinstance(shield, Shield):
        return shield
    if not isinstance(shield, str | PathLike):
        raise DataError(f"shield must be a Shield or the path of a saved one, got {shield!r:.80}")
    return Shield.load(shield)


def _representable_limits(shield: Shield, space: gym.spaces.Box) -> list[tuple[float, float]]:
    """Return each input's limits, rounded inwards to values that the action space can hold."""
    limits = filter_of(shield).predictor.scaling.u_limits
    if space.low.size != len(limits.low):
        raise DataError(
            f"the action space has shape {space.shape}, but the shield was fitted for "
            f"{len(limits.low)} input(s); fit it on this env's log"
        )
    low, high = limits.low.astype(space.dtype), limits.high.astype(space.dtype)
    slack = 4 * np.finfo(np.float32).eps * (high - low)
    if (low < space.low.ravel() - slack).any() or (high > space.high.ravel() + slack).any():
        raise DataError(
            f"the shield counts on inputs from {limits.low} to {limits.high}, more than the "
            f"action space {space} allows; fit it with u_limits inside the action space"
        )
    low = np.where(low < limits.low, np.nextafter(low, high), low)
    high = np.where(high > limits.high, np.nextafter(high, low), high)
    low, high = np.maximum(low, space.low.ravel()), np.minimum(high, space.high.ravel())
    return list(zip(low.tolist(), high.tolist(), strict=True))


class Episode:
    """Follows one env. A step is `act`, the env's step, and then `report`."""

    def __init__(
        self,
        shield: Shield,
        spaces: tuple[gym.Space[Any], gym.Space[Any]],
        output: OutputLike,
        start: StartLike,
        on_unsafe: str,
        penalty: float,
    ) -> None:
        actions = box_of(spaces[1])
        self._dtype: np.dtype[Any] = actions.dtype
        self._shape = actions.shape
        self._limits = _representable_limits(shield, actions)
        self.read = OutputReader(output, spaces[0])
        self._start = start if callable(start) else check_choice("start", start, STARTS)
        self._on_unsafe = check_choice("on_unsafe", on_unsafe, ("recover", "raise", "truncate"))
        self.penalty = check_number("penalty", penalty, zero=True)
        self.guard, self._model = EpisodeGuard(filter_of(shield)), filter_of(shield).predictor
        self._broken_by, self._p = self._model.scaling.y_limits.broken_by, self._model.scaling.p
        self.scaling, self._running = self._model.scaling, False
        self._interventions = self._violations = 0
        self._wish: list[float] = []
        self._proposed = self.last_applied = np.zeros(actions.shape, actions.dtype)
        self._outcome = (False, 1.0, False, 0.0)
        self.must_end = False

    def _output(self, obs: Any, info: Info) -> list[float]:
        y: list[float] = self.read(obs, info).tolist()
        if len(y) != self._p:
            raise DataError(
                f"the env's output has shape ({len(y)},), but the shield was fitted for {self._p} "
                "output(s); pass the same output= as when the log was collected"
            )
        return y

    def begin(self, obs: Any, info: Info) -> Info:
        """Start an episode from the env's reset, and return the keys to add to its info."""
        self._running, guard = False, self.guard
        y = self._output(obs, info)
        if callable(self._start):
            guard.restart(self._given_history(*self._start(obs, info)))
        else:
            guard.start(np.array(y), at_rest=self._start == "rest")
        guard.observe(y)
        self._running, self._interventions, self._violations = True, 0, 0
        certified = guard.h >= 0 and not guard.doubt and not self._broken_by(y)
        return {"shield_h": guard.h, "shield_certified": certified}

    def _given_history(self, u_past: ArrayLike, y_past: ArrayLike) -> Array:
        model, parts = self._model, []
        for name, past, size in (("u_past", u_past, model.scaling.m), ("y_past", y_past, self._p)):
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
        return scaled_states(model, np.concatenate(parts))[0][:, 0]

    def act(self, action: Any) -> NDArray[Any]:
        """Return the checked action. The vector wrapper does the same for all envs at once."""
        verdict = self.guard.decide(self.propose(action))
        self.check(verdict)
        return self.apply(verdict)

    def propose(self, action: Any) -> list[float]:
        """Check the agent's action, and return it scaled for the filter."""
        if not self._running:
            raise gym.error.ResetNeeded("call reset before step: the shield has no history yet")
        if type(action) is _ndarray and action.dtype == self._dtype and action.shape == self._shape:
            self._proposed = action.copy()
        else:
            values = as_vector("the action", action, len(self._limits))
            largest = np.finfo(self._dtype).max
            values = np.where(np.isfinite(values), np.clip(values, -largest, largest), values)
            self._proposed = values.astype(self._dtype).reshape(self._shape)
        self._wish = self._proposed.ravel().tolist()
        return self.guard.scaled(self._wish)

    def check(self, verdict: Verdict) -> None:
        """Act on `on_unsafe` for a verdict outside the safe set. A made-up history is no ground."""
        guard = self.guard
        warming_up = guard.warming_up > 0
        self.must_end = verdict[1] < 0 and not warming_up and self._on_unsafe != "recover"
        if self.must_end and self._on_unsafe == "raise":
            raise UnsafeStateError(
                f"the plant is outside the safe set (h = {verdict[1]:.3g}) and was not stepped; "
                "reset the env, or use on_unsafe='recover'"
            )

    def apply(self, verdict: Verdict) -> NDArray[Any]:
        """Return a fresh copy of the action that the env is to receive."""
        decay, certified = self.guard.accept(verdict)
        wish, changed, correction = self._wish, False, 0.0
        u = self.guard.applied() if verdict[0] else wish
        for index, (low, high) in enumerate(self._limits):
            if not low <= u[index] <= high:
                u = u.copy()
                u[index] = low if u[index] < low else high
        if u is wish:
            self.last_applied = self._proposed.copy()
        else:
            applied = _array(u, self._dtype)
            correction = math.dist(applied.tolist(), wish)
            self.last_applied, changed = applied.reshape(self._shape), correction > 0
        self._outcome = (changed, decay, certified, correction)
        return self.last_applied.copy()

    def report(self, obs: Any, info: Info) -> Info:
        """Take the env's answer, and return its info with the shield's keys.

        The new reading is known by now, so a step that ends in a surprise is not certified.
        """
        guard, (changed, _, certified, _) = self.guard, self._outcome
        self._running = False
        y = self._output(obs, info)
        guard.observe(y)
        self._running, broken = True, self._broken_by(y)
        self._interventions += changed
        self._violations += broken
        return self._keys(info, broken, certified and not (broken or guard.doubt))

    def idle_report(self, info: Info) -> Info:
        """Return the info of a reset with all the keys of a step, for a step that only resets."""
        self._outcome = (False, self.guard.filter.settings.lambda_min, False, 0.0)
        return self._keys(info, False, info["shield_certified"])

    def _keys(self, info: Info, broken: bool, certified: bool) -> Info:
        guard, (changed, decay, _, correction) = self.guard, self._outcome
        return {
            "cost": 1.0 if broken else 0.0,
            **info,
            "shield_h": guard.h,
            "shield_h_output": guard.h_output,
            "shield_lambda": decay,
            "shield_intervened": changed,
            "shield_correction": correction,
            "shield_proposed": self._proposed,
            "shield_applied": self.last_applied,
            "shield_certified": certified,
            "shield_interventions": self._interventions,
            "shield_violations": self._violations,
        }
