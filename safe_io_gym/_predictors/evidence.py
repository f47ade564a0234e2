"""What a shield remembers of its log, so that it can be described later."""

from dataclasses import dataclass

from safe_io_gym._base.arrays import Array, Indices
from safe_io_gym._base.saved import Saved, plain, saved_array
from safe_io_gym._predictors.hankel import past_windows
from safe_io_gym._predictors.interface import Predictor

_EXCERPT = 300  # windows kept for a plot


@dataclass(frozen=True, eq=False)
class Evidence:
    """Left-out errors per output and an excerpt of the log's outputs, in the user's units."""

    rows: int
    windows: int
    rms: Array
    worst: Array
    measured: Array
    predicted: Array

    def saved(self) -> Saved:
        """Return the `evidence` of a shield file."""
        return plain(**vars(self))

    @classmethod
    def restored(cls, part: Saved, p: int) -> "Evidence":
        """Read what `saved` gave."""
        errors = (saved_array(part, key, p) for key in ("rms", "worst"))
        rows = len(part["measured"])
        excerpt = (saved_array(part, key, rows, p) for key in ("measured", "predicted"))
        return cls(int(part["rows"]), int(part["windows"]), *errors, *excerpt)


def gather_evidence(
    predictor: Predictor, samples: Array, ends: Indices, rms: Array, worst: Array
) -> Evidence:
    """Summarise the errors that were measured on the windows `ends` of a scaled log."""
    scaling, m, shown = predictor.scaling, predictor.scaling.m, ends[:_EXCERPT]
    centre, scale = scaling.centre[m:], scaling.scale[m:]
    predicted = predictor.predict(past_windows(samples, m, shown, predictor.t_ini))
    excerpt = (centre + scale * x for x in (samples[shown, m:], predicted))
    return Evidence(len(samples), len(ends), scale * rms, scale * worst, *excerpt)
