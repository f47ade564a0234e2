"""Which limit acted, and why a step was not certified."""

import numpy as np
import pytest
from oracle import PAPER, UNIT, Plant

from safe_io_gym import Shield, ShieldAction

pytestmark = pytest.mark.filterwarnings("ignore:uncertified step:safe_io_gym.SafeIOWarning")


@pytest.fixture(scope="module", params=["maximal", "predictive", "backup"])
def each(request, paper_log):
    return Shield.fit(paper_log, **UNIT, method=request.param)


@pytest.mark.parametrize(("side", "name"), [(1, "y[0] <= 1"), (-1, "y[0] >= -1")])
def test_the_limit_that_acted_is_named(each, side, name):
    env = ShieldAction(Plant(*PAPER), each)
    env.reset(seed=0)
    while not (info := env.step(np.float32([side]))[4])["shield_intervened"]:
        assert "No action was changed" in str(env.explain())
    assert info["shield_reason_code"] == 0
    assert (env.explain().limit, env.explain().reason) == (name, None)
    assert str(env.explain()) == f"The action was changed to keep {name}; the step is certified."


@pytest.mark.parametrize(
    ("first", "then", "reason"), [(0, 0.5, "surprise"), (0, np.nan, "surprise"), (2, 2, "outside")]
)
def test_the_reason_is_given(each, first, then, reason):
    guard = each.start(first)
    guard.step(0, first)
    assert not guard.step(0, then).certified
    assert guard.explain().reason == reason


def test_a_warm_up_is_told_in_info_until_the_window_is_full(each):
    env = ShieldAction(Plant(*PAPER), each, start="warmup")
    assert env.reset(seed=0)[1]["shield_reason_code"] == 1
    reasons = [env.step(np.float32([0]))[4]["shield_reason_code"] for _ in range(each.t_ini + 1)]
    assert (reasons[0], reasons[-1]) == (1, 0)
