"""The agents of a trial: hostile ones, and the user's own."""

import inspect
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.errors import DataError
from safe_io_gym._limits.inputs import InputLimits
from safe_io_gym._spaces.actions import ActionCodec

Policy = Callable[[Any], Any]

# Each episode draws one of each.
_LONGEST_HOLDS = (10, 40, 40, 40, 160)
_CORNER_SHARES = (1.0, 1.0, 1.0, 0.3)


def hostile(
    codec: ActionCodec, inputs: InputLimits, rng: np.random.Generator, size: float
) -> Iterator[Array]:
    """Yield the inputs of an agent for one episode. They are random, held, and mostly extreme.

    Those are drawn in to a `size` of their range, about the input nearest zero.
    """
    low, high = codec.limits_of(inputs)
    if size < 1:
        rest = np.clip(0, low, high)
        low, high = rest + size * (low - rest), rest + size * (high - rest)
    longest = rng.choice(_LONGEST_HOLDS)
    corner_share = rng.choice(_CORNER_SHARES)

    def draw() -> Array:
        if inputs.choices is not None:
            return np.asarray(rng.choice(inputs.choices))
        if rng.random() < corner_share:
            return np.where(rng.random(codec.size) < 0.5, low, high)
        return rng.uniform(low, high)

    while True:
        yield from [draw()] * int(rng.integers(1, longest + 1))


def check_agent(agent: object) -> None:
    """Refuse what cannot act."""
    if not (agent is None or callable(agent) or hasattr(agent, "predict")):
        raise DataError(
            f"agent must be a function of the observation or an SB3 model, got {agent!r:.80}"
        )


def history_steps(agent: Any, env: gym.Env[Any, Any], channels: int) -> int:
    """Return the `steps` of the `ObserveHistory` on which a model was trained, or 0 for none."""
    seen = getattr(agent, "observation_space", env.observation_space)
    if seen.shape is None or seen.shape == env.observation_space.shape:
        return 0
    more = gym.spaces.flatdim(seen) - gym.spaces.flatdim(env.observation_space)
    if more <= 0 or more % channels:
        raise DataError(
            f"the agent observes the shape {seen.shape}, but the env gives "
            f"{env.observation_space}; pass the env with the wrappers that it was trained on"
        )
    return int(more // channels)


def own(agent: Any, env: Any) -> Policy:
    """Return the user's agent for one episode. An SB3 model acts without exploring."""
    if not hasattr(agent, "predict"):
        return agent  # type: ignore[no-any-return]
    is_masked = "action_masks" in inspect.signature(agent.predict).parameters
    if is_masked and not isinstance(env, gym.Env):
        raise DataError("a model that takes action masks needs a single env; assess it on one")
    memory: dict[str, Any] = {}  # of a recurrent model

    def policy(obs: Any) -> Any:
        masks = {"action_masks": env.get_wrapper_attr("action_masks")()} if is_masked else {}
        action, state = agent.predict(obs, deterministic=True, **masks, **memory)
        if state is not None:
            memory["state"] = state
        return action

    return policy
