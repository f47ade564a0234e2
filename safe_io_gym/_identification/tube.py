"""A linear feedback, and how much tightening it needs to absorb the prediction error for ever."""

import math
from dataclasses import dataclass

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.lp import deepest_point
from safe_io_gym._base.qp import Daqp
from safe_io_gym._base.tolerances import FEASIBLE
from safe_io_gym._identification.model import LinearPredictor

MAX_SETTLING = 8_192  # steps; a slower closed loop is not considered

# LQR's weight on scaled inputs, against 1 on scaled outputs. 1 suits most plants; less hurries a
# slow plant, and more leaves a noisy plant some input to spare.
_LOWER_WEIGHTS = (1.0, 1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8)
_HIGHER_WEIGHTS = (1e1, 1e2, 1e3, 1e4, 1e6)
_CLOSE_CALL = 0.5  # a tube this near to just fitting is worth trying the weights in between
_UNLIMITED_WEIGHT = 1e-3  # on outputs without a limit: just enough to bring them to rest

_SETTLED = 1e-5  # what may be left of a unit deviation once the loop counts as settled
_COST_PER_STEP = 2e-6  # of settling, in range lost; it decides where noise is too small to matter
NEGLIGIBLE = 2e-3  # a cost that no other window or feedback needs to beat
_NO_FIT = 1e9  # the cost of a tube that only just fails to fit
_DETOUR = 1.5  # while none fits, the search goes on through tubes this much worse than the best
_LEAST_DEPTH = 1e-4  # an equilibrium must be this far inside the limits to centre a set on


@dataclass(frozen=True, eq=False)
class Tube:
    """Under `u = K s`, errors move each limit's row by at most `tightening`.

    `s` is the next extended state with zero for `u`, so the feedback uses the newest reading.
    """

    model: LinearPredictor
    K: Array
    tightening: Array
    settling: int
    depth: float  # of the deepest equilibrium inside the tightened faces

    @property
    def fits(self) -> bool:
        """Whether a safe set exists around some equilibrium."""
        return self.depth > _LEAST_DEPTH

    @property
    def loss(self) -> float:
        """Roughly, the share of the outputs' range that the error bound takes away."""
        inputs, outputs = np.split(self.tightening, [self.model.limits.input_faces])
        return float(outputs.max(initial=0.0) + inputs.max() / 20)

    @property
    def cost(self) -> float:
        """What the choice of window and feedback minimises. It goes on past the tubes that fit."""
        if not self.fits:
            return _NO_FIT * (1 + _LEAST_DEPTH - self.depth)
        return self.loss + _COST_PER_STEP * self.settling


def riccati(A: Array, B: Array, Q: Array, weight: float) -> Array | None:
    """Return LQR's cost-to-go for `R = weight I`, or None if it is not finite.

    By doubling, as SciPy's solver can fail on a singular, non-minimal extended state.
    """
    G = B @ B.T / weight
    P = Q
    eye = np.eye(len(A))
    with np.errstate(all="ignore"):
        for _ in range(20):  # the horizon doubles each time
            try:
                WA, WG = np.hsplit(np.linalg.solve(eye + G @ P, np.hstack([A, G])), 2)
            except np.linalg.LinAlgError:
                return None
            change = A.T @ P @ WA
            A, G, P = A @ WA, G + A @ WG @ A.T, P + change
            if not np.isfinite(P).all():
                return None
            if np.abs(change).max() <= 1e-9 * np.abs(P).max():
                return np.asarray(P)
    return None


def closed_loop(model: LinearPredictor, K: Array) -> tuple[Array, Array]:
    """Return `Phi, W` of `xi' = Phi xi + W w`, `|w| <= 1`, under `u = K s`."""
    A, B, E = model.dynamics
    return A + B @ (K @ A), E + B @ (K @ E)


def _settle(rows: Array, Phi: Array, W: Array) -> tuple[Array, int] | None:
    """Return `sum_k |rows Phi^k W|` and the number of steps after which nothing is left."""
    responses = W
    power = Phi
    steps = 1
    with np.errstate(all="ignore"):
        while not np.abs(power).sum(axis=1).max() < _SETTLED:
            if steps >= MAX_SETTLING:
                return None
            responses = np.hstack([responses, power @ responses])
            power = power @ power
            steps = 2 * steps
    return np.abs(rows @ responses).sum(axis=1), steps


def steady_faces(model: LinearPredictor) -> tuple[Array, Array]:
    """Return the limits as faces on `theta`, the coordinates of an equilibrium."""
    C, c = model.limits.faces
    x0, N = model.equilibria
    return C @ N, c - C @ x0


def _lqr_tube(model: LinearPredictor, weight: float) -> Tube | None:
    """Design in the observer form, whose state is far shorter than the extended one."""
    A, to_state = model.observer_form
    _, B, E = model.dynamics
    limits = model.limits
    B = to_state @ B
    W = to_state @ E
    outputs = np.eye(limits.p, len(A))
    weights = np.where(limits.limited, 1.0, _UNLIMITED_WEIGHT)
    P = riccati(A, B, outputs.T * weights @ outputs, weight)
    if P is None:
        return None
    curvature = B.T @ P @ B + weight * np.eye(limits.m)
    gain = -np.linalg.lstsq(curvature, B.T @ P, rcond=None)[0].astype(np.float64)
    faces = limits.faces[0]
    Phi = A + B @ gain @ A
    first = gain @ W
    then = W + B @ gain @ W
    changes = gain @ A @ (Phi - np.eye(len(A)))  # of the input, from one step to the next
    later = _settle(np.vstack([faces @ np.vstack([gain @ A, outputs]), changes]), Phi, then)
    if later is None:
        return None
    at_once = np.abs(faces @ np.vstack([first, E[-limits.p :]])).sum(axis=1)
    tightening = later[0][: len(faces)] + at_once
    slew = later[0][len(faces) :]
    slew = slew + (np.abs(first) + np.abs(gain @ A @ then - first)).sum(axis=1)
    K = gain @ to_state
    H, c = steady_faces(model)
    K[:, model.u_slot] = 0.0
    depth = deepest_point(H, c - tightening, np.ones(len(c)))[1]
    if limits.du is not None:  # the feedback may take half of what an input can change by
        depth = min(depth, 1 - 2 * float((slew / np.abs(limits.du).min(axis=0)).max()))
    return Tube(model, K, tightening, later[1] + model.t_ini, depth)


def tubes(model: LinearPredictor) -> list[Tube]:
    """Return the tubes of LQR feedbacks, cheapest first, searching each way while it helps."""
    found: dict[float, Tube] = {}
    best = math.inf
    for weights in (_LOWER_WEIGHTS, _HIGHER_WEIGHTS):
        for weight in weights:
            if best < NEGLIGIBLE:
                break
            if tube := _lqr_tube(model, weight):
                found[weight] = tube
                if tube.cost > best * (1.0 if best < _NO_FIT else _DETOUR):
                    break
                best = min(best, tube.cost)
    deepest = max(found, key=lambda weight: found[weight].depth, default=None)
    if deepest is not None and abs(found[deepest].depth) < _CLOSE_CALL:
        for weight in deepest * 10 ** (np.array([-2, -1, 1, 2]) / 3):
            if tube := _lqr_tube(model, weight):
                found[weight] = tube
    return sorted(found.values(), key=lambda tube: tube.cost)


def central_equilibrium(model: LinearPredictor, tightening: Array | float) -> Array | None:
    """Return the sample at which `h` is to be 1, or None if no equilibrium is inside the limits.

    Of the equilibria that are nearly as deep inside as any, it is the closest to mid-range.
    """
    H, c = steady_faces(model)
    x0, N = model.equilibria
    theta, depth = deepest_point(H, c - tightening, np.ones(len(c)))
    drift = model.relevant * model.centred_on(x0 + N @ theta).offset
    if depth <= _LEAST_DEPTH or np.abs(drift).max() > FEASIBLE:
        return None
    nearest = Daqp(H, np.ones(len(theta))).project(0 * theta, c - tightening - 0.9 * depth)
    if nearest is not None and (H @ nearest.x < c - tightening - 0.8 * depth).all():
        theta = nearest.x
    return x0 + N @ theta
