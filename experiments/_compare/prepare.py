"""Before any training: making the env, logging it, and fitting its shield."""

import random
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, SupportsFloat

import gymnasium as gym
import numpy as np

from safe_io_gym._base.arrays import Array
from safe_io_gym._base.errors import DataError
from safe_io_gym._data.dataset import Dataset
from safe_io_gym._data.inputs import without
from safe_io_gym._data.limits import Limits, parse_limits
from safe_io_gym._shield import Shield, filter_of
from safe_io_gym.envs import LinearPlant
from safe_io_gym.envs._reactor import StirredTankReactor
from safe_io_gym.envs._room import HeatedRoom
from safe_io_gym.experiments._compare.study import Plant
from safe_io_gym.experiments._compare.tally import Tally
from safe_io_gym.wrappers import collect
from safe_io_gym.wrappers._actions import ActionCodec
from safe_io_gym.wrappers._signals import OutputReader
from safe_io_gym.wrappers._vector_info import Info

_EPISODE_STEPS = 1_000  # for an env that has no time limit
_LONGEST_HOLD = 40
_SPACES = {"sac": "Box", "td3": "Box", "dqn": "Discrete", "maskable-ppo": "Discrete"}


def make_env(plant: Plant, seed: int) -> gym.Env[Any, Any]:
    """Make the env, with a time limit so that every evaluation ends."""
    random.seed(seed)  # some envs draw from the global generators, whatever seed reset gets
    np.random.seed(seed)
    try:
        env = gym.make(plant.env, disable_env_checker=True, **plant.env_kwargs)
    except (gym.error.Error, ImportError, TypeError) as error:
        raise DataError(
            f"cannot make the env {plant.env!r}: {error} Check --env and --env-kwargs; "
            "an env that a module registers is given as MODULE:ID"
        ) from None
    codec = ActionCodec(env.action_space)
    if not np.isfinite(codec.high - codec.low).all():
        raise DataError(f"{plant.env} has an unbounded action space; give it the actuator's range")
    if env.spec is None or env.spec.max_episode_steps is None:
        return gym.wrappers.TimeLimit(env, _EPISODE_STEPS)
    return env


@dataclass(frozen=True, eq=False)
class Log:
    """The run from which a seed's shields are fitted."""

    data: Dataset
    limits: dict[str, Any]  # for Shield.fit
    observations: Array  # flattened, in step with the data
    violations: int


def own_plant(plant: Plant, env: gym.Env[Any, Any]) -> Any:
    """Return the env itself if it is one of ours and is read as it comes, or else None."""
    ours = isinstance(env.unwrapped, LinearPlant | StirredTankReactor | HeatedRoom)
    return env.unwrapped if ours and plant.outputs is None else None


def check_agents(plant: Plant, agents: list[str]) -> bool:
    """Refuse an agent that cannot act in this env. Say whether it takes the backup method."""
    env = make_env(plant, 0)
    env.close()
    kind = type(env.action_space).__name__
    for agent in agents:
        if _SPACES.get(agent, kind) != kind:
            raise DataError(
                f"--agent {agent} needs a {_SPACES[agent]} action space, and {plant.env} has "
                f"{env.action_space}; use ppo"
            )
    return kind != "Box" or isinstance(env.unwrapped, StirredTankReactor)


def _limits(plant: Plant, env: gym.Env[Any, Any]) -> dict[str, Any]:
    space, inner = ActionCodec(env.action_space), own_plant(plant, env)
    own = inner and inner.y_limits
    y_limits = plant.y_limits or own
    if y_limits is None:
        raise DataError(
            f"the output limits of {plant.env} are unknown; give --y-limits LOW HIGH, and "
            "--outputs unless the whole observation is the output"
        )
    return {
        "u_limits": plant.u_limits or (space.low, space.high),
        "y_limits": y_limits,
        "disturbances": getattr(inner, "disturbances", None),
    }


class _Watched(gym.Wrapper[Any, Any, Any, Any]):
    """Keeps the flattened observation before each step."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        super().__init__(env)
        self.seen: list[Array] = []

    def _keep(self, obs: Any) -> None:
        self._last = np.array(gym.spaces.flatten(self.observation_space, obs), dtype=float)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        obs, info = self.env.reset(seed=seed, options=options)
        self._keep(obs)
        return obs, info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, Info]:
        result = self.env.step(action)
        self.seen.append(self._last)
        self._keep(result[0])
        return result


def _draws(space: ActionCodec, inputs: Limits, seed: int, *, held: bool) -> Iterator[Array]:
    low, high = np.maximum(inputs.low, space.low), np.minimum(inputs.high, space.high)
    rng = np.random.default_rng([seed, 1])
    while True:
        u = low + (high - low) * rng.random(len(low))
        if space.choices is not None:
            u = rng.choice(space.choices[~inputs.broken_rows(space.choices)])
        yield from [u] * (int(rng.integers(1, _LONGEST_HOLD + 1)) if held else 1)


def log_plant(plant: Plant, seed: int, signal: Literal["white", "held", "careful"]) -> Log:
    """Drive the plant with random inputs from across their limits."""
    with make_env(plant, seed) as env:
        limits, space = _limits(plant, env), ActionCodec(env.action_space)
        first = OutputReader(plant.outputs, env.observation_space)(*env.reset(seed=seed))
        inputs = parse_limits("--u-limits", limits["u_limits"], np.zeros((1, space.low.size)))
        outputs = parse_limits("--y-limits", limits["y_limits"], first[None])
        watched = _Watched(tally := Tally(env, plant.outputs, outputs))
        draws, kept = (
            _draws(space, inputs, seed, held=signal == "held"),
            without(outputs, tuple(limits["disturbances"] or ())),
        )
        how: dict[str, Any] = {"policy": lambda _: next(draws)}
        if signal == "careful":
            how = {"u_limits": limits["u_limits"], "y_limits": (kept.low, kept.high)}
        data = collect(watched, plant.data_steps, output=plant.outputs, seed=seed, **how)
    return Log(data, limits, np.array(watched.seen), tally.totals["violations"])


@dataclass(frozen=True, eq=False)
class Setup:
    """What a run needs from the log. It travels to the worker, which needs no shared disk."""

    shield: Shield
    units: tuple[Array, Array]  # centre and scale of what a learner observes
    data: Dataset
    data_violations: int


def set_up(log: Log, shield: Shield) -> Setup:
    """Scale an observed output by its limits, and anything else by its spread in the log."""
    model, seen = filter_of(shield).predictor, log.observations
    scaling = model.scaling
    centre, scale = seen.mean(axis=0), np.where(np.ptp(seen, axis=0) > 0, seen.std(axis=0), 1.0)
    for channel, output in enumerate(log.data.y.T, scaling.m):
        same = (seen == output[:, None]).all(axis=0)
        centre[same], scale[same] = scaling.centre[channel], scaling.scale[channel]
    past_centre, past_scale = model.state_units
    units = (np.append(centre, past_centre), np.append(scale, past_scale))
    return Setup(shield, units, log.data, log.violations)
