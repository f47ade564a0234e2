"""Episodes under a filter: their histories, and the monitor that watches each prediction."""

import warnings
from typing import Any

import numpy as np

from safe_io_gym._base.arrays import Array, Indices, Mask
from safe_io_gym._base.errors import DataError, SafeIOWarning
from safe_io_gym._base.tolerances import ROUND_OFF
from safe_io_gym._data.scaling import Scaling
from safe_io_gym._filters.decision import Decision
from safe_io_gym._filters.interface import Filter
from safe_io_gym._filters.kernel.constants import HUGE
from safe_io_gym._predictors.hankel import shifted
from safe_io_gym._predictors.interface import READABLE

Rows = slice | Indices

# A row of `Guards.state` is the extended state, the predicted outputs, and then these, as in
# core.c.
(
    H, H_OUTPUT,  # the barrier after the last accepted decision
    WARMING_UP,  # readings still to come whose prediction rests on a made-up history
    DOUBT,  # steps still to come whose window cannot be trusted
    SURPRISE, ERROR,  # an output that the last reading got wrong or -1, and its error or -1
    CHANGED, NEXT_H, NEXT_H_OUTPUT, COVERED,  # the decision that is yet to be accepted
) = SLOTS = range(-10, 0)  # fmt: skip


def bad_action(u: object) -> DataError:
    """Return the error for an action that is not finite."""
    return DataError(f"the action {u} holds NaN or infinity; check the policy for divergence")


def scaled_proposals(scaling: Scaling, u: Array) -> Array:
    """Return rows of actions as the filter takes them, or raise `DataError`."""
    if not np.isfinite(u).all():
        raise bad_action(u[~np.isfinite(u).all(axis=1)][0])
    with np.errstate(over="ignore"):
        return np.clip((u - scaling.centre[: scaling.m]) / scaling.scale[: scaling.m], -HUGE, HUGE)


def decay_of(lambda_min: float, before: Array, h: Array) -> Array:
    """Return the λ of steps that took the barrier from `before` to `h`."""
    faster = h < (1 - lambda_min) * before - ROUND_OFF
    return np.where(faster, 1 - np.maximum(h, 0.0) / np.maximum(before, ROUND_OFF), lambda_min)


class Guards:
    """After a start, a step of some `rows` is `observe`, `decide` and `accept`.

    Actions and readings are in the user's units. All episodes together give at most one warning.
    """

    def __init__(self, core: Filter, count: int) -> None:
        self.filter, self._model, self._scaling = core, core.predictor, core.predictor.scaling
        n, p = self._model.n, self._scaling.p
        self._xi, self._predicted = slice(n), slice(n, n + p)
        self.state = np.zeros((count, n + p + len(SLOTS)))
        self._spaces: Any = np.empty(count, dtype=object)
        self._fresh, self._warned = np.ones(count, dtype=bool), False

    def forget(self, rows: Rows) -> None:
        """Drop the workspaces of episodes that begin."""
        self._fresh[rows] = True

    def workspaces(self, rows: Rows) -> Any:
        """Return the episodes' workspaces, which are made when first needed."""
        if self._fresh[rows].any():
            fresh = np.arange(len(self.state))[rows][self._fresh[rows]]
            self._spaces[fresh], self._fresh[fresh] = (
                [self.filter.workspace() for _ in fresh],
                False,
            )
        return self._spaces[rows]

    def restart(self, rows: Rows, xi: Array) -> None:
        """Begin episodes from scaled histories, whose next readings are yet to be observed."""
        state = np.hstack([xi, self._model.predict(xi), np.zeros((len(xi), len(SLOTS)))])
        state[:, H], state[:, H_OUTPUT] = self.filter.h_batch(xi), 1.0
        self.state[rows] = state
        self.forget(rows)

    def start(self, rows: Rows, y: Array, *, at_rest: bool) -> None:
        """Begin episodes from their first readings alone."""
        scaled, t_ini = self._scaled(y), self._model.t_ini
        readable = np.abs(scaled) < READABLE
        xi = self._model.resting_state(np.where(readable, scaled, 0.0))
        self.restart(rows, xi)
        made_up = ~readable.all(axis=1) | (not at_rest or t_ini == 1)
        self.state[rows, WARMING_UP], self.state[rows, DOUBT] = (
            made_up * t_ini,
            made_up * (t_ini - 1),
        )
        h = self.state[rows, H]
        if t_ini == 1 and (outside := h < 0).any():
            # The made-up past is irrelevant here: judge the reading by its best action.
            nothing = np.zeros((outside.sum(), self._scaling.m))
            h[outside] = self.filter.decide_batch(xi[outside], nothing, 1 + nothing[:, 0], None).h
            self.state[rows, H] = h

    def observe(self, rows: Rows, y: Array) -> None:
        """Compare readings with their predictions, and move the windows on."""
        state, model, measured = self.state[rows], self._model, self._scaled(y)
        predicted, readable = state[:, self._predicted], np.abs(measured) < READABLE
        wrong = ~readable | ~(model.expects(predicted, measured) | (state[:, [WARMING_UP]] > 0))
        newest = np.where(readable, measured, np.clip(predicted, -READABLE, READABLE))
        state[:, self._xi] = shifted(state[:, self._xi], state[:, model.u_slot], newest)
        state[:, WARMING_UP], state[:, SURPRISE] = np.maximum(state[:, WARMING_UP] - 1, 0), -1
        if wrong.any():
            surprised = np.flatnonzero(wrong.any(axis=1))
            output = wrong[surprised].argmax(axis=1)
            errors = np.where(readable, np.abs(measured - predicted), -1.0)[surprised, output]
            state[surprised, SURPRISE], state[surprised, ERROR] = output, errors
            state[surprised, DOUBT] = model.t_ini  # until the window holds nothing from before
            self.warn_of_surprise(state[surprised[0]])
        self.state[rows] = state

    def decide(self, rows: Rows, u: Array, permitted: Mask | None = None) -> Array:
        """Ask the filter, and return `h`. A history does not move on until that is accepted."""
        proposals, slot = scaled_proposals(self._scaling, u), self._model.u_slot
        xi = self.state[rows, self._xi].copy()
        verdicts = self.filter.decide_batch(
            xi, proposals, self.state[rows, H], self.workspaces(rows), permitted
        )
        self.state[rows, slot] = xi[:, slot]
        self.state[rows, CHANGED:] = np.array([(xi[:, slot] != proposals).any(axis=1), *verdicts]).T
        return verdicts.h

    def passing(self, rows: Rows, permitted: Mask | None) -> Mask:
        """Mark the choices that `decide` would leave unchanged."""
        return self.filter.passing(self.state[rows, self._xi], self.state[rows, H], permitted)

    def accept(self, rows: Rows, u: Array) -> Decision:
        """Take over the last decisions on the actions `u`, and return them."""
        state = self.state[rows]
        before, h, changed = state[:, H].copy(), state[:, NEXT_H].copy(), state[:, CHANGED] > 0
        trusted, held = state[:, DOUBT] == 0, (h >= 0) & (state[:, COVERED] > 0)
        state[:, H], state[:, H_OUTPUT] = h, state[:, NEXT_H_OUTPUT]
        state[:, DOUBT] = np.maximum(state[:, DOUBT] - 1, 0)
        state[:, self._predicted] = self._model.predict(state[:, self._xi])
        self.state[rows] = state
        if (lost := trusted & ~held).any():
            self.warn_of_place(state[lost][0])
        applied = np.where(
            changed[:, None], self._scaling.in_user_units(state[:, self._model.u_slot]), u
        )
        decay = decay_of(self.filter.settings.lambda_min, before, h)
        return Decision(applied, h, decay, changed, trusted & held & (before >= 0))

    def warn_of_surprise(self, state: Array) -> None:
        """Warn of the reading that a row of `state` did not expect."""
        index, scaling = int(state[SURPRISE]), self._scaling
        label, scale = scaling.labels[scaling.m + index], scaling.scale[scaling.m + index]
        if state[ERROR] < 0:
            self._warn(f"{label} reads NaN or an absurd value, so its prediction stands in")
        elif index in scaling.disturbances:
            self._warn(f"the disturbance {label} is outside its y_limits; fit with wider ones")
        else:
            self._warn(
                f"{label} is {state[ERROR] * scale:.3g} from its prediction, past the bound of "
                f"{self._model.bound[index] * scale:.3g}. Was the plant pushed, changed, or not at "
                "rest at the start? Refit on a new log, raise noise, or use another start"
            )

    def warn_of_place(self, state: Array) -> None:
        """Warn if a row of `state` is outside the safe set, or where the log did not reach."""
        if state[H] < 0:
            self._warn("the plant is outside the safe set; start it further from its limits")
        elif not state[COVERED]:
            self._warn(
                "the plant or its roll-out is where the log did not reach; log it there too, "
                "and refit"
            )

    def _warn(self, cause: str) -> None:
        if not self._warned:
            self._warned = True
            warnings.warn(
                f"uncertified step: {cause}. This is the only warning; watch 'certified'",
                SafeIOWarning,
                stacklevel=6,
            )

    def _scaled(self, y: Array) -> Array:
        m = self._scaling.m
        with np.errstate(over="ignore"):
            return np.asarray((y - self._scaling.centre[m:]) / self._scaling.scale[m:])
