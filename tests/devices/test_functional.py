"""The pure functions, judged by the true outputs, under each library's compiler."""

from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from batched_envs import library
from oracle import PAPER, UNIT, Plant

from safe_io_gym import DataError, Shield, collect, functional

SAVED = Path(__file__).parents[1] / "formats" / "saved"
pytestmark = pytest.mark.filterwarnings("ignore:uncertified step:safe_io_gym.SafeIOWarning")


def wishes(steps, count):
    """Extreme inputs, each held for some tens of steps."""
    signs = np.random.default_rng(0).choice(np.float32([-1, 1]), (steps, count, 1))
    holds = np.arange(steps)[:, None] // (3 + 5 * np.arange(count))
    return signs[holds, np.arange(count)]


def paper_step(shield, carry, wish):
    """The paper's plant in single precision, whose input acts two steps late."""
    state, x, v, late, later = carry
    state, decision = functional.step(shield, state, wish, x)
    x, v = x + 0.1 * v, v + 0.1 * late
    return (state, x, v, later, decision.u), (x, decision)


@pytest.mark.parametrize("lambda_min", [1.0, 0.1])
def test_a_proved_shield_holds_in_float32_under_jit_scan_and_vmap(paper_log, lambda_min):
    shield = Shield.fit(paper_log, **UNIT, t_ini=5, lambda_min=lambda_min)

    def run(wishes):
        zero = jnp.zeros(wishes.shape[1:])
        first = (functional.start(shield, zero), zero, zero, zero, zero)
        return jax.lax.scan(partial(paper_step, shield), first, wishes)[1]

    y, decisions = jax.jit(run)(wishes(3000, 32))
    assert y.dtype == decisions.u.dtype == jnp.float32
    assert 0.999 < abs(y).max() <= 1 >= abs(decisions.u).max()
    assert decisions.certified.all()
    if lambda_min == 1:
        each = jax.jit(jax.vmap(run, 1, 1))(wishes(3000, 32)[:300])[0]
        np.testing.assert_allclose(each, y[:300], atol=1e-3)


@pytest.fixture
def coarse_torch():
    torch.set_float32_matmul_precision("medium")
    with torch.inference_mode(), torch.autocast("cpu"):
        yield
    torch.set_float32_matmul_precision("highest")


def test_it_holds_under_torchs_coarse_modes(shield, coarse_torch):
    zero = torch.zeros(16, 1)
    carry, peak = (functional.start(shield, zero), zero, zero, zero, zero), 0
    for wish in torch.tensor(wishes(150, 16)):
        carry, (y, decision) = paper_step(shield, carry, wish)
        peak = max(peak, y.abs().max())
        assert decision.certified.all()
    assert 0.999 < peak <= 1


def sample(shield, count=48):
    limits, rng = shield._core.predictor.limits, np.random.default_rng(0)
    y = limits.scaling.user_y(rng.uniform(-1.05, 1.05, (count, limits.p)))
    u = limits.scaling.user_u(rng.uniform(-1.5, 1.5, (count, limits.m)))
    return np.float32(u), np.float32(y), limits.scaling.scale[: limits.m]


def first_step(shield, u, y):
    return functional.step(shield, functional.start(shield, y), u, y)[1]


NAMES = ["v1_maximal", "v2_choices", "v2_disturbances", "v2_du_limits", "v2_two_inputs"]


@pytest.mark.parametrize("name", [*NAMES, "v3_hazards", "v3_network"])
@pytest.mark.parametrize("kind", ["numpy", "torch", "jax"])
def test_decisions_agree_with_the_guards_and_a_nan_stays_in_its_row(name, kind, full):
    if kind == "jax" and name != "v3_hazards" and not full:
        pytest.skip("each takes seconds to compile")
    shield, xp = Shield.load(SAVED / f"{name}.json").with_caution(0.1), library(kind)
    u, y, scale = sample(shield)
    expected = shield.start(y).step(u, y)
    u[0], y[1] = np.nan, np.nan
    decision = first_step(shield, xp.asarray(u), xp.asarray(y))
    assert {type(x) for x in decision} == {type(xp.zeros(1))}
    ours = type(decision)(*map(np.asarray, decision))
    assert np.isfinite(ours.u).all()
    assert not ours.certified[:2].any()
    np.testing.assert_array_equal(ours.certified[2:], expected.certified[2:])
    inside = (expected.h >= 0) & (np.arange(len(u)) > 1)
    assert inside.sum() > 10
    np.testing.assert_allclose(ours.h[inside], expected.h[inside], atol=2e-3)
    assert (abs(ours.u - expected.u)[inside] / scale).max() < 0.02


@pytest.mark.skipif(torch.__version__ < "2.13", reason="its compiler cannot trace this")
def test_torch_compiles_one_graph_and_reads_nothing_on_the_host(shield):
    def both(state, u, y):
        state, decision = functional.step(shield, state, u, y)
        return functional.restart(shield, state, y, decision.intervened), decision.u

    u, y = map(torch.tensor, sample(shield)[:2])
    state = functional.start(shield, y)
    compiled = torch.compile(both, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(state, u, y), both(state, u, y))
    for each in (shield, Shield.load(SAVED / "v3_hazards.json")):
        u, y = (torch.tensor(x, device="meta") for x in sample(each)[:2])
        assert first_step(each, u, y).u.device.type == "meta"


@pytest.mark.slow
def test_torch_compiles_a_learned_shield(full):
    shield = Shield.load(SAVED / "v3_network.json")
    u, y = map(torch.tensor, sample(shield)[:2])
    backend = "inductor" if full else "eager"
    step = torch.compile(partial(functional.step, shield), fullgraph=True, backend=backend)
    decision = step(functional.start(shield, y), u, y)[1]
    torch.testing.assert_close(decision, first_step(shield, u, y), atol=0.02, rtol=0)


def test_a_restart_touches_only_its_rows_but_all_share_the_caution(shield):
    y = np.zeros((4, 1))
    state = functional.start(shield, y)
    guard = shield.start(y)
    for _ in range(3):
        state, _ = functional.step(shield, state, np.ones(4), y)
        guard.step(np.ones(4), y)
    where, failed = np.array([[1, 1, 0, 0], [1, 0, 1, 0]], dtype=bool)
    new = functional.restart(shield, state, y + 0.5, where, failed)
    guard.restart(y + 0.5, where=where, failed=failed)
    np.testing.assert_array_equal(new.xi[2:], state.xi[2:])
    np.testing.assert_allclose(new.xi, guard.history, atol=1e-6)
    np.testing.assert_allclose(new.xi[:2, -1], 0.5)
    assert [*new.caution, guard.caution] == pytest.approx([0.1 * (1 - 1 / 99) / 4] * 5)


def test_a_shield_that_needs_a_solver_runs_only_in_numpy(paper_log):
    shield = Shield.fit(paper_log, **UNIT, t_ini=5, method="predictive")
    assert first_step(shield, 1.0, 0.999).intervened
    with pytest.raises(DataError, match="method='backup'"):
        functional.start(shield, torch.zeros(1))


def test_wrong_shapes_and_a_too_coarse_type_are_refused(shield):
    with pytest.raises(DataError, match=r"u must have shape \(3, 1\)"):
        first_step(shield, np.ones((2, 1)), np.zeros((3, 1)))
    plant = Plant(*PAPER, length=50, dtype=np.float64, y_units=(1.0, 1e5))
    far = Shield.fit(collect(plant, 200, seed=0), **plant.limits)
    with pytest.raises(DataError, match="float64"):
        functional.start(far, torch.full((1,), 1e5))
    assert functional.start(far, torch.full((1,), 1e5, dtype=torch.float64)).h > 0.99
