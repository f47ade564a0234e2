"""How near its proposal a backup shield's correction comes, where the margins are not linear."""

from dataclasses import replace

import numpy as np
import pytest
from oracle import Plant

from safe_io_gym import Shield, collect
from safe_io_gym._interfaces.network import Network
from safe_io_gym._runtime import table as at
from safe_io_gym._runtime.backend import backend_for
from safe_io_gym._runtime.guards import Guards
from safe_io_gym._runtime.numpy_backend import NumpyBackend


@pytest.fixture(scope="module")
def ellipse():
    """A filter with a value, whose next outputs are its inputs and must stay in an ellipse."""
    data = collect(Plant(np.zeros((2, 2)), np.eye(2), np.eye(2), 0, length=100), 1000, seed=0)
    core = Shield.fit(data, constraints=lambda y: 1 - np.hypot(y[0] / 0.9, y[1] / 0.5))._core
    features = core.barrier.policy.A.shape[0]
    idle, no_loss = (Network(np.zeros((features, k)), np.zeros(k)) for k in (2, 1))
    barrier = replace(core.barrier, policy=idle, value=no_loss, reserve=0.07)
    return type(core)(barrier, core.settings)


@pytest.mark.parametrize("backend", [NumpyBackend, backend_for])
def test_a_correction_is_nearly_the_nearest_input_that_passes(ellipse, backend):
    n = ellipse.predictor.n
    grid = np.mgrid[0:1:101j, 0:1:101j].reshape(2, -1).T
    passing = grid[ellipse.barrier.roll_out(np.zeros((len(grid), n)), grid).h >= ellipse.reserve]
    proposals = np.array([[0.4, 0.8], [0.7, 0.7], [0.95, 0.6]])
    guards = Guards(backend(ellipse), len(proposals))
    guards.restart(at.ONLY, np.zeros((len(proposals), n)))
    guards.decide(at.ONLY, proposals)
    distances = np.linalg.norm(guards.accept(at.ONLY, proposals) - proposals, axis=1)
    least = np.linalg.norm(passing - proposals[:, None], axis=2).min(axis=1)
    assert (guards.table[:, at.H] >= ellipse.reserve).all()
    assert distances == pytest.approx(least, abs=0.02)


@pytest.mark.parametrize("backend", [NumpyBackend, backend_for])
def test_no_correction_is_further_from_the_proposal_than_the_backups_input(ellipse, backend):
    rng = np.random.default_rng(0)
    barrier = ellipse.barrier
    features = barrier.policy.A.shape[0]
    shapes = [(features, 16), (16,), (16, 16), (16,), (16, 1)]
    bumpy = replace(barrier.value, hidden=tuple(rng.normal(0, 0.4, x) for x in shapes))
    core = type(ellipse)(
        replace(barrier, value=bumpy, allowance=np.zeros((2, 1))), ellipse.settings
    )
    proposals = rng.uniform(-1, 1, (500, 2))
    guards = Guards(backend(core), len(proposals))
    guards.restart(at.ONLY, np.zeros((len(proposals), core.predictor.n)))
    guards.decide(at.ONLY, proposals)
    distances = np.linalg.norm(guards.accept(at.ONLY, proposals) - proposals, axis=1)
    assert (distances > 0).sum() > 100
    assert (distances <= np.linalg.norm(proposals, axis=1) + 1e-9).all()
