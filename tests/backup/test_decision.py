"""What a backup shield does with a proposal, on predictors made for the purpose."""

from dataclasses import replace

import numpy as np
import pytest
from oracle import Plant

from safe_io_gym import Shield, collect
from safe_io_gym._backup.roll_out import RollOuts
from safe_io_gym._interfaces.network import Network
from safe_io_gym._runtime.backend import backend_for
from safe_io_gym._runtime.numpy_backend import NumpyBackend

pytestmark = pytest.mark.parametrize("backend", [NumpyBackend, backend_for])


def without_memory(core, spread=1e-20, bound=0.01, offsets=(0,) * 4, gain=1.0, **parts):
    """Return a filter whose next output is `gain` times its input, and whose backup idles."""
    n = core.predictor.n
    A = np.zeros((n, 2))
    A[core.predictor.u_slot, 0] = gain
    model = replace(
        core.predictor,
        members=tuple(Network(A, np.array([x, 0.0])) for x in offsets),
        log_spread_range=np.log([[spread]] * 2),
        bound=np.array([bound]),
    )
    idle, no_loss = (Network(np.zeros((n, k)), np.zeros(k)) for k in (1, 2))
    usual = {"model": model, "policy": idle, "value": no_loss, "factor": 1.0, "reserve": 0.1}
    return type(core)(replace(core.barrier, **usual | parts), core.settings)


def decided(backend, proposal, y=0.0, caution=0.0, reading=None):
    model = backend.filter.predictor
    xi = model.repeat(np.array([[0.0, y]]))
    return backend.answer(xi, np.array([[proposal]]), reading, caution)


@pytest.mark.parametrize("y", [0.5, 0.895, 0.92])
def test_a_correction_is_the_least_however_near_the_limit_the_output_is(noisy, backend, y):
    core = without_memory(noisy[1]._core)
    assert 0.88 <= decided(backend(core), 1.0, y, reading=np.array([[y]])).u <= 0.9


@pytest.mark.parametrize("unsure", [{"spread": 0.08}, {"offsets": (0.08, -0.08) * 2}])
def test_an_unsure_first_step_must_keep_further_from_a_limit(noisy, backend, unsure):
    core = without_memory(noisy[1]._core, **unsure)
    assert decided(backend(core), 1.0).u < 0.7
    assert backend(core).h(core.predictor.repeat(np.array([[0.85, 0.0]]))) > 0  # yet it is inside


@pytest.mark.parametrize(
    ("bound", "spread", "certified"), [(0.01, 0.01, False), (0.03, 0.01, True), (0.01, 0.03, True)]
)
def test_members_may_disagree_by_what_would_be_no_surprise(
    noisy, backend, bound, spread, certified
):
    core = without_memory(noisy[1]._core, spread, bound, (0.02, -0.02) * 2)
    assert decided(backend(core), 0.0).certified == certified


@pytest.mark.parametrize(
    ("spread", "error", "certified"),
    [(0.001, 0.04, True), (0.001, 0.06, False), (0.03, -0.11, True), (0.03, -0.13, False)],
)
def test_an_error_that_the_barrier_allowed_for_is_no_surprise(
    noisy, backend, spread, error, certified
):
    core = without_memory(noisy[1]._core, spread, 0.05, factor=4.0)
    assert decided(backend(core), 0.0, reading=np.array([[error]])).certified == certified


@pytest.mark.parametrize(("h", "applied"), [(0.05, 0.5), (-0.05, 0.0)])
def test_what_is_no_worse_than_the_backup_passes_unless_that_is_outside(noisy, backend, h, applied):
    core = noisy[1]._core
    loss = Network(np.zeros((core.predictor.n, 2)), np.array([1 - h, 0]))
    assert decided(backend(without_memory(core, value=loss, horizon=3)), 0.5).u == applied


def test_caution_takes_authority_only_where_the_predictor_is_unsure(noisy, backend):
    def furthest(spread, caution):
        core = without_memory(noisy[1]._core, spread, gain=0.1)
        return decided(backend(core), 1.0, caution=caution).u.item()

    assert furthest(0.001, 0.9) == furthest(0.04, 0.1) == 1
    assert 0 < furthest(0.04, 0.9) < furthest(0.04, 0.8) < 1
    assert furthest(0.001, 1.0) == 0


@pytest.fixture(scope="module")
def ellipse():
    """A filter with a value, whose next outputs are its inputs and must stay in an ellipse."""
    data = collect(Plant(np.zeros((2, 2)), np.eye(2), np.eye(2), 0, length=100), 1000, seed=0)
    core = Shield.fit(data, constraints=lambda y: 1 - np.hypot(y[0] / 0.9, y[1] / 0.5))._core
    idle, no_loss = (
        Network(np.zeros((len(core.barrier.policy.A), k)), np.zeros(k)) for k in (2, 1)
    )
    return type(core)(
        replace(core.barrier, policy=idle, value=no_loss, reserve=0.07), core.settings
    )


def test_a_correction_is_nearly_the_nearest_input_that_passes(ellipse, backend):
    centre, scale = ellipse.predictor.state_units
    grid = np.mgrid[0:1:101j, 0:1:101j].reshape(2, -1).T
    passing = grid[
        RollOuts(ellipse.barrier)(np.zeros((len(grid), len(centre))), grid).score >= 0.07
    ]
    proposals = np.array([[0.4, 0.8], [0.7, 0.7], [0.95, 0.6]])
    decision = backend(ellipse).answer(np.zeros((3, len(scale))), proposals, None, 0.0)
    least = np.linalg.norm(passing - proposals[:, None], axis=2).min(axis=1)
    assert (decision.h >= 0.07).all()
    assert np.linalg.norm(decision.u - proposals, axis=1) == pytest.approx(least, abs=0.03)
