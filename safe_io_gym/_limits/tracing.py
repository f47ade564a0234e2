"""Calling a user's NumPy function once, on symbols, to write down its operations."""

import traceback
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real
from types import FunctionType, ModuleType
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from safe_io_gym._base.errors import DataError
from safe_io_gym._limits.formula import BINARY, UNARY, Formula, Operation, check_size
from safe_io_gym._limits.names import Outputs

_ALLOWED = (
    "arithmetic, powers, indexing, @, and NumPy's abs, sqrt, hypot, exp, log, sin, cos, tanh, "
    "minimum, maximum, sum, dot and linalg.norm"
)
_TRUTH = (
    "a comparison or a truth value cannot be traced, nor can an `if` on y, or Python's min and "
    "max. Give a margin that must stay at or above 0, such as `1 - y[0]` for `y[0] <= 1`, and "
    "choose between values with np.minimum and np.maximum"
)
_COMPARISONS = {"less", "less_equal", "greater", "greater_equal", "equal", "not_equal"}
_HARMLESS = (None, True, float, np.float64, np._NoValue)
_IN_OTHER_TERMS: dict[str, Callable[..., Any]] = {
    "negative": lambda x: 0.0 - x,
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "square": lambda x: x * x,
    "fabs": abs,
    "float_power": pow,
    "clip": lambda x, low, high: np.minimum(np.maximum(x, low), high),
}


def _traced(value: Any) -> Any:
    """Make an array of symbols one whose own operations are traced too."""
    is_objects = isinstance(value, np.ndarray) and value.dtype == object
    return value.view(_Symbols) if is_objects else value


def _gathered(value: Any) -> Any:
    """Do `_traced`, also for a list of symbols."""
    if isinstance(value, list | tuple) and any(isinstance(x, _Symbol) for x in value):
        value = np.array(value, dtype=object)
    return _traced(value)


class _Numpy:
    """A part of NumPy that sees a vector built from symbols as one, which NumPy itself cannot."""

    def __init__(self, part: Any) -> None:
        self._part = part

    def __getattr__(self, name: str) -> Any:
        return _standing_in(getattr(self._part, name))

    def __call__(self, *args: Any, **options: Any) -> Any:
        if self._part in (np.array, np.asarray) and options.get("dtype") in (float, np.float64):
            del options["dtype"]
        return _traced(self._part(*map(_gathered, args), **options))


def _standing_in(value: Any) -> Any:
    is_module = isinstance(value, ModuleType)
    home = value.__name__ if is_module else getattr(value, "__module__", None)
    is_function = callable(value) and not isinstance(value, type)
    is_numpys = isinstance(value, np.ufunc) or str(home).partition(".")[0] == "numpy"
    return _Numpy(value) if is_numpys and (is_module or is_function) else value


def _with_stand_ins(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Return a copy of a plain function, for which `_Numpy` stands in for NumPy."""
    if not isinstance(function, FunctionType):
        return function
    names = {key: _standing_in(value) for key, value in function.__globals__.items()}
    copy = FunctionType(function.__code__, names, None, function.__defaults__, function.__closure__)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def _apply(name: str, *operands: Any) -> Any:
    """Do a NumPy operation on single values, and write it down if one of them is a symbol."""
    if name in _IN_OTHER_TERMS:
        return _IN_OTHER_TERMS[name](*operands)
    symbol = next((x for x in operands if isinstance(x, _Symbol)), None)
    if symbol is None:
        return getattr(np, name)(*operands)
    if name == "power" and isinstance(operands[1], Real) and operands[1] in (1, 2):
        return symbol if operands[1] == 1 else symbol * symbol
    return symbol.tracer.record(Operation(name, tuple(map(symbol.tracer.place_of, operands))))


def _array_ufunc(_: object, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    name = ufunc.__name__
    if name in _COMPARISONS:
        raise DataError(_TRUTH)
    for key, value in options.items():
        if key not in {"axis", "keepdims", "out"} and not any(value is x for x in _HARMLESS):
            raise DataError(
                f"the argument {key}= of a NumPy function cannot be traced; do without it"
            )
    arrays = [np.asarray(x, dtype=object) for x in inputs]
    if name == "matmul":
        return _traced(np.matmul(*arrays))
    if name not in {*UNARY, *BINARY, *_IN_OTHER_TERMS}:
        raise DataError(f"np.{name} cannot be traced; use {_ALLOWED}")
    each = np.frompyfunc(partial(_apply, name), ufunc.nin, 1, identity=None)
    target = options.pop("out", (None,))[0]
    options = {key: x for key, x in options.items() if key in {"axis", "keepdims"}}
    result = getattr(each, method)(*arrays, **options)
    if isinstance(target, np.ndarray) and target.dtype == object:  # as in `y -= centre`
        target[...] = result
    return _traced(result)


class _Symbol(NDArrayOperatorsMixin):
    """The value at one place of a formula."""

    __array_ufunc__ = _array_ufunc

    def __init__(self, tracer: "Tracer", place: int) -> None:
        self.tracer = tracer
        self.place = place

    def __getattr__(self, name: str) -> Any:
        """On a plain array of objects, NumPy looks for `sqrt` and the like as methods."""
        if isinstance(getattr(np, name, None), np.ufunc):
            return partial(getattr(np, name), self)
        raise AttributeError(name)

    def __bool__(self) -> NoReturn:
        raise DataError(_TRUTH)

    def __float__(self) -> NoReturn:
        raise DataError(
            "y cannot be turned into a plain number, as float() and the math module's functions "
            "do; write np.sqrt for math.sqrt, and so on, and np.stack to build a vector"
        )


class _Symbols(Outputs):
    """An array of symbols."""

    __array_ufunc__ = _array_ufunc

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function is np.linalg.norm:
            return _norm(*args, **options)
        return _traced(super().__array_function__(function, types, args, options))


def _norm(x: Any, ord: float | None = None, axis: int | None = None, keepdims: bool = False) -> Any:
    if ord is not None and axis is None and x.ndim > 1:
        raise DataError("a matrix norm cannot be traced; give np.linalg.norm an axis")
    if ord in {None, 2}:
        return np.sqrt(np.sum(x * x, axis=axis, keepdims=keepdims))
    if ord == np.inf:
        return np.max(abs(x), axis=axis, keepdims=keepdims)
    return np.sum(abs(x) ** ord, axis=axis, keepdims=keepdims) ** (1 / float(ord or 0))


class Tracer:
    """Writes down the operations of functions of `p` outputs, each only once."""

    def __init__(self, p: int, names: Sequence[str] = ()) -> None:
        self._p = p
        self._names = names
        self._places: dict[Operation, int] = {}

    def record(self, operation: Operation) -> _Symbol:
        """Return the symbol for an operation's value."""
        place = self._places.setdefault(operation, self._p + len(self._places))
        check_size(len(self._places))
        return _Symbol(self, place)

    def place_of(self, value: object) -> int:
        """Return the place of a symbol, or of a constant."""
        if isinstance(value, _Symbol):
            return value.place
        if isinstance(value, bool | np.bool_):
            raise DataError(_TRUTH)
        if not isinstance(value, Real) or not np.isfinite(float(value)):
            raise DataError(f"it must work with finite numbers and give some, not {value!r:.60}")
        return self.record(Operation("constant", value=float(value))).place

    def trace(self, name: str, function: Callable[[Any], Any]) -> list[int]:
        """Return the places of the values that a function gives."""
        y = _traced(np.array([_Symbol(self, place) for place in range(self._p)], dtype=object))
        y.names = self._names
        try:
            result = _with_stand_ins(function)(y)
            parts = result if isinstance(result, list | tuple) else [result]
            values = [x for part in parts for x in np.asarray(part, dtype=object).ravel()]
            if not values:
                raise DataError("it gives no value")
            return [self.place_of(value) for value in values]
        except Exception as error:
            raise DataError(f"constraint {name!r}{_line_of(error)}: {self._cause(error)}") from None

    def _cause(self, error: BaseException) -> str:
        for cause in (error, error.__cause__):  # NumPy wraps some of ours in its own
            if isinstance(cause, DataError):
                return str(cause)
        return (
            f"it raised {type(error).__name__} ({error}) on a vector of {self._p} output(s); "
            f"it may use {_ALLOWED}"
        )

    def formula(self, results: list[int]) -> Formula:
        """Return the formula that gives the values at these places."""
        check_size(len(self._places), len(results))
        return Formula(self._p, tuple(self._places), tuple(results))


def _line_of(error: BaseException) -> str:
    """Quote the line of the user's function that raised."""
    frames = traceback.extract_tb(error.__traceback__)[1:2]
    theirs = [x.line for x in frames if x.line and "safe_io_gym/_limits" not in x.filename]
    return f", in `{theirs[0]:.200}`" if theirs else ""
