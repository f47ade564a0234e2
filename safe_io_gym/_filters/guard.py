"""The public guard, for loops without Gymnasium."""

from numpy.typing import ArrayLike

from safe_io_gym._filters.decision import Decision
from safe_io_gym._filters.episode_guard import EpisodeGuard


class Guard:
    """Keeps the history of one episode. `Shield.start` makes one for each episode and thread."""

    def __init__(self, guard: EpisodeGuard) -> None:
        self._guard = guard

    def step(self, u: ArrayLike, y: ArrayLike) -> Decision:
        """Take the proposal `u[t]` and the reading `y[t]`; return what to apply.

        The guard assumes that `Decision.u` is then applied. The first `y` is the one given to
        `Shield.start`. A reading of NaN makes the step uncertified; a bad `u` raises `DataError`
        and leaves the guard as it was.
        """
        return self._guard.step(u, y)
