"""From an env to a shield with a measured bound, in one call."""

from __future__ import annotations  # so that help() shows short names

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import gymnasium as gym

from safe_io_gym._base.errors import SafeIOWarning
from safe_io_gym._base.progress import Progress
from safe_io_gym._collect.logger import handing_over
from safe_io_gym._interfaces.assessment import findings
from safe_io_gym._interfaces.caution import FULL
from safe_io_gym._methods import NOT_PROVED
from safe_io_gym._shield import Shield, evidence_of
from safe_io_gym._spaces.failures import UnsafeLike
from safe_io_gym._spaces.host import Envs
from safe_io_gym._spaces.outputs import OutputLike
from safe_io_gym._trials.learner import ROUNDS, Learner, Plan

DEFAULT_STEPS = 300_000
DEFAULT_MAX_STEPS = 300


def learn_shield(
    env: gym.Env[Any, Any] | Envs,
    *,
    output: OutputLike = None,
    steps: int = DEFAULT_STEPS,
    max_steps: int = DEFAULT_MAX_STEPS,
    agent: Any = None,
    seed: int | None = None,
    progress_bar: bool = False,
    names: Sequence[str] | None = None,
    unsafe: UnsafeLike = None,
    **options: Any,
) -> Shield:
    """Log an env with care, fit a shield, improve it against hostile agents, and assess it.

    This assumes that a reset is safe, and a faint signal harmless. A shield that misses its `risk`
    comes with a `SafeIOWarning`. An error or Ctrl-C has the log so far as `.data`, and the best
    shield so far as `.shield`.

    Args:
        env: The plant, without `ShieldAction`. It may be a vector env.
        output: As for `ShieldAction`. The shield remembers indices or a key.
        steps: The most that all envs take, the assessment's included. It stops early if it can.
        max_steps: The longest that an episode may be.
        agent: As for `assess`. It runs half of the episodes, beside the hostile agents.
        seed: Of the episodes, the agents and the fits.
        progress_bar: Whether to show the stage, the caution and the failures on standard error.
        names: As for `collect`.
        unsafe: Likewise. A limit is then learned from failures, so some must be spent.
        **options: Those of `Shield.fit`, such as `y_limits`.

    >>> env = gym.make("SafeIO/DelayedDoubleIntegrator-v0")
    >>> shield = learn_shield(env, y_limits=(-1, 1), seed=0)
    >>> shield.method, shield.assessment.bound < 0.01
    ('maximal', True)
    """
    progress = Progress(shown=progress_bar, total=steps)
    plan = Plan(output, steps, max_steps, agent, seed, names, unsafe)
    return learn(Learner(env, plan, options, progress), progress)


def learn(learner: Learner, progress: Progress) -> Shield:
    """Take a learner through its stages."""
    results = {"data": learner.data, "shield": lambda: learner.shield}
    with handing_over("the log so far as .data, and the best shield as .shield", **results):
        with progress:
            learner.provoke_failures()
            learner.log_carefully()
            while not learner.first_fit():
                learner.log_carefully()
            for number in range(1, ROUNDS):
                if learner.spare_steps <= 0 or learner.withstands(f"round {number}"):
                    break
                learner.refit(f"refit {number}")
            learner.settle_caution()
            shield = learner.assess()
        for text in (*evidence_of(shield).warnings, *_shortcomings(shield)):
            if not text.startswith(NOT_PROVED):  # the bound is what this call promises
                warnings.warn(text, SafeIOWarning, stacklevel=3)
    return shield


def _shortcomings(shield: Shield) -> Iterator[str]:
    if shield.caution >= FULL:
        yield (
            "the shield failed at every lower caution, so it leaves the agent no say; try more "
            "outputs. shield.with_caution gives some back, at the cost of failures"
        )
    if shield.assessment is None:
        yield "the steps ran out before the shield could be assessed; give more, or use assess"
    elif shield.assessment.bound > shield.risk:
        failed, bound, *_ = findings(shield.assessment)
        yield f"the shield is not shown to meet its risk. {failed} {bound} See shield.assessment"
