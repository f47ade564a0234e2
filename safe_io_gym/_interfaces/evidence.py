"""What a fit gives: a filter, and what it remembers of its log so that it can be described."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from safe_io_gym._base.arrays import Array, Indices
from safe_io_gym._base.saved import Saved, plain, saved_array
from safe_io_gym._data.dataset import Source
from safe_io_gym._data.windows import past_windows
from safe_io_gym._interfaces.filter import Filter
from safe_io_gym._interfaces.predictor import Predictor

_PROFILED = 5_000  # windows, spread over the log
_BANDS = 10  # of each output's level
_QUARTILES = np.linspace(0, 1, 5)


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


def _rounded(values: Array, size: Array) -> Array:
    """Round each output, on the last axis, to a thousandth of its `size`."""
    decimals = 3 - np.floor(np.log10(np.where(size > 0, size, 1.0)))
    columns = [values[..., i].round(int(x)) for i, x in enumerate(decimals)]
    return np.stack(columns, axis=-1)


def profile(measured: Array, predicted: Array) -> tuple[Array, Array]:
    """Return each output's deciles, and its errors' quartiles between each two of those.

    These hold no row of the log, and nothing of the order of its rows.
    """
    levels = np.quantile(measured, np.linspace(0, 1, _BANDS + 1), axis=0, method="nearest")
    errors = np.take_along_axis(measured - predicted, measured.argsort(axis=0), axis=0)
    bands = np.array_split(np.repeat(errors, 1 + _BANDS // len(errors), axis=0), _BANDS)
    quartiles = np.array([np.quantile(band, _QUARTILES, axis=0) for band in bands])
    return _rounded(levels, np.ptp(levels, axis=0)), _rounded(quartiles, np.abs(errors).max(axis=0))


@dataclass(frozen=True, eq=False)
class Evidence:
    """Summaries of a log and of the errors on it, for each output and in the user's units."""

    rows: int
    windows: int
    rms: Array  # of left-out errors, as is `worst`
    worst: Array
    levels: Array  # these two are the `profile`
    quartiles: Array
    audit: Audit | None = None  # files of the first release have none
    hint: str | None = None  # what might give a better shield
    options: Saved | None = None  # those that the user chose, for a refit
    warnings: tuple[str, ...] = ()  # that the fit gave
    source: Source = field(default_factory=Source)
    learned: str | None = None  # how a limit that was learned from failures did
    excerpt: Saved | None = None  # rows of the log, which files before version 4 hold

    def saved(self) -> Saved:
        """Return the `evidence` of a shield file."""
        audit = {"audit": _given(self.audit)} if self.audit else {}
        return (
            _given(self)
            | audit
            | {"warnings": list(self.warnings), "source": self.source._asdict()}
        )

    @classmethod
    def restored(cls, part: Saved, p: int) -> "Evidence":
        """Read what `saved` gave."""
        return cls(
            int(part["rows"]),
            int(part["windows"]),
            saved_array(part, "rms", p),
            saved_array(part, "worst", p),
            saved_array(part, "levels", _BANDS + 1, p),
            saved_array(part, "quartiles", _BANDS, len(_QUARTILES), p),
            Audit.restored(part["audit"]) if "audit" in part else None,
            str(part["hint"]) if "hint" in part else None,
            dict(part["options"]) if "options" in part else None,
            tuple(map(str, part["warnings"])),
            Source.restored(part["source"]),
            str(part["learned"]) if "learned" in part else None,
            part.get("excerpt"),
        )


def gather_evidence(
    predictor: Predictor, samples: Array, ends: Indices, rms: Array, worst: Array, audit: Audit
) -> Evidence:
    """Summarise the errors that were measured on the windows `ends` of a scaled log."""
    scaling = predictor.limits.scaling
    shown = ends[:: 1 + len(ends) // _PROFILED]
    predicted = predictor.predict(past_windows(samples, scaling.m, shown, predictor.t_ini))
    summary = profile(scaling.user_y(samples[shown, scaling.m :]), scaling.user_y(predicted))
    errors = (scaling.y_scale * rms, scaling.y_scale * worst)
    return Evidence(len(samples), len(ends), *errors, *summary, audit)


class Fitted(NamedTuple):
    """An audited filter, its evidence, and what the user is to be warned of."""

    filter: Filter
    evidence: Evidence
    doubts: list[str]  # of whether the log is good enough
    notices: tuple[str, ...] = ()  # of anything else
