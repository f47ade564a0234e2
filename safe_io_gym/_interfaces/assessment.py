"""How often a shield failed on the plant, and what follows from that."""

import math
import textwrap
from dataclasses import dataclass, field
from typing import NamedTuple

from scipy.special import betaincinv

from safe_io_gym._base.saved import Saved
from safe_io_gym._data.dataset import Dataset
from safe_io_gym._interfaces.caution import FULL

CONFIDENCE = 0.95

_FIGURES: dict[str, type] = {
    "episodes": int,
    "failures": int,
    "bound": float,
    "intervention_rate": float,
    "uncertified_rate": float,
}


def upper_bound(failures: int, episodes: int, confidence: float = CONFIDENCE) -> float:
    """Return Clopper and Pearson's exact one-sided bound on the chance of a failure."""
    if failures == episodes:
        return 1.0
    return float(betaincinv(failures + 1, episodes - failures, confidence))


def percent(share: float) -> str:
    """Return a share to three digits, rounded up, so that a bound still holds."""
    unit = 10.0 ** (math.floor(math.log10(100 * share)) - 2) if share else 1.0
    return f"{math.ceil(round(100 * share / unit, 6)) * unit:.3g} %"


class Details(NamedTuple):
    """What a report tells besides its figures."""

    agent: str  # in words
    max_steps: int
    broken: dict[str, int]  # the failures, by the name of their limit
    bad_starts: int  # failed episodes that were never inside the safe set
    terminated: int  # episodes that the env ended within the limits
    risk: float  # these three are the shield's
    caution: float
    fingerprint: str


@dataclass(frozen=True, eq=False)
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
    data: Dataset | None = field(repr=False)
    _details: Details = field(repr=False)

    def __str__(self) -> str:
        texts = (text.replace(" %", "\xa0%") for text in [*findings(self), _advice(self)])
        return "\n".join(textwrap.fill(text, 100) for text in texts).replace("\xa0", " ")


def details_of(assessment: Assessment) -> Details:
    """Return what was assessed, and how it failed."""
    return assessment._details


def saved_assessment(assessment: Assessment) -> Saved:
    """Return the `assessment` of a shield file."""
    return {key: getattr(assessment, key) for key in _FIGURES} | details_of(assessment)._asdict()


def restored_assessment(part: Saved) -> Assessment:
    """Read what `saved_assessment` gave."""
    details = Details._make(kind(part[key]) for key, kind in Details.__annotations__.items())
    figures = {key: kind(part[key]) for key, kind in _FIGURES.items()}
    return Assessment(**figures, data=None, _details=details)


def findings(result: Assessment) -> list[str]:
    """Return the report's paragraphs, but for its advice."""
    details = details_of(result)
    broken = ", ".join(f"{name} in {count:,}" for name, count in details.broken.items())
    ended = (
        f" The env itself ended {details.terminated:,} episodes within the limits; those do not "
        "count as failures, unless unsafe='terminated'."
    )
    return [
        f"{result.failures:,} of {result.episodes:,} episodes failed{broken and f': {broken}'}.",
        f"With {100 * CONFIDENCE:g} % confidence, at most {percent(result.bound)} of such episodes "
        f"fail, which is {'within' if result.bound <= details.risk else 'above'} the shield's risk "
        f"of {100 * details.risk:g} %.",
        f"That holds for {details.agent}, this env's starts, up to {details.max_steps:,} steps and "
        f"a caution of {details.caution:.3g}, and for no others.{ended * bool(details.terminated)}",
        f"The shield changed {100 * result.intervention_rate:.1f} % of the actions, and left "
        f"{100 * result.uncertified_rate:.1f} % of the steps uncertified.",
    ]


def _advice(result: Assessment) -> str:
    details = details_of(result)
    if result.bound <= details.risk:
        return "shield.with_assessment, or -o on the command line, saves this with the shield."
    if not result.failures:
        needed = math.ceil(math.log(1 - CONFIDENCE) / math.log(1 - details.risk))
        return f"To show the risk takes {needed:,} episodes without a failure; assess that many."
    if 2 * details.bad_starts > result.failures:
        return (
            f"{details.bad_starts:,} of the failed episodes were never inside the safe set; start "
            "further from the limits, or refit on a log of such starts."
        )
    if details.caution >= FULL:
        return "Caution is full and cannot help; refit on the log with this one's data added."
    return (
        "Refit on the log with this one's data added, or raise the caution. Then assess on new "
        "episodes: a count that chose a shield, or is repeated until it passes, bounds nothing."
    )
