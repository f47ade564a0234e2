"""Refitting a shield on the steps taken behind it."""

import warnings
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from safe_io_gym._base.errors import SafeIOError, SafeIOWarning
from safe_io_gym._base.tolerances import AIM, FEASIBLE
from safe_io_gym._data.dataset import Dataset, part_of, starts_of
from safe_io_gym._data.windows import past_windows, window_ends
from safe_io_gym._shield import Shield, filter_of

_MOST_ROWS = 40_000  # that are kept
_PIECE = 200  # rows that are kept or forgotten together
_HELD_OUT = 5  # every fifth new piece only judges the new shield
_CELLS = 4  # for each output, in which rows count as alike
_WORSE = 1.1  # a new shield whose held-out error is this many times the old one's is turned down
_FAR_WORSE = 2.0  # a ratio of errors that takes a change of the plant


def _pieces(data: Dataset) -> list[Dataset]:
    cuts = np.union1d(starts_of(data), np.arange(0, len(data), _PIECE))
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
    if len(y) <= _MOST_ROWS:
        return pieces
    cells = np.floor(_CELLS * (y - y.min(axis=0)) / (np.ptp(y, axis=0) + FEASIBLE))
    _, cell, counts = np.unique(cells, axis=0, return_inverse=True, return_counts=True)
    rarity = np.add.reduceat(1 / counts[cell.ravel()], np.cumsum(lengths) - lengths) / lengths
    rarity[np.cumsum(lengths) > len(y) - _MOST_ROWS // 2] = np.inf
    order = np.lexsort((-np.arange(len(pieces)), -rarity))
    return [pieces[index] for index in np.sort(order[np.cumsum(lengths[order]) <= _MOST_ROWS])]


def _split(pieces: list[Dataset]) -> tuple[list[Dataset], list[Dataset]]:
    """Return the pieces to fit, and those to hold out."""
    held_out = pieces[_HELD_OUT - 1 :: _HELD_OUT] or [max(pieces, key=len)]
    return [piece for piece in pieces if piece not in held_out], held_out


def _error_ratio(new: Shield, old: Shield, pieces: list[Dataset]) -> float:
    """Compare two shields' mean one-step errors, on the windows that both can predict."""
    data = Dataset.concat(pieces)
    limits = filter_of(old).predictor.limits
    ends = window_ends(starts_of(data), len(data), max(new.t_ini, old.t_ini))
    samples = np.hstack([data.u, data.y])
    scale = np.where(limits.disturbed, np.inf, limits.scaling.y_scale)

    def error(shield: Shield) -> float:
        xi = past_windows(samples, limits.m, ends, shield.t_ini)
        return float(np.mean(np.abs(shield.predict(xi) - data.y[ends]) / scale)) + AIM

    return error(new) / error(old) if len(ends) else 1.0


class Refitter:
    """A log of bounded size, and the best `shield` that it has given."""

    def __init__(self, data: Dataset, shield: Shield) -> None:
        self._pieces = _pieces(data)
        self.shield = shield
        self.refits = 0

    def add(self, logs: Iterable[Dataset | None]) -> str | None:
        """Refit with each env's new steps. Return what the user must be told, if anything."""
        by_env = [_pieces(log) for log in logs if log is not None]
        if not by_env:
            return "the old shield stays in place: no step had readable outputs"
        before = self.shield
        news = (
            self._refit_backup(by_env) if before.method == "backup" else self._refit_proved(by_env)
        )
        self.refits += self.shield is not before
        return news

    def _refit_backup(self, by_env: list[list[Dataset]]) -> str | None:
        """Its own audit compares it with the old one. It cannot tell a change from a new region."""
        self._pieces = _bounded(self._pieces + _by_time(by_env))
        before = self.shield
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SafeIOWarning)
            try:
                self.shield = before.refit(Dataset.concat(self._pieces))
            except SafeIOError as error:
                return f"the old shield stays in place: the refit failed, as {error}"
        return "; ".join(str(x.message) for x in caught if x.category is SafeIOWarning) or None

    def _refit_proved(self, by_env: list[list[Dataset]]) -> str | None:
        """Judge the new shield on held-out new steps, and notice a change of the plant."""
        new, held_out = _split(_by_time(by_env))
        old = self._pieces
        before = self.shield
        self._pieces = _bounded(old + new)
        try:
            shield = before.refit(Dataset.concat(self._pieces))
            ratio = _error_ratio(shield, before, held_out)
            news = (
                f"the refit's held-out error is {ratio:.2g} times as large"
                if ratio > _WORSE
                else None
            )
            changed = _error_ratio(shield, before, old) > _FAR_WORSE
            self.shield = before if news else shield
        except SafeIOError as error:
            news = f"the refit failed, as {error}"
            changed = True
        self._pieces += held_out
        if changed and self._start_over([x for part in by_env for x in part[len(part) // 2 :]]):
            return "the plant seems to have changed, so the older rows are dropped from the log"
        return news and f"the old shield stays in place: {news}"

    def _start_over(self, latest: list[Dataset]) -> bool:
        """Go by the latest steps alone, if they give a far better prediction."""
        fitted, held_out = _split(latest)
        with suppress(SafeIOError, SafeIOWarning), warnings.catch_warnings():
            warnings.simplefilter("error", SafeIOWarning)  # a doubtful fit is no ground for this
            shield = self.shield.refit(Dataset.concat(fitted))
            if _FAR_WORSE * _error_ratio(shield, self.shield, held_out) < 1:
                self._pieces = latest
                self.shield = shield
                return True
        return False
