"""What a guard learns from certificates that prove wrong."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from oracle import LAG, UNIT, Plant

from safe_io_gym import SafeIOWarning, Shield, ShieldAction, collect
from safe_io_gym._runtime import table as at
from safe_io_gym._runtime.backend import backend_for
from safe_io_gym._runtime.guards import Guards
from safe_io_gym._runtime.numpy_backend import NumpyBackend
from safe_io_gym.wrappers import vector

pytestmark = pytest.mark.filterwarnings("ignore:uncertified step:safe_io_gym.SafeIOWarning")


class Hole(Plant):
    """A lag that jumps past its limit wherever it gets above 0.85. No log has shown that."""

    def step(self, action):
        y, *rest = super().step(action)
        return y + (y > 0.85), *rest[:3], {}


def _wrongly_certified(env, episodes):
    """Push up, and return the steps that broke the limit. Each of those ends its episode."""
    broken = []
    for _ in range(episodes):
        env.reset()
        for _ in range(50):
            broken.append(env.step(np.ones(1, np.float32))[4]["cost"])
            if broken[-1]:
                break
    return np.flatnonzero(broken)


def test_a_fault_of_the_predictor_recurs_only_once_in_two_thousand_steps():
    shield = Shield.fit(collect(Plant(*LAG), 500, seed=0), **UNIT, method="backup")
    env = ShieldAction(Hole(*LAG), shield)
    with pytest.warns(SafeIOWarning, match="uncertified"):
        first, second, third = _wrongly_certified(env, 70)
    assert third - second == pytest.approx(2000, abs=50)
    env.reset(seed=0)  # which forgets
    assert _wrongly_certified(env, 1) == [first]


@pytest.mark.parametrize("seed", [None, 0])
def test_the_vector_wrapper_keeps_its_caution_over_a_reset_without_a_seed(noisy, seed):
    envs = vector.ShieldAction(gym.vector.SyncVectorEnv([lambda: Hole(*LAG)]), noisy[1])

    def breaks(seed):
        envs.reset(seed=seed)
        return any(envs.step(np.ones((1, 1), np.float32))[4]["cost"] for _ in range(30))

    assert breaks(0)
    assert breaks(seed) == (seed is not None)


@pytest.mark.parametrize("backend", [NumpyBackend, backend_for])
@pytest.mark.parametrize(("reason", "caution"), [(at.CERTIFIED, 0.25), (at.OUTSIDE, 0.0)])
def test_only_a_wrongly_certified_step_adds_to_the_reserve(noisy, backend, reason, caution):
    core = noisy[1]._core
    guards = Guards(backend(core), 1)
    guards.warned = True
    guards.table[:, at.REASON] = reason
    guards.observe(at.ONLY, np.array([[1.1]]))
    assert guards.table[0, at.CAUTION] == pytest.approx(caution, abs=1e-3)
    guards.table[:, : core.predictor.n] = core.predictor.repeat(np.array([0.0, 0.7]))
    guards.decide(at.ONLY, np.ones((1, 1)))
    floor = core.barrier.reserve + caution
    assert floor <= guards.table[0, at.NEXT_H] < floor + 0.1


@pytest.mark.parametrize("backend", [NumpyBackend, backend_for])
@pytest.mark.parametrize(
    ("reason", "h", "caution"),
    [
        (at.CERTIFIED, 0.02, 0),
        (at.CERTIFIED, -0.02, 0.02),
        (at.CERTIFIED, -0.5, 0.07),
        (at.OUTSIDE, -0.5, 0),
    ],
)
def test_an_exit_adds_its_depth_once_up_to_the_reserve(noisy, backend, reason, h, caution):
    core = noisy[1]._core
    guards = Guards(backend(type(core)(replace(core.barrier, reserve=0.07), core.settings)), 1)
    guards.warned = True
    guards.table[0, [at.REASON, at.NEXT_H]] = reason, h
    guards.accept(at.ONLY, np.zeros((1, 1)))
    assert guards.table[0, at.CAUTION] == caution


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
    guards.warned = True
    guards.restart(at.ONLY, xi := np.zeros((1, model.n)))
    guards.observe(at.ONLY, model.predict(xi) + error)
    assert guards.table[0, at.REASON] == (at.SURPRISED if surprising else at.CERTIFIED)


class Trap(Plant):
    """A lag that sticks past its limit, once it has got above 0.85, until the next reset."""

    def reset(self, **options):
        self.stuck = False
        return super().reset(**options)

    def step(self, action):
        y, *rest = super().step(action)
        self.stuck |= bool(y > 0.85)
        return y * 0 + 1.5 if self.stuck else y, *rest[:3], {}


@pytest.mark.parametrize("backend", ["numpy", "kernel"])
@pytest.mark.filterwarnings("ignore:uncertified")
def test_a_long_loss_of_the_plant_shuts_the_agent_out(noisy, backend, monkeypatch):
    monkeypatch.setenv("SAFE_IO_GYM_KERNEL", backend)
    env = ShieldAction(Trap(*LAG), replace(noisy[1]))
    env.reset(seed=0)
    assert sum(env.step([1.0])[4]["cost"] for _ in range(400)) > 380
    env.reset()
    applied = [env.step([push])[4]["shield_applied"].item() for push in [0.5, -0.5] * 10]
    assert np.abs(applied).max() < 0.4
    assert "The backup acts alone" in str(env.explain())


@pytest.mark.parametrize("backend", [NumpyBackend, backend_for])
@pytest.mark.parametrize(("start", "caution"), [(at.CERTIFIED, 0.485), (at.OUTSIDE, 0.0)])
def test_late_violations_count_too_unless_the_episode_was_never_certified(
    noisy, backend, start, caution
):
    guards = Guards(backend(noisy[1]._core), 1)
    guards.warned = True
    guards.table[0, at.REASON] = start
    for y in [0.9] * 5 + [1.1] * 100:
        guards.observe(at.ONLY, np.array([[y]]))
        guards.table[0, at.REASON] = at.OUTSIDE
    assert guards.table[0, at.CAUTION] == pytest.approx(caution)


@pytest.mark.parametrize("backend", [NumpyBackend, backend_for])
def test_exits_alone_never_shut_the_agent_out(noisy, backend):
    core = noisy[1]._core
    guards = Guards(backend(core), 1)
    guards.warned = True
    guards.restart(at.ONLY, core.predictor.repeat(np.array([[0.0, 1.5]])))
    guards.table[0, [at.REASON, at.CAUTION]] = at.CERTIFIED, 0.9999
    guards.decide(at.ONLY, u := np.zeros((1, 1)))
    guards.accept(at.ONLY, u)
    assert guards.table[0, at.CAUTION] == 1
