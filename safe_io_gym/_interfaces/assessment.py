"""How often a shield failed on the plant, and what follows from that."""

import math
import textwrap
from dataclasses import dataclass, field, fields

from scipy.special import betaincinv

from safe_io_gym._base.saved import Saved
from safe_io_gym._data.dataset import Dataset

CONFIDENCE = 0.95


def upper_bound(failures: int, episodes: int, confidence: float = CONFIDENCE) -> float:
    """Return Clopper and Pearson's exact one-sided bound on the chance of a failure."""
    if failures == episodes:
        return 1.0
    return float(betaincinv(failures + 1, episodes - failures, confidence))


def percent(share: float) -> str:
    """Return a share to three digits, rounded up, so that a bound still holds."""
    unit = 10.0 ** (math.floor(math.log10(100 * share)) - 2) if share else 1.0
    return f"{math.ceil(round(100 * share / unit, 6)) * unit:.3g} %"


@dataclass(frozen=True, eq=False, kw_only=True)
class Assessment:
    """What `assess` measured. `str()` gives a short report.

    Attributes:
        episodes: How many were run, each with a new guard.
        failures: How many of them broke a limit.
        bound: With 95 % confidence, the chance that such an episode fails is at most this.
        intervention_rate: The share of steps on which the action was changed.
        uncertified_rate: The share of steps that were not certified.
        data: The log of the episodes, for `Shield.refit`. It is not saved with a shield.
    """

    episodes: int
    failures: int
    bound: float
    intervention_rate: float
    uncertified_rate: float
    data: Dataset | None = field(default=None, repr=False)
    agent: str = field(repr=False)  # in words
    max_steps: int = field(repr=False)
    broken: dict[str, int] = field(repr=False)  # the failures by the name of their limit
    bad_starts: int = field(repr=False)  # failed episodes that were never inside the safe set
    terminated: int = field(repr=False)  # episodes that the env ended within the limits
    risk: float = field(repr=False)  # these three are the shield's
    caution: float = field(repr=False)
    fingerprint: str = field(repr=False)

    def saved(self) -> Saved:
        """Return the `assessment` of a shield file."""
        return {x.name: getattr(self, x.name) for x in fields(self) if x.name != "data"}

    @classmethod
    def restored(cls, part: Saved) -> "Assessment":
        """Read what `saved` gave."""
        kinds = {x.name: x.type for x in fields(cls) if x.name != "data"}
        return cls(**{key: kind(part[key]) for key, kind in kinds.items()})  # type: ignore[operator]

    def _next_step(self) -> str:
        if self.bound <= self.risk:
            return "To save this with the shield, use shield.with_assessment."
        if not self.failures:
            needed = math.ceil(math.log(1 - CONFIDENCE) / math.log(1 - self.risk))
            return (
                f"To show the risk takes {needed:,} episodes without a failure; assess that many."
            )
        if 2 * self.bad_starts > self.failures:
            return (
                f"{self.bad_starts:,} of the failed episodes were never inside the safe set; start "
                "further from the limits, or refit on a log of such starts."
            )
        if self.caution >= 1:
            return "Caution is full and cannot help; refit on the log with this one's data added."
        return (
            "Refit on the log with this one's data added, or raise the caution. Then assess on new "
            "episodes: a count that chose a shield, or is repeated until it passes, bounds nothing."
        )

    def findings(self) -> list[str]:
        """Return the report's paragraphs, but for its advice."""
        broken = ", ".join(f"{name} in {count:,}" for name, count in self.broken.items())
        ended = (
            f" The env itself ended {self.terminated:,} episodes within the limits; those do not "
            "count as failures."
        )
        return [
            f"{self.failures:,} of {self.episodes:,} episodes failed{broken and f': {broken}'}.",
            f"With {100 * CONFIDENCE:g} % confidence, at most {percent(self.bound)} of such "
            f"episodes fail, which is {'within' if self.bound <= self.risk else 'above'} the "
            f"shield's risk of {100 * self.risk:g} %.",
            f"That holds for {self.agent}, this env's starts, up to {self.max_steps:,} steps and a "
            f"caution of {self.caution:.3g}, and for no others.{ended * bool(self.terminated)}",
            f"The shield changed {100 * self.intervention_rate:.1f} % of the actions, and left "
            f"{100 * self.uncertified_rate:.1f} % of the steps uncertified.",
        ]

    def __str__(self) -> str:
        texts = (text.replace(" %", "\xa0%") for text in [*self.findings(), self._next_step()])
        return "\n".join(textwrap.fill(text, 100) for text in texts).replace("\xa0", " ")
