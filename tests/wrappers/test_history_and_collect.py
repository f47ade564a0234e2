import numpy as np
import pytest
from oracle import PAPER, UNIT, Plant

from safe_io_gym import DataError, ObserveHistory, Shield, ShieldAction, collect


@pytest.mark.parametrize("where", ["inside", "outside", "absent"])
def test_the_history_holds_applied_inputs_and_past_outputs(shield, where):
    env = plant = Plant(*PAPER)
    env = ObserveHistory(ShieldAction(env, shield) if where == "inside" else env, 3)
    env = ShieldAction(env, shield, output=[0]) if where == "outside" else env
    obs, _ = env.reset()
    u, y = [0.0] * 3, [0.0] * 4
    for _ in range(40):
        obs = env.step(np.ones(1, np.float32))[0]
        u.append(plant.received[0])
        y.append(np.float32(plant.y[0]))
        assert obs.tolist() == [y[-1], *u[-3:], *y[-4:-1]]
        assert obs in env.observation_space
    assert (min(u) < 0) == (where != "absent")
    assert not env.reset()[0].any()


def test_collect_pairs_each_input_with_the_output_before_it():
    data = collect(Plant([[0.0]], [[1.0]], [[1.0]], length=10), 25, seed=0)
    assert repr(data) == "Dataset(25 rows, 3 trajectories, 1 inputs, 1 outputs)"
    expected = np.where(np.arange(25) % 10, np.roll(data.u[:, 0], 1), 0)
    assert (data.y[:, 0] == expected).all()


def test_collect_repeats_with_its_seed():
    first, again, other = (collect(Plant(*PAPER), 30, seed=seed).u for seed in (1, 1, 2))
    assert (first == again).all()
    assert (first != other).any()


def test_collect_logs_what_the_plant_received(shield):
    assert set(collect(Plant(*PAPER), 5, policy=lambda obs: [3.0]).u.ravel()) == {1.0}
    data = collect(ShieldAction(Plant(*PAPER, length=50), shield), 1000, seed=0)
    np.testing.assert_allclose(Shield.fit(data, **UNIT).predictor.R[0, 0], 0.01, atol=1e-6)


def test_collect_refuses_a_bad_policy():
    plant = Plant(*PAPER)
    with pytest.raises(DataError, match="NaN"):
        collect(plant, 5, policy=lambda obs: [np.nan])
    assert plant.steps == 0
