"""Choosing each input of a careful log, and when to end an episode.

A forecast of the next reading watches every step that no trusted shield certifies.
"""

from collections.abc import Callable

import numpy as np

from safe_io_gym._base.arrays import Array, Indices, Mask
from safe_io_gym._base.errors import DataError
from safe_io_gym._base.tolerances import ROUND_OFF
from safe_io_gym._collect.forecast import Forecast, margins
from safe_io_gym._collect.shields import Attempt, attempt
from safe_io_gym._collect.signal import Signal
from safe_io_gym._collect.sizes import FAINTEST, Sizes, Step
from safe_io_gym._data.dataset import Dataset
from safe_io_gym._limits.outputs import OutputLimits
from safe_io_gym._shield import Shield

_STRETCHES = 80  # the signal's size is judged this often,
_STRETCH = (12, 50)  # within these numbers of steps
_CAUTION = 2.0  # an alarm goes off at this many misses from a limit,
_LEAST_MARGIN = 0.01  # and this much of the room
_INSET = (0.03, 0.3)  # of the room, by which a shield's limits lie inside the true ones
_FITS = (0.15, 0.3, 0.5, 0.7)  # shares of the steps at which a shield is fitted
_GOOD_FITS = 2  # shields of a nonlinear plant that raise no doubt are enough, as each takes long
_SHORT_LOG = 2_000  # steps, too few for a second network to repay its time
_WIDER = 8.0  # failing the whole range, a shield gets this many times the inputs tried so far
_UNSHIELDED = 0.5  # of the steps go without a backup shield, which knows only what its log showed
# So many alarms in a row, within so many steps of a start, show a transient that the forecast
# cannot learn. The faintest signal then goes a step further, unless a limit has ever been broken.
_STALL = (40, 4)
_RETRIES = 10  # resets in a row, in search of a start with room


class Explorer:
    """After `begin`, a step is `choose`, the env's step, and then `observe`.

    Given a way to get the `log` so far, it fits shields on that and goes on behind them. It has a
    row for each plant of the signal, and all take so many `steps`.
    """

    def __init__(
        self, signal: Signal, limits: OutputLimits, steps: int, log: Callable[[], Dataset] | None
    ) -> None:
        self._signal = signal
        self._limits = limits
        self._log = log
        count = signal.count
        self._forecast = Forecast(signal.rest, limits, count)
        self._sizes = Sizes(len(signal.low), discrete=signal.choices is not None)
        self._stretch = int(np.clip(steps // _STRETCHES, *_STRETCH))
        self._fit_at = {round(share * steps) for share in _FITS if log}
        self._is_short = steps < _SHORT_LOG
        self._recent: list[Step] = []
        self._start_margins = np.zeros((0, len(limits.names)))  # of the latest episodes
        self._shield: Shield | None = None
        self._trusted = False  # whether its fit raised no doubt
        self._last_fit = Attempt(None, "no fit was tried", nonlinear=False)  # on all inputs
        self._unshielded_due = 0.0  # steps
        self._watched = np.zeros((count, len(limits.names)), dtype=bool)  # so can raise an alarm
        self._unshielded = np.ones(count, dtype=bool)  # for the whole episode
        self._step_is_shielded = np.zeros(count, dtype=bool)
        self._alarmed_at_start = False  # whether the last alarm came in an episode's first steps
        self._steps = 0
        self._good_fits = 0
        self._stalls = 0
        self._patience = 0  # the steps of an episode that the faintest signal takes in any case
        self._retries = 0
        self._bad_starts = 0
        self._violations = 0

    def _margins(self, y: Array) -> Array:
        return margins(self._limits, y)

    def begin(self, rows: Indices, y: Array) -> None:
        """Start episodes at their first readings."""
        for reading in y[~np.isfinite(y).all(axis=1)]:
            raise DataError(
                f"the env's reset gave the outputs {reading}, so they cannot be watched"
            )
        self._forecast.begin(rows, y)
        self._start_margins = np.vstack([self._start_margins[-50:], self._margins(y)])
        self._room = np.maximum(np.median(np.abs(self._start_margins), axis=0), ROUND_OFF)
        self._watched[rows] = self._margins(y) >= 0
        self._bad_starts += int(np.sum(~self._watched[rows].all(axis=1)))
        learned = self._last_fit.nonlinear or (self._shield and self._shield.method == "backup")
        self._unshielded[rows] = self._shield is None or bool(learned and self._unshielded_due > 0)

    def _input(self, size: float, policy: Array | None) -> Array:
        return self._signal.input(np.minimum(size, self._sizes.ceiling), policy)

    def choose(self, policy: Array | None, masked: Callable[[Array], Array]) -> tuple[Array, Mask]:
        """Return the next inputs, which have been `masked`, and which episodes must end first."""
        signal = self._signal
        forecast = self._forecast
        sizes = self._sizes
        if (unreadable := ~np.isfinite(forecast.y.sum(axis=1))).any():
            return self._input(0.0, None), unreadable
        risky_start = self._alarmed_at_start & self._unshielded & forecast.is_starting
        signal.advance(short_holds=sizes.growing | risky_start)
        u = masked(self._input(sizes.bare, policy))
        self._step_is_shielded = is_sure = np.zeros(len(u), dtype=bool)
        if self._shield and not self._unshielded.all():
            proposal = masked(self._input(sizes.shielded, policy))
            decision = self._shield.filter(
                forecast.states(self._shield.t_ini), proposal, forecast.y
            )
            self._step_is_shielded = (decision.h >= 0) & ~self._unshielded
            box = signal.box(np.minimum(sizes.shielded, sizes.ceiling))
            u = np.where(self._step_is_shielded[:, None], masked(np.clip(decision.u, *box)), u)
            is_sure = self._step_is_shielded & decision.certified & ~forecast.is_starting
            is_sure &= (u == decision.u).all(axis=1) & self._trusted
        if is_sure.all():
            return u, ~is_sure
        is_new = forecast.age == 0
        ends = ~is_sure & (self._alarmed(u, ~is_sure) | (is_new & ~self._watched.all(axis=1)))
        is_faint = sizes.bare <= sizes.least and not self._violations
        ends &= is_new | (forecast.age >= self._patience * is_faint)
        if (ends & ~is_new).any():
            age = int(forecast.age.max())
            self._stalls = (self._stalls + 1) * (is_faint and age < _STALL[1])
            if self._stalls == _STALL[0]:
                self._stalls = 0
                self._patience = age + 1
            self._alarmed_at_start = bool(forecast.is_starting[ends & ~is_new].any())
            return u, ends
        self._retries += bool(ends.any())
        if self._retries <= _RETRIES:
            return u, ends
        if ends.all():
            sizes.bare = sizes.shielded = FAINTEST
        self._step_is_shielded &= ~ends
        return np.where(ends[:, None], masked(self._input(FAINTEST, policy)), u), ends & False

    def _alarmed(self, u: Array, unsure: Mask) -> Mask:
        """Mark the next readings that may break a limit; with no shield, or the ones after."""
        forecast = self._forecast
        is_bare = ~self._step_is_shielded[:, None]
        now = self._margins(forecast.y)
        after = self._margins(forecast.expected(u))
        goes_on = is_bare & (forecast.age >= self._patience)[:, None]  # unlike a known transient
        after = np.where(goes_on, np.minimum(after, 2 * after - now), after)
        needed = _CAUTION * (1 + self._sizes.growing) * forecast.miss() + _LEAST_MARGIN * self._room
        self._watched |= (np.minimum(now, after) > needed) & unsure[:, None]
        alarm = self._watched & (after < needed)
        averted = (now - after + needed) * (alarm & is_bare & (forecast.age > 0)[:, None])
        self._sizes.averted = max(self._sizes.averted, self._share_of_room(averted))
        return np.asarray(alarm.any(axis=1))

    def _share_of_room(self, x: Array) -> float:
        return float(np.max(x / self._room, initial=0.0))

    def observe(self, rows: Indices, u: Array, y: Array) -> str | None:
        """Take the applied inputs and the readings after them. Return what must be told at once."""
        forecast = self._forecast
        readable = np.isfinite(y).all(axis=1)
        forecast.y[rows[~readable]] = np.nan
        if not readable.any():
            return None
        rows, u, y = rows[readable], u[readable], y[readable]
        moves = np.abs(self._margins(y) - self._margins(forecast.y[rows])) / self._room
        is_starting = bool(forecast.is_starting[rows].any())
        usual_miss = self._share_of_room(forecast.miss()[rows])
        miss = self._share_of_room(forecast.add(rows, u, y))
        is_shielded = bool(self._step_is_shielded[rows].mean() > 0.5)
        move = float(moves.max(axis=1, initial=0.0).mean())
        step = Step(miss, move, self._signal.size_of(u), is_starting, is_shielded)
        self._recent.append(step)
        self._sizes.creep(step, usual_miss)
        self._steps += 1
        self._retries = 0
        if self._shield:
            self._unshielded_due += _UNSHIELDED - float(self._unshielded.mean())
        self._violations += int(self._limits.broken(y).sum())
        if len(self._recent) == self._stretch:
            self._adapt()
        if self._steps in self._fit_at and self._good_fits < _GOOD_FITS:
            self._fit()
        return self._hidden_gain(usual_miss)

    def _hidden_gain(self, miss: float) -> str | None:
        """Warn of an input that should have shown its effect by now."""
        sizes = self._sizes
        if self._steps % _STRETCH[0] or (sizes.ceiling >= 1).all():
            return None
        for index in np.flatnonzero(sizes.lift(self._forecast.effective_inputs(), miss))[:1]:
            return (
                f"input {index} has shown no effect at up to {sizes.ceiling[index]:.0%} of its "
                "range. A dead band, stiction, backlash, a coarse sensor or a long delay may hide "
                "its gain, and then no caution is sure to keep the limits. It goes on growing "
                "slowly; if that is not safe enough, stop, and give u_limits that are"
            )
        return None

    def _adapt(self) -> None:
        may_grow = bool(self._watched.all())
        if (
            self._sizes.adapt(self._recent, may_grow=may_grow)
            and self._alarmed_at_start
            and may_grow
        ):
            self._signal.recentre()
            self._forecast.discount()
        self._recent.clear()
        self._forecast.refit()

    def _attempt(self, data: Dataset, size: float, inset: Array) -> Attempt:
        box = self._signal.box(size)
        return attempt(data, box, self._limits, inset, nonlinear=self._last_fit.nonlinear)

    def _fit(self) -> None:
        """Go on behind a new shield, far enough inside the limits to raise no alarm."""
        sizes = self._sizes
        inset = (
            np.clip(2 * _CAUTION * self._forecast.miss().max(axis=0) / self._room, *_INSET)
            * self._room
        )
        inset = np.minimum(inset, self._start_margins.min(axis=0).clip(0) / 2)
        assert self._log
        data = self._log()
        best = self._last_fit = self._attempt(data, 1.0, inset)
        if self._is_short and best.nonlinear and best.shield and best.shield.method == "backup":
            self._fit_at.clear()
        elif best.doubt and _WIDER * sizes.shielded < 1 and self._signal.choices is None:
            narrow = self._attempt(data, _WIDER * sizes.shielded, inset)
            best = narrow if narrow.shield else best
        self._good_fits += not self._last_fit.doubt and self._last_fit.nonlinear
        self._unshielded &= self._shield is not None or best.shield is None
        if best.shield:
            self._shield = best.shield
            self._trusted = bool(not best.doubt and inset.all())
        sizes.shielded = max(sizes.shielded, self._signal.size_of(data.u[-1]))

    @property
    def size(self) -> float:
        """The share of the inputs' range that the signal has reached without a shield."""
        return self._sizes.bare

    def embolden(self, factor: float) -> None:
        """Make the signal so many times larger for good, as the log does not yet show enough."""
        sizes = self._sizes
        sizes.least = sizes.bare = min(factor * sizes.bare, 1.0)
        sizes.ceiling = np.maximum(sizes.ceiling, sizes.least)

    def problems(self) -> list[str]:
        """Return what the user must be told of the finished log."""
        log = self._log
        doubt = log and self._last_fit.doubt and self._attempt(log(), 1.0, 0 * self._room).doubt
        texts = {
            f"the env started outside y_limits or constraints {self._bad_starts} time(s), though a "
            "reset is taken to be safe; widen the limits, or start it inside": self._bad_starts,
            f"{self._violations} reading(s) of this log broke y_limits or "
            "constraints": self._violations,
            f"the steps ran out before the log was good enough: {doubt}": doubt,
        }
        return [text for text, happened in texts.items() if happened]
