"""What a fit gives: a filter, and what it remembers of its log so that it can be described."""

from dataclasses import dataclass
from typing import NamedTuple

from safe_io_gym._base.arrays import Array, Indices
from safe_io_gym._base.saved import Saved, plain, saved_array
from safe_io_gym._data.windows import past_windows
from safe_io_gym._interfaces.filter import Filter
from safe_io_gym._interfaces.predictor import Predictor

_EXCERPT = 300  # windows kept for a plot


def _given(record: object) -> Saved:
    return plain(**{key: x for key, x in vars(record).items() if x is not None})


@dataclass(frozen=True)
class Audit:
    """What a shield was put through before `fit` returned it.

    Attributes:
        replayed: The windows of the log that were replayed.
        contradicted: Those that it would have certified wrongly.
        rivals: The predictors that stood in for the plant, against a hostile agent.
        rehearsed: The steps of that rehearsal.
        peak: The furthest that an output got in it, where 1 is on a limit.
        share: The share of the logged states inside the limits that a backup shield can certify.
    """

    replayed: int
    contradicted: int
    rivals: int
    rehearsed: int
    peak: float
    share: float | None = None

    @classmethod
    def restored(cls, part: Saved) -> "Audit":
        """Read the `audit` of a shield file."""
        return cls(
            int(part["replayed"]),
            int(part["contradicted"]),
            int(part["rivals"]),
            int(part["rehearsed"]),
            float(part["peak"]),
            float(part["share"]) if "share" in part else None,
        )


@dataclass(frozen=True, eq=False)
class Evidence:
    """Left-out errors per output and an excerpt of the log's outputs, in the user's units."""

    rows: int
    windows: int
    rms: Array
    worst: Array
    measured: Array
    predicted: Array
    audit: Audit | None = None  # files of the first release have none
    hint: str | None = None  # what might give a better shield
    options: Saved | None = None  # those that the user chose, for a refit

    def saved(self) -> Saved:
        """Return the `evidence` of a shield file."""
        return _given(self) | ({"audit": _given(self.audit)} if self.audit else {})

    @classmethod
    def restored(cls, part: Saved, p: int) -> "Evidence":
        """Read what `saved` gave."""
        return cls(
            int(part["rows"]),
            int(part["windows"]),
            saved_array(part, "rms", p),
            saved_array(part, "worst", p),
            saved_array(part, "measured", len(part["measured"]), p),
            saved_array(part, "predicted", len(part["measured"]), p),
            Audit.restored(part["audit"]) if "audit" in part else None,
            str(part["hint"]) if "hint" in part else None,
            dict(part["options"]) if "options" in part else None,
        )


def gather_evidence(
    predictor: Predictor, samples: Array, ends: Indices, rms: Array, worst: Array, audit: Audit
) -> Evidence:
    """Summarise the errors that were measured on the windows `ends` of a scaled log."""
    scaling = predictor.limits.scaling
    shown = ends[:_EXCERPT]
    predicted = predictor.predict(past_windows(samples, scaling.m, shown, predictor.t_ini))
    excerpt = (scaling.user_y(samples[shown, scaling.m :]), scaling.user_y(predicted))
    errors = (scaling.y_scale * rms, scaling.y_scale * worst)
    return Evidence(len(samples), len(ends), *errors, *excerpt, audit)


class Fitted(NamedTuple):
    """An audited filter, its evidence, and what the user is to be warned of."""

    filter: Filter
    evidence: Evidence
    doubts: list[str]  # of whether the log is good enough
    notices: tuple[str, ...] = ()  # of anything else
