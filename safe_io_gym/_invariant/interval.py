"""One input and a maximal set: the QP in closed form, on any array library.

The inputs that keep a floor form an interval, so the nearest is found by clipping. interval.c is
the twin of this.
"""

from typing import Any, NamedTuple

import numpy as np

from safe_io_gym._base.errors import DataError
from safe_io_gym._base.library import Library
from safe_io_gym._base.tolerances import AIM, FEASIBLE, ROUND_OFF
from safe_io_gym._interfaces.caution import FULL, FULL_MARGIN
from safe_io_gym._interfaces.decider import Verdict
from safe_io_gym._invariant.decider import LinearDecider
from safe_io_gym._invariant.step import FARTHEST, Problem

_ROUNDINGS = 8  # of a face's value, which single precision keeps as a margin: a stop adds them up
_MOST_ROUNDING = 0.05  # of `h`, that this margin may take


class _Case(NamedTuple):
    """For each state: each face's slack at a zero input, the input so far, and a bracket."""

    slack: Any
    proposal: Any
    h: Any
    u: Any
    low: Any
    high: Any


class IntervalDecider(LinearDecider):
    """Outside the set, it takes the admissible input with the most margin on the outputs."""

    def __init__(self, problem: Problem, library: Library) -> None:
        super().__init__(problem, library)
        H = problem.barrier.H
        slope = H[:, problem.slot.start]
        is_soft = problem.barrier.softness > 0
        centre, scale = problem.model.state_units
        sizes = np.abs(H[is_soft]) @ (1 + np.abs(centre) / scale)
        self._least_margin = _ROUNDINGS * library.rounding * float(sizes.max(initial=0.0))
        if self._least_margin > _MOST_ROUNDING:
            raise DataError(
                "float32 is too coarse for this shield, whose signals lie far from zero against "
                "their limits; give arrays of float64"
            )
        self._slight = max(_ROUNDINGS * library.rounding, ROUND_OFF)
        self._halvings = 50 if library.is_double else 24
        self._H = library.constant(H.T)
        self._slope = library.constant(slope)
        self._pull = library.constant(1 / np.abs(np.where(slope == 0, 1.0, slope)))
        self._steepest = max(1 / np.abs(slope[slope != 0]).min(initial=1.0), 1.0)
        self._aim = library.constant(AIM * is_soft)
        self._tightened = library.constant(problem.tightened)
        # Each of these lifts all other faces out of a minimum.
        self._rising, self._falling, self._level, self._soft, self._movable = (
            library.constant(np.where(chosen, 0.0, np.inf))
            for chosen in (slope > 0, slope < 0, slope == 0, is_soft, problem.tightened)
        )

    def _measured(self, slack: Any, u: Any) -> Verdict:
        xp = self.library.xp
        after = slack - self._slope * u
        h_output = xp.min(after + self._soft, axis=-1)
        h_output = xp.where(h_output < self.library.huge / 2, h_output, 1.0)
        margins = (xp.minimum(xp.min(after, axis=-1), h_output), h_output)
        tolerance = max(self._slight, FEASIBLE)
        h, h_output = (xp.where((x < 0) & (x >= -tolerance), 0.0, x) for x in margins)
        return Verdict(u, h, h_output, xp.ones_like(h) > 0)

    def _slack(self, xi: Any) -> Any:
        zero = self.library.xp.zeros_like(self.window.newest_input(xi))
        return 1 - self.library.matmul(self.window.with_input(xi, zero), self._H)

    def judge(self, xi: Any) -> Verdict:
        """See `Decider.judge`."""
        verdict = self._measured(self._slack(xi), self.window.newest_input(xi))
        return verdict._replace(h_output=self.library.xp.ones_like(verdict.h))

    def _nearest(self, case: _Case, floor: Any) -> tuple[Any, Any]:
        """Return the input nearest the proposal that keeps a floor, and whether there is one."""
        xp = self.library.xp
        ends = (case.slack - self._aim - floor) * self._pull
        high = xp.min(ends + self._rising, axis=-1, keepdims=True)
        low = -xp.min(ends + self._falling, axis=-1, keepdims=True)
        return self.library.clip(case.proposal, low, high), high - low >= -ROUND_OFF

    def _lowered(self, case: _Case) -> _Case:
        """Halve the bracket of the floor at which the QP's cost is least."""
        xp = self.library.xp
        floor = (case.low + case.high) / 2
        step = (case.high - case.low) / 8
        before = self._nearest(case, floor)[0]
        after, exists = self._nearest(case, floor + step)
        cost = (after - before) * (after + before - 2 * case.proposal) * case.h**2
        is_worth = exists & (cost <= self.settings.beta * step * (2 * (case.h - floor) - step))
        return case._replace(
            u=xp.where(is_worth, before, case.u),
            low=xp.where(is_worth, floor, case.low),
            high=xp.where(is_worth, case.high, floor + step),
        )

    def _climbed(self, case: _Case) -> _Case:
        """Halve the bracket of the input with the most margin."""
        xp = self.library.xp
        u = (case.low + case.high) / 2
        after = case.slack - self._slope * u + self._movable
        rising, falling = (
            xp.min(after + others, axis=-1, keepdims=True)
            for others in (self._rising, self._falling)
        )
        is_above = falling < rising
        return case._replace(
            u=u, low=xp.where(is_above, u, case.low), high=xp.where(is_above, case.high, u)
        )

    def decide(self, xi: Any, proposal: Any, h: Any, caution: Any, permitted: Any) -> Verdict:
        """See `Decider.decide`."""
        library = self.library
        xp = library.xp
        margin = FULL_MARGIN * xp.minimum(caution, FULL)[:, None] + self._least_margin
        whole = self._slack(xi)
        slack = whole - margin * self._tightened
        wanted = xp.where(caution[:, None] < FULL, library.clip(proposal, -FARTHEST, FARTHEST), 0.0)
        h = xp.maximum(h[:, None] - margin, 0.0)
        floor = (1 - self.settings.lambda_min) * h
        passes = xp.min(slack - self._slope * wanted, axis=-1) >= floor[:, 0] - self._slight
        settled = xp.min(slack + self._level, axis=-1, keepdims=True)
        floor = xp.maximum(xp.minimum(floor, settled), 0.0)
        case = _Case(slack, wanted, h, wanted, xp.zeros_like(floor), floor)
        u, exists = self._nearest(case, floor)
        case = case._replace(u=u)
        if self.settings.lambda_min < 1:
            cost = xp.abs(u - wanted) * self._steepest * h**2
            is_best = exists & (cost <= self.settings.beta * (h - floor))
            u, exists = self._nearest(case, 0.0)
            case = library.only_where(
                ~passes & (exists & ~is_best)[:, 0],
                lambda x: library.repeat(self._halvings, self._lowered, x),
                case._replace(u=xp.where(is_best, case.u, u)),
            )
        low, high = (side + xp.zeros_like(u) for side in self.window.input_range(xi))
        case = library.only_where(
            ~passes & ~exists[:, 0],
            lambda x: library.repeat(self._halvings, self._climbed, x),
            case._replace(low=low, high=high),
        )
        u = library.clip(library.pick(passes, wanted, case.u), low, high)
        return self._measured(whole, u)
