"""Refitting a shield on what training sees."""

import warnings
from typing import Any

import gymnasium as gym
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecEnv

from safe_io_gym._base.errors import DataError, SafeIOWarning
from safe_io_gym._collect.refitter import Refitter
from safe_io_gym._collect.schedule import Schedule
from safe_io_gym._data.dataset import Dataset
from safe_io_gym._shield import Shield


class RefitCallback(BaseCallback):
    """Add the steps of training to `data`, and give the envs a refitted shield `every` so many.

    The log holds the applied actions and the outputs as the shield read them. It keeps 40,000 rows:
    the latest, and those of the rarest regions. Each refit starts from the envs' latest shield, so
    it follows `set_shield`. One that fails or does worse leaves that in place, with a warning.

    Args:
        data: The shield's log.
        every: The number of steps between refits. If None, a refit follows a violation or a run of
            uncertified steps.
        eval_env: A shielded env, or a `VecEnv` of them, that is to get each refit too.
    """

    def __init__(
        self,
        data: Dataset,
        *,
        every: int | None = None,
        eval_env: VecEnv | gym.Env[Any, Any] | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(data, Dataset):
            raise DataError(f"data must be the shield's Dataset, got {type(data).__name__}")
        self._data = data
        self._schedule = Schedule(every)
        self._eval_env = eval_env
        self._refitter: Refitter | None = None
        self._logs: list[Dataset | None] = []  # of the steps since the last refit

    @property
    def shield(self) -> Shield | None:
        """The latest shield, which is the one to save; None until training starts."""
        return self._refitter.shield if self._refitter else None

    def _on_training_start(self) -> None:
        for env in filter(None, (self.training_env, self._eval_env)):
            has = env.has_attr if isinstance(env, VecEnv) else env.has_wrapper_attr
            if not has("set_shield"):
                raise DataError("RefitCallback found no shield; wrap the env in ShieldAction")
        shield = self.training_env.get_attr("shield", 0)[0]
        self._refitter = self._refitter or Refitter(self._data, shield)
        self._refitter.shield = shield
        self._logs += self.training_env.env_method("_take_log")  # which starts their recording

    def _on_training_end(self) -> None:
        assert self._refitter
        self._refitter.shield = self.training_env.get_attr("shield", 0)[0]
        self._logs += self.training_env.env_method("_take_log")

    def _on_step(self) -> bool:
        assert self._refitter
        if self._schedule.is_due(self.locals["infos"]) and (news := self._refit(self._refitter)):
            warnings.warn(f"at step {self.num_timesteps:,}, {news}", SafeIOWarning, stacklevel=2)
        self.logger.record("shield/refits", self._refitter.refits)
        return True

    def _refit(self, refitter: Refitter) -> str | None:
        """Refit the envs' shield. Return what the user must be told, if anything."""
        envs = self.training_env
        first, *others = envs.get_attr("shield")
        if any(x is not first and x.__getstate__() != first.__getstate__() for x in others):
            return "nothing is refitted, as set_shield has given the envs different shields"
        refitter.shield = first
        news = refitter.add([*self._logs, *envs.env_method("_take_log")])
        self._logs = []
        envs.env_method("set_shield", refitter.shield)
        if isinstance(self._eval_env, VecEnv):
            self._eval_env.env_method("set_shield", refitter.shield)
        elif self._eval_env is not None:
            self._eval_env.get_wrapper_attr("set_shield")(refitter.shield)
        return news
