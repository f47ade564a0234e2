"""Gymnasium wrappers, and collecting a log from an env."""

import sys as _sys

from safe_io_gym._collect.collect import collect
from safe_io_gym.wrappers import vector
from safe_io_gym.wrappers._observe_history import ObserveHistory
from safe_io_gym.wrappers._shield_action import ShieldAction

_sys.modules[f"{__name__}._collect"] = _sys.modules[collect.__module__]  # as old pickles name it

__all__ = ["ObserveHistory", "ShieldAction", "collect", "vector"]
