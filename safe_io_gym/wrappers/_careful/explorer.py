"""Choosing each input of a careful log, and when to end an episode."""

from collections.abc import Callable

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.errors import DataError
from safe_io_gym._base.tolerances import ROUND_OFF
from safe_io_gym._data.dataset import Dataset
from safe_io_gym._data.limits import Limits
from safe_io_gym._shield import Shield
from safe_io_gym._solvers.polytope import Polytope
from safe_io_gym.wrappers._careful.forecast import Forecast
from safe_io_gym.wrappers._careful.shields import Attempt, attempt
from safe_io_gym.wrappers._careful.signal import Signal

# An output's room is the way from its usual start to a limit. Sizes are shares of an input's range.
_FAINTEST = 1e-3
_STRETCHES, _STRETCH = 80, (12, 50)  # the size is judged this often, within these lengths
_CALM, _WILD = 0.1, 0.2  # of the room: moves or misses below double the size, and above halve it
_CAUTION, _LEAST_MARGIN = 2.0, 0.01  # the margin is so many misses, and this much of the room
_INSET = (0.03, 0.3)  # of the room, by which a shield's limits lie inside the true ones
_FITS = (0.15, 0.3, 0.5, 0.7)  # shares of the steps at which a shield is fitted
_SOUND = 2  # shields of a nonlinear plant that raise no doubt are enough, as each takes long
_WIDER = 8.0  # failing the whole range, a shield gets this many times the inputs tried so far
# A backup shield knows only what its log has shown, so this share of the steps goes without it.
_BARE = 0.5
_RETRIES = 10  # resets in a row, in search of a start with room


class Explorer:
    """After `begin`, a step is `choose`, the env's step, and then `observe`."""

    def __init__(
        self, signal: Signal, limits: Limits, steps: int, log: Callable[[], Dataset]
    ) -> None:
        self._signal, self._limits, self._log = signal, limits, log
        self._forecast = Forecast(signal.rest, limits.H)
        self._stretch = int(np.clip(steps // _STRETCHES, *_STRETCH))
        self._fits = {round(share * steps) for share in _FITS}
        self._size = self._reach = _FAINTEST  # of the signal alone, and behind a shield
        self._shield: Shield | None = None
        self._whole = Attempt(
            None, "no fit was tried", curved=False
        )  # the last on the whole input range
        self._recent: list[tuple[float, ...]] = []
        self._slacks = np.zeros((0, len(limits.c)))  # at the latest starts
        self._owed = 0.0  # steps, to episodes with no shield
        self._leap = 0.0  # the furthest move that an alarm of this stretch has forestalled
        self._growing, self._cut_short = True, False
        self._vouched = self._trusted = False  # this step has a margin; the shield raised no doubt
        self._steps = self._sound = self._retries = self._outside = self._violations = 0

    def _slack(self, y: Array) -> Array:
        return np.asarray(self._limits.c - self._limits.H @ y)

    def begin(self, y: Array) -> None:
        """Start an episode at its first reading."""
        if not np.isfinite(y).all():
            raise DataError(f"the env's reset gave the outputs {y}, so they cannot be watched")
        self._forecast.begin(y)
        self._slacks = np.vstack([self._slacks[-50:], self._slack(y)])
        self._room = np.maximum(np.median(np.abs(self._slacks), axis=0), ROUND_OFF)
        self._watched = self._slack(y) >= 0
        self._bare = self._shield is None or (
            (self._shield.method == "backup" or self._whole.curved) and self._owed > 0
        )
        self._outside += not self._watched.all()

    def choose(self, policy: Array | None) -> Array | None:
        """Return the next input, or None if the episode must end first."""
        signal, forecast = self._signal, self._forecast
        if not np.isfinite(forecast.y).all():
            return None
        signal.advance(brisk=self._growing or (self._cut_short and self._bare and forecast.young))
        u, self._vouched = signal.input(self._size, policy), False
        if self._shield and not self._bare:
            wish = signal.input(self._reach, policy)
            decision = self._shield.filter(forecast.state(self._shield.t_ini), wish, forecast.y)
            if decision.h >= 0:
                u, self._vouched = np.clip(decision.u, *signal.box(self._reach)), True
                if (
                    decision.certified
                    and self._trusted
                    and not forecast.young
                    and (u == decision.u).all()
                ):
                    return u
        if not self._alarmed(u) and (forecast.age or self._watched.all()):
            return u
        if forecast.age:
            self._cut_short = forecast.young
            return None
        self._retries += 1
        if self._retries <= _RETRIES:
            return None
        self._size, self._reach, self._vouched = _FAINTEST, _FAINTEST, False
        return signal.input(_FAINTEST, policy)

    def _alarmed(self, u: Array) -> bool:
        """Say whether the next reading may break a limit. With no shield, the one after it too."""
        forecast = self._forecast
        now, after = self._slack(forecast.y), self._slack(forecast.expected(u))
        after = after if self._vouched else np.minimum(after, 2 * after - now)
        margin = _CAUTION * (1 + self._growing) * forecast.miss() + _LEAST_MARGIN * self._room
        self._watched |= np.minimum(now, after) > margin
        alarm = self._watched & (after < margin)
        if alarm.any() and forecast.age and not self._vouched:
            self._leap = max(self._leap, float(((now - after + margin) / self._room)[alarm].max()))
        return bool(alarm.any())

    def observe(self, u: Array, y: Array) -> None:
        """Take the input that was applied, and the reading after it."""
        forecast = self._forecast
        if not np.isfinite(y).all():
            forecast.y = y
            return
        move, young = np.abs(self._limits.H @ (y - forecast.y)), forecast.young
        shares = (np.max(x / self._room, initial=0.0) for x in (forecast.add(u, y), move))
        self._recent.append((*shares, self._signal.size_of(u), young, self._vouched))
        self._steps, self._retries = self._steps + 1, 0
        self._owed += (_BARE - self._bare) * bool(self._shield)
        self._violations += self._limits.broken_by(y.tolist())
        if len(self._recent) == self._stretch:
            self._resize()
            forecast.refit()
        if self._steps in self._fits and self._sound < _SOUND:
            self._fit()

    def _resize(self) -> None:
        misses, moves, sizes, young, vouched = np.array(self._recent).T
        self._recent.clear()
        miss = misses[young == young.min()].max()
        leap, self._leap = self._leap * _WILD, 0.0
        shielded = vouched.mean() > 0.5
        worst, old = (
            (miss, self._reach) if shielded else (max(miss, moves.mean(), leap), self._size)
        )
        new = max(old / 2, _FAINTEST) if worst > _WILD else old
        if worst < _CALM and self._watched.all():
            new = min(max(2 * min(sizes.max(), old), old), 1.0)
        self._growing = new > 1.2 * old
        if old == new == _FAINTEST and self._cut_short and self._watched.all():
            self._signal.recentre()
            self._forecast.discount()
        if shielded:
            self._size, self._reach = min(self._size, new), new
        else:
            self._size, self._reach = new, max(self._reach, new)

    def _attempt(self, data: Dataset, size: float, inset: Array | float) -> Attempt:
        limits, signal = self._limits, self._signal
        faces = Polytope(limits.H, limits.c - inset) if len(limits.c) else (limits.low, limits.high)
        return attempt(data, signal.box(size), faces, curved=self._whole.curved)

    def _fit(self) -> None:
        """Go on behind a new shield, far enough inside the limits to raise no alarm."""
        inset = np.clip(2 * _CAUTION * self._forecast.miss() / self._room, *_INSET) * self._room
        inset = np.minimum(inset, self._slacks.min(axis=0).clip(0) / 2)
        data = self._log()
        best = self._whole = self._attempt(data, 1.0, inset)
        if best.doubt and _WIDER * self._reach < 1 and self._signal.choices is None:
            narrow = self._attempt(data, _WIDER * self._reach, inset)
            best = narrow if narrow.shield else best
        self._sound += not self._whole.doubt and self._whole.curved
        self._bare &= self._shield is not None or best.shield is None
        if best.shield:
            self._shield, self._trusted = best.shield, not best.doubt and inset.all()
        self._reach = max(self._reach, self._signal.size_of(data.u[-1]))

    def problems(self) -> list[str]:
        """Return what the user must be told of the finished log."""
        doubt = self._whole.doubt and self._attempt(self._log(), 1.0, 0.0).doubt
        told = {
            f"the env started outside y_limits {self._outside} time(s), though a reset is taken "
            "to be safe; widen the limits, or start it inside them": self._outside,
            f"{self._violations} reading(s) of this log broke y_limits": self._violations,
            f"the steps ran out before the log was good enough: {doubt}": doubt,
        }
        return [text for text, happened in told.items() if happened]
