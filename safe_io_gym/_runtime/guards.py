"""The one guard: the episodes of a batch of plants under a filter."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, cast

import numpy as np

from safe_io_gym._backup.filter import BackupFilter
from safe_io_gym._base.arrays import Array, Mask
from safe_io_gym._base.errors import SafeIOWarning
from safe_io_gym._interfaces.filter import Filter
from safe_io_gym._runtime import table as at
from safe_io_gym._runtime.explanation import Explanation, cause_of, explain
from safe_io_gym._runtime.numpy_backend import NumpyBackend
from safe_io_gym._runtime.table import Rows


class _Workspaces(dict[int, Any]):
    """The filter's workspace for each row, made when it is first needed."""

    def __init__(self, filter: Filter) -> None:
        self._filter = filter

    def __missing__(self, row: int) -> Any:
        return self.setdefault(row, self._filter.workspace())


class Guards:
    """After a start, a step of some `rows` is `observe`, `decide` and `accept`.

    `NumpyBackend` describes each of those. All episodes together give at most one warning.
    """

    def __init__(self, backend: NumpyBackend, count: int) -> None:
        self.backend = backend
        self.table = np.zeros((count, backend.columns.width))
        self.warned = False
        self._workspaces = _Workspaces(backend.filter)

    @contextmanager
    def _new_episodes(self, rows: Rows) -> Iterator[None]:
        """Drop the last episodes' workspaces. Their caution stays, as the predictor's faults do."""
        caution = self.table[rows, at.CAUTION].copy()
        yield
        self.table[rows, at.CAUTION] = caution
        if self._workspaces:
            for row in np.arange(len(self.table))[rows].tolist():
                self._workspaces.pop(row, None)

    def restart(self, rows: Rows, xi: Array) -> None:
        """Begin episodes from scaled histories."""
        with self._new_episodes(rows):
            self.backend.restart(self.table, rows, xi)

    def start(self, rows: Rows, y: Array, *, at_rest: bool) -> None:
        """Begin episodes from their first readings, which are yet to be observed."""
        with self._new_episodes(rows):
            self.backend.start(self.table, rows, y, at_rest)

    def forget(self, rows: Rows) -> None:
        """Drop what earlier episodes have taught, so that a seed gives the same episode."""
        self.table[rows, at.CAUTION] = 0.0

    def observe(self, rows: Rows, y: Array) -> None:
        """Take the readings."""
        if self.backend.observe(self.table, rows, y):
            self.warn_if_uncertified(rows)

    def decide(self, rows: Rows, u: Array, permitted: Mask | None = None) -> None:
        """Get the verdicts on the proposals, among the discrete choices that are `permitted`."""
        self.backend.decide(self.table, rows, u, permitted, self._workspaces)

    def solve_only(self) -> None:
        """Get the verdict of a batch of one from a QP solver."""
        self.backend.solve(self.table[0], self._workspaces[0])

    def accept(self, rows: Rows, u: Array) -> Array:
        """Take over the verdicts on the proposals `u`, and return the inputs to apply."""
        applied, uncertified = self.backend.accept(self.table, rows, u)
        if uncertified:
            self.warn_if_uncertified(rows)
        return applied

    def passing(self, rows: Rows, permitted: Mask | None) -> Mask:
        """Mark the discrete choices that `decide` would leave unchanged."""
        part = self.table[rows]
        xi = part[:, self.backend.columns.xi]
        filter = cast("BackupFilter", self.backend.filter)
        return filter.passing(xi, part[:, at.H], permitted, part[:, at.CAUTION], self.backend.h)

    def explain(self, row: int) -> Explanation:
        """Explain a row's last step."""
        return explain(self.backend.filter, self.table[row])

    def warn_if_uncertified(self, rows: Rows) -> None:
        """Warn of a surprise, or of a step that is uncertified for any reason but a warm-up."""
        if self.warned:
            return
        part = self.table[rows]
        reasons = np.where(part[:, at.DISTRUST] > 0, at.SURPRISED, part[:, at.REASON])
        for index in np.flatnonzero(reasons > at.WARMUP)[:1]:
            self.warned = True
            cause = cause_of(self.backend.filter, part[index], int(reasons[index]))
            warnings.warn(
                f"uncertified step: {cause}. This is the only warning; watch 'certified'",
                SafeIOWarning,
                stacklevel=4,
            )
