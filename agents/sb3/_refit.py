"""Refitting a shield on what training sees."""

from __future__ import annotations  # so that help() shows short names

import warnings
from typing import Any
from weakref import WeakKeyDictionary

import gymnasium as gym
import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecEnv

from safe_io_gym._base.errors import DataError, SafeIOWarning
from safe_io_gym._collect.refits import Refits
from safe_io_gym._collect.schedule import Schedule
from safe_io_gym._data.dataset import Dataset
from safe_io_gym._shield import Shield, evidence_of

# So that a new callback goes on where the last one on these envs, with the same log, left off.
_EARLIER: WeakKeyDictionary[VecEnv, tuple[Dataset, Refits]] = WeakKeyDictionary()


class RefitCallback(BaseCallback):
    """Add the steps of training to `data`, and give the envs a refitted shield `every` so many.

    The log holds the applied actions and the outputs as the shield read them. It keeps 40,000 rows:
    the latest, and those of the rarest regions. Each refit starts from the envs' latest shield, so
    it follows `set_shield`. One that fails leaves that in place. One behind which more episodes
    fail, among the next 20, gives way to it again. Both come with a warning.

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
        self._every = Schedule(every).every
        self._eval_env = eval_env
        self._refits: Refits | None = None

    @property
    def shield(self) -> Shield | None:
        """The shield to save, with the largest caution of the envs; None until training starts."""
        return self._refits.shield if self._refits else None

    @property
    def data(self) -> Dataset:
        """The log with the steps of training, from which training elsewhere can go on."""
        return self._refits.refitter.data if self._refits else self._data

    def _on_training_start(self) -> None:
        envs = self.training_env
        for env in filter(None, (envs, self._eval_env)):
            has = env.has_attr if isinstance(env, VecEnv) else env.has_wrapper_attr
            if not has("set_shield"):
                raise DataError("RefitCallback found no shield; wrap the env in ShieldAction")
        self._refits = self._refits or self._resumed() or self._new_refits()
        _EARLIER[envs] = (self._data, self._refits)
        self._refits.sync(envs.env_method)  # which starts their recording
        for index in range(envs.num_envs):
            self._refits.begin(index)

    def _resumed(self) -> Refits | None:
        data, refits = _EARLIER.get(self.training_env, (None, None))
        if refits is None or data is not self._data:
            return None
        if refits.schedule.every != self._every:
            refits.schedule = Schedule(self._every, self.num_timesteps)
        return refits

    def _new_refits(self) -> Refits:
        shield = self.training_env.get_attr("shield", 0)[0]
        if self.num_timesteps and evidence_of(shield).rows > len(self._data):
            warnings.warn(
                "training resumes with a shield from a longer log than this callback has, so its "
                "next refit will lack those rows; pass the last callback's .data",
                SafeIOWarning,
                stacklevel=2,
            )
        return Refits(self._data, shield, Schedule(self._every, self.num_timesteps))

    def _on_training_end(self) -> None:
        assert self._refits
        self._refits.sync(self.training_env.env_method)

    def _on_step(self) -> bool:
        assert self._refits
        infos = dict(enumerate(self.locals["infos"]))
        reset = np.flatnonzero(self.locals["dones"]).tolist()
        if news := self._refits.step(self._call, infos, reset):
            warnings.warn(f"at step {self.num_timesteps:,}, {news}", SafeIOWarning, stacklevel=2)
        self.logger.record("shield/refits", self._refits.refitter.refits)
        return True

    def _call(self, method: str, *args: Any) -> list[Any]:
        """Call a method of each training env. The evaluation env gets their shields too."""
        if method == "_take_refit" and isinstance(self._eval_env, VecEnv):
            self._eval_env.env_method("set_shield", self.shield)
        elif method == "_take_refit" and isinstance(self._eval_env, gym.Env):
            self._eval_env.get_wrapper_attr("set_shield")(self.shield)
        return self.training_env.env_method(method, *args)
