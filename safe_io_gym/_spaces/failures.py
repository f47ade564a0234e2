"""An env's own signal of a failure."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.vector.utils import iterate

from safe_io_gym._base.arrays import Indices, Mask, check_choice
from safe_io_gym._base.errors import DataError
from safe_io_gym._spaces.host import Readings
from safe_io_gym._spaces.info import Info, info_of

UnsafeLike = str | Callable[[Any, Info, bool], object] | None

WORDS = ("terminated", "cost")


class FailureReader:
    """Reads that signal as the `unsafe` argument says. `word` is what a file can keep of it."""

    def __init__(self, unsafe: UnsafeLike) -> None:
        is_word = not (unsafe is None or callable(unsafe))
        self.word = check_choice("unsafe, unless a function,", unsafe, WORDS) if is_word else None
        self.is_given = unsafe is not None
        self._unsafe = unsafe

    def __call__(self, obs: Any, info: Info, terminated: bool) -> bool:
        """Say whether a step ended in a failure. A cost of NaN may hide one, so it counts."""
        if callable(self._unsafe):
            return bool(self._unsafe(obs, info, bool(terminated)))
        if self.word != "cost":
            return self.is_given and bool(terminated)
        if "cost" not in info:
            raise DataError(
                f'unsafe="cost" needs info["cost"] on every step, but info has {sorted(info)}; '
                "give a function f(obs, info, terminated) instead"
            )
        return not info["cost"] <= 0

    def rows(
        self, rows: Indices, seen: Readings, terminated: Mask, *, hidden: bool = False
    ) -> Mask:
        """Do that for some sub-envs. If their last readings are `hidden`, a failure may be too."""
        if self.word == "terminated" or not self.is_given:
            return terminated[rows] & (self.is_given or hidden)
        obs, infos, space = seen
        if self.word and "cost" in infos and ("_cost" not in infos or infos["_cost"][rows].all()):
            return ~(np.reshape(infos["cost"], len(terminated))[rows] <= 0)
        observations = obs if space is None else list(iterate(space, obs))
        return np.array(
            [self(observations[x], info_of(infos, x), terminated[x]) for x in rows], bool
        )
