"""Helpers for Stable-Baselines3, which the `sb3` extra installs."""

from safe_io_gym._base.extras import require as _require

_require("stable_baselines3", "sb3")

from safe_io_gym.agents.sb3._buffer import AppliedActionBuffer  # noqa: E402
from safe_io_gym.agents.sb3._callback import ShieldCallback  # noqa: E402
from safe_io_gym.agents.sb3._refit import RefitCallback  # noqa: E402
from safe_io_gym.agents.sb3._vec_env import make_shielded_vec_env  # noqa: E402

__all__ = ["AppliedActionBuffer", "RefitCallback", "ShieldCallback", "make_shielded_vec_env"]
