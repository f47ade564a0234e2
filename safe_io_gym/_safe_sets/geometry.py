"""What a barrier leaves of the limits: resting ranges, and projections for drawing."""

import numpy as np
from scipy.linalg import block_diag

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.errors import BudgetError
from safe_io_gym._predictors.linear.model import LinearPredictor
from safe_io_gym._safe_sets.barrier import Barrier
from safe_io_gym._solvers.lp import LinearProgram

_VIEW = 4.0  # scaled; an open side is cut off here
_UNSEEN = 1e-4  # scaled; a vertex this near the hull would not show
_ROUNDS = 12
_DRIVE = 20  # steps of free input before the window


def usable_range(model: LinearPredictor, barrier: Barrier) -> tuple[Array, Array]:
    """Return the lowest and highest value of each output at which the plant may rest."""
    m = model.scaling.m
    rows = np.hstack([barrier.H @ model.resting_states, barrier.G])
    program = LinearProgram(rows, np.ones(len(rows)))
    axes = np.pad(model.equilibria[1][m:], ((0, 0), (0, barrier.plan_size)))
    low, high = (sign * np.array([program.maximise(sign * x) for x in axes]) for sign in (-1, 1))
    centre, scale = model.scaling.centre[m:], model.scaling.scale[m:]
    return centre + scale * low, centre + scale * high


def _driven(model: LinearPredictor) -> tuple[Array, Array]:
    """Return `M, U`: the states `M x` with `U x <= 1` are those that inputs reach from a rest."""
    (A, B, _), (C, c), m = model.dynamics, model.scaling.faces, model.scaling.m
    M, steps, limits = model.resting_states, model.t_ini + _DRIVE, C / c[:, None]
    for _ in range(steps):
        M = np.hstack([A @ M, B])
    inputs = limits[: len(model.scaling.u_limits.c), :m]
    return M, np.asarray(block_diag(limits @ model.equilibria[1], *[inputs] * steps), dtype=float)


def projection(
    model: LinearPredictor, barrier: Barrier, coordinates: list[int], *, driven: bool = False
) -> Array:
    """Return the corners of the safe set's projection in the user's units; in order if planar.

    With `driven`, only states that the plant can reach count. Each round pushes every face of the
    hull so far outwards by one LP, until none moves.
    """
    from scipy.spatial import ConvexHull  # noqa: PLC0415 - slow to import

    size = len(coordinates)
    M, U = _driven(model) if driven else (np.eye(model.n), np.zeros((0, model.n)))
    axes, U = (np.pad(x, ((0, 0), (0, barrier.plan_size))) for x in (M[coordinates], U))
    rows = np.vstack([np.hstack([barrier.H @ M, barrier.G]), U, axes / _VIEW, -axes / _VIEW])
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
                    points.append(axes @ program.point())
        if len(points) == count:
            break
    centre, scale = (part[coordinates] for part in model.state_units)
    return np.asarray(centre + scale * np.array(points)[ConvexHull(points).vertices])
