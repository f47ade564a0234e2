"""The guard's rules and the backup's decision use nothing but the array API."""

from pathlib import Path

import array_api_strict as strict
import numpy as np
import pytest

from safe_io_gym import Shield
from safe_io_gym._base.library import NUMPY, Library
from safe_io_gym._runtime import rules

SAVED = Path(__file__).parents[1] / "formats" / "saved"
NAMES = [
    "v2_choices",
    "v2_disturbances",
    "v2_du_limits",
    "v2_two_inputs",
    "v3_hazards",
    "v3_network",
]


@pytest.mark.parametrize("name", NAMES)
def test_the_strict_namespace_gives_what_numpy_gives(name):
    core = Shield.load(SAVED / f"{name}.json")._core
    limits, rng = core.predictor.limits, np.random.default_rng(0)
    y = limits.scaling.user_y(rng.uniform(-1.05, 1.05, (6, limits.p)))
    u = limits.scaling.user_u(rng.uniform(-1.5, 1.5, (6, limits.m)))
    blind = np.where(np.arange(6)[:, None] == 0, np.nan, y)

    def run(library):
        decider, array = core.on(library), library.xp.asarray
        state = rules.start(decider, array(y), 0.3, at_rest=True)
        state, first = rules.decide(decider, rules.observe(decider, state, array(y)), array(u))
        state, second = rules.decide(decider, rules.observe(decider, state, array(blind)), array(u))
        state = rules.conclude(decider, state, array(np.arange(6) < 4), array(np.arange(6) < 2))
        return [
            np.from_dlpack(library.xp.astype(x, library.dtype)) for x in (*first, *second, *state)
        ]

    with np.errstate(all="ignore"):
        theirs = run(Library(strict, strict.float64))
    for ours, other in zip(run(NUMPY), theirs, strict=True):
        np.testing.assert_allclose(ours, other, atol=1e-6)
