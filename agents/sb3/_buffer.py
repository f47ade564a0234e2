"""Learning from what the plant received."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray
from stable_baselines3.common.buffers import NStepReplayBuffer, ReplayBuffer
from stable_baselines3.common.type_aliases import ReplayBufferSamples

from safe_io_gym._base.arrays import check_count
from safe_io_gym._base.errors import DataError
from safe_io_gym._base.sizes import MAX_ROWS
from safe_io_gym._spaces.actions import ActionCodec
from safe_io_gym._spaces.info import Info
from safe_io_gym.agents.sb3._infos import require_shield


class AppliedActionBuffer(NStepReplayBuffer):
    """A replay buffer that stores the applied action where SB3's stores the proposed one.

    Pass it to SAC or TD3 as `replay_buffer_class`. The critic then learns the plant itself, not
    the plant behind a shield. Leave `penalty` at 0, as it is a cost of the proposal.

    SB3 passes `n_steps` on only to its own buffer, so give this one
    `replay_buffer_kwargs={"n_steps": ..., "gamma": ...}`.
    """

    def __init__(
        self, buffer_size: int, observation_space: gym.Space[Any], *args: Any, **kwargs: Any
    ) -> None:
        if isinstance(observation_space, gym.spaces.Dict):
            raise DataError("AppliedActionBuffer cannot hold Dict observations; flatten them")
        n_steps = kwargs.pop("n_steps", 1)
        gamma = kwargs.pop("gamma", None)
        if check_count("n_steps", n_steps, 1, MAX_ROWS) == 1:
            ReplayBuffer.__init__(self, buffer_size, observation_space, *args, **kwargs)
        elif gamma is None:
            raise DataError("replay_buffer_kwargs has n_steps; give it the model's gamma too")
        else:
            super().__init__(
                buffer_size, observation_space, *args, n_steps=n_steps, gamma=gamma, **kwargs
            )

    def _get_samples(self, batch_inds: NDArray[Any], env: Any = None) -> ReplayBufferSamples:
        kind = ReplayBuffer if getattr(self, "n_steps", 1) == 1 else NStepReplayBuffer
        return kind._get_samples(self, batch_inds, env)

    def add(
        self,
        obs: NDArray[Any],
        next_obs: NDArray[Any],
        action: NDArray[Any],
        reward: NDArray[Any],
        done: NDArray[Any],
        infos: list[Info],
    ) -> None:
        """Store one step of each env. SB3 keeps actions scaled to [-1, 1]."""
        codec = ActionCodec(self.action_space)
        stored = np.array(action).reshape(len(infos), -1)
        middle = (codec.high + codec.low) / 2
        half = (codec.high - codec.low) / 2
        if codec.choices is not None:  # those are kept as they are
            middle = 0 * middle
            half = 1 + 0 * half
        for row, info in zip(stored, infos, strict=True):
            require_shield(info, "AppliedActionBuffer")
            if info["shield_intervened"]:
                row[:] = (codec.applied(middle + half * row, info, "the agent") - middle) / half
        super().add(obs, next_obs, stored, reward, done, infos)
