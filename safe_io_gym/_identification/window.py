"""Choosing the window length, by the safe set that it gives."""

import math
from dataclasses import dataclass, replace

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._identification.bounds import Uncertainty, measured_bound, widened_bound
from safe_io_gym._identification.identify import Fit, Identifier
from safe_io_gym._identification.lengths import refusal, usable_fits
from safe_io_gym._identification.model import LinearPredictor
from safe_io_gym._identification.tube import NEGLIGIBLE, Tube, tubes

# Windows are tried in this order. The long ones only if the usual ones lose much of the range.
_USUAL = (*range(1, 13), 14, 16, 20, 25, 30, 40)
_LONG = (50, 64, 80, 100, 128)
_MUCH = 0.1
_LARGEST_STATE = 400  # searched without being asked for
_LARGEST_EXPLICIT_STATE = 16  # searched for method="maximal" on a noisy log

_NEARLY = 1.15  # the shortest window within this factor of the best cost wins
_BETTER = 1.05  # a longer window that gains less than this factor was tried in vain
_PATIENCE = 4  # windows tried in vain before the search ends


@dataclass(frozen=True, eq=False)
class Candidate:
    """A fit, the model it gives, and that model's tubes, cheapest first."""

    fit: Fit
    uncertainty: Uncertainty
    model: LinearPredictor
    tubes: list[Tube]

    @property
    def tube(self) -> Tube | None:
        """The best tube, if it fits inside the limits."""
        return self.tubes[0] if self.tubes and self.tubes[0].fits else None

    @property
    def cost(self) -> float:
        """The best tube's cost; infinite without one."""
        return self.tubes[0].cost if self.tubes else math.inf

    def under(self, bound: Array) -> "Candidate":
        """Return the same fit with another error bound."""
        model = replace(self.model, bound=self.model.limits.with_disturbances(bound))
        return replace(self, model=model, tubes=tubes(model))


@dataclass(frozen=True, eq=False)
class WindowSearch:
    """The search on one log.

    Attributes:
        noise: The user's scaled bound.
        explicit: Whether the set should have few faces.
    """

    identifier: Identifier
    noise: Array | None
    explicit: bool

    def candidates(self, t_ini: int | None) -> list[Candidate]:
        """Return the windows assessed: the chosen one first, and then the cheapest."""
        found = sorted(
            self._search() if t_ini is None else self._given(t_ini), key=lambda x: x.cost
        )
        good = _NEARLY * found[0].cost + NEGLIGIBLE / 2
        rivals = [candidate for candidate in found if candidate.tube and candidate.cost <= good]
        chosen = min(rivals or found[:1], key=lambda candidate: candidate.fit.t_ini)
        return [chosen, *(candidate for candidate in found if candidate is not chosen)]

    def _windows(self, lengths: tuple[int, ...], largest: int = _LARGEST_STATE) -> list[int]:
        limits = self.identifier.limits
        return [t for t in lengths if limits.shortest_window <= t <= largest / limits.channels]

    def _given(self, t_ini: int) -> list[Candidate]:
        fit = self.identifier.fit(t_ini)
        if fit is None or not fit.usable:
            raise refusal(self.identifier, t_ini)
        longer = [t for t in self._windows(_USUAL) if t > t_ini]
        return self._compare([fit], usable_fits(self.identifier, [t_ini, *longer])[0], [])

    def _search(self) -> list[Candidate]:
        found: list[Candidate] = []
        for lengths in (_USUAL, _USUAL + _LONG):
            peers, exact = usable_fits(self.identifier, self._windows(lengths))
            if exact:
                found = self._lengthen(exact)
                if any(candidate.tubes for candidate in found):
                    return found
                # It fits by carrying on what no input moves, such as a load. A shorter window
                # takes that for an error, which feedback can absorb.
                return found + self._compare(peers[:-1], peers[:-1], [])
            fits = peers
            if self.noise is not None and fits:  # a window that the log contradicts is no better
                least = max(1.0, 1.1 * min(float((fit.worst / self.noise).max()) for fit in fits))
                fits = [fit for fit in fits if (fit.worst <= least * self.noise).all()]
            if self.explicit:
                short = self._windows(lengths, _LARGEST_EXPLICIT_STATE)
                fits = [fit for fit in fits if fit.t_ini in short] or fits[:1]
            fits = [fit for fit in fits if not found or fit.t_ini in _LONG]
            found = self._compare(fits, peers, found)
            if found and min(candidate.cost for candidate in found) < _MUCH:
                break
        if not found:
            raise refusal(self.identifier, 1)
        return found

    def _compare(
        self, fits: list[Fit], peers: list[Fit], found: list[Candidate]
    ) -> list[Candidate]:
        """Add to `found` ever fewer of the longer windows while they bring nothing."""
        if not fits:
            return found
        uncertainty = Uncertainty(self.identifier.limits, peers)
        found = list(found)
        for fit in fits:
            best = math.inf
            without_gain = 0
            for candidate in found:
                without_gain = 0 if candidate.cost * _BETTER < best else without_gain + 1
                best = min(best, candidate.cost)
            due = not found or (
                without_gain < _PATIENCE
                and fit.t_ini >= found[-1].fit.t_ini * (1 + without_gain / 3)
            )
            if due or _NEARLY * fit.rms.sum() < min(candidate.fit.rms.sum() for candidate in found):
                found.append(self._assess(fit, uncertainty))
        return found

    def _lengthen(self, fit: Fit) -> list[Candidate]:
        """Go on from the first exact fit while a longer window averages errors to real effect."""
        found = self._compare([fit], [fit], [])
        without_gain = 0
        last = max(_USUAL[-1], 2 * fit.t_ini)
        for t_ini in (t for t in self._windows(_USUAL + _LONG) if fit.t_ini < t <= last):
            best = min(found, key=lambda candidate: candidate.cost)
            if without_gain >= _PATIENCE or (
                best.tube and (self.explicit or best.tube.loss <= NEGLIGIBLE)
            ):
                break
            longer = self.identifier.fit(t_ini)
            if longer is None or not longer.usable:
                break
            found += self._compare([longer], [longer], [])
            without_gain = 0 if found[-1].cost * _NEARLY < best.cost else without_gain + 1
        return found

    def _assess(self, fit: Fit, uncertainty: Uncertainty) -> Candidate:
        if self.noise is not None:
            bound = np.maximum(self.noise, 2 * fit.rounding)
        else:
            bound = measured_bound(fit, uncertainty.at(fit, uncertainty.probes))
        exact = fit.exact and self.noise is None
        limits = self.identifier.limits
        bound = limits.with_disturbances(bound)
        model = LinearPredictor(limits, fit.t_ini, bound, fit.R, fit.offset, exact)
        plain = Candidate(fit, uncertainty, model, tubes(model))
        return plain.under(widened_bound(plain.tube)) if exact and plain.tube else plain
