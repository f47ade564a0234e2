"""A function of the outputs as a list of operations, which is data and not code."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from safe_io_gym._base.arrays import Array, Mask, check_choice, check_count
from safe_io_gym._base.errors import DataError
from safe_io_gym._base.library import NUMPY, Library
from safe_io_gym._base.saved import Saved
from safe_io_gym._base.sizes import MAX_CONSTRAINTS, MAX_OPERATIONS

# NumPy's names, in the order of the enum in limits.c.
UNARY = ("absolute", "sqrt", "exp", "log", "sin", "cos", "tanh")
BINARY = ("add", "subtract", "multiply", "divide", "power", "hypot", "minimum", "maximum")
OPERATIONS = ("constant", *UNARY, *BINARY)
_IN_THE_ARRAY_API = {"absolute": "abs", "power": "pow"}


class Operation(NamedTuple):
    """One of `OPERATIONS`, on the values at the places `operands`, or a constant `value`."""

    name: str
    operands: tuple[int, ...] = ()
    value: float = 0.0


def check_size(operations: int, results: int = 0) -> None:
    """Refuse a formula that is too large to run on every step."""
    if operations > MAX_OPERATIONS or results > MAX_CONSTRAINTS:
        raise DataError(
            f"the constraints are past the limit of {MAX_OPERATIONS:,} operations and "
            f"{MAX_CONSTRAINTS} values; simplify them, or give only the nearest obstacles"
        )


@dataclass(frozen=True, eq=False)
class Formula:
    """The `p` outputs stand in the first places, and each operation's value in the next."""

    p: int
    operations: tuple[Operation, ...] = ()
    results: tuple[int, ...] = ()  # places

    def __call__(self, y: Array) -> Array:
        """Return the results along the last axis, for outputs along the last axis of `y`."""
        return np.asarray(self.evaluate(y, NUMPY, self.constants))

    @cached_property
    def constants(self) -> Array:
        """The value of each operation that is a constant."""
        return np.array([x.value for x in self.operations])

    def evaluate(self, y: Any, library: Library, constants: Any) -> Any:
        """Do the same on a library's arrays, given the `constants` as one of them."""
        xp = library.xp
        values = [y[..., index] for index in range(self.p)]
        with library.quietly():
            for index, (name, places, _) in enumerate(self.operations):
                if places:
                    function = getattr(xp, _IN_THE_ARRAY_API.get(name, name))
                    values.append(function(*[values[place] for place in places]))
                else:
                    values.append(constants[index])
        results = [xp.broadcast_to(values[place], y.shape[:-1]) for place in self.results]
        return xp.stack(results, axis=-1) if results else y[..., :0]

    @cached_property
    def reads(self) -> Mask:
        """Which outputs it depends on."""
        return np.isin(np.arange(self.p), self._needed(self.results))

    def _needed(self, results: Sequence[int]) -> list[int]:
        needed = set(results)
        for place in reversed(range(self.p, self.p + len(self.operations))):
            if place in needed:
                needed.update(self.operations[place - self.p].operands)
        return sorted(needed)

    def only(self, results: Sequence[int]) -> "Formula":
        """Return the formula for the values at these places, without the operations left over."""
        kept = [place for place in self._needed(results) if place >= self.p]
        moved = {old: new for new, old in enumerate([*range(self.p), *kept])}
        operations = (self.operations[place - self.p] for place in kept)
        return Formula(
            self.p,
            tuple(x._replace(operands=tuple(moved[i] for i in x.operands)) for x in operations),
            tuple(moved[place] for place in results),
        )

    def joined(self, other: "Formula") -> "Formula":
        """Return the formula that gives this one's results, and then the other's."""

        def moved(places: tuple[int, ...]) -> tuple[int, ...]:
            return tuple(x + len(self.operations) * (x >= self.p) for x in places)

        operations = (x._replace(operands=moved(x.operands)) for x in other.operations)
        both = Formula(self.p, (*self.operations, *operations), self.results + moved(other.results))
        check_size(len(both.operations), len(both.results))
        return both

    def less(self, amounts: Array) -> "Formula":
        """Return the formula with an amount taken off each result."""
        operations = list(self.operations)
        results = []
        for place, amount in zip(self.results, amounts.tolist(), strict=True):
            operations.append(Operation("constant", value=amount))
            operations.append(Operation("subtract", (place, self.p + len(operations) - 1)))
            results.append(self.p + len(operations) - 1)
        return Formula(self.p, tuple(operations), tuple(results))

    def without_factor(self, place: int) -> int:
        """Return the place of a value before it was last multiplied by positive constants."""

        def is_positive(place: int) -> bool:
            return place >= self.p and self.operations[place - self.p].value > 0

        while place >= self.p:
            name, operands, _ = self.operations[place - self.p]
            if name in {"multiply", "divide"} and is_positive(operands[1]):
                place = operands[0]
            elif name == "multiply" and is_positive(operands[0]):
                place = operands[1]
            else:
                break
        return place

    def affine_forms(self) -> list[Array | None]:
        """Return `[a, b]` for each result that is `a y + b`, and None for the others."""
        forms: list[Any] = list(np.eye(self.p, self.p + 1))
        for name, operands, value in self.operations:
            parts = [forms[place] for place in operands]
            if name == "constant":
                forms.append(np.append(np.zeros(self.p), value))
            elif name in UNARY or any(part is None for part in parts):
                forms.append(None)
            else:
                forms.append(_affine_form(name, *parts))
        return [forms[place] for place in self.results]

    def saved(self) -> Saved:
        """Return the formula as a shield file holds it."""
        operations = [[x.name, *(x.operands or [x.value])] for x in self.operations]
        return {"operations": operations, "results": list(self.results)}

    @classmethod
    def restored(cls, part: Saved, p: int) -> "Formula":
        """Read what `saved` gave."""
        check_size(len(part["operations"]), len(part["results"]))
        operations = []
        for place, (name, *rest) in enumerate(part["operations"], p):
            if len(rest) != 1 + (check_choice("an operation", name, OPERATIONS) in BINARY):
                raise ValueError(f"{name} has the wrong number of operands")
            if name == "constant":
                operations.append(Operation(name, value=float(rest[0])))
            else:
                operands = (check_count("an operand", x, 0, place - 1) for x in rest)
                operations.append(Operation(name, tuple(operands)))
        last = p + len(operations) - 1
        results = tuple(check_count("a result", x, 0, last) for x in part["results"])
        return cls(p, tuple(operations), results)


def _affine_form(name: str, a: Array, b: Array) -> Array | None:
    if name in {"add", "subtract"}:
        return a + b if name == "add" else a - b
    if name == "multiply" and not a[:-1].any():
        return np.asarray(a[-1] * b)
    if name in {"multiply", "divide"} and not b[:-1].any() and (b[-1] or name == "multiply"):
        return np.asarray(a * b[-1] if name == "multiply" else a / b[-1])
    return None
