"""What a shield remembers of its log, so that it can be described later."""

from dataclasses import asdict, dataclass, fields

from safe_io_gym._base.arrays import Array, Indices
from safe_io_gym._base.saved import Saved, plain, saved_array
from safe_io_gym._predictors.hankel import past_windows
from safe_io_gym._predictors.interface import Predictor

_EXCERPT = 300  # windows kept for a plot


@dataclass(frozen=True)
class Audit:
    """What a shield was put through before `fit` returned it.

    Attributes:
        replayed: The windows of the log that were replayed.
        contradicted: Those in the safe set whose next reading was past the bound.
        rivals: The other predictors that a hostile agent was rehearsed on.
        rehearsed: The steps of that rehearsal.
        peak: The furthest that an output got in it, where 1 is on a limit.
    """

    replayed: int
    contradicted: int
    rivals: int
    rehearsed: int
    peak: float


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
        values = plain(**{key: x for key, x in vars(self).items() if x is not None})
        return values | {"audit": asdict(self.audit)} if self.audit else values

    @classmethod
    def restored(cls, part: Saved, p: int) -> "Evidence":
        """Read what `saved` gave."""
        errors = (saved_array(part, key, p) for key in ("rms", "worst"))
        rows = len(part["measured"])
        excerpt = (saved_array(part, key, rows, p) for key in ("measured", "predicted"))
        (rms, worst), (measured, predicted), audit = errors, excerpt, None
        hint = str(part["hint"]) if "hint" in part else None
        options = dict(part["options"]) if "options" in part else None
        if "audit" in part:
            counts = (int(part["audit"][field.name]) for field in fields(Audit)[:-1])
            audit = Audit(*counts, float(part["audit"]["peak"]))  # type: ignore[call-arg]
        return cls(
            int(part["rows"]),
            int(part["windows"]),
            rms,
            worst,
            measured,
            predicted,
            audit,
            hint,
            options,
        )


def gather_evidence(
    predictor: Predictor, samples: Array, ends: Indices, rms: Array, worst: Array, audit: Audit
) -> Evidence:
    """Summarise the errors that were measured on the windows `ends` of a scaled log."""
    scaling, m, shown = predictor.scaling, predictor.scaling.m, ends[:_EXCERPT]
    centre, scale = scaling.centre[m:], scaling.scale[m:]
    predicted = predictor.predict(past_windows(samples, m, shown, predictor.t_ini))
    measured, predicted = (centre + scale * x for x in (samples[shown, m:], predicted))
    return Evidence(len(samples), len(ends), scale * rms, scale * worst, measured, predicted, audit)
