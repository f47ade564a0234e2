"""One episode under a filter: `Guards` for a single row, through the kernel where there is one."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from safe_io_gym._base.arrays import Array, Mask, as_vector
from safe_io_gym._filters.decision import Decision, single
from safe_io_gym._filters.guards import DOUBT, SURPRISE, WARMING_UP, Guards, bad_action
from safe_io_gym._filters.interface import Filter
from safe_io_gym._filters.kernel.constants import SOLVER

_ALL = slice(None)


class EpisodeGuard:
    """Its methods are those of `Guards`, on flat arrays of floats. `state` is its row."""

    def __init__(self, core: Filter) -> None:
        self.__setstate__(Guards(core, 1))

    def __getstate__(self) -> Guards:
        return self._guards

    def __setstate__(self, guards: Guards) -> None:
        self._guards, self.filter, self.state = guards, guards.filter, guards.state[0]
        self._kernel = guards.filter.kernel
        self._needs_solver = guards.filter.constants.sizes["method"] == SOLVER

    def restart(self, xi: Array) -> None:
        """See `Guards.restart`."""
        self._guards.restart(_ALL, xi[None])

    def start(self, y: NDArray[Any], *, at_rest: bool) -> None:
        """See `Guards.start`."""
        if self._kernel is None or self._needs_solver:
            self._guards.start(_ALL, y[None].astype(float), at_rest=at_rest)
        else:
            self._kernel.start(self.state, y, at_rest)
            self._guards.forget(_ALL)

    def observe(self, y: NDArray[Any]) -> None:
        """See `Guards.observe`."""
        if self._kernel is None:
            self._guards.observe(_ALL, y[None].astype(float))
        elif self._kernel.observe(self.state, y):
            self._guards.warn_of_surprise(self.state)

    def decide(self, u: NDArray[Any], permitted: Mask | None = None) -> None:
        """See `Guards.decide`."""
        if self._kernel is None or not self._kernel.decide(self.state, u, permitted):
            self._guards.decide(
                _ALL, u[None].astype(float), None if permitted is None else permitted[None]
            )

    def passing(self, permitted: Mask | None) -> Mask:
        """See `Guards.passing`."""
        return np.asarray(
            self._guards.passing(_ALL, None if permitted is None else permitted[None])[0]
        )

    def accept(self, u: NDArray[Any]) -> Decision:
        """See `Guards.accept`."""
        if self._kernel is None:
            return single(self._guards.accept(_ALL, u[None].astype(float)))
        doubt = self.state.item(DOUBT)
        decision = self._kernel.accept(self.state, u)
        if not (decision.certified or doubt):
            self._guards.warn_of_place(self.state)
        return decision

    def step(self, u: ArrayLike, y: ArrayLike) -> Decision:
        """Observe, decide and accept. Bad arguments change nothing."""
        decision = self._kernel.step(self.state, u, y) if self._kernel else None
        if decision and decision[4]:
            return decision
        if decision is not None and self.state[SURPRISE] >= 0:
            self._guards.warn_of_surprise(self.state)
        if decision:
            if self.state[SURPRISE] < 0 and not self.state[WARMING_UP]:
                self._guards.warn_of_place(self.state)
            return decision
        scaling = self.filter.predictor.scaling
        action = np.ascontiguousarray(as_vector("the action", u, scaling.m))
        if decision is None:
            reading = np.ascontiguousarray(as_vector("the output", y, scaling.p))
            if not np.isfinite(action).all():
                raise bad_action(action)
            self.observe(reading)
        self.decide(action)
        return self.accept(action)
