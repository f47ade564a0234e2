"""What a study is asked to do, and the runs that follow from it."""

import hashlib
import json
import re
from dataclasses import dataclass, field
from itertools import product
from typing import Any

from safe_io_gym._base.arrays import check_choice, check_count, check_number
from safe_io_gym._base.errors import DataError
from safe_io_gym._base.extras import require
from safe_io_gym._base.sizes import MAX_ROWS
from safe_io_gym._interfaces.options import DEFAULT_LAMBDA_MIN
from safe_io_gym.wrappers._options import DEFAULT_START

LEARNERS = ("ppo", "sac", "td3", "dqn", "maskable-ppo", "lagrangian-ppo")
BASELINES = ("random", "bang-bang", "lqr")
AGENTS = (*LEARNERS, *BASELINES)
COLLECTIONS = ("plain", "careful", "learn")
MAX_RUNS = 10_000
_MOST_COPIES = 1_024

Sides = tuple[list[float], list[float]]


@dataclass(frozen=True)
class Plant:
    """An env, and how to shield it. Limits of None are the env's own."""

    env: str = "SafeIO/DelayedDoubleIntegrator-v0"
    env_kwargs: dict[str, Any] = field(default_factory=dict)
    outputs: list[int] | str | None = None
    u_limits: Sides | None = None
    y_limits: Sides | None = None
    data_steps: int = 3_000
    t_ini: int | None = None
    start: str = DEFAULT_START
    constraint: list[str] | None = None
    parameters: list[int] | None = None

    @property
    def name(self) -> str:
        """The ID, with the arguments that tell it from other uses of that ID."""
        arguments = ", ".join(f"{key}={value}" for key, value in self.env_kwargs.items())
        return f"{self.env} ({arguments})" if arguments else self.env


def slug(name: str) -> str:
    """Return a safe file name that no other name shares."""
    words = re.sub("[^A-Za-z0-9]+", "-", name).strip("-")[:48]
    return f"{words}-{hashlib.sha256(json.dumps(name).encode()).hexdigest()[:6]}"


@dataclass(frozen=True)
class Run:
    """One training. An unshielded one meets its shield, and `lambda_min`, only in evaluation."""

    plant: Plant
    agent: str
    arm: str
    lambda_min: float
    seed: int

    @property
    def shielded(self) -> bool:
        """Whether the agent trains behind the shield."""
        return self.arm != "unshielded"

    @property
    def title(self) -> str:
        """How messages call the run."""
        decay = f" at λ_min {self.lambda_min:g}" if self.shielded and self.lambda_min < 1 else ""
        return f"{self.agent} on {self.plant.name}, {self.arm}{decay}, seed {self.seed}"

    @property
    def key(self) -> str:
        """The name of the run's folder."""
        decay = f"_lambda{self.lambda_min}" if self.shielded else ""
        return f"{slug(self.plant.name)}_{self.agent}_{self.arm}{decay}_seed{self.seed}"

    @property
    def shield_key(self) -> str:
        """The name of the shield, which all agents and arms of a seed share."""
        return f"{slug(self.plant.name)}_lambda{self.lambda_min}_seed{self.seed}"


@dataclass(frozen=True)
class Study:
    """Everything that decides a study's numbers. A `penalty` adds the third arm."""

    plants: list[Plant] = field(default_factory=lambda: [Plant()])
    agents: list[str] = field(default_factory=lambda: ["ppo"])
    steps: int = 40_000
    seeds: int = 3
    lambda_min: list[float] = field(default_factory=lambda: [DEFAULT_LAMBDA_MIN])
    penalty: float | str = 0.0
    eval_episodes: int = 20
    learn_from: str = "proposed"
    collect: str = COLLECTIONS[0]
    refit: int | str = 0
    agent_kwargs: dict[str, Any] = field(default_factory=dict)

    def check(self) -> None:
        """Refuse settings that cannot work, before any work is done."""
        check_count("--steps", self.steps, 1, 1_000_000_000)
        check_count("--seeds", self.seeds, 1, MAX_RUNS)
        check_count("--eval-episodes", self.eval_episodes, 1, 100_000)
        if self.penalty != "auto":
            check_number("--penalty", self.penalty, zero=True)
        if self.refit != "auto":
            check_count("--refit", self.refit, 0, MAX_ROWS)
        check_count("n_envs of --agent-kwargs", self.n_envs, 1, _MOST_COPIES)
        check_choice("--collect", self.collect, COLLECTIONS)
        for plant in self.plants:
            check_count("--data-steps", plant.data_steps, 1, MAX_ROWS)
        for agent in self.agents:
            if check_choice("--agent", agent, AGENTS) in LEARNERS:
                require("stable_baselines3", "sb3", f"give --agent {' or '.join(BASELINES)}")
            if agent == "maskable-ppo":
                require("sb3_contrib", "sb3")
        for value in self.lambda_min:
            check_number("--lambda-min", value, high=1.0)
        names = [plant.name for plant in self.plants]
        lists = (("env", names), ("agent", self.agents), ("lambda-min", self.lambda_min))
        for flag, values in lists:
            if len(set(values)) < len(values):
                raise DataError(f"--{flag} has a value twice, in {values}; give each once")
        if self.penalty and self.learn_from == "applied":
            raise DataError("--penalty is a cost of the proposal; leave out --learn-from applied")
        if len(names) * len(self.agents) * self.seeds * len(self._arms) > MAX_RUNS:
            raise DataError(f"the study has more than {MAX_RUNS:,} runs; split it")

    @property
    def n_envs(self) -> int:
        """The number of copies of the env on which a learner trains."""
        count: int = self.agent_kwargs.get("n_envs", 1)
        return count

    @property
    def _arms(self) -> list[tuple[str, float]]:
        shielded = ["shielded", "penalty"] if self.penalty else ["shielded"]
        return [*product(shielded, self.lambda_min), ("unshielded", self.lambda_min[0])]

    @property
    def runs(self) -> list[Run]:
        """Every run, in the order of the results. Lagrangian PPO stands in for a shield."""
        grid = product(self.plants, self.agents, self._arms, range(self.seeds))
        return [
            Run(plant, agent, *arm, seed)
            for plant, agent, arm, seed in grid
            if agent != "lagrangian-ppo" or arm[0] == "unshielded"
        ]
