"""States in full swing, such as a hostile agent reaches and a log may never show."""

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._predictors.hankel import shifted
from safe_io_gym._predictors.linear.model import LinearPredictor

_RUNS, _STEPS = 24, 200
_THINNING = 3  # neighbouring steps are much alike
_AHEAD = 12  # steps in which a delayed input has its effect
_OPEN_SIDE = 3.0  # how far, scaled, an output may go where it has no limit


def _limits(model: LinearPredictor) -> Array:
    """Return the rows that are at most 1 where the newest sample is admissible."""
    (C, c), box = model.scaling.faces, np.eye(len(model.scaling.scale)) / _OPEN_SIDE
    return model.at_lag(np.vstack([C / c[:, None], box, -box]))


def probes(model: LinearPredictor) -> Array:
    """Simulate a centred model under square waves; return states of shape `(steps, runs, n)`.

    A state that leaves the limits is shrunk back to them, which keeps it a true trajectory.
    """
    (A, B, E), limits = model.dynamics, _limits(model)
    rng = np.random.default_rng(0)
    holds = np.geomspace(3, 150, _RUNS)[:, None]
    low, high = (side[: model.scaling.m] for side in model.scaling.box)
    up, states = rng.random((_RUNS, len(low))) < 0.5, [np.zeros((_RUNS, model.n))]
    pushes, signs = E.T[model.scaling.disturbed], np.ones((_RUNS, len(model.scaling.disturbances)))
    for _ in range(_STEPS):
        up ^= rng.random(up.shape) < 1 / holds
        u = np.clip(np.where(up, high, low), *model.input_range(states[-1] @ A.T))
        xi = states[-1] @ A.T + u @ B.T
        if len(pushes):
            signs *= np.where(rng.random(signs.shape) < 1 / holds, -1, 1)
            xi += signs @ pushes
        states.append(xi / np.maximum((xi @ limits.T).max(axis=1, keepdims=True), 1.0))
    return np.array(states)


def admissible_probes(model: LinearPredictor) -> Array:
    """Return rows of probes whose inputs have not yet doomed them."""
    limits, states = _limits(model), probes(model)[::_THINNING].reshape(-1, model.n)
    use, ahead = np.ones(len(states)), states
    for _ in range(min(model.t_ini, _AHEAD)):
        ahead = shifted(ahead, 0 * ahead[:, model.u_slot], ahead @ model.R.T)
        use = np.maximum(use, (ahead @ limits.T).max(axis=1))
    return np.asarray(states / use[:, None])
