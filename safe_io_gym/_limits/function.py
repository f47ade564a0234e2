"""Limits given as functions of the outputs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from safe_io_gym._base.arrays import Array, Mask, check_count
from safe_io_gym._base.errors import DataError
from safe_io_gym._base.saved import Saved, plain, saved_array
from safe_io_gym._base.tolerances import ROUND_OFF
from safe_io_gym._limits.formula import Formula, check_size
from safe_io_gym._limits.limit import Limit
from safe_io_gym._limits.names import Outputs
from safe_io_gym._limits.tracing import Tracer

Constraint = Callable[[Any], Any]
ConstraintsLike = Constraint | Mapping[str, Constraint] | Sequence[Constraint]

_CHECKED_ROWS = 100  # of the log, on which a formula is compared with its function


@dataclass(frozen=True, eq=False)
class FunctionLimit(Limit):
    """`formula(y) >= 0`. Each result is divided by its `scale`, so that its units do not matter.

    `length` is the unit of each one's distance in a backup shield; see `Distances`.
    The last so many were `learned` from failures.
    """

    formula: Formula
    given_names: tuple[str, ...]
    scale: Array
    length: Array
    learned: int = 0

    @property
    def names(self) -> tuple[str, ...]:
        """See `Limit.names`."""
        return self.given_names

    @property
    def limited(self) -> Mask:
        """See `Limit.limited`."""
        return self.formula.reads

    def margins(self, x: Array) -> Array:
        """See `Limit.margins`. A result that is not finite, on readings that are, is -inf."""
        values = self.formula(x) / self.scale
        readable = np.isfinite(x).all(axis=-1, keepdims=True)
        return np.where(readable & ~np.isfinite(values), -np.inf, values)

    def only(self, keep: Mask) -> "FunctionLimit":
        """Return some of the conditions."""
        indices = np.flatnonzero(keep)
        formula = self.formula.only([self.formula.results[i] for i in indices])
        names = tuple(self.names[i] for i in indices)
        return FunctionLimit(formula, names, self.scale[keep], self.length[keep])

    def with_learned(self, learned: "FunctionLimit") -> "FunctionLimit":
        """Return the limit with these conditions in place of those that it had learned."""
        given = self.only(np.arange(len(self.names)) < len(self.names) - self.learned)
        ones = np.ones(len(given.names) + len(learned.names))
        formula = given.formula.joined(learned.formula)
        return FunctionLimit(
            formula, given.names + learned.names, ones, 0 * ones, len(learned.names)
        )

    def scaled_to(self, y: Array) -> "FunctionLimit":
        """Return the limit whose margins are 1 at their median over the rows that keep them."""
        kept = [column[(column > 0) & np.isfinite(column)] for column in self.formula(y).T]
        return replace(self, scale=np.array([np.median(x) if len(x) else 1.0 for x in kept]))

    def tightened(self, inset: Array) -> "FunctionLimit":
        """Return the limit whose margins are less by `inset`."""
        return replace(self, formula=self.formula.less(inset * self.scale))

    def saved(self) -> Saved:
        """Return the limit as a shield file holds it."""
        return self.formula.saved() | plain(
            names=list(self.names), scale=self.scale, length=self.length, learned=self.learned
        )

    @classmethod
    def restored(cls, part: Saved, p: int) -> "FunctionLimit":
        """Read what `saved` gave."""
        formula = Formula.restored(part, p)
        names = tuple(map(str, part["names"]))
        scale = saved_array(part, "scale", len(formula.results))
        if len(names) != len(scale) or (scale <= 0).any():
            raise ValueError("a constraint's name or scale is impossible")
        learned = check_count("learned", part["learned"], 0, len(scale))
        return cls(formula, names, scale, saved_array(part, "length", len(scale)), learned)

    @classmethod
    def none(cls, p: int) -> "FunctionLimit":
        """Return the limit that has no conditions."""
        return cls(Formula(p), (), np.zeros(0), np.zeros(0))


def _named(given: ConstraintsLike) -> dict[str, Constraint]:
    functions: Any = {"constraints": given}
    if isinstance(given, Mapping):
        functions = dict(given)
    elif isinstance(given, list | tuple):
        functions = {f"constraints[{index}]": function for index, function in enumerate(given)}
    if not all(isinstance(key, str) and key and callable(x) for key, x in functions.items()):
        raise DataError(
            f"constraints must be a function f(y), or a dict of them by name; got {given!r:.80}"
        )
    return dict(functions)


def _check_formula(
    name: str, function: Constraint, formula: Formula, y: Array, names: Sequence[str]
) -> None:
    """Refuse a function that its formula does not stand for, in whatever units."""
    rows = y[:: 1 + len(y) // _CHECKED_ROWS]
    values = formula(rows)
    size = np.abs(values).max(axis=0, where=np.isfinite(values), initial=0.0)
    tolerance = 1e-6 * size + ROUND_OFF * np.abs(rows[:, formula.reads]).max(initial=0.0)
    for row, ours in zip(rows, values, strict=True):
        outputs = row.copy().view(Outputs)
        outputs.names = names
        with np.errstate(all="ignore"):
            result = function(outputs)
        parts = result if isinstance(result, list | tuple) else [result]
        theirs = np.concatenate([np.asarray(part).ravel() for part in parts])
        if theirs.shape != ours.shape or not np.isclose(theirs, ours, 0, tolerance, True).all():
            raise DataError(
                f"constraint {name!r} gives {theirs} at y = {row}, but its traced operations give "
                f"{ours}; it must depend on y alone, with no random numbers and no state"
            )


def parse_functions(given: ConstraintsLike, y: Array, outputs: Sequence[str] = ()) -> FunctionLimit:
    """Trace the constraints, and check and scale them on the log `y` of the named `outputs`."""
    tracer = Tracer(y.shape[1], outputs)
    places: list[int] = []
    names: list[str] = []
    functions = _named(given)
    check_size(0, len(functions))
    for name, function in functions.items():
        own = tracer.trace(name, function)
        check_size(0, len(places) + len(own))
        _check_formula(name, function, tracer.formula(own), y, outputs)
        numbered = callable(given) and len(own) > 1
        names += [f"{name}[{index}]" if numbered else name for index in range(len(own))]
        places += own
    traced = tracer.formula(places)
    formula = traced.only([traced.without_factor(place) for place in places])
    ones = np.ones(len(names))
    return FunctionLimit(formula, tuple(names), ones, 0 * ones).scaled_to(y)
