"""Which rows a bounded log keeps."""

import numpy as np
import pytest

from safe_io_gym import Dataset
from safe_io_gym._collect.refitter import Refitter


class Spy:
    """Stands in for a shield, and remembers the log of its last refit."""

    method = "backup"

    def refit(self, data):
        self.data = data
        return self


@pytest.mark.parametrize("envs", [1, 8])
def test_a_full_log_keeps_the_latest_steps_of_each_env_and_the_rarest_old_ones(envs):
    rng = np.random.default_rng(0)
    wild = rng.uniform(-1, 1, (40_000, 3))
    wild[:200] += 2  # a region of its own
    steps = 48_000 // envs
    settled = [Dataset(np.arange(1.0, steps + 1), np.zeros((steps, 3))) for _ in range(envs)]
    refitter = Refitter(Dataset(np.zeros(40_000), wild), spy := Spy())
    refitter.keep(settled)
    refitter.refit(spy)
    times = spy.data.u[:, 0]
    assert len(times) == 40_000
    assert np.sum(times > steps - 19_200 // envs) == 19_200
    assert np.sum(times == 0) == 20_000
    assert np.sum(spy.data.y[:, 0] > 1) == 200
