"""Backup policies that need no training, and the choice among policies."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._predictors.interface import Predictor
from safe_io_gym._predictors.linear.model import LinearPredictor
from safe_io_gym._predictors.linear.tube import central_equilibrium, riccati
from safe_io_gym._predictors.network import Network
from safe_io_gym._safe_sets.backup.rollout import Backup

_INPUT_WEIGHTS = (1e-3, 1e-1, 1e1)  # of LQR, against 1 on limited outputs
_DAMPING = (0.0, 30.0, 300.0, 3e3)  # its weight on their change, which makes it brake early
_UNLIMITED_WEIGHT = 1e-3
_FAVOUR, _MOST_FAVOURED = 10.0, 3  # each of the first limited outputs is also tried at this weight
_MOST_CORNERS = 16
_HOPELESS = 1.5  # a roll-out that goes further than this is no worse for it


def constant_policies(model: Predictor) -> Iterator[Network]:
    """Yield the input nearest zero, and the corners of the inputs' range."""
    m = model.scaling.m
    corners = itertools.product(*zip(*(side[:m] for side in model.scaling.box), strict=True))
    for u in (model.rest_finder.first, np.zeros(m), *(corners if 2**m <= _MOST_CORNERS else ())):
        yield Network(np.zeros((model.n, m)), np.array(u))


def lqr_policies(model: LinearPredictor) -> Iterator[Network]:
    """Yield LQR feedbacks to the central equilibrium, from gentle ones to ones that brake hard."""
    centre, scaling, (A, B, _) = central_equilibrium(model, 0.0), model.scaling, model.dynamics
    if centre is None:
        return
    newest = np.eye(scaling.p, model.n, model.n - scaling.p)
    weights = np.where(scaling.y_limits.limited, 1.0, _UNLIMITED_WEIGHT) * ~scaling.disturbed
    limited = np.eye(scaling.p)[scaling.y_limits.limited][:_MOST_FAVOURED]
    emphases = [np.ones(scaling.p), *(1 + _FAVOUR * limited if len(limited) > 1 else ())]
    for weight, damping, emphasis in itertools.product(_INPUT_WEIGHTS, _DAMPING, emphases):
        position, change = (
            x.T * weights * emphasis @ x for x in (newest, A[-scaling.p :] - newest)
        )
        P = riccati(A, B, position + damping * change, weight)
        if P is not None:
            K = -np.linalg.lstsq(B.T @ P @ B + weight * np.eye(scaling.m), B.T @ P, rcond=None)[0]
            K[:, model.u_slot] = 0.0
            yield Network(K.T.astype(float), centre[: scaling.m] - K @ model.repeat(centre))


def uses(backup: Backup, starts: Array, steps: int, errors: Iterable[Array] = ()) -> Array:
    """Return `C y` along the roll-outs, with shape `(steps, starts, limits)`."""
    return np.array([y @ backup.C.T for _, y in backup.course(starts, steps, errors)])


def cost(backup: Backup, starts: Array, steps: int, errors: Iterable[Array]) -> float:
    """Return the share of the starts that a policy loses, plus some for what brings it close.

    That is a high peak, a plant that does not calm down, and one that strays from the log.
    """
    y, m = np.array([y for _, y in backup.course(starts, steps, errors)]), backup.model.scaling.m
    use = np.minimum((y @ backup.C.T).max(axis=2, initial=0.0), _HOPELESS)
    astray = ((y < backup.cover[0, m:]) | (y > backup.cover[1, m:])).any(axis=(0, 2))
    astray = astray + np.minimum(y**2 @ backup.usual, _HOPELESS).mean(axis=0)
    peak, later = use.max(axis=0), use[steps // 2 :].max(axis=0)
    return float(np.mean((peak > 1) + peak + (later**2 + astray) / 4))
