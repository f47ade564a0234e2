"""When to refit during training: at a fixed period, or when the monitor asks for it."""

from collections.abc import Sequence

from safe_io_gym._base.arrays import check_count
from safe_io_gym._base.sizes import MAX_ROWS
from safe_io_gym._runtime.rules import WARMUP
from safe_io_gym._spaces.info import Info

_RUN = 10  # uncertified steps that raise the alarm, as one violation does
_TOLERATED = 0.05  # the share of uncertified steps that never adds up to an alarm
_FIRST_WAIT = 500  # steps from an alarm to the refit, which show the predictor the trouble


class Schedule:
    """With no period, a refit follows some steps after an alarm.

    That wait doubles with each refit, so that trouble which none cures costs ever less time. It
    halves after as long a calm.
    """

    def __init__(self, every: int | None, steps: int = 0) -> None:
        self.every = None if every is None else check_count("every", every, 1, MAX_ROWS)
        self._steps = steps
        self._trouble = 0.0
        self._wait = _FIRST_WAIT
        self._since = steps  # the step of the last alarm, refit or halving
        self._alarmed = False

    def is_due(self, infos: Sequence[Info]) -> bool:
        """Take the infos of some steps, and say whether to refit now."""
        self._steps += len(infos)
        if self.every:
            return self._steps % self.every < len(infos)
        for info in infos:
            troubled = info.get("shield_reason_code", 0) > WARMUP
            weight = _RUN if info.get("cost") else 1
            self._trouble = max(self._trouble + (weight if troubled else -_TOLERATED), 0.0)
        if self._trouble >= _RUN and not self._alarmed:
            self._alarmed = True
            self._since = self._steps
        if self._steps - self._since < self._wait:
            return False
        due = self._alarmed
        self._wait = 2 * self._wait if due else max(self._wait // 2, _FIRST_WAIT)
        self._since = self._steps
        self._trouble = 0.0
        self._alarmed = False
        return due
