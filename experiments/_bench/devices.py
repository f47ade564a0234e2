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
_STEPS = (100, 32, 4)  # of a batch of each size, that are timed together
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
        return decision

    return call


def _calls(shield: Shield, xi: Array, u: Array, y: Array) -> Iterator[tuple[str, Call, Call]]:
    """Yield each interface's name, what readies it, and its steps. Time runs down `u` and `y`."""
    import torch  # noqa: PLC0415 - optional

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
    floats = partial(np.asarray, dtype=np.float32)
    yield (
        "functional, jit and scan",
        int,
        _scanner(step, mapped(floats, state), floats(u), floats(y[:-1])),
    )
    ways: dict[str, tuple[Any, Any]] = {
        "NumPy": (step, np.asarray),
        "torch": (step, tensors),
    }
    for name, (function, array) in ways.items():
        yield (
            f"functional, {name}",
            int,
            _stepper(function, mapped(array, state), array(u), array(y)),
        )


def _scanner(step: Callable[..., Any], first: Any, *rows: Array) -> Call:
    """Return a call that takes all steps in one jitted scan, as JAX's simulators do."""
    import jax  # noqa: PLC0415 - optional

    scan = jax.jit(partial(jax.lax.scan, lambda state, row: step(state, *row)))
    arguments = jax.device_put((first, rows))
    return lambda: jax.block_until_ready(scan(*arguments))


def _cbfpy(xi: Array, u: Array, y: Array) -> Call:
    """It filters the same proposals, and is given the position and the speed."""
    import jax  # noqa: PLC0415

    batched = jax.vmap(cbfpy_filter(LAMBDA_MIN))
    positions = y[:-1, :, 0]
    states = np.stack([positions, (y[1:, :, 0] - positions) / PERIOD], axis=-1)
    return _scanner(lambda _, state, wish: (None, batched(state, wish)), None, states, u)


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
            calls.append(("cbfpy, jit, scan and vmap", int, _cbfpy(*batch)))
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
    """Time a decision, with its ratio to the kernel's. All take the steps of one hostile run."""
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
