"""Trying a barrier with the very guard that will run it."""

from typing import NamedTuple

import numpy as np

from safe_io_gym._backup import hyperparameters as hp
from safe_io_gym._backup.barrier import Barrier
from safe_io_gym._backup.filter import BackupFilter
from safe_io_gym._base.arrays import Array, Mask
from safe_io_gym._data.windows import newest, shifted
from safe_io_gym._interfaces.hostile import hostile_corners
from safe_io_gym._interfaces.options import Settings
from safe_io_gym._runtime import rules
from safe_io_gym._runtime import table as at
from safe_io_gym._runtime.backend import backend_for
from safe_io_gym._runtime.guards import Guards
from safe_io_gym._runtime.numpy_backend import NumpyBackend
from safe_io_gym._training.runs import Runs

_STEPS = 3 * hp.LOOKAHEAD


class Rehearsal(NamedTuple):
    """For each step of each run: its state, the guard's findings, and how far out it then got."""

    xi: Array
    h: Array
    changed: Mask
    certified: Mask
    use: Array


def backend_of(barrier: Barrier) -> NumpyBackend:
    """Return the fastest back end for a barrier."""
    return backend_for(BackupFilter(barrier, Settings()))


def under_the_backup(barrier: Barrier, xi: Array) -> Array:
    """Return next states with the backup's input as their newest."""
    runs = Runs(barrier, np.random.default_rng(0))
    return np.asarray(barrier.model.window.with_input(xi, runs.action(runs.simulator.place(xi))))


def rehearse(
    barrier: Barrier, plant: Barrier, starts: Array, count: int, rng: np.random.Generator
) -> Rehearsal:
    """Run `count` hostile agents behind guards. The members of `plant` stand in for the plant.

    `starts` must be windows that suit both. A run starts again once it has broken a limit.
    """
    limits = barrier.model.limits
    scaling = limits.scaling
    length = starts.shape[1] // limits.channels
    runs = Runs(plant, rng)
    guards = Guards(backend_of(barrier), count)
    guards.is_quiet = True
    xi = np.zeros((count, starts.shape[1]))
    over = np.arange(count)
    steps = []
    for proposals, corners in hostile_corners(limits, count, _STEPS, rng):
        if len(over):
            xi[over] = rng.choice(starts, len(over))
            seen = under_the_backup(
                barrier, newest(xi[over], limits.m, length, barrier.model.t_ini)
            )
            xi[over, limits.m * (length - 1) : limits.m * length] = seen[:, barrier.model.u_slot]
            guards.resume(over, seen)
        y = runs.outputs(
            newest(xi, limits.m, length, plant.model.t_ini), corners * limits.disturbed
        )
        guards.observe(at.ONLY, scaling.user_y(y))
        state = guards.backend.columns.state(guards.table.copy())
        use = limits.output_use(y)
        certified = state.reason == rules.CERTIFIED
        steps.append(Rehearsal(state.decided, state.h, state.changed > 0, certified, use))
        guards.decide(at.ONLY, scaling.user_u(proposals))
        xi = shifted(xi, scaling.scaled_u(guards.accept(at.ONLY, scaling.user_u(proposals))), y)
        over = np.flatnonzero(use > 1)
    return Rehearsal._make(map(np.concatenate, zip(*steps, strict=True)))
