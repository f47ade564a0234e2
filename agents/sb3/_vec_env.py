"""A shielded `VecEnv` in one call."""

from __future__ import annotations  # so that help() shows short names

import os
from collections.abc import Callable
from typing import Any

import gymnasium as gym
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnv

from safe_io_gym._base.arrays import check_count
from safe_io_gym._base.errors import DataError
from safe_io_gym._base.sizes import MAX_ENVS
from safe_io_gym.wrappers import ObserveHistory, ShieldAction
from safe_io_gym.wrappers._options import ShieldLike, as_shield


def _can_render(spec: gym.envs.registration.EnvSpec | str) -> bool:
    """Say whether an env can be made to give the images that `VecVideoRecorder` needs."""
    env = gym.make(spec)
    env.close()
    return env.render_mode is None and "rgb_array" in env.metadata.get("render_modes", ())


def make_shielded_vec_env(
    env: str | Callable[[], gym.Env[Any, Any]],
    shield: ShieldLike,
    *,
    n_envs: int = 1,
    seed: int | None = None,
    subprocess: bool = False,
    history: int = 0,
    monitor_dir: str | os.PathLike[str] | None = None,
    **options: Any,
) -> VecEnv:
    """Return shielded copies of an env, whose `Monitor`s record the shield's episode totals.

    Args:
        env: A registered ID, or a function that makes the env.
        shield: A `Shield`, or the path of a saved one.
        n_envs: The number of copies.
        seed: Seeds the first copy; each further one gets the next number.
        subprocess: Whether each copy runs in a process of its own.
        history: If not 0, the agent sees `ObserveHistory` with this many steps.
        monitor_dir: Where the monitors write their files, if anywhere.
        **options: For `ShieldAction`: `output`, `start`, `on_unsafe` and `penalty`.
    """
    if not isinstance(env, str) and not callable(env):
        raise DataError(f"env must be an ID or a function that makes an env, got {env}")
    n_envs = check_count("n_envs", n_envs, 1, MAX_ENVS)
    loaded = as_shield(shield)
    # The spec travels to subprocesses, which may not have registered the ID.
    source = gym.registry.get(env, env) if isinstance(env, str) else env
    can_render = not callable(source) and _can_render(source)
    kwargs: dict[str, Any] = {"render_mode": "rgb_array"} if can_render else {}

    def make() -> gym.Env[Any, Any]:
        shielded = ShieldAction(
            source() if callable(source) else gym.make(source, **kwargs), loaded, **options
        )
        if history:
            return ObserveHistory(shielded, history, output=options.get("output"))
        return shielded

    if subprocess:
        make().close()  # an error in a subprocess would only show as a broken pipe
    return make_vec_env(
        make,
        n_envs,
        seed,
        monitor_dir=None if monitor_dir is None else os.fspath(monitor_dir),
        vec_env_cls=SubprocVecEnv if subprocess else DummyVecEnv,
        monitor_kwargs={"info_keywords": ("shield_interventions", "shield_violations")},
    )
