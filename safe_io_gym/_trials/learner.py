"""The stages of `learn_shield`, and all that they have gathered."""

import math
import warnings
from collections.abc import Sequence
from functools import partial
from inspect import signature
from typing import Any, NamedTuple

import numpy as np

from safe_io_gym._base.arrays import Array, check_count
from safe_io_gym._base.errors import DataError, SafeIOError, SafeIOWarning
from safe_io_gym._base.progress import Progress
from safe_io_gym._base.sizes import MAX_ROWS
from safe_io_gym._collect.explorer import Explorer
from safe_io_gym._collect.logger import Logger
from safe_io_gym._collect.recorder import joined
from safe_io_gym._collect.refitter import thinned
from safe_io_gym._data.dataset import Dataset, marks_of, next_readings, starts_of
from safe_io_gym._data.scaled_limits import ScaledLimits
from safe_io_gym._data.window import Window
from safe_io_gym._interfaces.assessment import CONFIDENCE
from safe_io_gym._interfaces.caution import FULL, RISE
from safe_io_gym._limits.outputs import OutputLimits
from safe_io_gym._methods import parsed, with_learned_limit
from safe_io_gym._shield import Shield, evidence_of
from safe_io_gym._spaces.failures import UnsafeLike
from safe_io_gym._spaces.outputs import OutputLike
from safe_io_gym._trials.agents import check_agent
from safe_io_gym._trials.assess import assessment_of
from safe_io_gym._trials.batch_trial import trial_on
from safe_io_gym._trials.trial import Episode, Setting, Trial, check_unshielded
from safe_io_gym.wrappers._options import DEFAULT_START

ROUNDS = 8  # at most, each with a fit
_CAREFUL_STEPS = (4_000, 1_000)  # of all envs, or of each if that is more; at most a quarter of all
_FEWEST_STEPS = 200  # of each env of a batch
_WATCHED_TRIES = 2  # for a first shield, with a careful log
_PROVOKING_SIZE = 0.1  # of the inputs' range, which doubles until episodes fail
_PROVOKED = 20  # failures, from which a first limit is learned
_ROUND_STEPS = 5_000  # and no more than a tenth
_BOLDER = 4.0  # how many times larger the hostile inputs may get in a round
_ROUND_FAILURES = 4  # that end a round, as the shield is then known to need a refit
_SHOWN_FAILURES = 12  # that a round first lets happen, if a limit is learned from them
_UNCERTIFIED = 0.02  # of a round's steps: more call for a refit
_CLEAN_EPISODES = (40, 200)  # in a row: that spare a refit, and that settle the caution
_PLAINLY_FAILED = 10  # failures, beyond those that the risk allows, that end an assessment
_MOST_ROWS = 500_000  # that are kept


class Plan(NamedTuple):
    """The arguments of `learn_shield` that are not those of a fit."""

    output: OutputLike
    steps: int
    max_steps: int
    agent: Any
    seed: int | None
    names: Sequence[str] | None
    unsafe: UnsafeLike


class Learner:
    """Checks its arguments before the plant is stepped.

    Attributes:
        shield: The best so far, or None.
        steps: Those taken so far.
        failures: The episodes so far that broke a limit.
    """

    def __init__(self, env: Any, plan: Plan, options: dict[str, Any], progress: Progress) -> None:
        output, steps, max_steps, agent, seed, names, unsafe = plan
        check_count("steps", steps, 1, MAX_ROWS)
        check_count("max_steps", max_steps, 1, MAX_ROWS)
        check_count("seed", seed or 0, 0, 2**64)
        check_agent(agent)
        check_unshielded(env)
        if unknown := options.keys() - signature(Shield.fit).parameters.keys() - {"data"}:
            raise DataError(
                f"{min(unknown)} is no option of learn_shield or Shield.fit; check its spelling"
            )
        self._logger = logger = Logger(env, output, names, unsafe, seed, "learn_shield")
        self._count = logger.count
        if self._count > 1 and steps < _FEWEST_STEPS * self._count:
            raise DataError(
                f"steps count over all {self._count:,} envs, so {steps:,} are too few; "
                f"give {4 * _CAREFUL_STEPS[1] * self._count:,} or so, or use fewer envs"
            )
        self._careful_steps = max(_CAREFUL_STEPS[0], _CAREFUL_STEPS[1] * self._count)
        self._options: dict[str, Any] = options | {"seed": seed or 0}
        limits, chosen = parsed(logger.sample(), **self._options)
        self._risk = chosen.settings.risk
        box = (limits.inputs.linear.low, limits.inputs.linear.high)
        self._signal = signal = logger.signal(box, limits.inputs.choices)
        logger.admit = _Admission(limits, signal.rest)
        self._explorer: Explorer | None = None
        setting = Setting(agent, output, DEFAULT_START, seed, unsafe, share=0.5)
        self._trial_of = partial(trial_on, env, setting=setting)
        self._trial: Trial | None = None
        self._limits = limits.outputs
        self._budget = steps - steps % self._count
        self._longest = max_steps  # or less, once the env has truncated an episode
        self._progress = progress
        self._logs: list[Dataset] = []
        self._rows = 0
        self._tries = 0  # for a first shield
        self._size = 1.0  # of the hostile inputs
        self._fitted_boldly = False  # whether the shield's log has hostile inputs of full size
        self.shield: Shield | None = None
        self.steps = 0
        self.failures = 0

    def data(self) -> Dataset | None:
        """Return the log of every stage so far."""
        for log in (self._logger.so_far(forget=True), self._trial and self._trial.unfinished()):
            self._keep(log or None)
        return joined(self._logs)

    def _keep(self, log: Dataset | None) -> None:
        if log is not None and self._rows < _MOST_ROWS:
            self._logs.append(thinned(log))
            self._rows += len(self._logs[-1])

    def _show(self, stage: str) -> None:
        caution = self.shield.caution if self.shield else 0.0
        text = f"{stage}: caution {caution:.2f}, {self.failures} failed episode(s)"
        self._progress.stage(text, self.steps)

    @property
    def _episodes_needed(self) -> int:
        """So many without a failure show the risk."""
        needed = math.ceil(math.log(1 - CONFIDENCE) / math.log(1 - self._risk)) + 1
        return needed + -needed % self._count

    @property
    def spare_steps(self) -> int:
        """The steps that are left, but for those of the assessment: up to half of all."""
        assessment = min(self._episodes_needed * self._longest, self._budget // 2)
        assessment -= assessment % self._count
        return self._budget - assessment - self.steps

    # ---- A first shield

    def _log_episodes(self, stage: str, end: int, size: float | None = None) -> bool:
        """Log an episode of each env without a shield, and say whether any failed.

        A signal of a given `size` is not watched.
        """

        def signal(_: object) -> Array:
            self._signal.advance(short_holds=False)
            return self._signal.input(size or 0.0, None)

        self._show(stage)
        policy, explorer = (signal, None) if size else (None, self._explorer)
        steps = min(self._longest * self._count, end - self.steps)
        self.steps += self._logger.run(steps, policy, explorer, most=steps)
        log = self._logger.so_far(forget=True)
        failures = _failed_episodes(log, self._limits) if log else 0
        self.failures += failures
        self._keep(log)
        return failures > 0

    def provoke_failures(self) -> None:
        """If no limit is given, let a growing signal cause failures, and learn a first one."""
        size = _PROVOKING_SIZE
        while not self._limits.names:
            if not self._log_episodes("provoking failures", self._budget, size):
                size = min(2 * size, 1.0)
            rarity = max(self.steps // self._careful_steps * _PROVOKED // 4, 1)
            is_enough = self.failures * rarity >= _PROVOKED
            if (is_enough or 2 * self.steps >= self._budget) and (data := self.data()):
                self._limits = with_learned_limit(data, self._limits)[0]

    def log_carefully(self) -> None:
        """Log for as long again as so far, ending each episode before it would fail.

        If that has given no shield in some tries, the signal takes the whole range, unwatched.
        """
        each = max(min(self._careful_steps, self._budget // 4) // self._count, 1)
        wanted = each * self._count
        self._explorer = self._explorer or Explorer(self._signal, self._limits, each, None)
        end = min(self.steps + max(wanted, self.steps * bool(self._tries)), self._budget)
        size = None if self._tries < _WATCHED_TRIES else 1.0
        most = self.failures + 2 * _PROVOKED
        while self.steps < end and self.failures < most:
            self._log_episodes("bold log" if size else "careful log", end, size)
        self._size = size or min(_BOLDER * self._explorer.size, 1.0)

    def first_fit(self) -> bool:
        """Try for a shield that can certify some step. The last try takes any, or raises."""
        is_last = self.steps >= self._budget
        try:
            self._fit("first fit")
        except SafeIOError:
            if is_last and not self.shield:
                raise
        if is_last or (
            self.shield
            and (
                self._certifies
                or self.steps >= _BOLDER * self._careful_steps
                or self.spare_steps <= 0
            )
        ):
            return True
        assert self._explorer
        self._explorer.embolden(_BOLDER)
        self._tries += 1
        return False

    @property
    def _certifies(self) -> bool:
        audit = self.shield and evidence_of(self.shield).audit
        return bool(audit and audit.share != 0)

    def _fit(self, stage: str) -> None:
        """Fit anew while the log is faint, as a refit keeps its units and its window."""
        self._show(stage)
        if (data := self.data()) is None:
            raise DataError("no step had readable outputs; check the env and output=")
        old = self.shield
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SafeIOWarning)  # the last shield's are given at the end
            if old and self._fitted_boldly:
                self.shield = old.refit(thinned(data), seed=self._options["seed"])
            else:
                learned: dict[str, Any] = (
                    {"method": "backup"} if old and old.method == "backup" else {}
                )
                self.shield = Shield.fit(thinned(data), **self._options | learned)
        self.shield = self.shield.with_caution(old.caution if old else 0.0)

    # ---- Episodes behind it

    def _episodes(
        self, stage: str, steps: int, size: float = 1.0, *, wary: bool = False
    ) -> list[Episode]:
        """Run an episode of up to so many steps in each env."""
        assert self.shield
        self._show(stage)
        self._trial = self._trial or self._trial_of(self.shield)
        episodes, taken = self._trial.run(self.shield, steps, self._count, size, wary=wary)
        self.steps += max(taken, self._count)
        self.failures += sum(bool(x.broken) for x in episodes)
        self._keep(joined(x.log for x in episodes))
        return episodes

    def _raise_caution(self, episodes: list[Episode], most: float) -> bool:
        """Do so if any failed. Many at once raise it further, as a batch has few turns."""
        assert self.shield
        rises = math.ceil(math.sqrt(sum(bool(x.broken) and x.was_inside for x in episodes)))
        if rises:
            self.shield = self.shield.with_caution(
                min(round(self.shield.caution + rises * RISE, 9), most)
            )
        return rises > 0

    def _turns(self, episodes: int) -> int:
        """Return how many episodes of each env make so many, as far as the spare steps go."""
        return min(-(-episodes // self._count), self.spare_steps // (self._longest * self._count))

    def withstands(self, stage: str) -> bool:
        """Say whether the shield needs no refit, by wary episodes and then by plain ones."""
        if not self._attack(stage):
            return False
        assert self.shield
        self.shield = self.shield.with_caution(0.0)
        turns = range(self._turns(_CLEAN_EPISODES[0]))
        return not any(x.broken for _ in turns for x in self._episodes(stage, self._longest))

    def _attack(self, stage: str) -> bool:
        assert self.shield
        self.shield = self.shield.with_caution(self.shield.caution / 2)
        steps = max(min(_ROUND_STEPS, self._budget // 10 + 1), _FEWEST_STEPS // 2 * self._count)
        end = self.steps + min(steps, self.spare_steps)
        shown = self.failures + _SHOWN_FAILURES * bool(self._limits.functions.learned)
        episodes: list[Episode] = []
        while (left := (end - self.steps) // self._count) > 0:
            if self.failures >= shown + _ROUND_FAILURES:
                break
            is_wary = self.failures >= shown
            new = self._episodes(stage, min(self._longest, left), self._size, wary=is_wary)
            episodes += new
            if any(x.truncated for x in new):
                self._longest = max(x.steps for x in episodes)
            if is_wary:
                self._raise_caution(new, FULL - RISE)
        is_sure = sum(x.uncertified for x in episodes) <= _UNCERTIFIED * sum(
            x.steps for x in episodes
        )
        return self._size == 1 and is_sure and not any(x.broken or x.was_cut for x in episodes)

    def refit(self, stage: str) -> None:
        """Fit on all steps so far, and give the hostile agents more say."""
        try:
            self._fit(stage)
        except SafeIOError:
            return
        self._fitted_boldly = self._size == 1
        self._size = min(_BOLDER * self._size, 1.0)

    def settle_caution(self) -> None:
        """Raise the caution at each failure, until many episodes in a row have none."""
        assert self.shield
        if self._turns(_CLEAN_EPISODES[0]) * self._count < _CLEAN_EPISODES[0]:
            return  # too few to test a lower one than the rounds have left
        self.shield = self.shield.with_caution(0.0)
        left = _CLEAN_EPISODES[self.shield.method == "backup"]
        while self._turns(left) > 0 and self.shield.caution <= FULL:
            has_failed = self._raise_caution(self._episodes("settling", self._longest), FULL + RISE)
            left = _CLEAN_EPISODES[1] if has_failed else left - self._count

    def assess(self) -> Shield:
        """Return the shield with an assessment on new episodes, if there are steps for one.

        Their number is fixed beforehand. A stop at a given count of failures keeps the bound valid.
        """
        assert self.shield
        left = (self._budget - self.steps) // self._count
        if not (length := min(self._longest, left)):
            return self.shield
        planned = min(self._episodes_needed, left // length * self._count)
        episodes: list[Episode] = []
        allowed = self.failures + _PLAINLY_FAILED + self._risk * planned
        while len(episodes) < planned and self.failures < allowed:
            episodes += self._episodes("assessing", length)
        assert self._trial
        self.shield = self.shield.with_assessment(
            assessment_of(self.shield, episodes, self._trial.agents, length)
        )
        return self.shield


def _failed_episodes(log: Dataset, limits: OutputLimits) -> int:
    failed = limits.broken(log.y) | limits.broken(next_readings(log))
    if (marks := marks_of(log)) is not None:
        failed |= marks
    return int(np.logical_or.reduceat(failed, starts_of(log)).sum())


class _Admission:
    """Brings a careful log's inputs within `du_limits` and the faces that couple them."""

    def __init__(self, limits: ScaledLimits, rest: Array) -> None:
        self._window = Window(limits, 2)
        self._rest = rest

    def __call__(self, u: Array, last: Array) -> Array:
        window = self._window
        before, wanted = window.scaled_inputs(
            np.array([np.where(np.isnan(last), self._rest, last), u])
        )
        xi = np.hstack([before, wanted, np.zeros((len(u), 2 * window.p))])
        return np.asarray(window.user_inputs(window.admissible(xi, wanted)))
