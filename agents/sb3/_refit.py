"""Refitting a shield on what training sees."""

import warnings

from stable_baselines3.common.callbacks import BaseCallback

from safe_io_gym._base.arrays import check_count
from safe_io_gym._base.errors import DataError, SafeIOWarning
from safe_io_gym._base.sizes import MAX_ROWS
from safe_io_gym._data.dataset import Dataset
from safe_io_gym.wrappers._refitter import Refitter


class RefitCallback(BaseCallback):
    """Add the steps of training to `data`, and give the envs a refitted shield `every` so many.

    The log holds the applied actions and the outputs as the shield read them. It keeps 40,000 rows,
    those of the rarest regions. A refit that fails, or predicts new held-out steps worse, leaves
    the old shield in place, with a `SafeIOWarning`.
    """

    def __init__(self, data: Dataset, *, every: int) -> None:
        super().__init__()
        if not isinstance(data, Dataset):
            raise DataError(f"data must be the shield's Dataset, got {type(data).__name__}")
        self._data, self._every = data, check_count("every", every, 1, MAX_ROWS)
        self._steps = 0

    def _on_training_start(self) -> None:
        if not self.training_env.has_attr("set_shield"):
            raise DataError("RefitCallback found no shield; wrap the env in ShieldAction")
        if not self._steps:  # another call of `learn` goes on with the same log
            self._refitter = Refitter(self._data, self.training_env.get_attr("shield", 0)[0])
            self.training_env.env_method("_take_log")

    def _on_step(self) -> bool:
        envs, before = self.training_env, self._steps
        self._steps += envs.num_envs
        if self._steps // self._every > before // self._every:
            if news := self._refitter.add(envs.env_method("_take_log")):
                warnings.warn(
                    f"at step {self.num_timesteps:,}, {news}", SafeIOWarning, stacklevel=2
                )
            envs.env_method("set_shield", self._refitter.shield)
        self.logger.record("shield/refits", self._refitter.refits)
        return True
