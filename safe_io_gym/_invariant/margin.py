"""The barrier's value: a minimum over faces and, where there is a plan, a maximum over plans."""

import math

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.lp import deepest_point
from safe_io_gym._base.qp import Daqp
from safe_io_gym._base.tolerances import FEASIBLE
from safe_io_gym._invariant.barrier import Barrier

# The LP for the best plan is solved, much faster, as the projection of a point this far up the
# margin's axis. That is exact but for nearly flat optima, and errs on the low side.
_FAR_UP = 1e5

_CHUNK = 131_072  # floats


def snapped(h: float) -> float:
    """Count a state that is outside by no more than the solvers' tolerance as on the boundary."""
    return 0.0 if -FEASIBLE <= h < 0 else h


def snap_all(h: Array) -> Array:
    """Apply `snapped` to each entry, in place."""
    h[(h < 0) & (h >= -FEASIBLE)] = 0.0
    return h


def least(rows: Array, states: Array) -> Array:
    """Return the minimum of `rows @ state` for each state, in chunks that fit a cache."""
    chunks = np.array_split(states, 1 + len(states) * len(rows) // _CHUNK)
    return np.concatenate([(chunk @ rows.T).min(axis=1) for chunk in chunks])


class Margin:
    """Evaluates one barrier. It keeps a warm solver, so each thread needs its own."""

    def __init__(self, barrier: Barrier) -> None:
        planned = barrier.G.any(axis=1)
        self._inputs = np.flatnonzero(barrier.softness == 0)
        self._settled = np.flatnonzero((barrier.softness > 0) & ~planned)
        self._planned = np.flatnonzero(planned)
        self._G = barrier.G[planned]
        self._top = _FAR_UP * np.eye(1, barrier.plan_size + 1, barrier.plan_size)[0]
        self._solver: Daqp | None = None

    def inputs(self, slack: Array) -> float:
        """Return the margin of the past inputs. `slack` is `1 - H xi`."""
        return snapped(float(slack[self._inputs].min(initial=math.inf)))

    def _under(self, slack: Array, plan: Array) -> float:
        """Return the margin on all other rows, under this plan."""
        planned = (slack[self._planned] - self._G @ plan).min(initial=math.inf)
        margin = float(slack[self._settled].min(initial=planned))
        return 1.0 if margin == math.inf else snapped(margin)

    def outputs(self, slack: Array) -> tuple[float, Array]:
        """Return the margin on all other rows under the best plan, and that plan."""
        plan = np.zeros(self._G.shape[1])
        if len(self._planned):
            ones = np.ones(len(self._planned))
            if self._solver is None:
                self._solver = Daqp(np.column_stack([self._G, ones]), np.ones(len(self._top)))
            best = self._solver.project(self._top, slack[self._planned])
            if best is not None and np.isfinite(best.x).all():
                plan = best.x[:-1]
            else:
                plan = deepest_point(self._G, slack[self._planned], ones)[0]
        return self._under(slack, plan), plan
