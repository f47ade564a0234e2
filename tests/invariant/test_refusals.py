"""Bad input gets an error that names the cause."""

import re

import numpy as np
import pytest
from oracle import PAPER, UNIT, Plant, uniform

from safe_io_gym import (
    DataError,
    Dataset,
    EmptySafeSetError,
    Polytope,
    Shield,
    collect,
)

RAMP = np.arange(50.0)


@pytest.mark.parametrize(
    ("u", "y", "cause"),
    [
        (RAMP, RAMP[1:], "50 rows and y has 49"),
        (RAMP, np.where(RAMP == 7, np.nan, RAMP), "NaN or infinity in row 7"),
        (np.zeros((2, 2, 2)), RAMP, "shape"),
        ([], [], "shape"),
        (["a"], [1], "real numbers"),
        (RAMP * 1j, RAMP, "real numbers"),
        (np.zeros((2, 500)), np.zeros((2, 500)), "transpose"),
    ],
)
def test_bad_arrays(u, y, cause):
    with pytest.raises(DataError, match=cause):
        Dataset(u, y)


def test_a_dataset_keeps_its_own_copy():
    u = RAMP.copy()
    data = Dataset(u, u)
    u[0] = 9
    assert data.u[0, 0] == 0


def test_concat_needs_like_datasets():
    with pytest.raises(DataError, match="differ in shape"):
        Dataset.concat([Dataset(RAMP, RAMP), Dataset(RAMP, np.ones((50, 2)))])
    with pytest.raises(DataError, match="one Dataset or more"):
        Dataset.concat([])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"y_limits": (1, -1)}, "y_limits are crossed"),
        ({"u_limits": (1, 1)}, "u_limits are crossed"),
        ({"u_limits": (-np.inf, 1)}, "finite"),
        ({"u_limits": Polytope([[1]], [1])}, "finite"),
        ({"y_limits": (np.nan, 1)}, "NaN"),
        ({"y_limits": ([-1, -1], [1, 1])}, r"shape \(1,\)"),
        ({"y_limits": 1}, r"\(low, high\)"),
        ({"y_limits": Polytope([[1], [-1]], [1, -2])}, "empty"),
        ({"y_limits": Polytope([[1, 1]], [1])}, "1 column"),
        ({"t_ini": 0}, "t_ini"),
        ({"t_ini": 2.5}, "t_ini"),
        ({"t_ini": 10**6}, "t_ini .* to 200"),
        ({"t_ini": 60}, "too little data"),
        ({"horizon": 10**6}, "horizon .* to 1,000"),
        ({"lambda_min": 0}, "lambda_min"),
        ({"lambda_min": 1.1}, "lambda_min"),
        ({"beta": np.nan}, "beta"),
        ({"noise": -1}, "noise"),
        ({"noise": "none"}, "noise"),
        ({"method": "mpc"}, "method must be one of"),
        ({"solver": "gurobi"}, "solver must be one of"),
    ],
)
def test_bad_arguments(paper_log, options, cause):
    with pytest.raises(DataError, match=cause):
        Shield.fit(paper_log, **{**UNIT, **options})


@pytest.mark.parametrize("rows", [2, 5, 8, 11])
@pytest.mark.parametrize("t_ini", [None, 5])
def test_too_little_data(rows, t_ini):
    with pytest.raises(DataError, match="too little data"):
        Shield.fit(collect(Plant(*PAPER), rows, seed=0), **UNIT, t_ini=t_ini)


def test_a_constant_input():
    with pytest.raises(DataError, match="input 0 never changes"):
        Shield.fit(collect(Plant(*PAPER), 100, policy=lambda _: [0.1]), **UNIT)


@pytest.mark.parametrize("noise", [None, uniform(0.01)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("t_ini", [None, 3])
def test_pure_output_feedback(noise, dtype, t_ini):
    env = Plant([[0.95, 0.2], [-0.2, 0.95]], [[0], [0.1]], [[1, 0]], noise=noise, dtype=dtype)
    env.x0 = [0.8, 0]
    with pytest.raises(DataError, match="feedback"):
        Shield.fit(collect(env, 600, policy=lambda y: -0.2 * y, seed=0), **UNIT, t_ini=t_ini)


@pytest.mark.parametrize("t_ini", [None, 1, 5])
def test_feedback_from_a_hidden_state(t_ini):
    env = Plant(*PAPER, dtype=np.float64)
    env.x0 = [0.8, 0]
    data = collect(env, 200, policy=lambda _: [-0.5 * env.x[0] - 0.4 * env.x[1]])
    with pytest.raises(DataError, match="feedback"):
        Shield.fit(data, **UNIT, t_ini=t_ini)


def test_one_sinusoid():
    times = iter(range(200))
    data = collect(Plant(*PAPER), 200, policy=lambda _: [np.sin(0.3 * next(times))])
    with pytest.raises(DataError, match="does not excite"):
        Shield.fit(data, **UNIT)


def test_inputs_that_move_together():
    env, rng = Plant([[0.9]], [[0.3, 0.1]], [[1]]), np.random.default_rng(0)
    with pytest.raises(DataError, match="does not excite"):
        Shield.fit(collect(env, 200, policy=lambda _: rng.uniform(-1, 1) * np.ones(2)), **UNIT)


def advice(message):
    limits = re.findall(r"\((\S+), (\S+)\) on output", message)
    return np.array(limits, dtype=float).T


@pytest.mark.parametrize("method", ["auto", "maximal", "predictive"])
def test_limits_that_no_input_can_keep_name_the_output(method):
    data = collect(Plant(np.diag([0.5, 0.8]), np.diag([0.5, 0.2]), np.eye(2)), 200, seed=0)
    with pytest.raises(EmptySafeSetError, match="limit on output 1 is too tight"):
        Shield.fit(data, u_limits=(-1, 1), y_limits=([-1, 2], [1, 3]), method=method)


def test_an_input_that_only_pushes_one_way(paper_log):
    with pytest.raises(EmptySafeSetError, match="output 0"):
        Shield.fit(paper_log, u_limits=(0.1, 1), y_limits=(-1, 1))


@pytest.mark.filterwarnings("ignore:noise is below")
@pytest.mark.parametrize("limit", [0.02, 0.05])
def test_the_advice_for_too_much_noise_works(limit):
    data = collect(Plant(*PAPER, noise=uniform(0.03), length=100), 4000, seed=0)
    with pytest.raises(EmptySafeSetError, match="limit on output 0 is too tight") as caught:
        Shield.fit(data, u_limits=(-1, 1), y_limits=(-limit, limit))
    assert Shield.fit(data, u_limits=(-1, 1), y_limits=tuple(advice(str(caught.value))))
    noise, t_ini = re.search(r"noise=(\S+) with t_ini=(\d+)", str(caught.value)).groups()
    options = {"noise": float(noise), "t_ini": int(t_ini)}
    assert Shield.fit(data, u_limits=(-1, 1), y_limits=(-limit, limit), **options)


@pytest.mark.parametrize("t_ini", [1, 2, 3])
def test_a_window_shorter_than_the_lag_is_named_as_the_cause(t_ini):
    data = collect(Plant(*PAPER, length=100), 200, seed=0)
    with pytest.raises(EmptySafeSetError, match=f"^t_ini={t_ini} gives no .* but t_ini=4 does"):
        Shield.fit(data, **UNIT, t_ini=t_ini)


def test_the_window_is_not_blamed_where_no_other_helps():
    data = collect(Plant([[0.5]], [[0.1]], [[1]]), 100, seed=0)
    with pytest.raises(EmptySafeSetError, match=r"^no admissible input can hold output 0"):
        Shield.fit(data, u_limits=(-1, 1), y_limits=(1, 2), t_ini=3)


def test_bad_states_actions_and_readings(shield):
    guard = shield.start(0.5)
    for call, cause in [
        (lambda: shield.h(np.zeros(9)), r"shape \(10,\)"),
        (lambda: shield.h(np.full(10, np.nan)), "NaN"),
        (lambda: shield.filter(np.zeros(10), np.nan), "action .* NaN"),
        (lambda: shield.filter(np.zeros((3, 10)), np.zeros(2)), r"shape \(3, 1\)"),
        (lambda: shield.start(np.nan), "NaN"),
        (lambda: guard.step(np.inf, 0.7), "action .* infinity"),
        (lambda: guard.step([0, 0], 0.7), r"action has shape \(2,\)"),
        (lambda: guard.step(0, [0, 0]), r"output has shape \(2,\)"),
    ]:
        with pytest.raises(DataError, match=cause):
            call()
    assert guard.step(0.0, 0.5).h == shield.start(0.5).step(0.0, 0.5).h
