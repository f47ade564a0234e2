"""The shield: what is learned from a log, and the ways to use it."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from safe_io_gym._base.arrays import (
    Array,
    as_rows,
    as_vector,
)
from safe_io_gym._base.errors import DataError, SafeIOWarning
from safe_io_gym._base.progress import Progress
from safe_io_gym._base.saved import Saved
from safe_io_gym._data.dataset import Dataset
from safe_io_gym._data.limits import LimitsLike
from safe_io_gym._data.scaling import Scaling, same_limits, scaling_for
from safe_io_gym._filters.decision import Decision, single
from safe_io_gym._filters.episode_guard import EpisodeGuard
from safe_io_gym._filters.guard import Guard
from safe_io_gym._filters.interface import DEFAULT_BETA, DEFAULT_LAMBDA_MIN, Filter, Settings
from safe_io_gym._filters.stateless import filter_batch, scaled_states, state_rows
from safe_io_gym._formats import c_source, old_pickles, shield_file
from safe_io_gym._methods.choice import fit_method
from safe_io_gym._methods.options import Options, checked_options
from safe_io_gym._predictors.evidence import Evidence
from safe_io_gym._predictors.linear.excitation import check_inputs_vary
from safe_io_gym._solvers.polytope import Polytope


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
        u_limits: LimitsLike | None = None,
        y_limits: LimitsLike,
        u_choices: ArrayLike | None = None,
        du_limits: LimitsLike | None = None,
        disturbances: Sequence[int] | None = None,
        t_ini: int | None = None,
        noise: Literal["auto"] | ArrayLike = "auto",
        method: str = "auto",
        horizon: int | None = None,
        lambda_min: float = DEFAULT_LAMBDA_MIN,
        beta: float = DEFAULT_BETA,
        solver: str = "auto",
        seed: int = 0,
        progress_bar: bool = False,
    ) -> "Shield":
        """Learn a predictor from `data`, and a set of states from which the limits can be kept.

        Args:
            data: The log.
            u_limits: `(low, high)`, scalars or vectors, or a `Polytope`. Must be bounded. A log
                from `collect` has its action space as the default.
            y_limits: The same for the outputs, where a limit may be infinite.
            u_choices: The only inputs allowed, a row each. A discrete action space gives them.
            du_limits: `(low, high)` on `u[t] - u[t-1]`.
            disturbances: Indices of outputs that are measured but not controlled. Their `y_limits`
                must be finite, and are assumed, not enforced.
            t_ini: Length of the window of past samples; chosen if None.
            noise: A bound on the one-step prediction error, or "auto" to estimate it.
            method: "maximal", "predictive", "backup", or "auto": the first that gives a set.
            horizon: Free moves of the predictive method, or steps of a roll-out; chosen if None.
            lambda_min: In (0, 1]. `h` may lose this share a step, and more only if it must.
            beta: The weight of `λ²` against the squared, scaled correction.
            solver: "daqp", "osqp", or "auto": a closed form where there is one, else DAQP.
            seed: Of the fit's random choices. A fit repeats exactly on one machine.
            progress_bar: Whether to show the fit's stages on standard error.

        Raises:
            DataError: The log or an argument cannot be used.
            EmptySafeSetError: The limits cannot be kept under the error bound.
            BudgetError: The set could not be verified within its budget.
        """
        if not isinstance(data, Dataset):
            raise DataError(f"data must be a Dataset(u, y), got {type(data).__name__}")
        scaling = scaling_for(
            data,
            u_limits,
            y_limits,
            u_choices=u_choices,
            du_limits=du_limits,
            disturbances=disturbances,
        )
        settings = Settings.checked(lambda_min, beta, solver)
        options = checked_options(scaling, method, t_ini, horizon, noise, settings, seed)
        return cls._fitted(data, scaling, options, progress_bar)

    def refit(self, data: Dataset, *, seed: int = 0, progress_bar: bool = False) -> "Shield":
        """Return a new shield with the same limits and options, from `data` alone."""
        old, chosen = self._core.predictor.scaling, self._evidence.options or {}
        if not isinstance(data, Dataset) or (data.u.shape[1], data.y.shape[1]) != (old.m, old.p):
            raise DataError(
                f"refit needs a Dataset of {old.m} input(s) and {old.p} output(s), got {data!r:.80}"
            )
        scaling, noise = same_limits(old, data), chosen.get("noise") or "auto"
        method = "backup" if self.method == "backup" else chosen.get("method", "auto")
        sizes = (chosen.get("t_ini"), chosen.get("horizon"))
        options = checked_options(scaling, method, *sizes, noise, self._core.settings, seed)
        return self._fitted(data, scaling, options, progress_bar)

    @classmethod
    def _fitted(
        cls, data: Dataset, scaling: Scaling, options: Options, progress_bar: bool
    ) -> "Shield":
        check_inputs_vary(data)
        with Progress(shown=progress_bar) as progress:
            fitted = fit_method(data, scaling, options, progress)
        for text in (*fitted.notices, *fitted.doubts):
            warnings.warn(text, SafeIOWarning, stacklevel=3)
        return cls(fitted.filter, fitted.evidence)

    @property
    def t_ini(self) -> int:
        """The number of past samples in an extended state."""
        return self._core.predictor.t_ini

    @property
    def method(self) -> str:
        """Which method gave the safe set: "maximal", "predictive" or "backup"."""
        return self._core.method

    @cached_property
    def predictor(self) -> Any:
        """The one-step predictor and its error bound."""
        return self._core.predictor.in_user_units()

    @cached_property
    def safe_set(self) -> Polytope | None:
        """The maximal set, scaled so that `h = min(c - H xi)`; None for other methods."""
        return self._core.polytope()

    def h(self, xi: ArrayLike) -> Any:
        """Return the barrier: a float for one state, shape `(batch,)` for a batch of them."""
        states, batch = scaled_states(self._core.predictor, xi)
        h = self._core.h_batch(states)
        return h if batch else float(h[0])

    def predict(self, xi: ArrayLike) -> Array:
        """Return the next outputs: shape `(p,)` for one state, `(batch, p)` for a batch of them."""
        model, scaling = self._core.predictor, self._core.predictor.scaling
        states, batch = scaled_states(model, xi)
        y = scaling.centre[scaling.m :] + scaling.scale[scaling.m :] * model.predict(states)
        return np.asarray(y if batch else y[0])

    def filter(self, xi: ArrayLike, u: ArrayLike, y: ArrayLike | None = None) -> Decision:
        """Return the safe action nearest `u` in state `xi`, or for each of a batch.

        `y` is the reading `y[t]`; without it, the predicted one is used. Outside the safe set,
        the action is the one that best returns to it, and `certified` is false.
        """
        scaling = self._core.predictor.scaling
        states, batch = state_rows(self._core.predictor, xi)

        def rows(name: str, value: ArrayLike, size: int) -> Array:
            if batch:
                return as_rows(name, value, len(states), size)
            return as_vector(name, value, size)[None]

        readings = None if y is None else rows("the output", y, scaling.p)
        result = filter_batch(self._core, states, rows("the action", u, scaling.m), readings)
        return result if batch else single(result)

    def start(self, y: ArrayLike) -> Guard:
        """Return a `Guard` for a plant at rest at the output `y`."""
        reading = as_vector("the output", y, self._core.predictor.scaling.p)
        if not np.isfinite(reading).all():
            raise DataError(
                f"the first reading {reading} holds NaN or infinity; wait for a good one"
            )
        guard = EpisodeGuard(self._core)
        guard.start(np.ascontiguousarray(reading), at_rest=True)
        return Guard(guard)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the shield as versioned JSON. A file at `path` is replaced whole or not at all."""
        shield_file.save(path, self._core, self._evidence)

    def export(self, path: str | PathLike[str]) -> None:
        """Write the shield as `NAME.c` and `NAME.h`, for a controller that has no Python."""
        c_source.export(self._core, path)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Shield":
        """Read a file written by `save`, or raise `DataError` if it is damaged or too new."""
        return cls(*shield_file.load(path))

    def __getstate__(self) -> Saved:
        return shield_file.packed(self._core, self._evidence)

    def __setstate__(self, state: Saved) -> None:
        content = state if "format" in state else old_pickles.migrated(state)
        core, evidence = shield_file.unpacked(content)
        vars(self).update(_core=core, _evidence=evidence)

    def __deepcopy__(self, memo: dict[int, object]) -> "Shield":
        return self

    def __repr__(self) -> str:
        scaling = self._core.predictor.scaling
        return f"Shield({self.method}, t_ini={self.t_ini}, {scaling.m} inputs, {scaling.p} outputs)"


def filter_of(shield: Shield) -> Filter:
    """Return a shield's filter, for the stages that are built on it."""
    return shield._core


def evidence_of(shield: Shield) -> Evidence:
    """Return what a shield remembers of its log."""
    return shield._evidence


old_pickles.keep_importable()
