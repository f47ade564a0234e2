"""A constraint given as text, such as "abs(speed) <= 6". It is parsed, never evaluated."""

import ast
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from safe_io_gym._base.errors import DataError

_NAMES = "abs sqrt hypot exp log sin cos tanh minimum maximum sum dot"
_FUNCTIONS = {name: getattr(np, name) for name in _NAMES.split()}
_FUNCTIONS |= {"norm": np.linalg.norm, "linalg.norm": np.linalg.norm}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.MatMult: operator.matmul,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_LONGEST = 10_000  # characters


def _index(node: ast.expr | None) -> Any:
    if isinstance(node, ast.Slice):
        return slice(*map(_index, (node.lower, node.upper, node.step)))
    if isinstance(node, ast.List):
        return [_index(part) for part in node.elts]
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        return node.value
    if node is None:
        return None
    value = _value(node, np.zeros(0))
    if value != int(value):
        raise DataError(f"the index {ast.unparse(node)} is not a whole number")
    return int(value)


def _value(node: ast.expr, y: Any) -> Any:
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            return float(number)
        case ast.Name(id="y"):
            return y
        case ast.Name(id="pi"):
            return np.pi
        case ast.Name() | ast.Attribute() if y.size:
            return y[ast.unparse(node)]
        case ast.List(elts=parts):
            return np.array([_value(part, y) for part in parts], dtype=y.dtype).view(type(y))
        case ast.Subscript(value=vector, slice=index):
            return _value(vector, y)[_index(index)]
        case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)](_value(operand, y))
        case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)](_value(left, y), _value(right, y))
        case ast.Call(func=name, args=arguments, keywords=[]):
            if function := _FUNCTIONS.get(ast.unparse(name).removeprefix("np.")):
                if len(arguments) != getattr(function, "nin", len(arguments)):
                    raise DataError(f"{ast.unparse(name)} takes {function.nin} argument(s)")
                return function(*(_value(argument, y) for argument in arguments))
    raise DataError(
        f"{ast.unparse(node)!r:.80} is not allowed. Give a comparison, or a margin that must stay "
        f"at or above 0, from y, the outputs' names, numbers, [lists], + - * / ** @, and "
        f"{', '.join(_NAMES.split())} and norm"
    )


def _margins(node: ast.expr, y: Any) -> list[Any]:
    """Return what must stay at or above 0. A bound on `abs` is two, so that each may be a face."""
    if not isinstance(node, ast.Compare):
        return [_value(node, y)]
    margins = []
    for left, sign, right in zip(
        [node.left, *node.comparators], node.ops, node.comparators, strict=False
    ):
        if not isinstance(sign, ast.Lt | ast.LtE | ast.Gt | ast.GtE):
            raise DataError(
                "no plant can be kept at, or off, one exact value; compare with <= or >="
            )
        less, more = (left, right) if isinstance(sign, ast.Lt | ast.LtE) else (right, left)
        match less:
            case ast.Call(
                func=ast.Name(id="abs") | ast.Attribute(attr="abs"), args=[inner], keywords=[]
            ):
                margins += [_value(more, y) - _value(inner, y), _value(more, y) + _value(inner, y)]
            case _:
                margins.append(_value(more, y) - _value(less, y))
    return margins


def parse_constraint(text: str) -> Callable[[Any], Any]:
    """Return the function of `y` that a text stands for. Tracing it finds what is not allowed."""
    if len(text) > _LONGEST:
        raise DataError(f"a constraint's text is past the limit of {_LONGEST:,} characters")
    try:
        tree = ast.parse(text.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise DataError(
            f'the constraint {text!r:.80} is no formula such as "abs(y[0]) <= 6"'
        ) from None
    return lambda y: _margins(tree, y)
