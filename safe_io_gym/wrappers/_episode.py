"""One env's episodes under a shield."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from safe_io_gym._base.arrays import Mask
from safe_io_gym._filters.episode_guard import EpisodeGuard
from safe_io_gym._filters.guards import DOUBT, H_OUTPUT, NEXT_H, WARMING_UP, H
from safe_io_gym.wrappers._setup import Mount, WrapperOptions, outside_error
from safe_io_gym.wrappers._vector_info import Info


class Episode:
    """After `begin`, a step is `act`, the env's step, and then `report`."""

    def __init__(self, mount: Mount, options: WrapperOptions) -> None:
        self.mount, self._options, self._codec = mount, options, options.codec
        self._guard, self._broken_by = EpisodeGuard(mount.filter), mount.scaling.y_limits.broken_by
        self._limits = list(zip(mount.low.tolist(), mount.high.tolist(), strict=True))
        self._running = self.must_end = False
        self._interventions = self._violations = 0
        self._proposed = self.applied = np.zeros(self._codec.size, self._codec.carrier)
        self.reading: NDArray[Any] = np.zeros(mount.scaling.p)
        self._outcome = (False, mount.filter.settings.lambda_min, False, 0.0)
        self._permitted: Mask | None = None

    def _read(self, obs: Any, info: Info) -> NDArray[Any]:
        self._running, y = False, self._options.read(obs, info)
        if len(y) != len(self.reading):
            self.mount.check_outputs(len(y))
        self._running, self.reading = True, y
        return y

    def begin(self, obs: Any, info: Info) -> Info:
        """Start an episode from the env's reset, and return the keys to add to its info."""
        y, guard, start = self._read(obs, info), self._guard, self._options.start
        self._running = False
        if callable(start):
            guard.restart(self.mount.given_history(*start(obs, info)))
        else:
            guard.start(y, at_rest=start == "rest")
        guard.observe(y)
        self._running, self._interventions, self._violations = True, 0, 0
        h, doubt = guard.state.item(H), guard.state.item(DOUBT)
        return {
            "shield_h": h,
            "shield_certified": h >= 0 and not doubt and not self._broken_by(y.tolist()),
        }

    def mask(self, own: ArrayLike | None) -> Mask:
        """Return the actions that would pass unchanged, among those of the env's own mask."""
        self._permitted = self.mount.permitted(own)
        return self.mount.action_mask(self._guard.passing(self._permitted))

    def act(self, action: Any) -> Any:
        """Return the checked action, which is the env's to keep."""
        if not self._running:
            raise gym.error.ResetNeeded("call reset before step: the shield has no history yet")
        guard, proposed = self._guard, self._codec.input(action)
        guard.decide(proposed, self._permitted)
        if self._options.on_unsafe != "recover":  # a made-up history is no ground for that
            self.must_end = guard.state.item(NEXT_H) < 0 and not guard.state.item(WARMING_UP)
            if self.must_end and self._options.on_unsafe == "raise":
                raise outside_error(guard.state.item(NEXT_H))
        u, _, decay, _, certified = guard.accept(proposed)
        wish, values, correction = proposed.tolist(), u.tolist(), 0.0
        for index, (low, high) in enumerate(self._limits):
            values[index] = min(max(values[index], low), high)
        self._proposed = self.applied = proposed
        if values != wish:
            self.applied = np.array(values, proposed.dtype)
            correction = math.dist(self.applied.tolist(), wish)
        self._outcome = (correction > 0, decay, certified, correction)
        return self._codec.action(self.applied)

    def report(self, obs: Any, info: Info) -> Info:
        """Take the env's answer, and return its info with the shield's keys.

        The new reading is known by now, so a step that ends in a surprise is not certified.
        """
        y, (changed, _, certified, _) = self._read(obs, info), self._outcome
        self._guard.observe(y)
        broken = self._broken_by(y.tolist())
        self._interventions += changed
        self._violations += broken
        return self._keys(info, broken, certified and not (broken or self._guard.state.item(DOUBT)))

    def idle_report(self, info: Info) -> Info:
        """Return the info of a reset with all the keys of a step, for a step that only resets."""
        self._outcome = (False, self.mount.filter.settings.lambda_min, False, 0.0)
        self._proposed = self.applied
        return self._keys(info, False, info["shield_certified"])

    def _keys(self, info: Info, broken: bool, certified: bool) -> Info:
        state, (changed, decay, _, correction) = self._guard.state, self._outcome
        return {
            "cost": 1.0 if broken else 0.0,
            **info,
            "shield_h": state.item(H),
            "shield_h_output": state.item(H_OUTPUT),
            "shield_lambda": decay,
            "shield_intervened": changed,
            "shield_correction": correction,
            "shield_proposed": self._codec.action(self._proposed),
            "shield_applied": self._codec.action(self.applied),
            "shield_certified": certified,
            "shield_interventions": self._interventions,
            "shield_violations": self._violations,
        }
