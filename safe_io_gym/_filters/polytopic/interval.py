"""The filter for one input and a maximal set, where the safe inputs form an interval."""

from collections.abc import Sequence

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.tolerances import AIM, FEASIBLE, ROUND_OFF
from safe_io_gym._filters.interface import Settings, Verdict, Verdicts
from safe_io_gym._filters.polytopic.filter import PolytopicFilter
from safe_io_gym._filters.polytopic.workspace import Workspace
from safe_io_gym._predictors.linear.model import LinearPredictor
from safe_io_gym._safe_sets.barrier import Barrier
from safe_io_gym._safe_sets.margin import least, snap_all

_group_minima = np.minimum.reduceat
_UNBOUNDED = 1e300  # stands for the minimum of no rows


def _stack(groups: Sequence[Array]) -> tuple[Array, np.ndarray[tuple[int], np.dtype[np.intp]]]:
    """Return the groups' rows as one matrix, and where each group starts."""
    starts = np.cumsum([0, *map(len, groups[:-1])], dtype=np.intp)
    return np.asfortranarray(np.vstack(groups)), starts


class IntervalFilter(PolytopicFilter):
    """Gives the QP's answer by clipping, and leaves the rare other cases to the general filter.

    Every quantity is the minimum of a group of rows that are linear in `z = [xi, 1, floor]`, so
    one product and one grouped minimum softness them all.
    """

    def __init__(self, model: LinearPredictor, barrier: Barrier, settings: Settings) -> None:
        super().__init__(model, barrier, settings)
        self._at, self._keep, self._beta = (
            model.u_slot.start,
            1 - settings.lambda_min,
            settings.beta,
        )
        H, is_input = barrier.H, barrier.softness == 0
        g = H[:, self._at]
        slack = np.column_stack([-H, np.ones(len(H)), np.zeros(len(H))])
        ends = slack.copy()  # |g| times the distance from 0 to each face's end of the interval
        ends[:, self._at], ends[:, -2], ends[:, -1] = 0.0, 1 - AIM * ~is_input, -1.0
        constant = np.eye(1, model.n + 2, model.n)

        def group(rows: Array, otherwise: float = _UNBOUNDED) -> Array:
            return rows if len(rows) else otherwise * constant

        margins = [group(slack[is_input]), group(slack[~is_input], 1.0)]
        self._sides = [
            group(ends[g * sign > 0] / np.abs(g[g * sign > 0, None])) for sign in (1, -1)
        ]
        self._settled = group(slack[g == 0])
        outputs = np.column_stack([model.R, model.offset, 0 * model.offset])[:, None]
        self._check, self._check_groups = _stack([*margins, *outputs])
        self._all, self._all_groups = _stack([*margins, *outputs, self._settled, *self._sides])
        self._margins = margins
        self._steepest = 1 / np.abs(g[g != 0]).min()  # bounds the multiplier per unit of correction

    def decide(self, z: Array, proposal: list[float], h: float, space: Workspace) -> Verdict:
        """See `Filter.decide`."""
        wish = proposal[0]
        if not -_UNBOUNDED < wish * self._steepest < _UNBOUNDED:
            return super().decide(z, proposal, h, space)
        floor = self._keep * h if h > 0 else 0.0
        z[self._at] = wish
        z[-1] = floor
        values = _group_minima(self._all.dot(z), self._all_groups).tolist()
        changed, lowest = False, floor - ROUND_OFF
        if values[0] < lowest or values[1] < lowest:
            settled, high, low = values[-3:]
            if floor > 0 and (settled < lowest or high + low < 0):
                floor, high, low = self._lower_floor(z, min(floor, settled))
                if high + low < -ROUND_OFF:
                    return super().decide(z, proposal, h, space)
            u = high if wish > high else -low if wish < -low else wish
            changed = u != wish
            if floor > 0 and abs(u - wish) * self._steepest * h * h > self._beta * (h - floor):
                return super().decide(z, proposal, h, space)
            z[self._at] = u
            values = _group_minima(self._check.dot(z), self._check_groups).tolist()
            lowest = floor - FEASIBLE
            if values[0] < lowest or values[1] < lowest or high + low < -ROUND_OFF:
                return super().decide(z, proposal, h, space)
        else:
            del values[-3:]
        h_input, h_output = values[0], values[1]
        if h_output < 0:
            h_output = 0.0
        h = h_output if h_output < h_input else h_input if h_input > 0 else 0.0
        return changed, h, h_output, values[2:]

    def _lower_floor(self, z: Array, floor: float) -> tuple[float, float, float]:
        """Return the highest floor up to this one that leaves an interval, and that interval.

        The interval's length is concave and piecewise linear in the floor, so Newton's method
        lands on its zero in a step or two.
        """
        upper, lower = self._sides
        for _ in range(len(upper) + len(lower)):
            z[-1] = floor = max(floor, 0.0)
            highs, lows = upper.dot(z), lower.dot(z)
            i, j = highs.argmin(), lows.argmin()
            high, low = highs.item(i), lows.item(j)
            if high + low >= -ROUND_OFF or floor == 0:
                break
            floor -= (high + low) / (upper.item(i, -1) + lower.item(j, -1))
        return floor, high, low

    def decide_batch(
        self, Z: Array, proposals: Array, h: Array, spaces: Sequence[Workspace] | None
    ) -> Verdicts:
        """See `Filter.decide_batch`."""
        wish, columns = proposals[:, 0], Z.T
        floor = self._keep * np.maximum(h, 0.0)
        columns[self._at], columns[-1] = 0.0, floor
        high, low = (least(side, columns) for side in self._sides)
        u = np.minimum(np.maximum(wish, -low), high)
        columns[self._at] = u
        h_input, h_output = (least(rows, columns) for rows in self._margins)
        after, correction = np.minimum(h_input, h_output), np.abs(u - wish)
        # A proposal just past an end may be safe, as the ends aim inside. Those go one by one.
        doubtful = (after < floor - ROUND_OFF) | (high + low < 0)
        doubtful |= (correction > 0) & (correction <= 2 * AIM * self._steepest)
        doubtful |= (floor > 0) & (correction * h * h > self._beta / self._steepest * (h - floor))
        verdicts = Verdicts(correction > 0, snap_all(after), snap_all(h_output))
        self._decide_rows(np.flatnonzero(doubtful).tolist(), Z, proposals, h, spaces, verdicts)
        return verdicts


def filter_for(model: LinearPredictor, barrier: Barrier, settings: Settings) -> PolytopicFilter:
    """Return the fastest filter that honours the choice of solver."""
    clips = settings.solver == "auto" and model.scaling.m == 1 and not barrier.plan_size
    return (IntervalFilter if clips else PolytopicFilter)(model, barrier, settings)
