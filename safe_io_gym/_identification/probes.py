"""States in full swing, such as a hostile agent reaches and a log may never show."""

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._data.windows import shifted
from safe_io_gym._identification.model import LinearPredictor

_RUNS = 24
_STEPS = 200
_THINNING = 3  # neighbouring steps are much alike
_AHEAD = 12  # steps in which a delayed input has its effect
_OPEN_SIDE = 3.0  # how far, scaled, an output may go where it has no limit


def _limits(model: LinearPredictor) -> Array:
    """Return the rows that are at most 1 where the newest sample is admissible."""
    C, c = model.limits.faces
    box = np.eye(model.limits.channels) / _OPEN_SIDE
    return model.at_lag(np.vstack([C / c[:, None], box, -box]))


def probes(model: LinearPredictor) -> Array:
    """Simulate a centred model under square waves; return states of shape `(steps, runs, n)`.

    A state that leaves the limits is shrunk back to them, which keeps it a true trajectory.
    """
    A, B, E = model.dynamics
    faces = _limits(model)
    rng = np.random.default_rng(0)
    holds = np.geomspace(3, 150, _RUNS)[:, None]
    low, high = model.limits.u_box
    up = rng.random((_RUNS, len(low))) < 0.5
    states = [np.zeros((_RUNS, model.n))]
    pushes = E.T[model.limits.disturbed]
    signs = np.ones((_RUNS, len(model.limits.outputs.disturbances)))
    for _ in range(_STEPS):
        up ^= rng.random(up.shape) < 1 / holds
        u = np.clip(np.where(up, high, low), *model.window.input_range(states[-1] @ A.T))
        xi = states[-1] @ A.T + u @ B.T
        if len(pushes):
            signs *= np.where(rng.random(signs.shape) < 1 / holds, -1, 1)
            xi += signs @ pushes
        states.append(xi / np.maximum((xi @ faces.T).max(axis=1, keepdims=True), 1.0))
    return np.array(states)


def admissible_probes(model: LinearPredictor) -> Array:
    """Return rows of probes whose inputs have not yet doomed them."""
    faces = _limits(model)
    states = probes(model)[::_THINNING].reshape(-1, model.n)
    use = np.ones(len(states))
    ahead = states
    for _ in range(min(model.t_ini, _AHEAD)):
        ahead = shifted(ahead, 0 * ahead[:, model.u_slot], ahead @ model.R.T)
        use = np.maximum(use, (ahead @ faces.T).max(axis=1))
    return np.asarray(states / use[:, None])
