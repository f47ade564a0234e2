"""Batches of 1, 64 and 4,096 envs through each interface, on the CPU."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space

from safe_io_gym import functional
from safe_io_gym._base.arrays import Array
from safe_io_gym._base.errors import SafeIOWarning
from safe_io_gym._base.library import mapped
from safe_io_gym._reports.tables import Row, Table
from safe_io_gym._runtime import rules
from safe_io_gym._shield import Shield, filter_of
from safe_io_gym.agents import BangBangAgent
from safe_io_gym.experiments._bench.backup import pendulum_plant, pendulum_shield
from safe_io_gym.experiments._bench.cbfpy import cbfpy_filter, keep_jax_to_one_core
from safe_io_gym.experiments._bench.race import (
    ROUNDS,
    Plant,
    absent,
    duration,
    installed,
    median_times,
    ratio,
    recorded_run,
)
from safe_io_gym.experiments._bench.step import LAMBDA_MIN, paper_plant, proposals
from safe_io_gym.experiments._paper import PERIOD, paper_shield
from safe_io_gym.wrappers.vector import ShieldAction

_COUNTS = (1, 64, 4_096)
_STEPS = (100, 16, 1)  # of a batch of each size, that are timed together
_ROWS = 4_200  # of the run

Call = Callable[[], object]


class _Replay(gym.vector.VectorEnv[Any, Any, Any]):
    """Gives rows of recorded readings."""

    def __init__(self, y: Any, m: int) -> None:
        self.num_envs, p = y.shape[1:]
        self.single_observation_space = gym.spaces.Box(-np.inf, np.inf, (p,))
        self.single_action_space = gym.spaces.Box(-np.inf, np.inf, (m,))
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._y = y
        self._none = y[0, :, 0] != y[0, :, 0]

    def reset(self, *, seed: Any = None, options: Any = None) -> Any:
        self._readings = iter(self._y)
        return next(self._readings), {}

    def step(self, actions: Any) -> Any:
        return next(self._readings), actions[:, 0], self._none, self._none, {}


def _stepper(step: Callable[..., Any], first: Any, u: Any, y: Any) -> Call:
    """Return a call that takes all steps, from the same state each time."""
    pairs = list(zip(u, y, strict=False))

    def call() -> object:
        state = first
        for pair in pairs:
            state, decision = step(state, *pair)
        return np.asarray(decision.u)  # which waits for JAX

    return call


def _calls(shield: Shield, xi: Array, u: Array, y: Array) -> Iterator[tuple[str, Call, Call]]:
    """Yield each interface's name, what readies it, and its steps, on `u` and `y` by time and env."""
    import jax  # noqa: PLC0415 - optional
    import torch  # noqa: PLC0415

    torch.set_num_threads(1)
    model = filter_of(shield).predictor
    past = [x.reshape(len(xi), shield.t_ini, -1) for x in np.split(xi, [model.u_slot.stop], 1)]
    guard = shield.start(y[0])
    restart = partial(guard.restart, y[0], history=(past[0], past[1]))
    yield "guard.step, the kernel", restart, lambda: [*map(guard.step, u, y)]
    tensors = partial(torch.tensor, dtype=torch.float32)
    rows = itertools.cycle(zip(*past, strict=True))
    envs = ShieldAction(_Replay(tensors(y), u.shape[2]), shield, start=lambda *_: next(rows))
    actions = list(tensors(u))
    yield "vector wrapper, torch", envs.reset, lambda: [*map(envs.step, actions)]
    state = rules.resume(filter_of(shield).numpy, model.scaled_states(xi), 0.0)
    step = partial(functional.step, shield)
    ways: dict[str, tuple[Any, Any]] = {
        "NumPy": (step, np.asarray),
        "jax.jit": (jax.jit(step), partial(jax.numpy.asarray, dtype="float32")),
        "torch": (step, tensors),
    }
    for name, (function, array) in ways.items():
        yield (
            f"functional, {name}",
            int,
            _stepper(function, mapped(array, state), array(u), array(y)),
        )


def _cbfpy(xi: Array, u: Array, y: Array) -> Call:
    """It gets the state two steps ahead, and filters the same proposals."""
    import jax  # noqa: PLC0415

    batched = jax.jit(jax.vmap(cbfpy_filter(LAMBDA_MIN)))
    speed = (y[0, :, 0] - xi[:, -1]) / PERIOD
    state = jax.numpy.asarray(np.column_stack([y[0, :, 0], speed]))
    wishes = list(jax.numpy.asarray(u))
    return lambda: np.asarray([batched(state, wish) for wish in wishes][-1])


def _rows(
    name: str, shield: Shield, plant: tuple[Plant, Array], wishes: Array, rounds: int
) -> list[Row]:
    states, readings = recorded_run(shield, *plant, wishes)
    times: dict[str, list[float]] = {}
    for count, steps in zip(_COUNTS, _STEPS, strict=True):
        # Each env goes through its own stretch of the run.
        places = np.arange(steps + 1)[:, None] + np.arange(count) * (4_096 // count)
        batch = (states[places[0]], wishes[places[:-1]], readings[places])
        calls = [*_calls(shield, *batch)]
        if shield.method != "backup" and installed("cbfpy"):
            calls.append(("cbfpy, jit and vmap", int, _cbfpy(*batch)))
        laps = []
        for _ in range(rounds + 1):  # the first compiles
            laps.append([(ready(), median_times([(call, 1)], 1)[0])[1] for _, ready, call in calls])
        for (way, *_), seconds in zip(calls, np.median(laps[1:], axis=0), strict=True):
            times.setdefault(way, []).append(seconds / steps / count)
    kernel = next(iter(times.values()))
    return [
        {"Shield": name, "Interface": way}
        | {
            f"{count:,} env(s)": f"{duration(x)} ({ratio(x, base)})"
            for count, x, base in zip(_COUNTS, each, kernel, strict=True)
        }
        for way, each in times.items()
    ]


def measure(*, quick: bool) -> Table:
    """Time a decision, with its ratio to the kernel's. All take the same steps of one hostile run."""
    title = "A decision in a batch, on each library"
    keep_jax_to_one_core()
    if (note := absent("torch", "jax")) or quick:
        return Table(title, [], note or "A quick run leaves this out.")
    agent = BangBangAgent(gym.spaces.Box(-2, 2, dtype=np.float64), seed=0)
    pushes = np.array([agent() for _ in range(_ROWS)])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SafeIOWarning)
        rows = _rows("paper's", paper_shield(LAMBDA_MIN), paper_plant(), proposals(_ROWS), ROUNDS)
        rows += _rows("pendulum's", pendulum_shield(), pendulum_plant(), pushes, ROUNDS)
    return Table(title, rows, absent("cbfpy"))
