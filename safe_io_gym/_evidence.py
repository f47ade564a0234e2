"""What a shield remembers of its log, so that it can account for itself later."""

from dataclasses import dataclass

import numpy as np

from safe_io_gym._arrays import Array
from safe_io_gym._hankel import past_windows
from safe_io_gym._identify import Fit, Identifier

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


def gather_evidence(identifier: Identifier, fit: Fit) -> Evidence:
    """Summarise a fit."""
    frame, ends = identifier.frame, fit.ends[:_EXCERPT]
    centre, scale = frame.centre[frame.m :], frame.scale[frame.m :]
    predicted = past_windows(identifier.samples, frame.m, ends, fit.t_ini) @ fit.R.T + fit.offset
    return Evidence(
        rows=len(identifier.samples),
        windows=len(fit.ends),
        rms=scale * fit.rms,
        worst=scale * fit.worst,
        measured=centre + scale * identifier.samples[ends, frame.m :],
        predicted=np.asarray(centre + scale * predicted),
    )
