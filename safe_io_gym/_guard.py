"""One episode under a shield: the history, and the monitor that watches each prediction."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safe_io_gym._arrays import Array, as_vector
from safe_io_gym._decision import Decision
from safe_io_gym._errors import DataError, SafeIOWarning
from safe_io_gym._filter import Filter, Verdict
from safe_io_gym._model import READABLE, Model
from safe_io_gym._predictor import per_channel
from safe_io_gym._tolerances import ROUND_OFF

_new_tuple, _array, _ndarray = tuple.__new__, np.array, np.ndarray


def bad_action(u: object) -> DataError:
    """Return the error for an action that is not finite."""
    return DataError(f"the action {u} holds NaN or infinity; check the policy for divergence")


def resting_state(model: Model, y: Array) -> Array:
    """Return the scaled state of a plant that sits at the scaled output `y`.

    The input that holds it there follows from the predictor. But a weak steady gain would turn
    noise into a large input, so with noise the input stays nearest zero if that explains `y`.
    """
    frame, m = model.frame, model.frame.m
    low, high = (side[:m] for side in frame.box)
    weights = model.relevant / model.bound
    gain = weights[:, None] * per_channel(model.R, m, model.t_ini)
    u = np.clip(-frame.centre[:m] / frame.scale[:m], low, high)
    missing = weights * (y - model.offset) - gain @ np.append(u, y)
    U, strengths, Vt = np.linalg.svd(gain[:, :m], full_matrices=False)
    needed = U.T @ missing
    seen = (model.exact & (strengths > 1)) | ((np.abs(needed) > 1) & (strengths > ROUND_OFF))
    u = u + Vt[seen].T @ (needed[seen] / strengths[seen])
    return model.repeat(np.append(np.clip(u, low, high), y))


class Guard:
    """Keeps the history of one episode. `Shield.start` makes one for each episode and thread."""

    def __init__(self, core: Filter) -> None:
        self._core, model = core, core.model
        frame, m = model.frame, model.frame.m
        self._m, self._p, self._t_ini, self._lambda = m, frame.p, model.t_ini, core.lambda_min
        self._u_shape, self._y_shape = (m,), (frame.p,)
        centre, scale = frame.centre.tolist(), frame.scale.tolist()
        box = (frame.u_limits.low.tolist(), frame.u_limits.high.tolist())
        places = range(model.u_slot.start, model.u_slot.stop)
        self._inputs = list(zip(range(m), places, centre[:m], scale[:m], *box, strict=True))
        bounds = np.where(model.relevant, model.bound, READABLE).tolist()
        places = range(model.n - frame.p, model.n)
        self._outputs = list(
            zip(range(frame.p), places, centre[m:], scale[m:], bounds, strict=True)
        )
        self._z = np.append(np.zeros(model.n), [1.0, 0.0])
        self._bind()
        self._space = core.workspace()
        self._predicted = [0.0] * frame.p
        self._h = self._h_output = 1.0
        self._unchecked = 0  # readings still to come whose prediction rests on a made-up history
        self._doubt = 0  # steps still to come whose window cannot be trusted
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

    def step(self, u: ArrayLike, y: ArrayLike) -> Decision:
        """Take the proposal `u[t]` and the reading `y[t]`; return what to apply.

        The guard assumes that `Decision.u` is then applied. The first `y` is the one given to
        `Shield.start`. A reading of NaN makes the step uncertified; a bad `u` raises `DataError`
        and leaves the guard as it was.
        """
        if type(u) is not _ndarray or u.shape != self._u_shape:
            u = as_vector("the action", u, self._m)
        if type(y) is not _ndarray or y.shape != self._y_shape:
            y = as_vector("the output", y, self._p)
        action = u.tolist()
        proposal = self._scaled(action)
        self._observe(y.tolist())
        verdict = self._core.decide(self._z, proposal, self._h, self._space)
        decay, certified = self._accept(verdict)
        changed = verdict[0]
        applied = _array(self._applied() if changed else action, float)
        return _new_tuple(Decision, (applied, verdict[1], decay, changed, certified))

    def _restart(self, xi: Array, *, unchecked: int = 0, doubt: int = 0) -> None:
        """Begin an episode from a scaled history, whose next reading is yet to be observed."""
        core = self._core
        self._z[: len(xi)] = xi
        self._space, self._unchecked, self._doubt = core.workspace(), unchecked, doubt
        self._h, self._predicted = core.h(xi, self._space), core.predict(self._z)

    def _start(self, y: Array, *, at_rest: bool) -> None:
        """Begin an episode from its first reading alone."""
        model, core = self._core.model, self._core
        scaled = (y - model.frame.centre[self._m :]) / model.frame.scale[self._m :]
        readable = np.abs(scaled) < READABLE
        xi = resting_state(model, np.where(readable, scaled, 0.0))
        if at_rest and readable.all() and self._t_ini > 1:
            self._restart(xi)
            return
        self._restart(xi, unchecked=self._t_ini, doubt=self._t_ini - 1)
        if self._t_ini == 1 and self._h < 0:
            # The made-up past is irrelevant here: judge the reading by its best action.
            self._h = core.decide(self._z.copy(), [0.0] * self._m, 1.0, core.workspace())[1]

    def _scaled(self, action: list[float]) -> list[float]:
        scaled = []
        for index, _, centre, scale, _, _ in self._inputs:
            value = action[index]
            if value - value != 0:
                raise bad_action(action)
            scaled.append((value - centre) / scale)
        return scaled

    def _observe(self, y: list[float]) -> None:
        """Compare a reading with its prediction, and move the window on."""
        cells, predicted = self._cells, self._predicted
        old_u, new_u, old_y, new_y = self._moves
        old_u[:] = new_u
        old_y[:] = new_y
        for index, place, centre, scale, bound in self._outputs:
            cells[place] = value = (y[index] - centre) / scale
            if not -bound <= value - predicted[index] <= bound:
                self._mismatch(index, place, value)
        if self._unchecked:
            self._unchecked -= 1

    def _mismatch(self, index: int, place: int, value: float) -> None:
        model, channel = self._core.model, self._m + index
        label, scale = model.frame.labels[channel], model.frame.scale[channel]
        if not abs(value) < READABLE:
            self._cells[place] = min(max(self._predicted[index], -READABLE), READABLE)
            cause = f"{label} reads NaN or an absurd value, so its prediction stands in"
        elif self._unchecked or model.expects(np.array(self._predicted), np.array(value))[index]:
            return
        else:
            error = abs(value - self._predicted[index])
            cause = (
                f"{label} is {error * scale:.3g} from its prediction, past the bound of "
                f"{model.bound[index] * scale:.3g}. Was the plant pushed, changed, or not at rest "
                "at the start? Refit on a new log, raise noise, or use another start"
            )
        self._doubt = self._t_ini  # until the window holds nothing from before
        self._warn(cause)

    def _warn(self, cause: str) -> None:
        if not self._warned:
            self._warned = True
            warnings.warn(
                f"uncertified step: {cause}. This is the only warning; watch 'certified'",
                SafeIOWarning,
                stacklevel=5,
            )

    def _accept(self, verdict: Verdict) -> tuple[float, bool]:
        """Take over the filter's verdict, and return λ and whether the step is certified."""
        before, decay = self._h, self._lambda
        _, h, self._h_output, self._predicted = verdict
        self._h = h
        if h < (1 - decay) * before - ROUND_OFF:
            decay = 1 - h / before if h > 0 else 1.0
        if self._doubt:
            self._doubt -= 1
            return decay, False
        if h < 0:
            self._warn("the plant is outside the safe set; start it further from its limits")
        return decay, h >= 0 and before >= 0

    def _applied(self) -> list[float]:
        """Return the input just chosen, in the user's units and strictly within its limits."""
        applied = []
        for _, place, centre, scale, low, high in self._inputs:
            value = self._cells[place] * scale + centre
            applied.append(high if value > high else low if value < low else value)
        return applied


def decide_together(guards: Sequence[Guard], proposals: Sequence[list[float]]) -> list[Verdict]:
    """Do for several guards of one shield what `Filter.decide` does for one, in a single call."""
    core = guards[0]._core
    Z, h = np.array([guard._z for guard in guards]), np.array([guard._h for guard in guards])
    verdicts = core.decide_batch(Z, np.array(proposals), h, [guard._space for guard in guards])
    for guard, z in zip(guards, Z, strict=True):
        guard._z[:] = z
    predicted = Z[:, : core.model.n] @ core.model.R.T + core.model.offset
    return list(zip(*(column.tolist() for column in (*verdicts, predicted)), strict=True))
