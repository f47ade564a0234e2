"""Gymnasium wrappers, and collecting a log from an env."""

from safe_io_gym._collect.collect import collect
from safe_io_gym.wrappers import vector
from safe_io_gym.wrappers._observe_history import ObserveHistory
from safe_io_gym.wrappers._shield_action import ShieldAction

__all__ = ["ObserveHistory", "ShieldAction", "collect", "vector"]
