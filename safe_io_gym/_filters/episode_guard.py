"""One episode under a filter: `Guards` for a single row, through the kernel where there is one."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from safe_io_gym._base.arrays import Array, Mask, as_vector
from safe_io_gym._filters.decision import Decision, single
from safe_io_gym._filters.guards import CHANGED, DOUBT, SURPRISE, WARMING_UP, Guards, H, bad_action
from safe_io_gym._filters.interface import Filter
from safe_io_gym._filters.kernel.constants import HUGE

_ALL = slice(None)


class EpisodeGuard:
    """Its methods are those of `Guards`, on flat arrays of floats. `state` is its row."""

    def __init__(self, core: Filter) -> None:
        self.__setstate__(Guards(core, 1))

    def __getstate__(self) -> Guards:
        return self._guards

    def __setstate__(self, guards: Guards) -> None:
        self._guards, self.filter, self.state = guards, guards.filter, guards.state[0]
        self._kernel, model = guards.filter.kernel, guards.filter.predictor
        self._units = list(
            zip(model.scaling.centre.tolist(), model.scaling.scale.tolist(), strict=True)
        )
        self._n, self._slot, self._space = model.n, model.u_slot, None

    def restart(self, xi: Array) -> None:
        """See `Guards.restart`."""
        self._space = None
        self._guards.restart(_ALL, xi[None])

    def start(self, y: NDArray[Any], *, at_rest: bool) -> None:
        """See `Guards.start`."""
        self._space = None
        if self._kernel is None or self.filter.needs_solver:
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
        if self._kernel is None:
            self._guards.decide(
                _ALL, u[None].astype(float), None if permitted is None else permitted[None]
            )
        elif not self._kernel.decide(self.state, u, permitted):
            self._solve(u)

    def _solve(self, u: NDArray[Any]) -> None:
        """Decide where the kernel could not. This is `Guards.decide`, without its arrays."""
        values, state = u.tolist(), self.state
        if not all(map(math.isfinite, values)):
            raise bad_action(u)
        wish = [
            min(max((x - a) / b, -HUGE), HUGE)
            for x, (a, b) in zip(values, self._units, strict=False)
        ]
        if self._space is None:
            self._space = self._guards.workspaces(_ALL)[0]
        xi = state[: self._n]
        verdict = self.filter.decide(xi, np.array(wish), state.item(H), self._space)
        state[CHANGED:] = (xi[self._slot].tolist() != wish, *verdict)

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
        if decision is None:
            scaling = self.filter.predictor.scaling
            action = np.ascontiguousarray(as_vector("the action", u, scaling.m))
            reading = np.ascontiguousarray(as_vector("the output", y, scaling.p))
            if not np.isfinite(action).all():
                raise bad_action(action)
            self.observe(reading)
            self.decide(action)
            return self.accept(action)
        if surprised := self.state.item(SURPRISE) >= 0:
            self._guards.warn_of_surprise(self.state)
        if not decision:
            self._solve(action := np.asarray(u).ravel())
            return self.accept(action)
        if not (surprised or self.state[WARMING_UP]):
            self._guards.warn_of_place(self.state)
        return decision
