"""Projections of a safe set onto two or three coordinates, for drawing."""

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial import ConvexHull

from safe_io_gym._arrays import Array
from safe_io_gym._errors import BudgetError
from safe_io_gym._lp import LinearProgram
from safe_io_gym._model import Model
from safe_io_gym._shield import Shield

_VIEW = 4.0  # scaled; an open side is cut off here
_UNSEEN = 1e-4  # scaled; a vertex this near the hull would not show
_ROUNDS = 12
_DRIVE = 20  # steps of free input before the window


def coordinate(shield: Shield, channel: int, lag: int) -> int:
    """Return where a channel's value at `t - lag` sits in an extended state; inputs come first."""
    model = shield._core.model
    return int(model.at_lag(np.eye(1, len(model.frame.scale), channel), lag).argmax())


def _driven(model: Model) -> tuple[Array, Array]:
    """Return `M, U`: the states `M x` with `U x <= 1` are those that inputs reach from a rest."""
    (A, B, _), (C, c), m = model.dynamics, model.frame.faces, model.frame.m
    M, steps, limits = model.resting_states, model.t_ini + _DRIVE, C / c[:, None]
    for _ in range(steps):
        M = np.hstack([A @ M, B])
    inputs = limits[: len(model.frame.u_limits.c), :m]
    return M, np.asarray(block_diag(limits @ model.equilibria[1], *[inputs] * steps), dtype=float)


def shadow(shield: Shield, coordinates: list[int], *, driven: bool = False) -> Array:
    """Return the corners of the safe set's projection in the user's units; in order if planar.

    With `driven`, only states that the plant can reach count. Each round pushes every face of the
    hull so far outwards by one LP, until none moves.
    """
    model, barrier, size = shield._core.model, shield._core.barrier, len(coordinates)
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
