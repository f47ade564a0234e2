"""The arguments that the single and the vector wrapper share, checked."""

from collections.abc import Callable
from os import PathLike
from typing import Any

import gymnasium as gym
from numpy.typing import ArrayLike

from safe_io_gym._base.arrays import check_choice
from safe_io_gym._base.errors import DataError
from safe_io_gym._shield import Shield, evidence_of, filter_of
from safe_io_gym._spaces.actions import ActionCodec
from safe_io_gym._spaces.failures import FailureReader, UnsafeLike
from safe_io_gym._spaces.info import Info
from safe_io_gym._spaces.outputs import OutputLike, OutputReader, remembered
from safe_io_gym.wrappers._penalty import Penalty

ShieldLike = Shield | str | PathLike[str]
StartLike = str | Callable[[Any, Info], tuple[ArrayLike, ArrayLike]]

DEFAULT_START = "rest"
DEFAULT_ON_UNSAFE = "recover"
STARTS = (DEFAULT_START, "warmup")


def as_shield(shield: ShieldLike) -> Shield:
    """Return the shield itself, or the one saved at a path."""
    if isinstance(shield, Shield):
        return shield
    if not isinstance(shield, str | PathLike):
        raise DataError(f"shield must be a Shield or the path of a saved one, got {shield!r:.80}")
    return Shield.load(shield)


class WrapperOptions:
    """`gives_masks` says whether the wrapper tells the agent which actions would pass."""

    def __init__(
        self,
        observation_space: gym.Space[Any],
        action_space: gym.Space[Any],
        shield: Shield,
        output: OutputLike,
        start: StartLike,
        on_unsafe: str,
        penalty: float | str,
        unsafe: UnsafeLike,
    ) -> None:
        self.codec = ActionCodec(action_space)
        if output is None:
            output = remembered(evidence_of(shield).source, observation_space)
        self.read = OutputReader(output, observation_space)
        self.failed = FailureReader(unsafe or evidence_of(shield).source.unsafe)
        if (
            filter_of(shield).predictor.limits.outputs.functions.learned
            and not self.failed.is_given
        ):
            raise DataError(
                "the shield's limit was learned from a signal that it cannot remember, so no "
                "failure would be counted; give that as unsafe="
            )
        self.start = start if callable(start) else check_choice("start", start, STARTS)
        self.on_unsafe = check_choice("on_unsafe", on_unsafe, ("recover", "raise", "truncate"))
        self.penalty = Penalty(penalty, self.codec.high - self.codec.low)
        self.gives_masks = isinstance(action_space, gym.spaces.Discrete)
