"""Refitting a shield on the steps taken behind it."""

import warnings
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from safe_io_gym._base.errors import SafeIOError, SafeIOWarning
from safe_io_gym._base.tolerances import AIM, FEASIBLE
from safe_io_gym._data.dataset import Dataset, actions_of, assemble, names_of, starts_of
from safe_io_gym._predictors.hankel import past_windows, window_ends
from safe_io_gym._shield import Shield, filter_of

_MOST_ROWS = 40_000  # that are kept
_PIECE = 200  # rows that are kept or forgotten together
_HELD_OUT = 5  # every fifth new piece only judges the new shield
_CELLS = 4  # for each output, in which rows count as alike
_WORSE = 1.1  # a new shield whose held-out error is this many times the old one's is turned down
_FAR_WORSE = 2.0  # a ratio of errors that takes a change of the plant


def _pieces(data: Dataset) -> list[Dataset]:
    cuts = np.union1d(starts_of(data), np.arange(0, len(data), _PIECE))
    first = np.zeros(1, dtype=np.intp)
    parts = zip(np.split(data.u, cuts[1:]), np.split(data.y, cuts[1:]), strict=True)
    return [assemble(u, y, first, names_of(data), actions=actions_of(data)) for u, y in parts]


def _bounded(pieces: list[Dataset]) -> list[Dataset]:
    """Forget the pieces that show the commonest regions, the older ones first among equals."""
    y, lengths = np.vstack([piece.y for piece in pieces]), np.array([len(x) for x in pieces])
    if len(y) <= _MOST_ROWS:
        return pieces
    cells = np.floor(_CELLS * (y - y.min(axis=0)) / (np.ptp(y, axis=0) + FEASIBLE))
    _, cell, counts = np.unique(cells, axis=0, return_inverse=True, return_counts=True)
    rarity = np.add.reduceat(1 / counts[cell.ravel()], np.cumsum(lengths) - lengths) / lengths
    order = np.lexsort((-np.arange(len(pieces)), -rarity))
    return [pieces[index] for index in np.sort(order[np.cumsum(lengths[order]) <= _MOST_ROWS])]


def _split(pieces: list[Dataset]) -> tuple[list[Dataset], list[Dataset]]:
    """Return the pieces to fit, and those to hold out."""
    held = pieces[_HELD_OUT - 1 :: _HELD_OUT] or [max(pieces, key=len)]
    return [piece for piece in pieces if piece not in held], held


def _error_ratio(new: Shield, old: Shield, pieces: list[Dataset]) -> float:
    """Compare two shields' mean one-step errors, on the windows that both can predict."""
    data, scaling = Dataset.concat(pieces), filter_of(old).predictor.scaling
    ends = window_ends(starts_of(data), len(data), max(new.t_ini, old.t_ini))
    samples = np.hstack([data.u, data.y])
    scale = np.where(scaling.disturbed, np.inf, scaling.scale[scaling.m :])

    def error(shield: Shield) -> float:
        xi = past_windows(samples, scaling.m, ends, shield.t_ini)
        return float(np.mean(np.abs(shield.predict(xi) - data.y[ends]) / scale)) + AIM

    return error(new) / error(old) if len(ends) else 1.0


class Refitter:
    """A bounded log, and the best `shield` that it has given."""

    def __init__(self, data: Dataset, shield: Shield) -> None:
        self._pieces, self.shield, self.refits = _pieces(data), shield, 0

    def add(self, logs: Iterable[Dataset | None]) -> str | None:
        """Refit with each env's new steps. Return what the user must be told, if anything."""
        by_env = [_pieces(log) for log in logs if log is not None]
        if not by_env:
            return "the old shield stays in place: no step had readable outputs"
        new, held = _split([piece for pieces in by_env for piece in pieces])
        old, before, news = self._pieces, self.shield, None
        self._pieces = _bounded(old + new)
        try:
            shield = before.refit(Dataset.concat(self._pieces))
            if (ratio := _error_ratio(shield, before, held)) > _WORSE:
                news = f"the refit's held-out error is {ratio:.2g} times as large"
        except SafeIOError as error:
            shield, news = None, f"the refit failed, as {error}"
        self._pieces += held
        if shield and not news:
            self.shield = shield
        news = news and f"the old shield stays in place: {news}"
        # On a nonlinear plant, a new region cannot be told from a change.
        at_odds = before.method != "backup" and (
            shield is None or _error_ratio(shield, before, old) > _FAR_WORSE
        )
        if at_odds and self._start_over([x for part in by_env for x in part[len(part) // 2 :]]):
            news = "the plant seems to have changed, so the older rows are dropped from the log"
        self.refits += self.shield is not before
        return news

    def _start_over(self, latest: list[Dataset]) -> bool:
        """Go by the latest steps alone, if they give a far better prediction."""
        fitted, held = _split(latest)
        with suppress(SafeIOError, SafeIOWarning), warnings.catch_warnings():
            warnings.simplefilter("error", SafeIOWarning)  # a doubtful fit is no ground for this
            shield = self.shield.refit(Dataset.concat(fitted))
            if _FAR_WORSE * _error_ratio(shield, self.shield, held) < 1:
                self._pieces, self.shield = latest, shield
                return True
        return False
