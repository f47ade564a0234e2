"""The public guard, for loops without Gymnasium."""

import numpy as np
from numpy.typing import ArrayLike

from safe_io_gym._base.arrays import as_vector
from safe_io_gym._filters.decision import Decision
from safe_io_gym._filters.episode_guard import EpisodeGuard

_new_tuple, _array, _ndarray = tuple.__new__, np.array, np.ndarray


class Guard:
    """Keeps the history of one episode. `Shield.start` makes one for each episode and thread."""

    def __init__(self, guard: EpisodeGuard) -> None:
        scaling = guard.filter.predictor.scaling
        self._guard, self._u_shape, self._y_shape = guard, (scaling.m,), (scaling.p,)

    def step(self, u: ArrayLike, y: ArrayLike) -> Decision:
        """Take the proposal `u[t]` and the reading `y[t]`; return what to apply.

        The guard assumes that `Decision.u` is then applied. The first `y` is the one given to
        `Shield.start`. A reading of NaN makes the step uncertified; a bad `u` raises `DataError`
        and leaves the guard as it was.
        """
        if type(u) is not _ndarray or u.shape != self._u_shape:
            u = as_vector("the action", u, *self._u_shape)
        if type(y) is not _ndarray or y.shape != self._y_shape:
            y = as_vector("the output", y, *self._y_shape)
        guard, action = self._guard, u.tolist()
        proposal = guard.scaled(action)
        guard.observe(y.tolist())
        verdict = guard.decide(proposal)
        decay, certified = guard.accept(verdict)
        changed = verdict[0]
        applied = _array(guard.applied() if changed else action, float)
        return _new_tuple(Decision, (applied, verdict[1], decay, changed, certified))
