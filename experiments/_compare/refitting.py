"""`RefitCallback` as a wrapper, so that a study can refit under any agent."""

from typing import Any, SupportsFloat

import gymnasium as gym

from safe_io_gym._collect.refitter import Refitter
from safe_io_gym._collect.schedule import Schedule
from safe_io_gym._data.dataset import Dataset
from safe_io_gym._spaces.info import Info
from safe_io_gym.wrappers import ShieldAction


class Refitting(gym.Wrapper[Any, Any, Any, Any]):
    """Refits as `Schedule` says, and keeps the `news` that a user would be warned of."""

    env: ShieldAction

    def __init__(self, env: ShieldAction, data: Dataset, every: int | None) -> None:
        super().__init__(env)
        self.refitter = Refitter(data, env.shield)
        self._schedule = Schedule(every)
        self._due = False
        self._steps = 0
        self.news: list[str] = []
        self._take_log = env._take_log
        self._take_log()  # which starts the recording

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, Info]:
        """Step the env, after a refit if one is due."""
        if self._due:
            if news := self.refitter.add([self._take_log()]):
                self.news.append(f"at step {self._steps:,}, {news}")
            self.env.set_shield(self.refitter.shield)
        self._steps += 1
        result = self.env.step(action)
        self._due = self._schedule.is_due([result[4]])
        return result
