"""The shield: what is learned from a log, and the ways to use it."""

from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from safe_io_gym import _storage
from safe_io_gym._arrays import (
    Array,
    as_array,
    as_rows,
    as_vector,
    check_choice,
    check_count,
    check_number,
)
from safe_io_gym._dataset import Dataset
from safe_io_gym._decision import Decision
from safe_io_gym._diagnosis import suspecting_window
from safe_io_gym._errors import DataError
from safe_io_gym._evidence import Evidence, gather_evidence
from safe_io_gym._excitation import check_inputs_vary
from safe_io_gym._filter import SOLVERS, Filter
from safe_io_gym._frame import Frame, frame_for
from safe_io_gym._guard import Guard
from safe_io_gym._identify import Identifier
from safe_io_gym._interval import filter_for
from safe_io_gym._limits import LimitsLike
from safe_io_gym._polytope import Polytope
from safe_io_gym._predictor import Predictor
from safe_io_gym._sizes import MAX_PLAN, MAX_STATE, MAX_T_INI
from safe_io_gym._stateless import filter_batch, scaled_states
from safe_io_gym._synthesis import METHODS, safe_set
from safe_io_gym._window import WindowSearch, warn_if_doubtful


def _scaled_noise(noise: object, frame: Frame) -> Array | None:
    if isinstance(noise, str) and noise == "auto":
        return None
    bound = np.full(1, np.nan) if isinstance(noise, str) else as_array("noise", noise).ravel()
    if bound.size not in {1, frame.p} or not (np.isfinite(bound) & (bound >= 0)).all():
        raise DataError(
            f"noise must be 'auto', or a bound of 0 or more for all outputs or for each of the "
            f"{frame.p}; got {noise!r}"
        )
    return np.maximum(bound / frame.scale[frame.m :], np.finfo(float).eps)


@dataclass(frozen=True, eq=False, repr=False)
class Shield:
    """A safety filter learned from data. Make one with `Shield.fit` or `Shield.load`.

    It never changes, so envs and threads may share it. All values are in the user's units.

    >>> import gymnasium as gym
    >>> from safe_io_gym import collect
    >>> data = collect(gym.make("SafeIO/DelayedDoubleIntegrator-v0"), steps=200, seed=0)
    >>> shield = Shield.fit(data, u_limits=(-1, 1), y_limits=(-1, 1))
    >>> shield.t_ini, shield.method
    (4, 'maximal')
    >>> shield.start(0.999).step(u=1.0, y=0.999).intervened
    True
    """

    _core: Filter
    _evidence: Evidence

    @classmethod
    def fit(
        cls,
        data: Dataset,
        *,
        u_limits: LimitsLike,
        y_limits: LimitsLike,
        t_ini: int | None = None,
        noise: Literal["auto"] | ArrayLike = "auto",
        method: str = "auto",
        horizon: int | None = None,
        lambda_min: float = 1.0,
        beta: float = 1e6,
        solver: str = "auto",
    ) -> "Shield":
        """Learn a predictor from `data`, and a set of states from which the limits can be kept.

        Args:
            data: The log.
            u_limits: `(low, high)`, scalars or vectors, or a `Polytope`. Must be bounded.
            y_limits: The same for the outputs, where a limit may be infinite.
            t_ini: Length of the window of past samples; chosen if None.
            noise: A bound on the one-step prediction error, or "auto" to estimate it.
            method: "maximal", "predictive", or "auto": the first if it fits its budget.
            horizon: Free moves of the predictive method; chosen if None.
            lambda_min: In (0, 1]. `h` may lose this share a step, and more only if it must.
            beta: The weight of `λ²` against the squared, scaled correction.
            solver: "daqp", "osqp", or "auto": a closed form where there is one, else DAQP.

        Raises:
            DataError: The log or an argument cannot be used.
            EmptySafeSetError: The limits cannot be kept under the error bound.
            BudgetError: The set could not be verified within its budget.
        """
        if not isinstance(data, Dataset):
            raise DataError(f"data must be a Dataset(u, y), got {type(data).__name__}")
        frame = frame_for(data, u_limits, y_limits)
        method = check_choice("method", method, METHODS)
        settings = (
            check_number("lambda_min", lambda_min, high=1.0),
            check_number("beta", beta),
            check_choice("solver", solver, SOLVERS),
        )
        if t_ini is not None:
            t_ini = check_count("t_ini", t_ini, 1, min(MAX_T_INI, MAX_STATE // len(frame.scale)))
        if horizon is not None:
            horizon = check_count("horizon", horizon, 1, MAX_PLAN // frame.m)
        check_inputs_vary(data)

        def search(frame: Frame) -> WindowSearch:
            bound = _scaled_noise(noise, frame)
            return WindowSearch(Identifier(data, frame), bound, explicit=method == "maximal")

        windows = search(frame)
        found = windows.candidates(t_ini)
        with nullcontext() if t_ini is None else suspecting_window(windows, t_ini):
            model, barrier = safe_set(
                found, method, horizon, lambda u, y: search(frame_for(data, u, y)).candidates(t_ini)
            )
        warn_if_doubtful(found[0])
        return cls(
            filter_for(model, barrier, *settings), gather_evidence(windows.identifier, found[0].fit)
        )

    @property
    def t_ini(self) -> int:
        """The number of past samples in an extended state."""
        return self._core.model.t_ini

    @property
    def method(self) -> str:
        """Which method gave the safe set: "maximal" or "predictive"."""
        return "predictive" if self._core.barrier.plan_size else "maximal"

    @cached_property
    def predictor(self) -> Predictor:
        """The one-step predictor and its error bound."""
        return self._core.model.in_user_units()

    @cached_property
    def safe_set(self) -> Polytope | None:
        """The maximal set, scaled so that `h = min(c - H xi)`; None for the predictive method."""
        model, barrier = self._core.model, self._core.barrier
        if barrier.plan_size:
            return None
        centre, scale = model.state_units
        return Polytope(barrier.H / scale, 1 + barrier.H / scale @ centre)

    def h(self, xi: ArrayLike) -> Any:
        """Return the barrier: a float for one state, shape `(batch,)` for a batch of them."""
        states, batch = scaled_states(self._core.model, xi)
        h = self._core.h_batch(states.T)
        return h if batch else float(h[0])

    def filter(self, xi: ArrayLike, u: ArrayLike, y: ArrayLike | None = None) -> Decision:
        """Return the safe action nearest `u` in state `xi`, or for each of a batch.

        `y` is the reading `y[t]`; without it, the predicted one is used. Outside the safe set,
        the action is the one that best returns to it, and `certified` is false.
        """
        frame = self._core.model.frame
        states, batch = scaled_states(self._core.model, xi)

        def rows(name: str, value: ArrayLike, size: int) -> Array:
            if batch:
                return as_rows(name, value, states.shape[1], size)
            return as_vector(name, value, size)[None]

        readings = None if y is None else rows("the output", y, frame.p)
        result = filter_batch(self._core, states, rows("the action", u, frame.m), readings)
        return result if batch else Decision(result.u[0], *(x.item() for x in result[1:]))

    def start(self, y: ArrayLike) -> Guard:
        """Return a `Guard` for a plant at rest at the output `y`."""
        reading = as_vector("the output", y, self._core.model.frame.p)
        if not np.isfinite(reading).all():
            raise DataError(
                f"the first reading {reading} holds NaN or infinity; wait for a good one"
            )
        guard = Guard(self._core)
        guard._start(reading, at_rest=True)
        return guard

    def save(self, path: str | PathLike[str]) -> None:
        """Write the shield as versioned JSON. A file at `path` is replaced whole or not at all."""
        _storage.save(path, self._core, self._evidence)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Shield":
        """Read a file written by `save`, or raise `DataError` if it is damaged or too new."""
        return cls(*_storage.load(path))

    def __deepcopy__(self, memo: dict[int, object]) -> "Shield":
        return self

    def __repr__(self) -> str:
        frame = self._core.model.frame
        return f"Shield({self.method}, t_ini={self.t_ini}, {frame.m} inputs, {frame.p} outputs)"
