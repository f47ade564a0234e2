"""Which readings surprise a backup shield."""

from dataclasses import replace

import numpy as np
import pytest

from safe_io_gym._runtime import table as at
from safe_io_gym._runtime.backend import backend_for
from safe_io_gym._runtime.guards import Guards
from safe_io_gym._runtime.numpy_backend import NumpyBackend


@pytest.mark.parametrize("backend", [NumpyBackend, backend_for])
@pytest.mark.parametrize(
    ("spread", "error", "surprising"),
    [(0.001, 0.04, False), (0.001, 0.06, True), (0.03, -0.11, False), (0.03, -0.13, True)],
)
def test_an_error_that_the_barrier_allowed_for_is_no_surprise(
    noisy, backend, spread, error, surprising
):
    core = noisy[1]._core
    spreads = np.log([[spread]] * 2)
    model = replace(core.predictor, bound=np.array([0.05]), log_spread_range=spreads)
    barrier = replace(core.barrier, model=model, factor=4.0)
    guards = Guards(backend(type(core)(barrier, core.settings)), 1)
    guards.is_quiet = True
    guards.restart(at.ONLY, xi := np.zeros((1, model.n)))
    guards.observe(at.ONLY, model.predict(xi) + error)
    assert guards.table[0, at.REASON] == (at.SURPRISED if surprising else at.CERTIFIED)
