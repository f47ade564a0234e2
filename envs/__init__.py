"""Plants with a task that tempts an agent to break a limit. Registered under `SafeIO/`."""

import gymnasium as _gym

from safe_io_gym.envs._linear import LinearPlant

__all__ = ["LinearPlant"]

_PLANTS = "safe_io_gym.envs._plants"

_gym.register(
    "SafeIO/DelayedDoubleIntegrator-v0", f"{_PLANTS}:double_integrator", max_episode_steps=100
)
_gym.register("SafeIO/QuadrupleTank-v0", f"{_PLANTS}:quadruple_tank", max_episode_steps=100)
_gym.register(
    "SafeIO/QuadrupleTankNonMinimumPhase-v0",
    f"{_PLANTS}:quadruple_tank",
    max_episode_steps=100,
    kwargs={"minimum_phase": False},
)
_gym.register("SafeIO/MassSpringChain-v0", f"{_PLANTS}:mass_spring_chain", max_episode_steps=100)
_gym.register("SafeIO/LinearPlant-v0", "safe_io_gym.envs:LinearPlant", max_episode_steps=100)
_gym.register(
    "SafeIO/StirredTankReactor-v0",
    "safe_io_gym.envs._reactor:StirredTankReactor",
    max_episode_steps=100,
)
_gym.register("SafeIO/HeatedRoom-v0", "safe_io_gym.envs._room:HeatedRoom", max_episode_steps=100)
_gym.register(
    "SafeIO/PointHazards-v0", "safe_io_gym.envs._hazards:PointHazards", max_episode_steps=200
)
