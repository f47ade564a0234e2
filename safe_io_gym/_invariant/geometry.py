"""What a barrier leaves of the limits: resting ranges, and projections for drawing."""

import numpy as np
from scipy.linalg import block_diag

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.errors import BudgetError
from safe_io_gym._base.lp import LinearProgram
from safe_io_gym._identification.model import LinearPredictor
from safe_io_gym._invariant.barrier import Barrier

_VIEW = 4.0  # scaled; an open side is cut off here
_UNSEEN = 1e-4  # scaled; a vertex this near the hull would not show
_ROUNDS = 12
_DRIVE = 20  # steps of free input that are looked at, besides a window's


def usable_range(model: LinearPredictor, barrier: Barrier) -> tuple[Array, Array]:
    """Return the lowest and highest value of each output at which the plant may rest."""
    m = model.limits.m
    rows = np.hstack([barrier.H @ model.resting_states, barrier.G])
    program = LinearProgram(rows, np.ones(len(rows)))
    axes = np.pad(model.equilibria[1][m:], ((0, 0), (0, barrier.plan_size)))
    low, high = (sign * np.array([program.maximise(sign * x) for x in axes]) for sign in (-1, 1))
    centre, scale = model.limits.scaling.centre[m:], model.limits.scaling.scale[m:]
    return centre + scale * low, centre + scale * high


def binding_face(model: LinearPredictor, xi: Array) -> int:
    """Return the face of the outputs' limits that most holds back the best course from a state.

    One LP finds the inputs that leave the most margin over some steps, and its multipliers tell.
    """
    A, B, _ = model.dynamics
    Hu, cu = model.limits.u_faces
    Hy, cy = model.limits.y_faces
    steps = model.t_ini + _DRIVE
    states = [np.column_stack([np.zeros((model.n, steps * model.limits.m)), xi])]
    for chosen in np.split(np.eye(steps * model.limits.m, states[0].shape[1]), steps):
        states.append(A @ states[-1] + B @ chosen)  # affine in the inputs to come
    uses = np.vstack([Hy / cy[:, None] @ state[-model.limits.p :] for state in states])
    inputs = block_diag(*[Hu] * steps)
    rows = np.block([[uses[:, :-1], np.ones((len(uses), 1))], [inputs, np.zeros((len(inputs), 1))]])
    program = LinearProgram(rows, np.append(1 - uses[:, -1], np.tile(cu, steps)))
    if not np.isfinite(program.maximise(np.eye(rows.shape[1])[-1])):
        return int(uses[: len(cy), -1].argmax())
    return int(program.multipliers()[: len(uses)].reshape(-1, len(cy)).sum(axis=0).argmax())


def _driven(model: LinearPredictor) -> tuple[Array, Array]:
    """Return `M, U`: the states `M x` with `U x <= 1` are those that inputs reach from a rest."""
    A, B, _ = model.dynamics
    C, c = model.limits.faces
    m = model.limits.m
    M = model.resting_states
    steps = model.t_ini + _DRIVE
    faces = C / c[:, None]
    for _ in range(steps):
        M = np.hstack([A @ M, B])
    inputs = faces[: model.limits.input_faces, :m]
    return M, np.asarray(block_diag(faces @ model.equilibria[1], *[inputs] * steps), dtype=float)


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
