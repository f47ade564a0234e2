"""Learning from what the plant received."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray
from stable_baselines3.common.buffers import ReplayBuffer

from safe_io_gym._base.errors import DataError
from safe_io_gym.agents.sb3._infos import require_shield
from safe_io_gym.wrappers._signals import Info, box_of

# Share of the action range by which the agent's action and the shield's copy of it may differ.
_SAME = 1e-3


class AppliedActionBuffer(ReplayBuffer):
    """A replay buffer that stores the applied action where SB3's stores the proposed one.

    Pass it to SAC or TD3 as `replay_buffer_class`. The critic then learns the plant itself, not
    the plant behind a shield. Leave `penalty` at 0, as it is a cost of the proposal.
    """

    def __init__(
        self, buffer_size: int, observation_space: gym.Space[Any], *args: Any, **kwargs: Any
    ) -> None:
        if isinstance(observation_space, gym.spaces.Dict):
            raise DataError("AppliedActionBuffer cannot hold Dict observations; flatten them")
        super().__init__(buffer_size, observation_space, *args, **kwargs)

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
        space = box_of(self.action_space)
        stored = np.array(action).reshape(len(infos), *space.shape)
        for row, info in zip(stored, infos, strict=True):
            require_shield(info, "AppliedActionBuffer")
            if info["shield_intervened"]:
                both = np.array([info["shield_proposed"], info["shield_applied"]])
                proposed, applied = 2 * (both - space.low) / (space.high - space.low) - 1
                if np.abs(proposed - row).max() > 2 * _SAME:
                    raise DataError(
                        "a wrapper changes actions between the agent and the shield, so the "
                        "applied one cannot be traced back; remove it, as SAC and TD3 scale "
                        "actions themselves"
                    )
                row[:] = applied
        super().add(obs, next_obs, stored, reward, done, infos)
