"""Refitting a shield on the steps taken behind it."""

import warnings
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.errors import SafeIOError, SafeIOWarning
from safe_io_gym._base.tolerances import AIM, FEASIBLE
from safe_io_gym._data.dataset import Dataset, finals_of, part_of, starts_of
from safe_io_gym._data.windows import past_windows, window_ends
from safe_io_gym._shield import Shield, evidence_of, filter_of

MOST_ROWS = 40_000  # that are kept
_PIECE = 200  # rows that are kept or forgotten together
_HELD_OUT = 5  # every fifth new piece only judges the new shield
_CELLS = 4  # for each output, in which rows count as alike
_WORSE = 1.1  # a new shield whose held-out error is this many times the old one's is turned down
_FAR_WORSE = 2.0  # a ratio of errors that takes a change of the plant
_EPISODES = 4  # in a row that must show such a change


def _pieces(data: Dataset, longest: int = _PIECE) -> list[Dataset]:
    cuts = np.union1d(starts_of(data), np.arange(0, len(data), longest))
    return [part_of(data, rows) for rows in np.split(np.arange(len(data)), cuts[1:])]


def _by_time(by_env: list[list[Dataset]]) -> list[Dataset]:
    """Return the pieces of envs that ran side by side, the oldest first."""
    pieces = [piece for own in by_env for piece in own]
    ends = np.concatenate([np.cumsum([len(piece) for piece in own]) for own in by_env])
    return [pieces[index] for index in np.argsort(ends, kind="stable")]


def _bounded(pieces: list[Dataset]) -> list[Dataset]:
    """Keep half the rows for the last pieces, and half for those that show the rarest regions.

    An agent that has settled on one course makes that the commonest, but needs it best predicted.
    """
    y = np.vstack([piece.y for piece in pieces])
    lengths = np.array([len(x) for x in pieces])
    if len(y) <= MOST_ROWS:
        return pieces
    cells = np.floor(_CELLS * (y - y.min(axis=0)) / (np.ptp(y, axis=0) + FEASIBLE))
    _, cell, counts = np.unique(cells, axis=0, return_inverse=True, return_counts=True)
    rarity = np.add.reduceat(1 / counts[cell.ravel()], np.cumsum(lengths) - lengths) / lengths
    rarity[np.cumsum(lengths) > len(y) - MOST_ROWS // 2] = np.inf
    order = np.lexsort((-np.arange(len(pieces)), -rarity))
    return [pieces[index] for index in np.sort(order[np.cumsum(lengths[order]) <= MOST_ROWS])]


def thinned(data: Dataset) -> Dataset:
    """Return as much of a log as a refit takes."""
    return data if len(data) <= MOST_ROWS else Dataset.concat(_bounded(_pieces(data)))


def _split(pieces: list[Dataset]) -> tuple[list[Dataset], list[Dataset]]:
    """Return the pieces to fit, and those to hold out."""
    held_out = pieces[_HELD_OUT - 1 :: _HELD_OUT] or [max(pieces, key=len)]
    return [piece for piece in pieces if piece not in held_out], held_out


def _errors(shield: Shield, pieces: list[Dataset], t_ini: int) -> Array:
    """Return the sizes of the one-step errors on windows of `t_ini`; 0 for a disturbance."""
    data = Dataset.concat(pieces)
    limits = filter_of(shield).predictor.limits
    ends = window_ends(starts_of(data), len(data), t_ini)
    if not len(ends):
        return np.zeros((1, limits.p))
    xi = past_windows(np.hstack([data.u, data.y]), limits.m, ends, shield.t_ini)
    return np.asarray(np.abs(shield.predict(xi) - data.y[ends]) * ~limits.disturbed)


def _size(errors: Array, shield: Shield) -> float:
    return float(np.mean(errors / filter_of(shield).predictor.limits.scaling.y_scale)) + AIM


def _error_ratio(new: Shield, old: Shield, pieces: list[Dataset]) -> float:
    """Compare two shields' mean one-step errors, on the windows that both can predict."""
    t_ini = max(new.t_ini, old.t_ini)
    return _size(_errors(new, pieces, t_ini), old) / _size(_errors(old, pieces, t_ini), old)


class Refit(NamedTuple):
    """The shield to use, and what the user must be told, if anything."""

    shield: Shield
    news: str | None
    is_of_a_changed_plant: bool = False


class Refitter:
    """A log of bounded size, which begins as that of `shield`."""

    def __init__(self, data: Dataset, shield: Shield) -> None:
        self._pieces = _pieces(data)
        self._new: list[Dataset] = []  # pieces that no refit has seen
        self._first = shield  # of the plant as it was when the log began
        self._episodes: list[list[Dataset]] = []  # the latest, each in the parts that came
        self.refits = 0

    @property
    def data(self) -> Dataset:
        """All rows that are kept."""
        return Dataset.concat(self._pieces + self._new)

    def keep(self, logs: Iterable[Dataset | None]) -> None:
        """Take each env's new steps."""
        given = [log for log in logs if log is not None]
        if not given:
            return
        self._new = _bounded(self._new + _by_time([_pieces(log) for log in given]))
        for part in _by_time([_pieces(log, len(log)) for log in given]):
            earlier = [x for x in self._episodes if (finals_of(x[-1])[0] == part.y[0]).all()]
            if earlier:
                earlier[-1].append(part)
            else:
                self._episodes.append([part])
        del self._episodes[: -_EPISODES - len(given)]

    def refit(self, shield: Shield) -> Refit:
        """Refit a shield on all that is kept."""
        new = self._new
        self._new = []
        if not new:
            return Refit(shield, "the old shield stays in place: no step had readable outputs")
        if shield.method == "backup":
            refit = self._refit_backup(shield, new)
        else:
            refit = self._start_over(shield) or self._refit_proved(shield, new)
        self.refits += refit.shield is not shield
        return refit

    def _refit_backup(self, old: Shield, new: list[Dataset]) -> Refit:
        """Its own audit compares it with the old one. It cannot tell a change from a new region."""
        self._pieces = _bounded(self._pieces + new)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SafeIOWarning)
            try:
                shield = old.refit(self.data)
            except SafeIOError as error:
                return Refit(old, f"the old shield stays in place: the refit failed, as {error}")
        news = "; ".join(str(x.message) for x in caught if x.category is SafeIOWarning)
        return Refit(shield, news or None)

    def _refit_proved(self, old: Shield, new: list[Dataset]) -> Refit:
        """Judge the new shield on held-out new steps."""
        fitted, held_out = _split(new)
        self._pieces = _bounded(self._pieces + fitted)
        data = self.data
        self._pieces += held_out
        try:
            shield = old.refit(data)
        except SafeIOError as error:
            return Refit(old, f"the old shield stays in place: the refit failed, as {error}")
        if (ratio := _error_ratio(shield, old, held_out)) > _WORSE:
            why = f"the refit's held-out error is {ratio:.2g} times as large"
            return Refit(old, f"the old shield stays in place: {why}")
        return Refit(shield, None)

    def _start_over(self, old: Shield) -> Refit | None:
        """Go by the latest episodes alone, if they all contradict the log and agree together.

        The episodes of a plant that only varies from one to the next do not agree.
        """
        first = self._first
        latest = [x for x in self._episodes if sum(map(len, x)) > 2 * first.t_ini][-_EPISODES:]
        bound = first.predictor.noise_bound
        if sum((_errors(first, x, first.t_ini) > bound).any() for x in latest) < _EPISODES:
            return None
        with suppress(SafeIOError, SafeIOWarning), warnings.catch_warnings():
            warnings.simplefilter("error", SafeIOWarning)  # a doubtful fit is no ground for this
            shield = old.refit(Dataset.concat(part for x in latest[::2] for part in x))
            usual = _FAR_WORSE * _size(evidence_of(first).rms, first)
            if all(
                _size(_errors(shield, x, shield.t_ini), first) < usual
                and _FAR_WORSE * _error_ratio(shield, first, x) < 1
                for x in latest[1::2]
            ):
                self._pieces = _pieces(Dataset.concat(part for x in latest for part in x))
                self._first = shield
                news = "the plant seems to have changed, so the older rows are dropped from the log"
                return Refit(shield, news, is_of_a_changed_plant=True)
        return None
