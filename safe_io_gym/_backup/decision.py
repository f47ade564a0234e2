"""The backup method's decision, on any array library. decision.c is its twin.

1. Limit the proposal to the agent's authority, and roll it out. If it keeps the floor, it passes.
2. Roll out the backup's input. If that misses the floor, lower the floor to what it keeps.
3. Project the proposal onto the linearised margins, until that keeps the floor.
4. Narrow the line between the input that keeps the floor and the one that does not.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from safe_io_gym._backup import hyperparameters as hp
from safe_io_gym._backup.barrier import Barrier
from safe_io_gym._backup.roll_out import RollOut, RollOuts
from safe_io_gym._base.library import Library
from safe_io_gym._base.tolerances import FEASIBLE
from safe_io_gym._interfaces.caution import FULL, FULL_MARGIN
from safe_io_gym._interfaces.decider import Decider, Verdict
from safe_io_gym._interfaces.options import Settings

_SAME = 2e-6  # scores this near count as equal, as networks run in single precision


class _Search(NamedTuple):
    """For each state: the inputs allowed, a `good` one that keeps the floor, and a `bad` one."""

    xi: Any
    proposal: Any
    backup: Any
    low: Any
    high: Any
    floor: Any
    good: RollOut
    bad: RollOut


class _Projection(NamedTuple):
    unclipped: Any
    multipliers: Any


def full_margin(barrier: Barrier) -> float:
    """Return the margin that full caution adds."""
    return hp.VALUES_FULL_MARGIN if barrier.value else FULL_MARGIN


def tolerance(barrier: Barrier) -> float:
    """Return how far above the floor a search may end. The reserve tells how exact `h` is."""
    return max(barrier.reserve, hp.NEGLIGIBLE) / 5


class BackupDecider(Decider):
    """Lets a proposal pass if its roll-out leaves `(1 - λ) h`, and the barrier's reserve."""

    def __init__(self, barrier: Barrier, settings: Settings, library: Library) -> None:
        super().__init__(barrier.model, settings, library)
        limits = barrier.model.limits
        self.roll_out = RollOuts(barrier, library)
        self._barrier = barrier
        self._factors = library.constant(barrier.factor * limits.modelled)
        self._limited = library.constant(limits.limited)
        self._tolerance = tolerance(barrier)
        self._each_input = library.constant(
            [[i == j for j in range(limits.m)] for i in range(limits.m)]
        )

    def _members(self, xi: Any) -> tuple[Any, Any]:
        """Return each member's next outputs, and the errors that a roll-out allows for."""
        means, spreads = self.roll_out.simulator.predict(xi)
        return means, self._factors * self.library.xp.mean(spreads, axis=0)

    def predict(self, xi: Any) -> tuple[Any, Any]:
        """See `Decider.predict`."""
        xp = self.library.xp
        means, allowed = self._members(xi)
        y = xp.mean(means, axis=0)
        return y, xp.maximum(self.bound_at(y), allowed)

    def _verdict(self, xi: Any, best: RollOut) -> Verdict:
        """A step is not trusted either if the members disagree by what would be a surprise."""
        xp = self.library.xp
        means, allowed = self._members(self.window.with_input(xi, best.u))
        agree = xp.all(xp.std(means, axis=0) <= xp.maximum(self._bound, allowed), axis=-1)
        return Verdict(best.u, best.h, best.h, best.trusted & agree)

    def judge(self, xi: Any) -> Verdict:
        """See `Decider.judge`."""
        return self._verdict(xi, self.roll_out(xi, self.window.newest_input(xi)))

    def _floor(self, h: Any, caution: Any) -> Any:
        xp = self.library.xp
        reserve = self._barrier.reserve + full_margin(self._barrier) * xp.minimum(caution, FULL)
        return xp.maximum((1 - self.settings.lambda_min) * h, reserve)

    def _authority(self, xi: Any, caution: Any) -> tuple[Any, Any]:
        """Return the backup's input, and how far from it the agent may go.

        Caution takes that away the sooner, the less sure the predictor is of the next step.
        """
        xp = self.library.xp
        backup = self.roll_out.action(self.roll_out.simulator.place(xi))
        errors = self._members(self.window.with_input(xi, backup))[1] * self._limited
        unsure = xp.max(errors, axis=-1) / hp.RESERVE + hp.NEGLIGIBLE
        trust = xp.maximum(FULL - caution, 0.0)
        return backup, (2 * trust / (trust + caution * unsure))[..., None]

    def _lowered(self, floor: Any, score: Any) -> Any:
        """Return the floor where the backup keeps only this score. Below 0, no input passes."""
        xp = self.library.xp
        return xp.where(score >= 0, xp.minimum(floor, xp.maximum(score - _SAME, 0.0)), floor)

    def decide(self, xi: Any, proposal: Any, h: Any, caution: Any, permitted: Any) -> Verdict:
        """See `Decider.decide`."""
        library = self.library
        xp = library.xp
        window = self.window
        if window.choices.shape[0]:
            passing = self.passing(xi, h, caution, permitted, self.scores)
            distances = xp.where(passing, window.distances(xi, proposal), xp.inf)
            return self._verdict(xi, self.roll_out(xi, window.nearest(window.choices, distances)))
        backup, radius = self._authority(xi, caution)
        low, high = window.input_range(xi)
        low = xp.maximum(low, backup - radius)
        high = xp.minimum(high, backup + radius)
        proposed = self.roll_out(xi, window.admissible(xi, library.clip(proposal, low, high)))
        floor = self._floor(h, caution)
        search = _Search(xi, proposal, backup, low, high, floor, proposed, proposed)
        search = library.only_where(~(proposed.score >= floor), self._corrected, search)
        return self._verdict(xi, search.good)

    def _corrected(self, search: _Search) -> _Search:
        library = self.library
        projections, _, secants = hp.SEARCH
        backup = self.roll_out(search.xi, search.backup)
        floor = self._lowered(search.floor, backup.score)
        passes = search.bad.score >= floor
        search = search._replace(floor=floor, good=library.pick(passes, search.bad, backup))
        is_open = ~passes & (backup.score >= floor)

        def project(search: _Search) -> _Search:
            failing = is_open & library.xp.all(search.good.u == search.backup, axis=-1)
            return library.only_where(failing, self._projected, search)

        def narrow(search: _Search) -> _Search:
            wide = is_open & (search.good.score - floor > self._tolerance)
            return library.only_where(wide, self._narrowed, search)

        if self.window.m > 1:
            search = library.repeat(projections, project, search)
        search = library.repeat(secants, narrow, search)
        if self._barrier.value:
            return search
        return library.only_where(search.good.score < 0, self._escaped, search)

    def _tried(self, search: _Search, u: Any) -> _Search:
        trial = self.roll_out(search.xi, self.window.admissible(search.xi, u))
        passes = trial.score >= search.floor
        good = self.library.pick(passes, trial, search.good)
        return search._replace(good=good, bad=self.library.pick(passes, search.bad, trial))

    def _projected(self, search: _Search) -> _Search:
        return self._tried(search, self._projection(search, search.proposal, search.bad))

    def _narrowed(self, search: _Search) -> _Search:
        """Try a secant step, but none near either end, as the margins can be far from linear."""
        good = search.good
        bad = search.bad
        wanted = good.score - search.floor - self._tolerance / 2
        share = wanted / self.library.xp.maximum(good.score - bad.score, FEASIBLE)
        share = self.library.clip(share, hp.NUDGE, 1 - hp.NUDGE)
        return self._tried(search, good.u + share[..., None] * (bad.u - good.u))

    def _escaped(self, search: _Search) -> _Search:
        """Improve on a backup that is outside. One that only brakes would stay there."""
        library = self.library
        low, high = (
            library.xp.broadcast_to(side, search.low.shape)
            for side in self.window.input_range(search.xi)
        )
        u = self._projection(search._replace(low=low, high=high), search.backup, search.good)
        trial = self.roll_out(search.xi, self.window.admissible(search.xi, u))
        better = trial.score > search.good.score + _SAME
        return search._replace(good=library.pick(better, trial, search.good))

    def _projection(self, search: _Search, origin: Any, at: RollOut) -> Any:
        """Return the input nearest `origin` that keeps the floor, by margins linearised `at` one.

        This is Hildreth's method on `J u >= need`, which takes the worst row on each step.
        """
        library = self.library
        xp = library.xp
        rows, m = at.u.shape
        nudges = xp.where(at.u > 0, -hp.NUDGE, xp.full_like(at.u, hp.NUDGE))[..., None]
        nudged = xp.reshape(at.u[:, None, :] + nudges * self._each_input, (rows * m, m))
        moved = self.roll_out(xp.repeat(search.xi, m, axis=0), nudged).margins
        J = (xp.reshape(moved, (rows, m, -1)) - at.margins[:, None, :]) / nudges
        aim = search.floor[:, None] + self._tolerance / 2
        need = aim - at.margins + xp.sum(J * at.u[..., None], axis=1)
        sizes = xp.sum(J**2, axis=1) + FEASIBLE

        def step(now: _Projection) -> _Projection:
            u = library.clip(now.unclipped, search.low, search.high)
            changes = xp.maximum(
                (need - xp.sum(J * u[..., None], axis=1)) / sizes, -now.multipliers
            )
            gains = changes**2 * sizes
            worst = library.floats(gains == xp.max(gains, axis=-1, keepdims=True))
            change = changes * worst / xp.maximum(xp.sum(worst, axis=-1, keepdims=True), 1.0)
            move = xp.sum(J * change[:, None, :], axis=-1)
            return _Projection(now.unclipped + move, now.multipliers + change)

        found = library.repeat(hp.SEARCH[1], step, _Projection(origin, xp.zeros_like(need)))
        return library.clip(found.unclipped, search.low, search.high)

    def scores(self, xi: Any) -> Any:
        """Return what a decision goes by, for states as they are."""
        return self.roll_out(xi, self.window.newest_input(xi)).score

    def passing(
        self, xi: Any, h: Any, caution: Any, permitted: Any, scores_of: Callable[[Any], Any]
    ) -> Any:
        """Mark the discrete choices that `decide` would leave unchanged. Each is rolled out.

        The backup's is always among them. Without a value, a clearly better one takes its place.
        """
        xp = self.library.xp
        window = self.window
        count = window.choices.shape[0]
        backup, radius = self._authority(xi, caution)
        every = xp.tile(window.choices, (xi.shape[0], 1))
        scores = scores_of(window.with_input(xp.repeat(xi, count, axis=0), every))
        distances = window.distances(xi, backup)
        if permitted is not None:
            distances = xp.where(permitted, distances, xp.inf)
        scores = xp.where(xp.isfinite(distances), xp.reshape(scores, distances.shape), -xp.inf)
        places = xp.cumulative_sum(xp.ones_like(distances), axis=-1) - 1
        own = places == self.library.floats(xp.argmin(distances, axis=-1, keepdims=True))
        if not self._barrier.value:
            ranks = scores + self._tolerance * self.library.floats(own)
            best = places == self.library.floats(xp.argmax(ranks, axis=-1, keepdims=True))
            own = self.library.pick(xp.max(xp.where(own, scores, -xp.inf), axis=-1) < 0, best, own)
        floor = self._lowered(
            self._floor(h, caution), xp.max(xp.where(own, scores, -xp.inf), axis=-1)
        )
        within = xp.all(xp.abs(window.choices - backup[:, None, :]) <= radius[..., None], axis=-1)
        return own | (within & (scores >= floor[:, None]))
