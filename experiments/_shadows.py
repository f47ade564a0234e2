"""Projections of a safe set onto two or three coordinates, for drawing."""

import numpy as np
from scipy.spatial import ConvexHull

from safe_io_gym._arrays import Array
from safe_io_gym._errors import BudgetError
from safe_io_gym._lp import LinearProgram
from safe_io_gym._shield import Shield

_VIEW = 4.0  # scaled; an open side is cut off here
_UNSEEN = 1e-4  # scaled; a vertex this near the hull would not show
_ROUNDS = 12


def coordinate(shield: Shield, channel: int, lag: int) -> int:
    """Return where a channel's value at `t - lag` sits in an extended state; inputs come first."""
    model = shield._core.model
    return int(model.at_lag(np.eye(1, len(model.frame.scale), channel), lag).argmax())


def shadow(shield: Shield, coordinates: list[int]) -> Array:
    """Return the corners of the safe set's projection, in the user's units; in order if in a plane.

    Each round pushes every face of the hull so far outwards by one LP, until none moves.
    """
    model, barrier, size = shield._core.model, shield._core.barrier, len(coordinates)
    axes = np.eye(model.n + barrier.plan_size)[coordinates]
    rows = np.vstack([np.hstack([barrier.H, barrier.G]), axes / _VIEW, -axes / _VIEW])
    program = LinearProgram(rows, np.ones(len(rows)))
    points = list(_UNSEEN * np.vstack([np.eye(size), -np.eye(size)]))  # the origin is inside
    settled: set[bytes] = set()
    for _ in range(_ROUNDS):
        count = len(points)
        for face in np.unique(ConvexHull(points).equations.round(9), axis=0):
            if face.tobytes() not in settled:
                settled.add(face.tobytes())
                reach = program.maximise(face[:-1] @ axes)
                if not np.isfinite(reach):
                    raise BudgetError("the LP solver failed on the safe set, so it cannot be drawn")
                if reach + face[-1] > _UNSEEN:
                    points.append(program.point()[coordinates])
        if len(points) == count:
            break
    centre, scale = (part[coordinates] for part in model.state_units)
    return np.asarray(centre + scale * np.array(points)[ConvexHull(points).vertices])
