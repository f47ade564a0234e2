"""The shield: what is learned from a log, and the ways to use it."""

from __future__ import annotations  # so that help() shows short names

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from os import PathLike
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from safe_io_gym._backup.filter import BackupFilter
from safe_io_gym._base.arrays import Array, as_array, as_rows, as_vector, check_count, check_number
from safe_io_gym._base.errors import DataError, SafeIOWarning
from safe_io_gym._base.progress import Progress
from safe_io_gym._base.saved import Saved
from safe_io_gym._base.sizes import MAX_THREADS
from safe_io_gym._data.dataset import Dataset, marks_of, names_of
from safe_io_gym._data.scaled_limits import ScaledLimits
from safe_io_gym._formats import c_source, shield_file
from safe_io_gym._formats.shield_file import Contents
from safe_io_gym._interfaces.assessment import Assessment, details_of
from safe_io_gym._interfaces.caution import DEFAULT_RISK
from safe_io_gym._interfaces.evidence import Evidence
from safe_io_gym._interfaces.filter import Filter
from safe_io_gym._interfaces.options import DEFAULT_BETA, DEFAULT_LAMBDA_MIN, Options
from safe_io_gym._limits.function import ConstraintsLike
from safe_io_gym._limits.linear import LimitsLike
from safe_io_gym._limits.outputs import OutputLimitsLike
from safe_io_gym._limits.polytope import Polytope
from safe_io_gym._methods import Method, fit_log, parsed
from safe_io_gym._runtime.backend import backend_for
from safe_io_gym._runtime.decision import Decision, single
from safe_io_gym._runtime.guard import Guard, HistoryLike
from safe_io_gym._runtime.guards import Guards
from safe_io_gym._runtime.numpy_backend import NumpyBackend
from safe_io_gym._training.fit import WorseRefitError, refit_backup


@dataclass(frozen=True, eq=False, repr=False)
class Shield:
    """A safety filter learned from data. Make one with `Shield.fit` or `Shield.load`.

    It never changes, so envs and threads may share it. All values are in the user's units.

    Attributes:
        caution: What failed episodes have taught. It is 0 as fitted, and more keeps the plant
            further from its limits. At 1 or more, the agent has no say.
        assessment: What `assess` measured of this very shield, if `with_assessment` was given it.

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
    caution: float = 0.0
    assessment: Assessment | None = None

    @classmethod
    def fit(
        cls,
        data: Dataset,
        *,
        u_limits: LimitsLike | None = None,
        y_limits: OutputLimitsLike | None = None,
        constraints: ConstraintsLike | None = None,
        parameters: Sequence[int | str] | None = None,
        u_choices: ArrayLike | None = None,
        du_limits: LimitsLike | None = None,
        disturbances: Sequence[int | str] | None = None,
        t_ini: int | None = None,
        noise: Literal["auto"] | ArrayLike = "auto",
        method: str = "auto",
        horizon: int | None = None,
        lambda_min: float = DEFAULT_LAMBDA_MIN,
        beta: float = DEFAULT_BETA,
        solver: str = "auto",
        risk: float = DEFAULT_RISK,
        seed: int = 0,
        progress_bar: bool = False,
    ) -> Shield:
        """Learn a predictor from `data`, and a set of states from which the limits can be kept.

        Args:
            data: The log. If it marks failures, a limit is learned from them too.
            u_limits: `(low, high)`, scalars or vectors, or a `Polytope`. Must be bounded. A log
                from `collect` has its action space as the default.
            y_limits: The same for the outputs, where a limit may be infinite. Or a dict of
                `(low, high)` by name or index, with None for a free side.
            constraints: `f(y)`, or a dict of such functions by name. Each takes one vector of
                outputs, in plain NumPy, and all that it gives must stay at or above 0. It may
                read `y["name"]`.
            parameters: Outputs, by name or index, that only place a constraint, such as an
                obstacle's position. They may change at any step, and to new values.
            u_choices: The only inputs allowed, a row each. A discrete action space gives them.
            du_limits: `(low, high)` on `u[t] - u[t-1]`.
            disturbances: Likewise, outputs that are measured but not controlled. Their `y_limits`
                must be finite, and are assumed, not enforced.
            t_ini: Length of the window of past samples; chosen if None.
            noise: A bound on the one-step prediction error, or "auto" to estimate it.
            method: "maximal", "predictive", "backup", or "auto": the first that gives a set.
            horizon: Free moves of the predictive method, or steps of a roll-out; chosen if None.
            lambda_min: In (0, 1]. `h` may lose this share a step, and more only if it must.
            beta: The weight of `λ²` against the squared, scaled correction.
            solver: "daqp", "osqp", or "auto": a closed form where there is one, else DAQP.
            risk: The share of failed episodes that caution works to stay under.
            seed: Of the fit's random choices. A fit repeats exactly on one machine.
            progress_bar: Whether to show the fit's stages on standard error.

        Raises:
            DataError: The log or an argument cannot be used.
            EmptySafeSetError: The limits cannot be kept under the error bound.
            BudgetError: The set could not be verified within its budget.
        """
        limits, options = parsed(
            data,
            u_limits=u_limits, y_limits=y_limits, constraints=constraints, parameters=parameters,
            u_choices=u_choices, du_limits=du_limits, disturbances=disturbances,
            t_ini=t_ini, noise=noise, method=method, horizon=horizon,
            lambda_min=lambda_min, beta=beta, solver=solver, risk=risk, seed=seed,
        )  # fmt: skip
        limits.outputs.check_kept(data.y)
        return cls._fitted(data, limits, options, progress_bar)

    def refit(self, data: Dataset, *, seed: int = 0, progress_bar: bool = False) -> Shield:
        """Return a new shield with the same limits, options and caution, from `data`.

        A backup shield that does better in the same audit than the new one returns itself, with a
        `SafeIOWarning`. A log that marks failures gives its limit anew.
        """
        old = self._core.predictor.limits
        if not isinstance(data, Dataset) or (data.u.shape[1], data.y.shape[1]) != (old.m, old.p):
            raise DataError(
                f"refit needs a Dataset of {old.m} input(s) and {old.p} output(s), got {data!r:.80}"
            )
        chosen = {key: x for key, x in (self._evidence.options or {}).items() if x is not None}
        options = Options.checked(old, self._core.settings, seed, **chosen)
        if not isinstance(self._core, BackupFilter) or marks_of(data) is not None:
            limits = ScaledLimits.for_log(data, old.inputs, old.outputs)
            scaling = replace(limits.scaling, names=names_of(data) or old.scaling.names)
            new = self._fitted(data, replace(limits, scaling=scaling), options, progress_bar)
            return self._followed_by(new)
        try:
            method = partial(refit_backup, self._core.barrier)
            return self._followed_by(self._fitted(data, old, options, progress_bar, method))
        except WorseRefitError as error:
            warnings.warn(f"the refit keeps the old shield: {error}", SafeIOWarning, stacklevel=2)
            return self

    def _followed_by(self, refit: Shield) -> Shield:
        """Return a refit with what this shield remembers of its plant."""
        evidence = replace(evidence_of(refit), source=self._evidence.source)
        return Shield(filter_of(refit), evidence, self.caution)

    @classmethod
    def _fitted(
        cls,
        data: Dataset,
        limits: ScaledLimits,
        options: Options,
        progress_bar: bool,
        method: Method | None = None,
    ) -> Shield:
        with Progress(shown=progress_bar) as progress:
            fitted = fit_log(data, limits, options, progress, method)
        for text in fitted.evidence.warnings:
            warnings.warn(text, SafeIOWarning, stacklevel=3)
        return cls(fitted.filter, fitted.evidence)

    def _with(self, **changes: object) -> Shield:
        """Return a copy that shares the compiled filter."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), _backend=self._backend, **changes)
        return copy

    def with_caution(self, caution: float) -> Shield:
        """Return the shield at this caution. Another caution drops its assessment."""
        caution = check_number("caution", caution, zero=True)
        return self if caution == self.caution else self._with(caution=caution, assessment=None)

    def with_assessment(self, assessment: Assessment) -> Shield:
        """Return the shield with what `assess` measured of it, so that it is saved too."""
        if not isinstance(assessment, Assessment):
            raise DataError(f"assessment must be what assess returns, got {assessment!r:.80}")
        if details_of(assessment).fingerprint != fingerprint_of(self):
            raise DataError(
                "this assessment is of another shield or another caution, so its bound says "
                "nothing of this one; assess this shield"
            )
        return self._with(assessment=assessment)

    @property
    def risk(self) -> float:
        """The share of failed episodes that caution works to stay under."""
        return self._core.settings.risk

    @cached_property
    def _backend(self) -> NumpyBackend:
        return backend_for(self._core)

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
        h = self._backend.h(self._core.predictor.scaled_states(xi))
        return h if np.ndim(xi) == 2 else float(h[0])

    def predict(self, xi: ArrayLike) -> Array:
        """Return the next outputs: shape `(p,)` for one state, `(batch, p)` for a batch of them."""
        model = self._core.predictor
        y = model.limits.scaling.user_y(model.predict(model.scaled_states(xi)))
        return np.asarray(y if np.ndim(xi) == 2 else y[0])

    def filter(
        self, xi: ArrayLike, u: ArrayLike, y: ArrayLike | None = None, *, threads: int = 1
    ) -> Decision:
        """Return the safe action nearest `u` in state `xi`, or for each of a batch.

        `y` is the reading `y[t]`; without it, the predicted one is used. Outside the safe set,
        the action is the one that best returns to it, and `certified` is false. Up to `threads`
        share a batch.
        """
        limits = self._core.predictor.limits
        states = self._core.predictor.state_rows(xi)
        batch = np.ndim(xi) == 2

        def rows(name: str, value: ArrayLike, size: int) -> Array:
            if batch:
                return as_rows(name, value, len(states), size)
            return as_vector(name, value, size)[None]

        readings = None if y is None else rows("the output", y, limits.p)
        actions = rows("the action", u, limits.m)
        if check_count("threads", threads, 1, MAX_THREADS) > 1 and len(states) > 1:
            return self._backend.answer_in_threads(states, actions, readings, self.caution, threads)
        result = self._backend.answer(states, actions, readings, self.caution)
        return result if batch else single(result)

    def start(self, y: ArrayLike, *, history: HistoryLike = "rest") -> Guard:
        """Return a `Guard`, with this caution, for a plant at the output `y`, or for rows of them.

        `history` is "rest" for a plant at rest, "warmup" if nothing is known of its past, or
        `(u_past, y_past)`, each with `t_ini` rows or more, oldest first.
        """
        shape = as_array("the output", y).shape
        is_batch = len(shape) == 2 and shape[0] > 0 and shape[1] == self._core.predictor.limits.p
        return Guard(guards_for(self, shape[0] if is_batch else 1), y, history, is_batch)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the shield as versioned JSON. A file at `path` is replaced whole or not at all."""
        shield_file.save(path, contents_of(self))

    def export(self, path: str | PathLike[str]) -> None:
        """Write the shield as `NAME.c` and `NAME.h`, for a controller that has no Python."""
        c_source.export(contents_of(self), path)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Shield:
        """Read a file written by `save`, or raise `DataError` if it is damaged or too new."""
        return cls(*shield_file.load(path))

    def __getstate__(self) -> Saved:
        return shield_file.packed(contents_of(self))

    def __setstate__(self, state: Saved) -> None:
        vars(self).update(vars(Shield(*shield_file.unpacked(state))))

    def __deepcopy__(self, memo: dict[int, object]) -> Shield:
        return self

    def __repr__(self) -> str:
        limits = self._core.predictor.limits
        return f"Shield({self.method}, t_ini={self.t_ini}, {limits.m} inputs, {limits.p} outputs)"


def filter_of(shield: Shield) -> Filter:
    """Return a shield's filter, for the stages that are built on it."""
    return shield._core


def guards_for(shield: Shield, count: int) -> Guards:
    """Return a guard for a batch of so many plants."""
    return Guards(shield._backend, count, shield.caution)


def contents_of(shield: Shield) -> Contents:
    """Return all that is saved of a shield."""
    return Contents(filter_of(shield), evidence_of(shield), shield.caution, shield.assessment)


def fingerprint_of(shield: Shield) -> str:
    """Return a text that is the same for two shields if they decide alike."""
    return shield_file.fingerprint(filter_of(shield), shield.caution)


def evidence_of(shield: Shield) -> Evidence:
    """Return what a shield remembers of its log."""
    return shield._evidence
