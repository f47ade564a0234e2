"""From an env to a shield with a measured bound, in one call."""

import warnings
from typing import Any

import gymnasium as gym

from safe_io_gym._base.arrays import check_count
from safe_io_gym._base.errors import SafeIOWarning
from safe_io_gym._base.progress import Progress
from safe_io_gym._base.sizes import MAX_ROWS
from safe_io_gym._collect.logger import handing_over
from safe_io_gym._interfaces.assessment import findings
from safe_io_gym._shield import Shield, evidence_of
from safe_io_gym._spaces.outputs import OutputLike
from safe_io_gym._trials.learner import ROUNDS, Learner

DEFAULT_STEPS = 300_000
DEFAULT_MAX_STEPS = 300


def learn_shield(
    env: gym.Env[Any, Any],
    *,
    output: OutputLike = None,
    steps: int = DEFAULT_STEPS,
    max_steps: int = DEFAULT_MAX_STEPS,
    agent: Any = None,
    seed: int | None = None,
    progress_bar: bool = False,
    **options: Any,
) -> Shield:
    """Log an env with care, fit a shield, improve it against hostile agents, and assess it.

    This assumes that a reset is safe, and a faint signal harmless. A shield that misses its `risk`
    comes with a `SafeIOWarning`. An error or Ctrl-C has the log so far as `.data`, and the best
    shield so far as `.shield`.

    Args:
        env: The plant, without `ShieldAction`.
        output: As for `ShieldAction`. The shield remembers indices or a key.
        steps: The most that are taken, the assessment's included. It stops early if it can.
        max_steps: The longest that an episode may be.
        agent: As for `assess`. It runs half of the episodes, beside the hostile agents.
        seed: Of the episodes, the agents and the fits.
        progress_bar: Whether to show the stage, the caution and the failures on standard error.
        **options: Those of `Shield.fit`, such as `y_limits`.

    >>> env = gym.make("SafeIO/DelayedDoubleIntegrator-v0")
    >>> shield = learn_shield(env, y_limits=(-1, 1), seed=0)
    >>> shield.method, shield.assessment.bound < 0.01
    ('maximal', True)
    """
    return learn(env, output, steps, max_steps, agent, seed, progress_bar, options)[0]


def learn(
    env: gym.Env[Any, Any],
    output: OutputLike,
    steps: int,
    max_steps: int,
    agent: Any,
    seed: int | None,
    progress_bar: bool,
    options: dict[str, Any],
) -> tuple[Shield, Learner]:
    """Do `learn_shield`, and also return what it gathered and spent."""
    steps = check_count("steps", steps, 1, MAX_ROWS)
    max_steps = check_count("max_steps", max_steps, 1, MAX_ROWS)
    seed = seed if seed is None else check_count("seed", seed, 0, 2**64)
    progress = Progress(shown=progress_bar, total=steps)
    learner = Learner(env, output, steps, max_steps, agent, seed, options, progress)
    results = {"data": learner.data, "shield": lambda: learner.shield}
    with handing_over("the log so far as .data, and the best shield as .shield", **results):
        with progress:
            learner.log_carefully()
            while not learner.first_fit():
                learner.log_carefully()
            for number in range(1, ROUNDS):
                if learner.spare_steps <= 0 or learner.attack(f"round {number}"):
                    break
                learner.refit(f"refit {number}")
            learner.settle_caution()
            shield = learner.assess()
        for text in (*evidence_of(shield).warnings, *_shortcomings(shield)):
            warnings.warn(text, SafeIOWarning, stacklevel=3)
    return shield, learner


def _shortcomings(shield: Shield) -> list[str]:
    if shield.assessment is None:
        return ["the steps ran out before the shield could be assessed; give more, or use assess"]
    if shield.assessment.bound <= shield.risk:
        return []
    failed, bound, *_ = findings(shield.assessment)
    return [f"the shield is not shown to meet its risk. {failed} {bound} See shield.assessment"]
