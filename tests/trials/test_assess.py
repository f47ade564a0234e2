"""The bound that `assess` measures, and the ways in which it could be void."""

import gymnasium as gym
import numpy as np
import pytest
from oracle import PAPER, Cart, Plant
from scipy.stats import beta, binom

from safe_io_gym import DataError, Dataset, ObserveHistory, Shield, ShieldAction, assess, collect
from safe_io_gym._interfaces.assessment import upper_bound

ID = "SafeIO/DelayedDoubleIntegrator-v0"


class Shoved(Plant):
    """The paper's plant, which reads `value` on its second step in a known share of episodes."""

    def __init__(self, rate, value=2.0):
        super().__init__(*PAPER, length=3)
        self.rate, self.value, self.count = rate, value, 0

    def step(self, action):
        y, *rest = super().step(action)
        if self.t == 2 and self.np_random.random() < self.rate:
            self.count += 1
            y[:] = self.value
        return y, *rest


@pytest.mark.parametrize("episodes", [1, 20, 300])
def test_the_bound_is_exact_at_every_true_rate(episodes):
    counts = np.arange(episodes + 1)
    bounds = np.array([upper_bound(k, episodes) for k in counts])
    np.testing.assert_allclose(bounds[:-1], beta.ppf(0.95, counts + 1, episodes - counts)[:-1])
    for rate in np.linspace(0.001, 0.999, 200):
        assert binom.pmf(counts, episodes, rate)[bounds >= rate].sum() >= 0.95


def test_the_bound_covers_a_known_rate(shield):
    plant = Shoved(0.2)
    results = [assess(plant, shield, episodes=25, seed=seed) for seed in range(80)]
    assert sum(x.failures for x in results) == plant.count == pytest.approx(400, abs=50)
    assert sum(x.bound < 0.2 for x in results) <= 8


def test_each_episode_has_a_new_guard_and_the_default_agents_find_the_fault(cart_shield):
    shield = cart_shield("maximal")
    result = assess(Cart(1.5, 1.5), shield, lambda _: [1.0], episodes=30)
    assert (result.failures, result.bound) == (30, 1)
    assert "y[0] <= 3 in 30" in str(result)
    assert assess(Cart(1.5, 1.5), shield, episodes=50, seed=0).failures >= 5
    assert assess(Cart(1.5, 1.5), shield.with_caution(0.8), episodes=50, seed=0).failures == 0


def test_a_sound_shield_gets_its_bound_and_a_log_to_refit_on(shield, paper_log):
    result = assess(Plant(*PAPER), shield, max_steps=40, seed=0)
    assert (result.episodes, result.failures, result.uncertified_rate) == (300, 0, 0)
    assert result.bound < 0.01 < 0.2 < result.intervention_rate < 1
    assert "within the shield's risk" in str(result).replace("\n", " ")
    assert repr(result.data).startswith("Dataset(12000 rows, 300 trajectories")
    assert shield.refit(Dataset.concat([paper_log, result.data])).method == "maximal"


def test_a_seed_repeats_the_count_but_not_the_episodes_of_a_log(shield):
    plant = Plant(*PAPER, noise=lambda rng, size: rng.uniform(-1e-7, 1e-7, size))
    one, two = (assess(plant, shield, episodes=3, max_steps=9, seed=0).data for _ in range(2))
    np.testing.assert_array_equal(one.y, two.y)
    assert len({*one.y[::9, 0], collect(plant, 1, seed=0).y.item()}) == 4


def test_a_bad_start_and_a_missing_reading_are_failures(shield):
    plant = Plant(*PAPER)
    plant.x0 = [1.5, 0]
    result = assess(plant, shield, episodes=3)
    assert (result.failures, result.data) == (3, None)
    assert "never inside the safe set" in str(result)
    assert "a missing reading in 3" in str(assess(Shoved(1, np.nan), shield, episodes=3))


def test_it_is_saved_with_its_own_shield_only(shield, paper_log, tmp_path):
    result = assess(Shoved(0.5), shield, episodes=10, seed=0)
    shield.with_assessment(result).save(tmp_path / "a.json")
    saved = Shield.load(tmp_path / "a.json")
    assert (str(saved.assessment), saved.assessment.data) == (str(result), None)
    assert saved.with_assessment(result).assessment is result
    others = [saved.with_caution(0.1), saved.refit(collect(Plant(*PAPER), 200, seed=1))]
    for other in [*others, Shield.fit(paper_log, y_limits=(-1, 1))]:
        assert other.assessment is None
        with pytest.raises(DataError, match="another shield or another caution"):
            other.with_assessment(result)


def test_what_cannot_be_assessed_is_refused(shield):
    for env, options, cause in (
        (ShieldAction(gym.make(ID), shield), {}, "already shielded"),
        (ID, {}, "Gymnasium env"),
        (gym.make(ID), {"agent": 3}, "agent must be"),
        (gym.make(ID), {"episodes": 0}, "episodes must be"),
        (Cart(), {}, "fitted for 1 output"),
    ):
        with pytest.raises(DataError, match=cause):
            assess(env, shield, **options)


@pytest.mark.parametrize("algorithm", ["PPO", "SAC", "TD3"])
def test_the_command_takes_a_policy_that_saw_the_history(cli, shield, algorithm):
    sb3 = pytest.importorskip("stable_baselines3")
    env = ObserveHistory(gym.make(ID), 3)
    small = {} if algorithm == "PPO" else {"buffer_size": 10}
    getattr(sb3, algorithm)("MlpPolicy", env, device="cpu", **small).save("policy.zip")
    shield.save("a.json")
    status, text = cli(f"assess a.json --env {ID} --policy policy.zip --episodes 2")
    assert (status, "0 of 2 episodes failed" in text, "the given agent" in text) == (3, True, True)
    status, text = cli(f"assess a.json --env {ID} --policy a.json")
    assert (status, "model.save" in text) == (1, True)


def test_the_command_saves_what_inspect_shows(cli, shield):
    shield.with_caution(0.25).save("a.json")
    assert cli(f"assess a.json --env {ID} --max-steps 5 -o b.json")[0] == 0
    text = cli("inspect b.json")[1]
    assert "0 of 300 episodes failed" in text
    assert "0.25, for a risk of 1 %" in text
