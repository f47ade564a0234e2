"""Registers the zoo's goal task, Safety-Gymnasium's PointGoal1, as an env for `compare`."""

import sys
from importlib import import_module
from pathlib import Path
from typing import Any

import gymnasium as gym

sys.path.append(str(Path(__file__).parents[2] / "shared" / "zoo"))


class Goal(gym.Wrapper[Any, Any, Any, Any]):
    """Gives the task's outputs in `info`, and its limits as attributes."""

    def __init__(self) -> None:
        task = import_module("tasks").goal()
        vars(task.env).update(task.options)
        super().__init__(task.env)
        self._output = task.output

    def reset(self, **options: Any) -> Any:
        """Reset the env."""
        obs, info = self.env.reset(**options)
        return obs, info | {"output": self._output(obs, info)}

    def step(self, action: Any) -> Any:
        """Step it."""
        obs, *rest, info = self.env.step(action)
        return obs, *rest, info | {"output": self._output(obs, info)}


gym.register("PointGoal1-v0", lambda: Goal())
