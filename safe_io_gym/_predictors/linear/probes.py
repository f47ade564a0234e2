"""States in full swing, such as a hostile agent reaches and a log may never show."""

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._predictors.linear.model import LinearPredictor

_RUNS, _STEPS = 24, 200
_OPEN_SIDE = 3.0  # how far, scaled, an output may go where it has no limit


def probes(model: LinearPredictor) -> Array:
    """Simulate a centred model under square waves; return states of shape `(steps, runs, n)`.

    A state that leaves the limits is shrunk back to them, which keeps it a true trajectory.
    """
    (A, B, _), (C, c) = model.dynamics, model.scaling.faces
    rng = np.random.default_rng(0)
    holds = np.geomspace(3, 150, _RUNS)[:, None]
    box = np.eye(C.shape[1]) / _OPEN_SIDE
    limits = model.at_lag(np.vstack([C / c[:, None], box, -box]))
    low, high = (side[: model.scaling.m] for side in model.scaling.box)
    up, states = rng.random((_RUNS, len(low))) < 0.5, [np.zeros((_RUNS, model.n))]
    for _ in range(_STEPS):
        up ^= rng.random(up.shape) < 1 / holds
        xi = states[-1] @ A.T + np.where(up, high, low) @ B.T
        states.append(xi / np.maximum((xi @ limits.T).max(axis=1, keepdims=True), 1.0))
    return np.array(states)
