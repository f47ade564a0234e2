"""`RefitCallback` for any agent of a study."""

from typing import Any, SupportsFloat

import gymnasium as gym

from safe_io_gym._collect.refitter import Refitter
from safe_io_gym._collect.schedule import Schedule
from safe_io_gym._data.dataset import Dataset
from safe_io_gym._spaces.info import Info
from safe_io_gym.wrappers import ShieldAction


class Refits:
    """Refits the envs' shield as `Schedule` says, and keeps the `news` that would be warnings."""

    def __init__(self, envs: list[ShieldAction], data: Dataset, every: int | None) -> None:
        self._envs = envs
        self.refitter = Refitter(data, envs[0].shield)
        self._schedule = Schedule(every)
        self._due = False
        self._steps = 0
        self.news: list[str] = []
        self._logs()  # which starts the recording

    def _logs(self) -> list[Dataset | None]:
        return [env._take_log() for env in self._envs]

    def refit_if_due(self) -> None:
        """Give the envs a new shield, if the last step asked for one."""
        if not self._due:
            return
        if news := self.refitter.add(self._logs()):
            self.news.append(f"at step {self._steps:,}, {news}")
        for env in self._envs:
            env.set_shield(self.refitter.shield)

    def count(self, info: Info) -> None:
        """Take a step of one of the envs."""
        self._steps += 1
        self._due = self._schedule.is_due([info])


class Refitting(gym.Wrapper[Any, Any, Any, Any]):
    """One of the envs of some `Refits`."""

    def __init__(self, env: ShieldAction, refits: Refits) -> None:
        super().__init__(env)
        self._refits = refits

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, Info]:
        """Step the env, after a refit if one is due."""
        self._refits.refit_if_due()
        result = self.env.step(action)
        self._refits.count(result[4])
        return result
