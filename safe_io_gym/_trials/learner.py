"""The stages of `learn_shield`, and all that they have gathered."""

import math
import warnings
from collections.abc import Sequence
from functools import partial
from inspect import signature
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from safe_io_gym._base.arrays import Array, check_count
from safe_io_gym._base.errors import DataError, SafeIOError, SafeIOWarning
from safe_io_gym._base.progress import Progress
from safe_io_gym._base.sizes import MAX_ROWS
from safe_io_gym._collect.explorer import Explorer
from safe_io_gym._collect.logger import Logger
from safe_io_gym._collect.refitter import thinned
from safe_io_gym._data.dataset import Dataset
from safe_io_gym._data.scaled_limits import ScaledLimits
from safe_io_gym._data.window import Window
from safe_io_gym._interfaces.assessment import CONFIDENCE
from safe_io_gym._interfaces.caution import FULL, RISE
from safe_io_gym._methods import parsed, with_learned_limit
from safe_io_gym._shield import Shield, evidence_of
from safe_io_gym._spaces.failures import UnsafeLike
from safe_io_gym._spaces.outputs import OutputLike
from safe_io_gym._trials.agents import check_agent
from safe_io_gym._trials.assess import assessment_of
from safe_io_gym._trials.trial import Episode, Trial, check_unshielded
from safe_io_gym.wrappers._options import DEFAULT_START

ROUNDS = 8  # at most, each with a fit
_CAREFUL_STEPS = 4_000  # and no more than a quarter of all
_PROVOKING_SIZE = 0.1  # of the inputs' range, which doubles until episodes fail
_PROVOKED = 20  # failures, from which a first limit is learned
_ROUND_STEPS = 5_000  # and no more than a tenth
_BOLDER = 4.0  # how many times larger the hostile inputs may get in a round
_ROUND_FAILURES = 4  # that end a round, as the shield is then known to need a refit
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

    def __init__(
        self, env: gym.Env[Any, Any], plan: Plan, options: dict[str, Any], progress: Progress
    ) -> None:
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
        self._options: dict[str, Any] = options | {"seed": seed or 0}
        limits, chosen = parsed(logger.sample(), **self._options)
        self._risk = chosen.settings.risk
        box = (limits.inputs.linear.low, limits.inputs.linear.high)
        self._signal = signal = logger.signal(box, limits.inputs.choices)
        logger.admit = _Admission(limits, signal.rest)
        self._explorer: Explorer | None = None
        self._trial_of = partial(
            Trial, env, agent=agent, output=output, start=DEFAULT_START, seed=seed, unsafe=unsafe
        )
        self._trial: Trial | None = None
        self._limits = limits.outputs
        self._budget = steps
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
        for log in (self._logger.recorder.take(), self._trial and self._trial.unfinished()):
            self._keep(log or None)
        return Dataset.concat(self._logs) if self._logs else None

    def _keep(self, log: Dataset | None) -> None:
        if log is not None and self._rows < _MOST_ROWS:
            self._logs.append(log)
            self._rows += len(log)

    def _show(self, stage: str) -> None:
        caution = self.shield.caution if self.shield else 0.0
        text = f"{stage}: caution {caution:.2f}, {self.failures} failed episode(s)"
        self._progress.stage(text, self.steps)

    @property
    def _episodes_needed(self) -> int:
        """So many without a failure show the risk."""
        return math.ceil(math.log(1 - CONFIDENCE) / math.log(1 - self._risk)) + 1

    @property
    def spare_steps(self) -> int:
        """The steps that are left, but for those of the assessment: up to half of all."""
        assessment = min(self._episodes_needed * self._longest, self._budget // 2)
        return self._budget - assessment - self.steps

    # ---- A first shield

    def _log_episode(self, stage: str, end: int, policy: Any = None) -> bool:
        """Log an episode without a shield, and say whether it failed."""
        self._show(stage)
        recorder = self._logger.recorder
        self._logger.episode(min(self._longest, end - self.steps), policy, self._explorer)
        failed = self._logger.has_broken(self._limits)
        self.steps += len(recorder)
        self.failures += failed
        self._keep(recorder.take())
        return failed

    def provoke_failures(self) -> None:
        """If no limit is given, let a growing signal cause failures, and learn a first one."""
        size = _PROVOKING_SIZE

        def signal(_: object) -> Array:
            self._signal.advance(short_holds=False)
            return self._signal.input(size, None)

        while not self._limits.names:
            if not self._log_episode("provoking failures", self._budget, signal):
                size = min(2 * size, 1.0)
            is_enough = (
                self.failures * max(self.steps // _CAREFUL_STEPS * _PROVOKED // 4, 1) >= _PROVOKED
            )
            if (is_enough or 2 * self.steps >= self._budget) and (data := self.data()):
                self._limits = with_learned_limit(data, self._limits)[0]

    def log_carefully(self) -> None:
        """Log for as long again as so far, ending each episode before it would fail."""
        wanted = max(min(_CAREFUL_STEPS, self._budget // 4), 1)
        self._explorer = self._explorer or Explorer(self._signal, self._limits, wanted, None)
        end = min(self.steps + max(wanted, self.steps * bool(self._tries)), self._budget)
        most = self.failures + 4 * _PROVOKED
        while self.steps < end and self.failures < most:
            self._log_episode("careful log", end)
        self._size = min(_BOLDER * self._explorer.size, 1.0)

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
            and (self._certifies or self.steps >= _BOLDER * _CAREFUL_STEPS or self.spare_steps <= 0)
        ):
            return True
        assert self._explorer
        self._explorer.embolden()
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
                learned = {"method": "backup"} if old and old.method == "backup" else {}
                self.shield = Shield.fit(thinned(data), **self._options | learned)
        self.shield = self.shield.with_caution(old.caution if old else 0.0)

    # ---- Episodes behind it

    def _episode(self, stage: str, steps: int, size: float = 1.0, *, wary: bool = False) -> Episode:
        assert self.shield
        self._show(stage)
        self._trial = self._trial or self._trial_of(self.shield, share=0.5)
        episode = self._trial.run(self.shield, steps, size, wary=wary)
        self.steps += max(episode.steps, 1)
        self.failures += bool(episode.broken)
        self._keep(episode.log)
        return episode

    def _raise_caution(self, most: float) -> None:
        assert self.shield
        self.shield = self.shield.with_caution(min(round(self.shield.caution + RISE, 9), most))

    def withstands(self, stage: str) -> bool:
        """Say whether the shield needs no refit, by wary episodes and then by plain ones."""
        if not self._attack(stage):
            return False
        assert self.shield
        self.shield = self.shield.with_caution(0.0)
        for _ in range(min(_CLEAN_EPISODES[0], self.spare_steps // self._longest)):
            if self._episode(stage, self._longest).broken:
                return False
        return True

    def _attack(self, stage: str) -> bool:
        assert self.shield
        self.shield = self.shield.with_caution(self.shield.caution / 2)
        end = self.steps + min(_ROUND_STEPS, self._budget // 10 + 1, self.spare_steps)
        episodes: list[Episode] = []
        while self.steps < end and sum(bool(x.broken) for x in episodes) < _ROUND_FAILURES:
            episode = self._episode(
                stage, min(self._longest, end - self.steps), self._size, wary=True
            )
            episodes.append(episode)
            if episode.truncated:
                self._longest = max(x.steps for x in episodes)
            if episode.broken and episode.was_inside:
                self._raise_caution(FULL - RISE)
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
        if self.spare_steps < _CLEAN_EPISODES[0] * self._longest:
            return  # too few to test a lower one than the rounds have left
        self.shield = self.shield.with_caution(0.0)
        left = _CLEAN_EPISODES[self.shield.method == "backup"]
        while left and self.spare_steps >= self._longest and self.shield.caution <= FULL:
            episode = self._episode("settling", self._longest)
            left -= 1
            if episode.broken and episode.was_inside:
                self._raise_caution(FULL + RISE)
                left = _CLEAN_EPISODES[1]

    def assess(self) -> Shield:
        """Return the shield with an assessment on new episodes, if there are steps for one.

        Their number is fixed beforehand. A stop at a given count of failures keeps the bound valid.
        """
        assert self.shield
        left = self._budget - self.steps
        if not (length := min(self._longest, left)):
            return self.shield
        planned = min(self._episodes_needed, left // length)
        episodes: list[Episode] = []
        allowed = self.failures + _PLAINLY_FAILED + self._risk * planned
        while len(episodes) < planned and self.failures < allowed:
            episodes.append(self._episode("assessing", length))
        assert self._trial
        self.shield = self.shield.with_assessment(
            assessment_of(self.shield, episodes, self._trial.agents, length)
        )
        return self.shield


class _Admission:
    """Brings a careful log's inputs within `du_limits` and the faces that couple them."""

    def __init__(self, limits: ScaledLimits, rest: Array) -> None:
        self._window = Window(limits, 2)
        self._rest = rest

    def __call__(self, u: Array, last: Array | None) -> Array:
        window = self._window
        before, wanted = window.scaled_inputs(np.array([self._rest if last is None else last, u]))
        xi = np.concatenate([before, wanted, np.zeros(2 * window.p)])
        return np.asarray(window.user_inputs(window.admissible(xi, wanted)))
