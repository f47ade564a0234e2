"""Tracing constraints, and giving them as text."""

import math

import numpy as np
import pytest

from safe_io_gym import DataError
from safe_io_gym._limits.function import FunctionLimit, parse_functions
from safe_io_gym._limits.outputs import parse_outputs
from safe_io_gym._limits.text import parse_constraint

Y = np.random.default_rng(0).uniform(0.1, 1, (50, 4))
M = np.array([[2.0, 0.5, 0, 0], [0.5, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 3]])
FUNCTIONS = {
    "arithmetic": lambda y: 3 - (y[0] * y[1] - y[2] / y[3]) + -y[0],
    "powers": lambda y: 5 - y[0] ** 2 - y[1] ** 1.5 - 2 ** y[2],
    "slices": lambda y: np.hypot(y[0] - y[2::2], y[1] - y[3::2]) - 0.1,
    "matrices": lambda y: 4 - y @ M @ y + np.dot(M[0], y),
    "norms": lambda y: [2 - np.linalg.norm(y[:3], order) for order in (None, 1, np.inf)],
    "unary": lambda y: np.sqrt(y) + np.exp(-y) - np.log(y) * np.sin(y) + np.cos(y) * np.tanh(y),
    "choices": lambda y: np.minimum(abs(y[0] - 0.5), np.maximum(y[1], 0.3)) + y.sum() - np.sum(y),
    "built anew": lambda y: np.linalg.norm(np.array([y[0], y[1]]) - [0.5, 0.5]) - 0.1,
    "reshaped": lambda y: np.linalg.norm(y.reshape(2, 2) - 0.5, axis=1).min() - 0.1,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_margins_are_the_function_in_other_units_and_survive_saving(name):
    limit = parse_functions(FUNCTIONS[name], Y)
    margins = FunctionLimit.restored(limit.saved(), 4).margins(Y)
    ratios = margins / np.array([np.ravel(FUNCTIONS[name](y)) for y in Y])
    np.testing.assert_allclose(ratios, np.tile(np.abs(ratios[0]), (50, 1)))


@pytest.mark.parametrize("name", ["arithmetic", "slices", "unary"])
def test_a_factor_changes_no_margin(name):
    plain = parse_functions(FUNCTIONS[name], Y)
    scaled = parse_functions(lambda y: 1000 * FUNCTIONS[name](y), Y)
    np.testing.assert_array_equal(plain.margins(Y), scaled.margins(Y))


def branching(y):
    if y[0] > 0:
        return y[0]
    return -y[0]


def endless(y):
    for _ in range(3000):
        y = np.sin(y)
    return y


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (branching, r"`if y\[0\] > 0:`.*np.minimum"),
        (lambda y: math.sqrt(y[0]), "np.sqrt for math.sqrt"),
        (lambda y: y[0] <= 1, "truth value"),
        (lambda y: True, "truth value"),
        (lambda y: max(y[0], y[1]), "np.maximum"),
        (lambda y: np.arctan(y[0]), "np.arctan cannot be traced"),
        (lambda y: y[9], "IndexError"),
        (lambda y: None, "finite numbers"),
        (lambda y: y[0] ** 2 + np.random.random(), "depend on y alone"),
        (lambda y: -1 - y[0] ** 2, "no logged row satisfies"),
        (endless, "2,000"),
        (3, "must be a function"),
    ],
)
def test_what_cannot_be_a_constraint_is_named(function, cause):
    with pytest.raises(DataError, match=cause):
        parse_outputs(Y, None, {"mine": function}, None, None).check_kept(Y)


def test_a_result_that_is_not_finite_is_a_violation():
    limit = parse_functions(lambda y: np.sqrt(y[0]) + 1 / y[1], Y)
    rows = np.array([[1.0, 1, 0, 0], [-1, 1, 0, 0], [1, 0, 0, 0]])
    assert limit.broken(rows).tolist() == [False, True, True]


def test_too_many_operations_are_refused_on_loading_too():
    saved = parse_functions(FUNCTIONS["unary"], Y).saved()
    with pytest.raises(ValueError, match="2,000"):
        FunctionLimit.restored(saved | {"operations": saved["operations"] * 100}, 4)


def test_a_text_is_the_same_as_its_function():
    text = parse_constraint("2 - hypot(y[0], y[-1]) - norm(y[1:3] - [0.5, 0.5]) ** 2 / pi")

    def function(y):
        return 2 - np.hypot(y[0], y[3]) - np.sum((y[1:3] - 0.5) ** 2) / np.pi

    np.testing.assert_allclose(*(parse_functions(f, Y).margins(Y) for f in (text, function)))


@pytest.mark.parametrize(
    "text", ["open('made', 'w')", "y.__class__", "y[0] == 1", "(lambda: 1)()", "1 -", "9**9**9**9"]
)
def test_a_text_is_never_run(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(DataError), np.errstate(over="ignore"):
        parse_functions(parse_constraint(text), Y)
    assert not list(tmp_path.iterdir())
