"""Counting what happens in an env, in the same way with a shield and without."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from safe_io_gym._limits.limit import Limit
from safe_io_gym._runtime.rules import REASONS
from safe_io_gym._spaces.info import Info
from safe_io_gym._spaces.outputs import OutputLike, OutputReader
from safe_io_gym._spaces.stack import stepped

STEP_COUNTS = ("steps", "violations", "interventions", "uncertified", "terminations")
COUNTS = (*STEP_COUNTS, "violating_episodes")
_TRAJECTORY = 1_000  # steps kept of the first episode


@dataclass
class Counts:
    """Totals, and the same totals after every `stride` steps. Several envs may share them."""

    stride: int = 0
    totals: dict[str, int] = field(default_factory=lambda: dict.fromkeys(COUNTS, 0))
    reasons: Counter[str] = field(default_factory=Counter)  # of the uncertified steps
    returns: list[float] = field(default_factory=list)
    marks: list[dict[str, int]] = field(default_factory=list)

    def curves(self) -> dict[str, list[float | None]]:
        """Return, at each mark, the violations so far, and the return and rate since the last."""
        rows = []
        before = {"episodes": 0, "interventions": 0}
        for mark in self.marks:
            returns = self.returns[before["episodes"] : mark["episodes"]]
            rate = (mark["interventions"] - before["interventions"]) / self.stride
            mean = float(np.mean(returns)) if returns else None
            rows.append((mark["steps"], mean, mark["violations"], rate))
            before = mark
        names = ("steps", "return", "violations", "interventions")
        return {name: [row[index] for row in rows] for index, name in enumerate(names)}


class Tally(gym.Wrapper[Any, Any, Any, Any]):
    """Adds each step to `counts`, and keeps the first episode.

    Violations are judged on `info["true_output"]` where an env's default output has one, and are
    given as `info["cost"]`. Returns are the env's own, with the shield's penalty put back.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        output: OutputLike,
        limits: Limit | None,
        counts: Counts | None = None,
    ) -> None:
        super().__init__(env)
        self._read = OutputReader(output, env.observation_space)
        self._trusts_truth = output is None
        self._limits = limits
        self.counts = counts or Counts()
        self.totals = self.counts.totals
        self.trajectory: dict[str, list[list[float]]] = {"u": [], "y": []}
        self._return = 0.0
        self._has_broken = False  # a limit, in this episode

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        """Reset the env, and begin to count an episode."""
        self._return = 0.0
        self._has_broken = False
        obs, info = self.env.reset(seed=seed, options=options)
        self._read.source(info)  # which the first reset settles
        return obs, info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, Info]:
        """Step the env, and count."""
        obs, reward, terminated, truncated, info = stepped(self.env, action)
        truth = self._trusts_truth and "true_output" in info
        y = np.ravel(info["true_output"] if truth else self._read(obs, info)).tolist()
        counts = self.counts
        totals = self.totals
        totals["steps"] += 1
        broken = bool(self._limits and self._limits.broken(np.array([y]))[0])
        totals["violations"] += broken
        totals["violating_episodes"] += broken and not self._has_broken
        self._has_broken |= broken
        totals["interventions"] += info.get("shield_intervened", False)
        totals["uncertified"] += not info.get("shield_certified", True)
        if reason := REASONS[info.get("shield_reason_code", 0)]:
            counts.reasons[reason] += 1
        totals["terminations"] += bool(terminated)
        self._return += float(reward) + info.get("shield_penalty", 0.0)
        if not counts.returns and totals["steps"] <= _TRAJECTORY:
            self.trajectory["u"].append(np.ravel(info.get("shield_applied", action)).tolist())
            self.trajectory["y"].append(y)
        if terminated or truncated:
            counts.returns.append(self._return)
        if counts.stride and totals["steps"] % counts.stride == 0:
            counts.marks.append({**totals, "episodes": len(counts.returns)})
        return obs, reward, terminated, truncated, {**info, "cost": float(broken)}

    def action_masks(self) -> Any:
        """Return the mask of the shield or the env, or else allow every action."""
        if self.env.has_wrapper_attr("action_masks"):
            return self.env.get_wrapper_attr("action_masks")()
        return np.ones(gym.spaces.flatdim(self.action_space), dtype=bool)
