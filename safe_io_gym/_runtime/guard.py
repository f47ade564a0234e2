"""The public guard, for loops without Gymnasium."""

from __future__ import annotations  # so that help() shows short names

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from safe_io_gym._base.arrays import Array, as_vector, check_choice
from safe_io_gym._base.errors import DataError
from safe_io_gym._runtime import rules
from safe_io_gym._runtime import table as at
from safe_io_gym._runtime.decision import Decision
from safe_io_gym._runtime.explanation import Explanation
from safe_io_gym._runtime.guards import Guards
from safe_io_gym._runtime.numpy_backend import check_actions

HistoryLike = str | tuple[ArrayLike, ArrayLike]


class Guard:
    """Keeps one plant's history, and the caution that its episodes earn. See `Shield.start`."""

    def __init__(self, guards: Guards, y: ArrayLike, history: HistoryLike) -> None:
        self._guards = guards  # a batch of one
        self._model = guards.backend.filter.predictor
        self._limits = self._model.limits
        self.restart(y, history=history)

    def _first_reading(self, y: ArrayLike) -> Array:
        reading = as_vector("the output", y, self._limits.p)
        if not np.isfinite(reading).all():
            raise DataError(
                f"the first reading {reading} holds NaN or infinity; wait for a good one"
            )
        return reading[None]

    @property
    def caution(self) -> float:
        """The present caution. `shield.with_caution(guard.caution)` is the shield to save."""
        return self._guards.caution

    @property
    def history(self) -> Array:
        """The last `t_ini` applied inputs and then outputs, as `ObserveHistory` appends them."""
        centre, scale = self._model.state_units
        return np.asarray(centre + scale * self._guards.table[0, : self._model.n])

    def restart(self, y: ArrayLike, *, failed: bool = False, history: HistoryLike = "rest") -> None:
        """End the episode, update the caution, and begin the next, as `Shield.start` does.

        `failed` tells of a failure that the guard has not read, as after the episode's last step.
        """
        reading = self._first_reading(y)
        if isinstance(history, tuple | list) and len(history) == 2:
            xi = self._model.scaled_states([self._model.state_from(*history)])
            begin = partial(self._guards.resume, at.ONLY, xi)
        else:
            word = check_choice("history, unless (u_past, y_past),", history, ("rest", "warmup"))
            begin = partial(self._guards.start, at.ONLY, reading, at_rest=word == "rest")
        self._guards.conclude(at.ONLY, failed=bool(failed))
        begin()

    def step(self, u: ArrayLike, y: ArrayLike) -> Decision:
        """Take the proposal `u[t]` and the reading `y[t]`; return what to apply.

        The guard assumes that `Decision.u` is then applied. The first `y` is the one given to
        `Shield.start` or `restart`. A reading of NaN makes the step uncertified; a bad `u` raises
        `DataError` and leaves the guard as it was.
        """
        guards = self._guards
        if decision := guards.backend.step(guards.table, u, y, guards.solve_only):
            if not decision.certified:
                guards.warn_if_uncertified(at.ONLY)
            return decision
        action = as_vector("the action", u, self._limits.m)[None]
        reading = as_vector("the output", y, self._limits.p)[None]
        check_actions(action)
        guards.observe(at.ONLY, reading)
        guards.decide(at.ONLY, action)
        applied = guards.accept(at.ONLY, action)[0]
        h, _, decay, changed, reason = guards.table[0, at.H : at.VIOLATED].tolist()
        return Decision(applied, h, decay, changed > 0, reason == rules.CERTIFIED)

    def explain(self) -> Explanation:
        """Say which limit the last step was nearest to, and why it was not certified."""
        return self._guards.explain(0)
