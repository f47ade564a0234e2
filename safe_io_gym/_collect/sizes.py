"""How large a careful log's signal may be, as a share of each input's range.

An output's *room* is the way from its usual start to a limit. Moves and misses are shares of that.
"""

from typing import NamedTuple

import numpy as np

from safe_io_gym._base.arrays import Mask

FAINTEST = 1e-3
_CALM = 0.1  # moves and misses below this double the size,
WILD = 0.2  # and above this halve it

# Until an input is seen to act, its size grows by this share a step, and by no more than this much.
# Past a dead band it is then hardly past it, and a delayed response finds it hardly larger.
_CREEP = 0.02
_MOST_CREEP = 2e-3
_QUIET = 0.02  # a larger move of the outputs stops that growth
# A gain that matters would show at this size, if that is so many times the forecast's misses.
_TELLING = 0.01
_CLEAR = 20.0


class Step(NamedTuple):
    """What a step tells of the signal's size."""

    miss: float
    move: float
    size: float  # of its input
    is_starting: bool  # whether the forecast's window reached back before the episode
    shielded: bool


class Sizes:
    """`bare` is the size with no shield, and `shielded` that behind one. `ceiling` caps both."""

    def __init__(self, inputs: int, *, discrete: bool) -> None:
        self.bare = self.shielded = self.least = FAINTEST
        self.ceiling = np.full(inputs, 1.0 if discrete else FAINTEST)
        self.growing = True
        self.averted = 0.0  # the furthest move that an alarm has prevented since the last `adapt`
        self._hidden = np.zeros(inputs, dtype=bool)  # inputs that stayed without effect too long

    def creep(self, step: Step, steady: float) -> None:
        """Raise the ceiling a little, unless the plant moves by more than its `steady` misses."""
        if step.miss <= _QUIET + steady:
            wanted = self.ceiling < max(self.bare, self.shielded)
            self.ceiling += wanted * np.minimum(_CREEP * self.ceiling, _MOST_CREEP)

    def lift(self, effective: Mask, miss: float) -> Mask:
        """Free the inputs that are seen to act. Mark those now found to hide their effect."""
        self.ceiling[effective & ~self._hidden] = 1.0
        silent = (self.ceiling < 1) & (self.ceiling >= max(_TELLING, _CLEAR * miss))
        found = silent & ~self._hidden
        self._hidden |= found
        return np.asarray(found)

    def adapt(self, steps: list[Step], *, may_grow: bool) -> bool:
        """Double or halve a size after a stretch of steps. Say if it is stuck at the faintest."""
        misses, moves, sizes, starting, shielded = np.array(steps).T
        miss = misses[starting == starting.min()].max()
        behind_shield = shielded.mean() > 0.5
        worst = miss if behind_shield else max(miss, moves.mean(), self.averted * WILD)
        old = self.shielded if behind_shield else self.bare
        new = old
        if worst > WILD:
            new = max(min(old, self.ceiling.max()) / 2, self.least)
        elif worst < _CALM and may_grow:
            new = min(max(2 * min(sizes.max(), old), old), 1.0)
        self.averted = 0.0
        self.growing = new > 1.2 * old or bool(self.ceiling.min() < new)
        if behind_shield:
            self.bare = min(self.bare, new)
            self.shielded = new
        else:
            self.bare = new
            self.shielded = max(self.shielded, new)
        return old == new == FAINTEST
