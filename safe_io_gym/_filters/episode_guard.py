"""One episode under a filter: the history, and the monitor that watches each prediction."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.errors import DataError, SafeIOWarning
from safe_io_gym._base.tolerances import ROUND_OFF
from safe_io_gym._filters.interface import Filter, Verdict
from safe_io_gym._predictors.interface import READABLE


def bad_action(u: object) -> DataError:
    """Return the error for an action that is not finite."""
    return DataError(f"the action {u} holds NaN or infinity; check the policy for divergence")


class EpisodeGuard:
    """After a start, a step is `observe`, `decide` and `accept`.

    Attributes:
        h, h_output: The barrier after the last accepted verdict.
        warming_up: Readings still to come whose prediction rests on a made-up history.
        doubt: Steps still to come whose window cannot be trusted.
    """

    def __init__(self, core: Filter) -> None:
        self.filter, model = core, core.predictor
        scaling, m = model.scaling, model.scaling.m
        self._m, self._p, self._t_ini = m, scaling.p, model.t_ini
        self._lambda = core.settings.lambda_min
        centre, scale = scaling.centre.tolist(), scaling.scale.tolist()
        box = (scaling.u_limits.low.tolist(), scaling.u_limits.high.tolist())
        places = range(model.u_slot.start, model.u_slot.stop)
        self._inputs = list(zip(range(m), places, centre[:m], scale[:m], *box, strict=True))
        bounds = np.where(model.relevant, model.bound, READABLE).tolist()
        places = range(model.n - scaling.p, model.n)
        self._outputs = list(
            zip(range(scaling.p), places, centre[m:], scale[m:], bounds, strict=True)
        )
        self._z = np.append(np.zeros(model.n), [1.0, 0.0])
        self._bind()
        self._space = core.workspace()
        self._predicted = [0.0] * scaling.p
        self.h = self.h_output = 1.0
        self.warming_up = self.doubt = 0
        self._warned = False

    def _bind(self) -> None:
        """Make the views through which the window moves on: far cheaper than NumPy's slices."""
        self._cells: Any = self._z.data
        cells = self._cells
        n, split = len(cells) - 2, self._m * self._t_ini
        self._moves = (
            cells[: split - self._m],
            cells[self._m : split],
            cells[split : n - self._p],
            cells[split + self._p : n],
        )

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in {"_cells", "_moves"}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _z=state["_z"].copy())
        self._bind()

    def restart(self, xi: Array, *, warming_up: int = 0, doubt: int = 0) -> None:
        """Begin an episode from a scaled history, whose next reading is yet to be observed."""
        core = self.filter
        self._z[: len(xi)] = xi
        self._space, self.warming_up, self.doubt = core.workspace(), warming_up, doubt
        self.h, self._predicted = core.h_batch(xi[None]).item(), core.predictor.predict(xi).tolist()

    def start(self, y: Array, *, at_rest: bool) -> None:
        """Begin an episode from its first reading alone."""
        model, core = self.filter.predictor, self.filter
        scaled = (y - model.scaling.centre[self._m :]) / model.scaling.scale[self._m :]
        readable = np.abs(scaled) < READABLE
        xi = model.resting_state(np.where(readable, scaled, 0.0))
        if at_rest and readable.all() and self._t_ini > 1:
            self.restart(xi)
            return
        self.restart(xi, warming_up=self._t_ini, doubt=self._t_ini - 1)
        if self._t_ini == 1 and self.h < 0:
            # The made-up past is irrelevant here: judge the reading by its best action.
            self.h = core.decide(self._z.copy(), [0.0] * self._m, 1.0, core.workspace())[1]

    def scaled(self, action: list[float]) -> list[float]:
        """Return a finite action as a proposal for the filter."""
        scaled = []
        for index, _, centre, scale, _, _ in self._inputs:
            value = action[index]
            if value - value != 0:
                raise bad_action(action)
            scaled.append((value - centre) / scale)
        return scaled

    def observe(self, y: list[float]) -> None:
        """Compare a reading with its prediction, and move the window on."""
        cells, predicted = self._cells, self._predicted
        old_u, new_u, old_y, new_y = self._moves
        old_u[:] = new_u
        old_y[:] = new_y
        for index, place, centre, scale, bound in self._outputs:
            cells[place] = value = (y[index] - centre) / scale
            if not -bound <= value - predicted[index] <= bound:
                self._mismatch(index, place, value)
        if self.warming_up:
            self.warming_up -= 1

    def _mismatch(self, index: int, place: int, value: float) -> None:
        model, channel = self.filter.predictor, self._m + index
        label, scale = model.scaling.labels[channel], model.scaling.scale[channel]
        if not abs(value) < READABLE:
            self._cells[place] = min(max(self._predicted[index], -READABLE), READABLE)
            cause = f"{label} reads NaN or an absurd value, so its prediction stands in"
        elif self.warming_up or model.expects(np.array(self._predicted), np.array(value))[index]:
            return
        else:
            error = abs(value - self._predicted[index])
            cause = (
                f"{label} is {error * scale:.3g} from its prediction, past the bound of "
                f"{model.bound[index] * scale:.3g}. Was the plant pushed, changed, or not at rest "
                "at the start? Refit on a new log, raise noise, or use another start"
            )
        self.doubt = self._t_ini  # until the window holds nothing from before
        self._warn(cause)

    def _warn(self, cause: str) -> None:
        if not self._warned:
            self._warned = True
            warnings.warn(
                f"uncertified step: {cause}. This is the only warning; watch 'certified'",
                SafeIOWarning,
                stacklevel=5,
            )

    def decide(self, proposal: list[float]) -> Verdict:
        """Ask the filter. The history does not move on until the verdict is accepted."""
        return self.filter.decide(self._z, proposal, self.h, self._space)

    def accept(self, verdict: Verdict) -> tuple[float, bool]:
        """Take over the filter's verdict, and return λ and whether the step is certified."""
        before, decay = self.h, self._lambda
        _, h, self.h_output, self._predicted = verdict
        self.h = h
        if h < (1 - decay) * before - ROUND_OFF:
            decay = 1 - h / before if h > 0 else 1.0
        if self.doubt:
            self.doubt -= 1
            return decay, False
        if h < 0:
            self._warn("the plant is outside the safe set; start it further from its limits")
        return decay, h >= 0 and before >= 0

    def applied(self) -> list[float]:
        """Return the input just chosen, in the user's units and strictly within its limits."""
        applied = []
        for _, place, centre, scale, low, high in self._inputs:
            value = self._cells[place] * scale + centre
            applied.append(high if value > high else low if value < low else value)
        return applied

    @staticmethod
    def decide_together(
        guards: Sequence["EpisodeGuard"], proposals: Sequence[list[float]]
    ) -> list[Verdict]:
        """Do what `decide` does for several guards of one filter, in a single call."""
        states, spaces = zip(*((guard._z, guard._space) for guard in guards), strict=True)
        core, Z, h = guards[0].filter, np.array(states), np.array([guard.h for guard in guards])
        verdicts = core.decide_batch(Z, np.array(proposals), h, spaces)
        for state, z in zip(states, Z, strict=True):
            state[:] = z
        columns = (*verdicts, core.predictor.predict(Z[:, :-2]))
        return list(zip(*(column.tolist() for column in columns), strict=True))
