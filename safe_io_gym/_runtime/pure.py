"""A guard's steps as pure functions of a batch, for one kind of array."""

from functools import partial
from typing import Any, NamedTuple

from safe_io_gym._base.library import Library
from safe_io_gym._interfaces.caution import LONGEST_EPISODE
from safe_io_gym._interfaces.filter import Filter
from safe_io_gym._runtime import rules
from safe_io_gym._runtime.decision import Decision
from safe_io_gym._runtime.rules import State


class _Restart(NamedTuple):
    state: State
    y: Any


class PureGuard:
    """`start`, `step` and `restart` raise nothing, as a device could not."""

    def __init__(self, filter: Filter, library: Library) -> None:
        self.library = library
        self._decider = filter.on(library)
        self.m, self.p = self._decider.window.m, self._decider.window.p
        self.start = {
            x: library.compiled(partial(rules.start, self._decider, at_rest=x))
            for x in (False, True)
        }
        self.restart = {x: library.compiled(partial(self._restart, x)) for x in (False, True)}
        self.step = library.compiled(self._step)

    def _step(self, state: State, u: Any, y: Any) -> tuple[State, Decision]:
        """An action that is not finite counts as the central input, and is uncertified."""
        decider = self._decider
        library = self.library
        xp = library.xp
        is_finite = xp.all(xp.isfinite(u), axis=-1)
        u = library.pick(is_finite, u, decider.window.user_inputs(xp.zeros_like(u)))
        state = rules.observe(decider, state, y)
        state = rules.conclude(decider, state, state.age >= LONGEST_EPISODE, False)
        state, decision = rules.decide(decider, state, u)
        return state, decision._replace(
            u=decider.window.within_limits(decision.u),
            intervened=decision.intervened | ~is_finite,
            certified=decision.certified & is_finite,
        )

    def _restart(self, at_rest: bool, state: State, y: Any, where: Any, failed: Any) -> State:
        def begin(part: _Restart) -> _Restart:
            new = rules.start(self._decider, part.y, part.state.caution, at_rest=at_rest)
            return _Restart(new, part.y)

        state = rules.conclude(self._decider, state, where, failed)
        return self.library.only_where(where, begin, _Restart(state, y)).state
