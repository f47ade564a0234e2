"""Judging a refit by the episodes that it runs on the plant."""

import math
from dataclasses import dataclass, field

from safe_io_gym._shield import Shield

_EPISODES = 20  # for which a refit is on probation
_LATEST = 4  # episodes, whose rate of failures counts if it is higher, as after a change of plant
_EXCESS = 2  # failures, beyond those that the old rate and its standard deviation explain


@dataclass(eq=False)
class Record:
    """A shield, and for each episode that it has begun whether that failed."""

    shield: Shield
    failed: list[bool] = field(default_factory=list)

    @property
    def rate(self) -> float:
        """The share of its latest episodes that failed."""
        parts = (self.failed[-_EPISODES:], self.failed[-_LATEST:])
        return max(sum(part) / len(part) for part in parts)


class Probation:
    """The shield in use, and those before it that may yet return."""

    def __init__(self, shield: Shield) -> None:
        self._records = [Record(shield)]
        self._running: dict[int, tuple[Record, int]] = {}  # each env's episode

    @property
    def shield(self) -> Shield:
        """The shield in use."""
        return self._records[-1].shield

    def replace(self, shield: Shield, *, for_good: bool) -> None:
        """Use another shield. Unless that is `for_good`, the old one may return."""
        self._records = [*([] if for_good else self._records), Record(shield)]

    def begin(self, env: int) -> None:
        """Note that an env has begun an episode, with the shield in use."""
        record = self._records[-1]
        self._running[env] = (record, len(record.failed))
        record.failed.append(False)
        while len(self._records) > 1 and len(self._since(0)) > _EPISODES:
            del self._records[0]

    def _since(self, place: int) -> list[bool]:
        return [x for record in self._records[place + 1 :] for x in record.failed]

    def fail(self, env: int) -> str | None:
        """Note that an env's episode has failed. If an older shield returns for that, say why."""
        record, episode = self._running[env]
        if record.failed[episode]:
            return None
        record.failed[episode] = True
        for place, old in reversed(list(enumerate(self._records[:-1]))):
            since = self._since(place)
            expected = len(since) * old.rate if old.failed else math.inf
            if sum(since) >= expected + math.sqrt(expected) + _EXCESS:
                del self._records[place + 1 :]
                return (
                    f"the old shield returns, as {sum(since)} of {len(since)} episodes failed "
                    f"behind its refit, against {old.rate:.0%} behind itself"
                )
        return None
