"""What a backup barrier demands of a proposal, on predictors made for the purpose."""

from dataclasses import replace

import numpy as np
import pytest

from safe_io_gym._backup import calibration
from safe_io_gym._backup.simulator import Particles, Simulator
from safe_io_gym._interfaces.network import Network
from safe_io_gym._runtime import table as at
from safe_io_gym._runtime.backend import backend_for
from safe_io_gym._runtime.guards import Guards
from safe_io_gym._runtime.numpy_backend import NumpyBackend

pytestmark = pytest.mark.filterwarnings("ignore:uncertified step:safe_io_gym.SafeIOWarning")


def _without_memory(core, gain=1.0, spread=0.0, bound=0.01, **parts):
    """Return a filter whose next output is `gain` times the input, and whose backup idles."""
    n = core.predictor.n
    A = np.zeros((n, 2))
    A[core.predictor.u_slot, 0] = gain
    model = replace(
        core.predictor,
        members=(Network(A, np.zeros(2)),) * 4,
        log_spread_range=np.log([[spread or 1e-20]] * 2),
        bound=np.array([bound]),
    )
    idle = Network(np.zeros((n, 1)), np.zeros(1))
    barrier = replace(core.barrier, model=model, policy=idle, factor=1.0, doubt=1.0, reserve=0.1)
    return type(core)(replace(barrier, **parts), core.settings)


def _applied(backend, proposal, y=0.0):
    guards = Guards(backend, 1)
    guards.restart(at.ONLY, backend.filter.predictor.repeat(np.array([[0.0, y]])))
    guards.decide(at.ONLY, push := np.array([[proposal]]))
    return guards.accept(at.ONLY, push).item()


def _value(core, losses=(0.0, 0.0)):
    return Network(np.zeros((core.predictor.n, 2)), np.array(losses))


def test_a_particles_errors_add_up_as_random_ones_however_late_a_large_one_comes(noisy):
    barrier = noisy[1]._core.barrier
    spreads = iter([0.03, 0.04, 1.2])

    class Integrator(Simulator):
        def predict(self, xi, u):
            return xi[..., -1:], next(spreads)

    particles = Particles(
        Integrator(barrier.model), barrier.directions, np.zeros((1, barrier.model.n))
    )
    deviations = [particles.advance()[..., -1].std() for _ in range(3)]
    assert deviations == pytest.approx([0.03, 0.05, np.hypot(0.05, 1.2)])


@pytest.mark.parametrize(("level", "h"), [(0.5, 0.45), (0.9, 0.05), (0.93, 0.02286), (0.99, -0.03)])
def test_doubt_in_the_first_step_keeps_an_input_from_passing_but_not_h_from_zero(noisy, level, h):
    barrier = noisy[1]._core.barrier
    n = barrier.model.n
    members = tuple(Network(np.zeros((n, 2)), np.array([level + x, 0])) for x in (0.02, -0.02) * 2)
    model = replace(barrier.model, members=members, log_spread_range=np.log([[0.04], [0.04]]))
    no_loss = _value(noisy[1]._core)
    barrier = replace(barrier, model=model, value=no_loss, factor=1.0, doubt=2.0, reserve=0.05)
    barrier = replace(barrier, allowance=np.zeros((2, 2)))
    # The deviation is 0.045, and 0.1 under doubt. So h is the reserve at a margin of 0.1.
    assert barrier.best_h(np.zeros((1, n))) == pytest.approx(h, abs=0.01 * (h < 0) + 1e-4)


@pytest.mark.parametrize("backend", [NumpyBackend, backend_for])
@pytest.mark.parametrize(("spread", "margin"), [(0.001, 0.1), (0.04, 0.1), (0.08, 0.13)])
def test_the_first_steps_spread_counts_as_up_to_half_of_the_reserve(noisy, backend, spread, margin):
    core = noisy[1]._core
    core = _without_memory(core, spread=spread, value=_value(core))
    # An output within the reserve changes nothing.
    assert margin <= 1 - _applied(backend(core), 1.0, y=0.92) <= margin + 0.02


@pytest.mark.parametrize("backend", [NumpyBackend, backend_for])
@pytest.mark.parametrize(
    ("doubt", "bound", "margin"), [(2, 0.9, 0.1), (4, 0.9, 0.4), (4, 0.3, 0.3), (4, 0.1, 0.2)]
)
def test_doubt_beyond_the_reserve_counts_threefold_up_to_the_error_bound(
    noisy, backend, doubt, bound, margin
):
    core = noisy[1]._core
    core = _without_memory(core, spread=0.05, bound=bound, value=_value(core), doubt=doubt)
    u = 1 - margin - 0.002
    assert _applied(backend(core), u) == u
    assert _applied(backend(core), u + 0.004) < u + 0.002


@pytest.mark.parametrize("backend", [NumpyBackend, backend_for])
@pytest.mark.parametrize(
    ("bound", "spread", "reason"),
    [(0.01, 0.01, at.UNLOGGED), (0.03, 0.01, at.CERTIFIED), (0.01, 0.03, at.CERTIFIED)],
)
def test_members_may_disagree_by_an_error_that_would_be_no_surprise(
    noisy, backend, bound, spread, reason
):
    core = _without_memory(noisy[1]._core, spread=spread, bound=bound)
    n = core.predictor.n
    members = tuple(Network(np.zeros((n, 2)), np.array([x, 0])) for x in (0.02, -0.02) * 2)
    barrier = replace(core.barrier, model=replace(core.predictor, members=members))
    guards = Guards(backend(type(core)(barrier, core.settings)), 1)
    guards.restart(at.ONLY, np.zeros((1, n)))
    assert guards.table[0, at.REASON] == reason


@pytest.mark.parametrize("backend", [NumpyBackend, backend_for])
@pytest.mark.parametrize(("fall", "passes"), [(0.0, True), (0.01, False)])
def test_while_h_sinks_below_the_reserve_only_the_backup_acts(noisy, backend, fall, passes):
    core = noisy[1]._core
    n = core.predictor.n
    idle = Network(np.zeros((n, 1)), np.zeros(1))
    barrier = replace(core.barrier, policy=idle, value=_value(core), reserve=0.5)
    guards = Guards(backend(type(core)(barrier, core.settings)), 1)
    guards.restart(at.ONLY, core.predictor.repeat(np.array([[0.0, 0.7]])))
    guards.table[:, at.H] = barrier.roll_out(guards.table[:, :n], np.zeros((1, 1))).ahead + fall
    guards.decide(at.ONLY, brake := np.array([[-0.5]]))
    assert guards.accept(at.ONLY, brake) == pytest.approx(brake * passes)


@pytest.mark.parametrize("backend", [NumpyBackend, backend_for])
@pytest.mark.parametrize("h", [-0.05, 0.01])
@pytest.mark.parametrize(("proposal", "applied"), [(0.44, 0.44), (0.46, 0.0), (0.51, 0.0)])
def test_a_doubtful_backup_excuses_no_proposal_that_spends_another_limits_reserve_at_once(
    noisy, backend, h, proposal, applied
):
    core = noisy[1]._core
    loss = _value(core, (1 - h) * (core.barrier.simulator.C[:, 0] < 0))
    core = _without_memory(core, gain=2.0, value=loss, allowance=np.zeros((4, 2)))
    assert _applied(backend(core), proposal) == pytest.approx(applied)


@pytest.mark.parametrize("backend", [NumpyBackend, backend_for])
@pytest.mark.parametrize("y", [0.5, 0.895, 0.92])
def test_a_correction_is_the_least_however_near_the_limit_the_output_is(noisy, backend, y):
    assert 0.88 <= _applied(backend(_without_memory(noisy[1]._core)), 1.0, y) <= 0.9


@pytest.mark.parametrize(
    ("shortfall", "factor", "doubt"), [(0.5, 1.0, 1.0), (3.0, 3.0, 1.5), (20.0, 6.0, 2.0)]
)
def test_the_first_steps_doubt_is_the_headroom_over_its_measured_errors(
    noisy, monkeypatch, shortfall, factor, doubt
):
    monkeypatch.setattr(
        calibration, "_shortfalls", lambda *_: [np.repeat([0, shortfall], [990, 10])]
    )
    barrier = calibration.with_factors(noisy[1]._core.barrier, None, None)
    assert (barrier.factor, barrier.doubt) == pytest.approx((factor, doubt))
