"""An env's own signal of a failure."""

from collections.abc import Callable
from typing import Any

from safe_io_gym._base.arrays import check_choice
from safe_io_gym._base.errors import DataError
from safe_io_gym._spaces.info import Info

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
