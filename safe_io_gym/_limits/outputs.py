"""All limits on the outputs, and the outputs that have another role."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from safe_io_gym._base.arrays import Array, Mask, as_array, check_count
from safe_io_gym._base.errors import DataError
from safe_io_gym._base.saved import Saved
from safe_io_gym._limits.function import ConstraintsLike, FunctionLimit, parse_functions
from safe_io_gym._limits.limit import Limit
from safe_io_gym._limits.linear import LimitsLike, LinearLimit, from_polytope, parse_linear
from safe_io_gym._limits.names import places_of
from safe_io_gym._limits.polytope import Polytope

OutputLimitsLike = LimitsLike | Mapping[Any, tuple[Any, Any]]


@dataclass(frozen=True, eq=False)
class OutputLimits(Limit):
    """The linear limit's conditions and then the functions', in the user's units.

    Attributes:
        disturbances: Outputs that are measured but not controlled.
        assumed: The lowest and the highest value of each of those, which nothing enforces.
        parameters: Outputs that only place a limit. They are neither predicted nor monitored.
    """

    linear: LinearLimit
    functions: FunctionLimit
    disturbances: tuple[int, ...]
    assumed: Array
    parameters: tuple[int, ...]

    @property
    def names(self) -> tuple[str, ...]:
        """See `Limit.names`."""
        return self.linear.names + self.functions.names

    @cached_property
    def limited(self) -> Mask:
        """See `Limit.limited`. Parameters are left out."""
        limited = self.linear.limited | self.functions.limited
        limited[list(self.parameters)] = False
        return limited

    def margins(self, x: Array) -> Array:
        """See `Limit.margins`."""
        if not self.functions.names:
            return self.linear.margins(x)
        return np.hstack([self.linear.margins(x), self.functions.margins(x)])

    def broken(self, x: Array) -> Mask:
        """See `Limit.broken`. A limit that was learned is only a guess at the plant's own."""
        given = self.margins(x)[:, : len(self.names) - self.functions.learned]
        return np.asarray((given < 0).any(axis=1))

    def tightened(self, inset: Array, y: Array) -> "OutputLimits":
        """Return the limits with `inset` taken off their margins, for the logged outputs `y`."""
        linear = self.linear
        on_faces, on_functions = np.split(inset, [len(linear.c)])
        if len(on_faces):
            linear = from_polytope("y_limits", Polytope(linear.H, linear.c - on_faces), y)
        return replace(
            self, linear=linear, functions=self.functions.tightened(on_functions).scaled_to(y)
        )

    def check_kept(self, y: Array) -> None:
        """Refuse a constraint that no logged row satisfies."""
        given = self.linear.given_names or ("",) * len(self.linear.c)
        kept = np.asarray((self.margins(y) >= 0).any(axis=0))
        for name, ever in zip(given + self.functions.names, kept, strict=True):
            if name and not ever:
                raise DataError(
                    f"no logged row satisfies constraint {name!r}. It must be at or above 0 where "
                    "the plant is safe, so check its sign and units, or log the plant there"
                )

    def saved(self) -> Saved:
        """Return their keys of a shield file's `frame`. Its scaling tells what is `assumed`."""
        optional = {
            "disturbances": list(self.disturbances),
            "parameters": list(self.parameters),
            "constraints": self.functions.names and self.functions.saved(),
        }
        return {"y_limits": self.linear.saved(), **{key: x for key, x in optional.items() if x}}

    @classmethod
    def restored(cls, part: Saved, centre: Array, scale: Array) -> "OutputLimits":
        """Read what `saved` gave, given the outputs' scaling."""
        linear = LinearLimit.restored(part["y_limits"], "y")
        p = len(linear.low)
        linear = replace(linear, signal_names=tuple(map(str, part["names"][-p:])))
        functions = FunctionLimit.none(p)
        if "constraints" in part:
            functions = FunctionLimit.restored(part["constraints"], p)
        disturbances = _parse_indices("disturbances", part.get("disturbances"), p)
        parameters = _parse_indices("parameters", part.get("parameters"), p)
        assumed = np.array([centre - scale, centre + scale])[:, list(disturbances)]
        return cls(linear, functions, disturbances, assumed, parameters)


def _parse_indices(
    name: str, given: Sequence[int | str] | None, p: int, names: Sequence[str] = ()
) -> tuple[int, ...]:
    indices: set[int] = set()
    for key in [] if given is None else np.ravel(np.array(given, dtype=object)).tolist():
        if isinstance(key, str):
            indices.update(np.ravel(places_of(key, names, p)).tolist())
        else:
            indices.add(check_count(f"each of {name}, an output's index,", key, 0, p - 1))
    if len(indices) == p:
        raise DataError(f"{name} names every output; leave out those that are to be limited")
    return tuple(sorted(indices))


def _by_place(given: Mapping[Any, Any], names: Sequence[str], p: int) -> tuple[Array, Array]:
    """Return `y_limits` that name some outputs as the low and the high side of all."""
    box = np.outer([-1, 1], np.full(p, np.inf))
    for key, pair in given.items():
        places = places_of(key, names, p)
        try:
            low, high = (
                np.inf * sign if x is None else as_array("y_limits", x)
                for sign, x in zip((-1, 1), pair, strict=True)
            )
            box[0, places] = np.maximum(box[0, places], low)
            box[1, places] = np.minimum(box[1, places], high)
        except (TypeError, ValueError):
            raise DataError(
                f"y_limits[{key!r}] must be (low, high), None for a free side; got {pair!r:.60}"
            ) from None
    return box[0], box[1]


def _enforced(box: LinearLimit, disturbances: tuple[int, ...]) -> LinearLimit:
    """Return `y_limits` without those of the disturbances."""
    named = np.isin(np.arange(len(box.low)), disturbances)
    theirs = box.H[:, named].any(axis=1)
    if not np.isfinite((box.high - box.low)[named]).all() or box.coupled[theirs].any():
        raise DataError(
            "each of disturbances needs finite y_limits of its own, as the shield allows for any "
            "course between them; give the range that it can take"
        )
    low, high = np.where(named, -np.inf, box.low), np.where(named, np.inf, box.high)
    return LinearLimit(box.H[~theirs], box.c[~theirs], low, high)


def _affine_as_faces(
    linear: LinearLimit, functions: FunctionLimit, uncontrolled: list[int], y: Array
) -> tuple[LinearLimit, FunctionLimit]:
    """Move the affine constraints on controlled outputs among the faces, for the proved methods."""
    faces = {
        index: form
        for index, form in enumerate(functions.formula.affine_forms())
        if form is not None and form[:-1].any() and not form[uncontrolled].any()
    }
    if not faces:
        return linear, functions
    forms = np.array(list(faces.values()))
    both = Polytope(np.vstack([-forms[:, :-1], linear.H]), np.append(forms[:, -1], linear.c))
    names = (*(functions.names[index] for index in faces), *[""] * len(linear.c))
    others = functions.only(~np.isin(np.arange(len(functions.names)), list(faces)))
    return from_polytope("constraints", both, y, names=names), others


def parse_outputs(
    y: Array,
    y_limits: OutputLimitsLike | None,
    constraints: ConstraintsLike | None = None,
    disturbances: Sequence[int | str] | None = None,
    parameters: Sequence[int | str] | None = None,
    names: Sequence[str] = (),
) -> OutputLimits:
    """Check the limits on the logged outputs `y`, which may have `names`."""
    p = y.shape[1]
    if y_limits is None and not constraints:
        raise DataError("give y_limits, constraints or unsafe, or else there is nothing to keep")
    if y_limits is None or isinstance(y_limits, Mapping):
        y_limits = _by_place(y_limits or {}, names, p)
    box = parse_linear("y_limits", y_limits, y, names=names)
    disturbances = _parse_indices("disturbances", disturbances, p, names)
    parameters = _parse_indices("parameters", parameters, p, names)
    functions = parse_functions(constraints or (), y, names)
    linear = _enforced(box, disturbances)
    if box.limited[list(parameters)].any():
        raise DataError(
            "a parameter only places a limit, so it cannot have y_limits or be a disturbance; "
            "give it infinite limits, and use it in constraints"
        )
    linear, functions = _affine_as_faces(linear, functions, [*disturbances, *parameters], y)
    assumed = np.array([box.low, box.high])[:, list(disturbances)]
    linear = replace(linear, signal_names=tuple(names))
    limits = OutputLimits(linear, functions, disturbances, assumed, parameters)
    if constraints and not limits.limited.any():
        raise DataError("the constraints depend on no output but parameters, so nothing keeps them")
    return limits
