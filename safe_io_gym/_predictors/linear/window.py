"""Choosing the window length, by the safe set that it gives."""

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.errors import SafeIOWarning
from safe_io_gym._predictors.linear.bounds import allowances, measured_bound, widened_bound
from safe_io_gym._predictors.linear.identify import Fit, Identifier
from safe_io_gym._predictors.linear.lengths import refusal, usable_fits
from safe_io_gym._predictors.linear.model import LinearPredictor
from safe_io_gym._predictors.linear.tube import NEGLIGIBLE, Tube, tubes

# Windows are tried in this order. The long ones only if the usual ones lose much of the range.
_USUAL = (*range(1, 13), 14, 16, 20, 25, 30, 40)
_LONG = (50, 64, 80, 100, 128)
_MUCH = 0.1
_LARGEST_STATE = 400  # searched without being asked for
_LARGEST_EXPLICIT_STATE = 16  # searched for method="maximal" on a noisy log

_NEARLY = 1.15  # the shortest window within this factor of the best cost wins
_PATIENCE = 4  # longer windows tried in vain on an exact log


@dataclass(frozen=True, eq=False)
class Candidate:
    """A fit, the model it gives, and that model's tubes, cheapest first."""

    fit: Fit
    model: LinearPredictor
    tubes: list[Tube]
    doubtful: bool = False  # whether the bound had to go without its allowance

    @property
    def tube(self) -> Tube | None:
        """The best tube, if it fits inside the limits."""
        return self.tubes[0] if self.tubes and self.tubes[0].fits else None

    @property
    def cost(self) -> float:
        """The best tube's cost; infinite without one."""
        return self.tube.cost if self.tube else math.inf


@dataclass(frozen=True, eq=False)
class WindowSearch:
    """The search on one log. `noise` is the user's scaled bound; `explicit` asks for few faces."""

    identifier: Identifier
    noise: Array | None
    explicit: bool

    def candidates(self, t_ini: int | None) -> list[Candidate]:
        """Return the windows assessed, the chosen one first."""
        found = self._search() if t_ini is None else self._given(t_ini)
        good = _NEARLY * min(candidate.cost for candidate in found) + NEGLIGIBLE / 2
        return sorted(found, key=lambda candidate: (candidate.cost > good, candidate.fit.t_ini))

    def _windows(self, lengths: tuple[int, ...], largest: int = _LARGEST_STATE) -> list[int]:
        return [t for t in lengths if t * len(self.identifier.scaling.scale) <= largest]

    def _given(self, t_ini: int) -> list[Candidate]:
        fit = self.identifier.fit(t_ini)
        if fit is None or not fit.usable:
            raise refusal(self.identifier, t_ini)
        longer = [t for t in self._windows(_USUAL) if t > t_ini]
        peers, _ = usable_fits(self.identifier, [t_ini, *longer])
        return self._with_allowance([fit], peers)

    def _search(self) -> list[Candidate]:
        found: list[Candidate] = []
        for lengths in (_USUAL, _USUAL + _LONG):
            peers, exact = usable_fits(self.identifier, self._windows(lengths))
            if exact:
                return self._lengthen(exact)
            fits = peers
            if self.noise is not None and fits:  # a window that the log contradicts is no better
                least = max(1.0, 1.1 * min(float((fit.worst / self.noise).max()) for fit in fits))
                fits = [fit for fit in fits if (fit.worst <= least * self.noise).all()]
            if self.explicit:
                short = self._windows(lengths, _LARGEST_EXPLICIT_STATE)
                fits = [fit for fit in fits if fit.t_ini in short] or fits[:1]
            if found and all(fit.t_ini in _USUAL for fit in fits):
                break
            found = self._with_allowance(fits, peers)
            if found and min(candidate.cost for candidate in found) < _MUCH:
                break
        if not found:
            raise refusal(self.identifier, 1)
        return found

    def _with_allowance(self, fits: list[Fit], peers: list[Fit]) -> list[Candidate]:
        extra = allowances(self.identifier.scaling, peers) if self.noise is None else {}
        found = [self._assess(fit, extra.get(fit.t_ini, 0.0)) for fit in fits]
        if not extra or peers[-1].exact or any(candidate.tube for candidate in found):
            return found
        return [replace(self._assess(fit), doubtful=True) for fit in fits]

    def _lengthen(self, fit: Fit) -> list[Candidate]:
        """Go on from the first exact fit while a longer window averages errors to real effect."""
        found, in_vain, last = [self._assess(fit)], 0, max(_USUAL[-1], 2 * fit.t_ini)
        for t_ini in (t for t in self._windows(_USUAL + _LONG) if fit.t_ini < t <= last):
            best = min(found, key=lambda candidate: candidate.cost)
            if best.tube and (
                self.explicit or best.tube.loss <= NEGLIGIBLE or in_vain >= _PATIENCE
            ):
                break
            longer = self.identifier.fit(t_ini)
            if longer is None or not longer.usable:
                break
            found.append(self._assess(longer))
            in_vain = 0 if found[-1].cost * _NEARLY < best.cost else in_vain + 1
        return found

    def _assess(self, fit: Fit, allowance: Array | float = 0.0) -> Candidate:
        def under(bound: Array) -> Candidate:
            exact = fit.exact and self.noise is None
            model = LinearPredictor(
                self.identifier.scaling, fit.t_ini, bound, fit.R, fit.offset, exact
            )
            return Candidate(fit, model, tubes(model))

        if self.noise is not None:
            return under(np.maximum(self.noise, 2 * fit.rounding))
        plain = under(measured_bound(fit, allowance))
        return under(widened_bound(plain.tube)) if fit.exact and plain.tube else plain


def warn_if_doubtful(candidate: Candidate) -> None:
    """Warn if the log gives reason to expect errors above the bound."""
    fit, model = candidate.fit, candidate.model
    if candidate.doubtful:
        warnings.warn(
            "the error bound holds for inputs like the log's, but the log says little about "
            "abrupt or sustained ones, so such an agent may see uncertified steps and broken "
            "limits; log random inputs across their range",
            SafeIOWarning,
            stacklevel=4,
        )
    for index in np.flatnonzero((fit.worst > model.bound) & model.relevant)[:1]:
        channel = model.scaling.m + index
        warnings.warn(
            f"noise is below the log's own prediction error for {model.scaling.labels[channel]}, "
            f"which reaches {fit.worst[index] * model.scaling.scale[channel]:.3g}, so expect "
            "uncertified steps and broken limits; raise noise or leave it at 'auto'",
            SafeIOWarning,
            stacklevel=4,
        )
