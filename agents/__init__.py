"""Baselines that need no training. The Stable-Baselines3 helpers are in `agents.sb3`."""

from safe_io_gym.agents._baselines import BangBangAgent, LQRAgent, RandomAgent

__all__ = ["BangBangAgent", "LQRAgent", "RandomAgent"]
