"""`RefitCallback` for any agent of a study."""

from typing import Any, SupportsFloat

import gymnasium as gym

from safe_io_gym._collect.refits import Refits
from safe_io_gym._collect.schedule import Schedule
from safe_io_gym._data.dataset import Dataset
from safe_io_gym._spaces.info import Info
from safe_io_gym.wrappers import ShieldAction


class Refitting:
    """Refits the shield of its `envs`, and keeps the `news` that would be warnings."""

    def __init__(self, shielded: list[ShieldAction], data: Dataset, every: int | None) -> None:
        self._shielded = shielded
        self.envs = [_Member(env, self, index) for index, env in enumerate(shielded)]
        self.refits = Refits(data, shielded[0].shield, Schedule(every))
        self.news: list[str] = []
        self._steps = 0
        self.refits.sync(self._call)  # which starts the recording

    def _call(self, method: str, *args: Any) -> list[Any]:
        return [getattr(env, method)(*args) for env in self._shielded]

    def count(self, index: int, info: Info) -> None:
        """Take a step of one of the envs."""
        self._steps += 1
        if news := self.refits.step(self._call, {index: info}):
            self.news.append(f"at step {self._steps:,}, {news}")


class _Member(gym.Wrapper[Any, Any, Any, Any]):
    def __init__(self, env: ShieldAction, owner: Refitting, index: int) -> None:
        super().__init__(env)
        self._owner = owner
        self._index = index

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        self._owner.refits.begin(self._index)
        return self.env.reset(seed=seed, options=options)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, Info]:
        result = self.env.step(action)
        self._owner.count(self._index, result[4])
        return result
