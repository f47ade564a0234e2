"""Training an agent on a plant in any units, to a stock SB3 model in the plant's units."""

import io
from collections.abc import Iterator
from functools import partial
from importlib import import_module
from typing import Any, cast

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import DQN, PPO, SAC, TD3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecNormalize

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.errors import DataError
from safe_io_gym._spaces.actions import ActionCodec
from safe_io_gym.agents.sb3._buffer import AppliedActionBuffer
from safe_io_gym.agents.sb3._lagrangian import Lagrangian

# SB3's defaults learn the delayed plants poorly without a shield, which would flatter the shield.
_ON_POLICY: dict[str, Any] = {"learning_rate": 1e-3, "gamma": 0.95}
_ROLLOUT = 1024
_BATCH = 64
_LOG_STD = -1.0
_OFF_POLICY: dict[str, Any] = {"learning_rate": 1e-3, "batch_size": 128, "gamma": 0.95}
_LAYERS = [64, 64]  # PPO's default; the off-policy default of 256 is slow on a CPU
_TD3_NOISE = 0.1
_DQN_TARGET_STEPS = 250
_PROBES = 256  # observations on which a saved policy is checked
_SAME_ACTION = 0.01  # of the actions' range
_TIES = 0.02  # the share of probes on which rounding may change a discrete action
_PPO = ("ppo", "maskable-ppo", "lagrangian-ppo")


def _model(
    name: str, envs: list[gym.Env[Any, Any]], steps: int, kwargs: dict[str, Any], *, applied: bool
) -> BaseAlgorithm:
    """Return a new model. `kwargs` go before our settings, also within `policy_kwargs`."""
    env = envs[0]
    kinds = {"ppo": PPO, "lagrangian-ppo": PPO, "sac": SAC, "td3": TD3, "dqn": DQN}
    kind = kinds.get(name) or import_module("sb3_contrib").MaskablePPO
    if name in _PPO:  # whole rollouts and whole batches that add up to about `steps`
        rollout = -(-steps // (-(-steps // _ROLLOUT) * _BATCH)) * _BATCH
        ours = _ON_POLICY | {"n_steps": -(-rollout // len(envs))}
        continuous = isinstance(env.action_space, gym.spaces.Box)
        policy: dict[str, Any] = {"log_std_init": _LOG_STD} if continuous else {}
    else:
        ours = _OFF_POLICY | {"buffer_size": min(steps, 1_000_000)}
        ours["replay_buffer_class"] = AppliedActionBuffer if applied else None
        policy = {"net_arch": _LAYERS}
    if name == "dqn":
        ours["target_update_interval"] = _DQN_TARGET_STEPS
    if name == "td3":
        zeros = np.zeros(env.action_space.shape or ())
        ours["action_noise"] = NormalActionNoise(zeros, zeros + _TD3_NOISE)
    settings = ours | kwargs | {"policy_kwargs": policy | kwargs.get("policy_kwargs", {})}
    vector: VecEnv = DummyVecEnv([partial(Monitor, each) for each in envs])
    settings.pop("n_envs", None)
    if settings.pop("normalize_reward", False):
        vector = VecNormalize(vector, norm_obs=False, gamma=settings["gamma"])
    return cast("BaseAlgorithm", kind("MlpPolicy", vector, device="cpu", **settings))


def check_kwargs(name: str, env: gym.Env[Any, Any], kwargs: dict[str, Any]) -> None:
    """Refuse arguments with which no model can be made."""
    if "seed" in kwargs:
        raise DataError("--agent-kwargs cannot set the seed; give --seeds")
    try:
        _model(name, [gym.wrappers.FlattenObservation(env)], _ROLLOUT, kwargs, applied=False)
    except (AssertionError, TypeError, ValueError) as error:
        raise DataError(f"--agent-kwargs do not suit {name}: {error}") from None


def _first_layers(policy: Any) -> Iterator[torch.nn.Linear]:
    """Yield the layer that reads the observation, in each of a policy's networks."""
    if extractor := getattr(policy, "mlp_extractor", None):
        networks = [
            [extractor.policy_net, policy.action_net],
            [extractor.value_net, policy.value_net],
        ]
    else:
        parts = [x for x in policy.children() if not hasattr(x, "q_networks")]
        critics = [q for x in policy.children() for q in getattr(x, "q_networks", [])]
        networks = [[x] for x in parts + critics]
    for network in networks:
        layers = (x for part in network for x in part.modules() if isinstance(x, torch.nn.Linear))
        yield next(layers)


def _absorb_observation_units(model: BaseAlgorithm, centre: Array, scale: Array) -> None:
    """Fold `(obs - centre) / scale` into the first layer of every network."""
    for layer in _first_layers(model.policy):
        weight = layer.weight.data[:, : len(scale)]
        weight /= torch.as_tensor(scale, dtype=weight.dtype)
        layer.bias.data -= weight @ torch.as_tensor(centre, dtype=weight.dtype)


def _actions(model: BaseAlgorithm, obs: Array) -> Array:
    return np.asarray(model.predict(obs.astype(np.float32), deterministic=True)[0], dtype=float)


def _check_saved(model: BaseAlgorithm, obs: Array, trained: Array) -> None:
    """Refuse a model that, saved and loaded, does not give the actions that it was `trained` to."""
    file = io.BytesIO()
    model.save(file)
    file.seek(0)
    space = ActionCodec(model.action_space)
    gaps = np.abs(_actions(type(model).load(file, device="cpu"), obs) - trained).reshape(
        len(obs), -1
    )
    if np.mean((gaps > _SAME_ACTION * (space.high - space.low)).any(axis=1)) > _TIES:
        raise DataError(
            "the saved policy would not act as the trained one, as the units cannot be folded "
            "into such a network; leave squash_output and features_extractor_class out of "
            "--agent-kwargs"
        )


def _absorb_action_units(model: PPO, space: gym.spaces.Box) -> None:
    """Fold the map from [-1, 1] to the action space into the last layer."""
    centre, half = (
        torch.as_tensor(x.ravel() / 2).float()
        for x in (space.high + space.low, space.high - space.low)
    )
    layer: Any = model.policy.action_net
    layer.weight.data *= half[:, None]
    layer.bias.data = centre + half * layer.bias.data
    model.policy.log_std.data += half.log()


def _scaled(name: str, env: gym.Env[Any, Any], units: tuple[Array, Array]) -> gym.Env[Any, Any]:
    """Return the env in the units in which an agent learns."""
    centre, scale = units
    actions = env.action_space
    space = gym.spaces.Box(-np.inf, np.inf, centre.shape, np.float32)
    scaled: gym.Env[Any, Any] = gym.wrappers.TransformObservation(
        env, lambda obs: ((obs - centre) / scale).astype(np.float32), space
    )
    if name in _PPO and isinstance(actions, gym.spaces.Box):  # SAC and TD3 scale their own
        low, high = actions.low, actions.high
        middle = (high + low) / 2
        half = (high - low) / 2
        unit = gym.spaces.Box(-1, 1, actions.shape, np.float32)
        scaled = gym.wrappers.TransformAction(
            scaled, lambda u: np.minimum(np.maximum(middle + half * u, low), high), unit
        )
    return scaled


def train(
    name: str,
    envs: list[gym.Env[Any, Any]],
    steps: int,
    seed: int,
    units: tuple[Array, Array],
    kwargs: dict[str, Any],
    *,
    applied: bool = False,
) -> BaseAlgorithm:
    """Train on observations scaled by `units`, a centre and a scale, and return the model.

    The scaling ends up inside the networks, so the model acts on one of `envs` as it is.
    """
    torch.set_num_threads(1)  # the result would depend on the number of threads
    scaled = [_scaled(name, env, units) for env in envs]
    own_seed = seed * len(envs)  # as each further env takes the next number
    model = _model(name, scaled, steps, kwargs | {"seed": own_seed}, applied=applied)
    model.learn(steps, Lagrangian() if name == "lagrangian-ppo" else None)
    centre, scale = units
    probes = np.random.default_rng(0).normal(size=(_PROBES, len(centre))) * np.isfinite(scale)
    trained = _actions(model, probes)
    _absorb_observation_units(model, centre, scale)
    actions = envs[0].action_space
    if isinstance(model, PPO) and isinstance(actions, gym.spaces.Box):
        _absorb_action_units(model, actions)
        trained = (actions.high + actions.low + (actions.high - actions.low) * trained) / 2
    if isinstance(model, SAC | TD3 | DQN):  # so that the saved model names no class of ours
        model.replay_buffer_class = None
        model.replay_buffer_kwargs = {}
    for part in (model, model.policy):
        part.observation_space = envs[0].observation_space
        part.action_space = actions
    _check_saved(model, centre + probes * np.where(np.isfinite(scale), scale, 0.0), trained)
    return model
